"""Failures that code written for TCP already catches."""

from ofcproto.errors import RunError


class RefusedError(RunError, ConnectionRefusedError):
    """A flow could not be opened."""


class ResetError(RunError, ConnectionResetError):
    """A flow or stream ended before its time."""
