"""The counts that a transfer's thread keeps, and that progress bars and the last line show."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from ofcproto.names import printable


@dataclass(eq=False)
class TransferProgress:
    """How far one transfer has come, at either end."""

    peer: str
    name: str = ""
    """The path of the file in transit."""
    files: int = 0
    links: int = 0
    size: int | None = None
    """The bytes in all files, or None if a pipe is among them."""
    sent_bytes: int = 0
    existing_bytes: int = 0
    """Bytes that were not sent because the receiver already had them."""
    hole_bytes: int = 0
    """Bytes that were not sent because they lie in holes of sparse files."""
    failed: int = 0
    """Entries that should have arrived and did not."""
    left_out: int = 0
    """Links and special files that were skipped with a warning."""
    resent_share: float = 0.0
    unacknowledged_bytes: Callable[[], int] = lambda: 0

    @property
    def skipped_bytes(self) -> int:
        return self.existing_bytes + self.hole_bytes

    @property
    def arrived_bytes(self) -> int:
        return self.skipped_bytes + max(0, self.sent_bytes - self.unacknowledged_bytes())


def show_path(path: tuple[bytes, ...] | bytes) -> str:
    return printable(os.fsdecode(path if isinstance(path, bytes) else b"/".join(path)))
