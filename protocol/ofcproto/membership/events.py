"""What a daemon reports about the files that it is offered."""

from ofcproto.errors import quote
from ofcproto.node.events import Event


class FileConflict(Event):
    """Two hosts have signed different files with the same number."""

    code = "file_conflict"
    version: int
    neighbour: str
    ours_wins: bool

    @property
    def text(self) -> str:
        winner = "this node's" if self.ours_wins else f"that of {quote(self.neighbour)}"
        return (
            f"conflict: this node and {quote(self.neighbour)} have two different files with the "
            f"version {self.version}. Every node will keep {winner}, so make the other's change "
            "again."
        )


class FileRefused(Event):
    """A file has arrived that the daemon will not store."""

    code = "file_refused"
    sender: str
    reason: str

    @property
    def text(self) -> str:
        return f"a file from {quote(self.sender)} is refused, and nothing changes: {self.reason}"
