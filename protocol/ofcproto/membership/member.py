"""All that a daemon of a signed network adds to its router."""

from collections.abc import Callable, Sequence

from ofcproto.errors import PacketError
from ofcproto.membership.direct_server import DirectServer
from ofcproto.membership.gossip import Gossip
from ofcproto.membership.tokens import Issuer
from ofcproto.membership.vetting import VettedFile
from ofcproto.names import printable
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router
from ofcproto.wire.messages import Status
from ofcproto.wire.packets import MEMBERSHIP
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class Member:
    """Spreads a router's file and answers direct requests. Set it as the router's `membership`."""

    def __init__(
        self,
        router: Router,
        file: VettedFile,
        private_key: bytes,
        issuer: Issuer | None,
        unix_time: Callable[[], float],
        now: float,
    ) -> None:
        self.gossip = Gossip(file, router.neighbours, router.events.add_limited)
        self.server = DirectServer(unix_time, now)
        self.is_edited = False
        """Whether the file on disk differs from the signed one. Only the status shows it."""
        self.failures: list[str] = []
        """Why the newest version is not in force, or not on disk. Only the status shows them."""
        self._router = router
        self.server.configure(file, private_key, issuer)

    @property
    def file(self) -> VettedFile:
        return self.gossip.file

    @property
    def has_work(self) -> bool:
        """Whether a file or a newcomer waits for the caller."""
        return bool(self.gossip.arrivals or self.server.claims)

    def configure(
        self,
        file: VettedFile,
        private_key: bytes,
        issuer: Issuer | None,
        held_keys: Sequence[bytes] = (),
    ) -> None:
        if file.ranks != self.file.ranks or file.signed != self.file.signed:
            self.gossip.publish(file)
        self.server.configure(file, private_key, issuer, held_keys)

    def on_link_packet(self, packet: bytes, neighbour: Neighbour, now: float) -> None:
        self.gossip.receive(packet, neighbour, now)

    def answer_direct(self, train: Train, sender: Endpoint, now: float) -> bool:
        if not train.data or train.kind != MEMBERSHIP:
            return False
        try:
            reply = self.server.answer(train.data, now)
        except PacketError:
            return False
        self._router.outbox.append((sender, Train.single(reply)))
        return True

    @property
    def deadline_s(self) -> float:
        return self.gossip.deadline_s

    def poll(self, now: float) -> None:
        self.gossip.poll(now)

    def add_status(self, page: Status) -> None:
        gossip = self.gossip
        held = gossip.held_fork
        troubles = [*self.failures, held.text if held else gossip.trouble]
        page.summary.update(
            file_version=gossip.in_force.version,
            file_digest=gossip.in_force.digest,
            file_newest_version=self.file.version,
            file_edited=self.is_edited,
            file_trouble=printable(" ".join(filter(None, troubles)))[:500] or None,
        )
        for row in page.links:
            if (neighbour := self._router.neighbours.get(str(row["link"]))) is None:
                continue  # a shared line
            link = neighbour.link
            row["file_version"] = self.gossip.version_at(link.label)
            if self._router.network.options(link.head).invitation:
                row["state"], row["problem"] = "invited", None
