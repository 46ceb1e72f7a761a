"""Failures that code written for TCP already catches."""

import errno
from typing import Self

from ofcproto.channel.reasons import Code, Reason
from ofcproto.errors import RunError


class RefusedError(RunError, ConnectionRefusedError):
    """A flow could not be opened."""

    errno = errno.ECONNREFUSED


class ResetError(RunError, ConnectionResetError):
    """A flow or stream ended early. `code` says what kind of ending it was."""

    errno = errno.ECONNRESET

    def __init__(self, text: str, code: Code = Code.ABORTED) -> None:
        super().__init__(text)
        self.code = code

    @classmethod
    def after_close(cls, reason: Reason) -> Self:
        """The error for using a flow that has closed, for `reason`."""
        normal = reason.code is Code.FINISHED
        return cls("the flow is closed." if normal else reason.text, reason.code)
