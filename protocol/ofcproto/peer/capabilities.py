"""What a neighbour's daemon can do. Everything that depends on its release asks here."""

from ofcproto.names import printable
from ofcproto.wire.escapes import ANNOUNCED, Hello


class Capabilities(set[str]):
    """The names, from `ofcproto.wire.escapes`, that both ends know."""

    version: str | None = None
    """None until the neighbour's hello has come. A released daemon never sends one."""

    def note(self, name: str, is_offered: bool) -> None:
        if is_offered:
            self.add(name)
        else:
            self.discard(name)

    def take_hello(self, hello: Hello | None) -> None:
        """None says that the neighbour has restarted, perhaps as another release."""
        self.version = printable(hello.version) if hello else None
        for name in ANNOUNCED:
            self.note(name, hello is not None and name in hello.capabilities)
