"""A daemon without its I/O. `router.Router` is the way in."""
