"""What a daemon reports about the files that it is offered."""

from ofcproto.errors import quote
from ofcproto.events import Event
from ofcproto.membership.history import VersionId


class FileConflict(Event):
    """Two hosts have each signed a version without knowing of the other's."""

    code = "file_conflict"
    winner: VersionId
    loser: VersionId

    @property
    def text(self) -> str:
        return (
            "conflict: the file has forked, as two hosts signed two different files from the same "
            f"version. Every node will keep {self.winner}. Of {self.loser}, only removals and new "
            "node keys hold, so make its other changes again."
        )


class ForkHeld(Event):
    """The newest file still has keys that a fork has retired."""

    code = "fork_held"
    version: int
    nodes: list[str]

    @property
    def text(self) -> str:
        return (
            f"conflict: version {self.version} still has the key of {quote(self.nodes)}, which a "
            "fork of the file has removed or replaced. That key stays refused. To end the fork, "
            "run ofcd push on a host with the signing key."
        )


class FileRefused(Event):
    """A file has arrived that the daemon will not store."""

    code = "file_refused"
    sender: str
    reason: str

    @property
    def text(self) -> str:
        return f"a file from {quote(self.sender)} is refused, and nothing changes: {self.reason}"
