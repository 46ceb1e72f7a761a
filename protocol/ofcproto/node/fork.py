"""A daemon's part of a multicast tree. It stands in a circuit where the next hop would.

Each branch is sent a route with only its own receivers, so the last stretch to one receiver is an
ordinary circuit.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal, NamedTuple

from msgspec import structs

from ofcproto.errors import PacketError, Unroutable, quote
from ofcproto.laws import Algorithm
from ofcproto.model.hops import Hops, node_of
from ofcproto.model.trees import pack_tree, unpack_tree
from ofcproto.node.clients import LocalClient
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.stamping import flow_number, stamp_leaving
from ofcproto.pricing.junction import Junction
from ofcproto.pricing.revision import Reviser
from ofcproto.wire.packets import Notice, Probe, Route, TreeReceipt, unpack
from ofcproto.wire.trains import Train

Side = Neighbour | LocalClient


class WayBack(NamedTuple):
    """Where a fork sends its notices and its echoes, and what revises those of its branches."""

    side: Side
    send_echo: Callable[[Probe, float], None]
    reviser: Reviser


@dataclass(slots=True)
class _Exit:
    """Where one branch leaves this node."""

    route: Route
    body: bytes
    side: Side | None = None


class Fork:
    """Copies a circuit's data and probes onto its branches, and passes their answers back."""

    is_local: ClassVar[Literal[False]] = False

    def __init__(
        self, route: Route, hop: int, algorithm: Algorithm, find_side: Callable[[Route, int], Side]
    ) -> None:
        """`find_side` gives the next hop of a route, or raises Unroutable."""
        self._hop, self._find_side = hop, find_side
        self._paths = paths = unpack_tree(route.hops, route.branches)
        groups: dict[Hops, list[int]] = {}
        self._bypassed: list[int] = []
        """The receivers whose paths should have left the route before this node."""
        for receiver, hops in enumerate(paths):
            if hops[: hop + 1] == route.hops[: hop + 1]:
                groups.setdefault(hops[hop + 1 : hop + 2], []).append(receiver)
            else:
                self._bypassed.append(receiver)
        self._junction = Junction(list(groups.values()), algorithm)
        self._back: WayBack
        self._circuit = 0
        self._route: Route | None = None
        self._exits: list[_Exit] = []
        self._fed: list[Side] = []

    @property
    def pricer(self) -> None:
        """A tree has no one first link, by which a policer could judge a flow's claim."""

    def send_data(self, train: Train, now: float) -> None:
        for side in self._fed:
            side.send_data(train, now)

    def send_control(self, packet: Train, now: float, traffic_class: str = "") -> None:
        raise PacketError  # a tree carries nothing but data and probes towards its receivers

    def spread(self, probe: Probe, route: Route, back: WayBack, now: float) -> None:
        """Send a probe down each branch, with the prices of that branch's first link."""
        self._back, self._circuit = back, probe.circuit
        if route is not self._route:
            self._follow(route)
        self._report_bypassed(probe.circuit, self._bypassed, now)
        for index, copy in self._junction.spread(probe, now):
            way = self._exits[index]
            try:
                way.side = side = self._find_side(way.route, self._hop)
            except Unroutable as error:
                way.side = None
                self._lose(index, Notice(probe.circuit, error.counter, error.text), now)
                continue
            if not side.is_local:
                if side.peer.refusal(probe.traffic_class, is_pinned=True):
                    problem = side.health.remark(now)
                    notice = Notice(probe.circuit, "down", problem, side.link.label)
                    self._lose(index, notice, now)
                    if not side.keepalive.is_down:  # it is out of quota
                        continue
                self._stamp(index, copy, side, now)
            copy.body = way.body
            side.send_control(Train.single(copy.encode()), now, probe.traffic_class)
        self._note_fed()

    def _number_of(self, index: int) -> int:
        """An uplink carries a copy for each branch, so it and the reviser know each as a flow."""
        return flow_number(self._circuit, False, index + 1)

    def _stamp(self, index: int, copy: Probe, side: Neighbour, now: float) -> None:
        own = self._number_of(index)
        resources = stamp_leaving(copy, own, side, now)
        if copy.revisable:
            upstream, _, reviser = self._back
            loop_s = 0.0 if upstream.is_local else upstream.rtt_s * self._hop
            send = partial(self._merge, index)
            reviser.on_probe(structs.replace(copy, circuit=own), resources, send, loop_s, now)
        copy.hop += 1

    def _follow(self, route: Route) -> None:
        self._route, earlier, self._exits = route, self._exits, []
        for index, branch in enumerate(self._junction.branches):
            hops, branches = pack_tree([self._paths[each] for each in branch.receivers])
            own = structs.replace(route, hops=hops, branches=branches)
            self._exits.append(_Exit(own, own.encode(), earlier[index].side if earlier else None))

    def on_echo(self, echo: Probe, origin: Side, now: float) -> None:
        if echo.reverse:
            raise PacketError
        index = self._branch_of(origin)
        _, *others = self._junction.branches[index].receivers
        if others and not unpack(echo.body, TreeReceipt).tallies:
            self._report_bypassed(echo.circuit, others, now)
        echo.circuit = self._number_of(index)
        if not self._back.reviser.on_echo(echo, now):
            self._merge(index, echo, now)

    def _merge(self, index: int, echo: Probe, now: float) -> None:
        for merged in self._junction.merge(index, echo, now):
            self._back.send_echo(merged, now)
        self._note_fed()

    def on_notice(self, notice: Notice, origin: Side, now: float) -> None:
        index = self._branch_of(origin)
        branch = self._junction.branches[index]
        if origin.is_local:  # nothing polices a sink here, so it may answer each probe once
            if not branch.asked:
                raise PacketError("policed")
            branch.asked.clear()
        if notice.code in ("no_sink", "denied") and not notice.receivers:
            self._report_bypassed(notice.circuit, branch.receivers[1:], now)
            notice = notice._replace(receivers=(0,))
        self._lose(index, notice, now)

    def _lose(self, index: int, notice: Notice, now: float) -> None:
        """Pass a notice on. One that names no receivers is about all on its branch."""
        branch = self._junction.branches[index]
        named = [each for at, each in enumerate(branch.receivers) if at in notice.receivers]
        receivers = tuple(named or branch.receivers)
        branch.lose(receivers)
        self._note_fed()
        self._notify(notice._replace(receivers=receivers), now)

    def _notify(self, notice: Notice, now: float) -> None:
        self._back.side.send_control(Train.single(notice.encode()), now)

    def _report_bypassed(self, circuit: int, receivers: Collection[int], now: float) -> None:
        """A daemon that knows no trees follows the first path alone, and so leaves these out."""
        branches = self._junction.branches
        by_node: dict[str, list[int]] = {}
        for receiver in receivers:
            own = next((each for each in branches if receiver in each.receivers), branches[0])
            followed = self._paths[own.receivers[0]]
            node = node_of([hop for hop in self._paths[receiver] if hop in followed][-1])
            by_node.setdefault(node, []).append(receiver)
        for node, behind in by_node.items():
            text = f"the daemon of {quote(node)} is too old to divide a tree. Upgrade it."
            self._notify(Notice(circuit, "too_old", text, receivers=tuple(behind)), now)

    def _branch_of(self, origin: Side) -> int:
        for index, way in enumerate(self._exits):
            if way.side is origin:
                return index
        raise PacketError("no_circuit")

    def _note_fed(self) -> None:
        pairs = zip(self._exits, self._junction.branches, strict=False)
        self._fed = [way.side for way, branch in pairs if way.side and branch.is_fed]

    def forget(self, gone: Collection[Neighbour]) -> None:
        """Stop using links that no longer exist."""
        for way in self._exits:
            if way.side in gone:
                way.side = None
        self._note_fed()
