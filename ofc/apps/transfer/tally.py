"""How far a transfer has come. Its thread writes this, and the display reads it."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from ofcproto.names import printable


@dataclass(eq=False)
class Tally:
    peer: str
    name: str = ""
    files: int = 0
    size: int | None = None
    moved_bytes: int = 0
    spared_bytes: int = 0
    """Those that the receiver had already."""
    failed: int = 0
    resent_share: float = 0.0
    on_the_way: Callable[[], int] = lambda: 0

    @property
    def arrived_bytes(self) -> int:
        return self.spared_bytes + max(0, self.moved_bytes - self.on_the_way())


def show(path: tuple[bytes, ...] | bytes) -> str:
    return printable(os.fsdecode(path if isinstance(path, bytes) else b"/".join(path)))
