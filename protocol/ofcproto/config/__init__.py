"""The network file: parses its bytes into the model, and writes the model back."""

from ofcproto.config.version import FORMAT

__all__ = ["FORMAT"]
