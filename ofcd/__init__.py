"""The OFC daemon, and the plumbing that clients share with it."""

# As in pyproject.toml. To read it with importlib.metadata would cost each daemon 2 MB.
VERSION = "0.3.0"
