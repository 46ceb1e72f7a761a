"""Which nodes a listener admits.

A flow's origin is the first hop of its route. The origin's daemon writes that, whatever its client
says, and each later daemon checks it against the link that the probe came by.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable

from ofcproto import limits
from ofcproto.client.events import ClientEvent, ClientWarning, WarningCode
from ofcproto.errors import quote
from ofcproto.names import EVERYONE, describe_port, fold, is_service, printable
from ofcproto.wire.packets import Route


class AllowList:
    """The nodes that may reach a port. It can be changed while the port is open."""

    def __init__(self, nodes: Iterable[str] = (EVERYONE,)) -> None:
        self.watchers: list[Callable[[], object]] = []
        """Each is called when the list has been replaced."""
        self.replace(nodes)

    def replace(self, nodes: Iterable[str]) -> None:
        self.nodes = tuple(nodes)
        self._folded = frozenset(map(fold, self.nodes))
        for callback in self.watchers:
            callback()

    def admits(self, node: str) -> bool:
        return EVERYONE in self._folded or fold(node) in self._folded


def denial(node: str, origin: str, port: int | str) -> str:
    """What a caller that is not admitted is told."""
    owner = "service" if is_service(port) else "node"
    advice = f"the {owner}'s allow" if isinstance(port, str) else "--allow"
    place = describe_port(port, printable(node))
    return f"{place} does not admit node {quote(printable(origin))}. Add it to {advice}."


class Gate:
    """Checks each new flow against an AllowList, and reports each refused one once."""

    def __init__(self, allowed: AllowList, report: Callable[[ClientEvent], None]) -> None:
        self._allowed = allowed
        self._report = report
        self._refused: OrderedDict[int, None] = OrderedDict()
        """The first circuits of recent flows. A flow has several paths, and repeats its probes."""

    def check(self, node: str, circuit: int, route: Route) -> str:
        """Return why the flow is refused, or nothing. `node` is this one."""
        if self._allowed.admits(origin := route.hops[0]):
            return ""
        if (first := route.first_circuit(circuit)) not in self._refused:
            self._refused[first] = None
            if len(self._refused) > limits.CHANNELS:
                self._refused.popitem(last=False)
            place = describe_port(route.port, printable(node))
            text = f"refused node {quote(printable(origin))}, which {place} does not admit."
            self._report(ClientWarning(WarningCode.CALLER_REFUSED, text))
        return denial(node, origin, route.port)
