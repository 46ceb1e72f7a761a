"""The leaves of the tree. This is the only place in a daemon where data waits."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import Self

from ofcproto.wire.trains import Jumbo, Train

# The packets that a policed flow may keep waiting, which is enough to fill its turns.
_KEPT = 32


class FlowQueue(ABC):
    """One circuit's data for one link. The link takes from it only what can leave at once."""

    __slots__ = ("circuit", "traffic_class", "weigh_circuit")

    def __init__(self, circuit: int, traffic_class: str, weigh: Callable[[int], float]) -> None:
        self.circuit = circuit
        self.traffic_class = traffic_class
        self.weigh_circuit = weigh

    @abstractmethod
    def first(self) -> Self | None:
        """Itself, if it has data."""

    @abstractmethod
    def take(self, max_bytes: float, now: float) -> Sequence[Train]:
        """The next packets. The first may go beyond `max_bytes`."""

    def weigh(self) -> float:
        return self.weigh_circuit(self.circuit)

    def charge(self, bits: float) -> None:  # noqa: B027
        """A leaf has no turns of its own to count."""


class Fifo(FlowQueue):
    """The data of a flow that paces itself by its price: a client's, or one that is relayed."""

    __slots__ = ("_backlog", "size", "trains")

    def __init__(
        self, circuit: int, traffic_class: str, weigh: Callable[[int], float], backlog: "Backlog"
    ) -> None:
        super().__init__(circuit, traffic_class, weigh)
        self.trains: deque[Train] = deque()
        self.size = 0
        self._backlog = backlog

    def first(self) -> Self | None:
        if self.trains:
            return self
        if self._backlog.fifos.get(self.circuit) is self:
            del self._backlog.fifos[self.circuit]
        return None

    def add(self, train: Train) -> None:
        self.trains.append(train)
        self._count(len(train.data))

    def take(self, max_bytes: float, now: float) -> Sequence[Train]:
        data, size = train = self.trains.popleft()
        if len(data) > max(max_bytes, size) and type(train) is not Jumbo:
            cut = max(1, int(max_bytes / size)) * size
            train = Train(data[:cut], size)
            self.trains.appendleft(Train(data[cut:], size))
        self._count(-len(train.data))
        return (train,)

    def _count(self, size: int) -> None:
        backlog = self._backlog
        self.size += size
        backlog.size += size
        if left := backlog.by_class.get(self.traffic_class, 0) + size:
            backlog.by_class[self.traffic_class] = left
        else:
            backlog.by_class.pop(self.traffic_class, None)


class Backlog:
    """All the FIFOs of one link. Prices keep them short, unless a source ignores its price."""

    def __init__(self) -> None:
        self.fifos: dict[int, Fifo] = {}
        self.by_class: dict[str, int] = {}
        self.size = self.dropped = 0

    def trim(self, circuit: int, now: float) -> None:
        """Drop most of the backlog of a flow that is being policed. Draining it by price would
        make the other flows of its class pay for it."""
        fifo = self.fifos.get(circuit)
        while fifo and fifo.trains and (excess := fifo.size - _KEPT * fifo.trains[0].size) > 0:
            self.dropped += fifo.take(excess, now)[0].packets

    def shed(self, max_size: float, now: float) -> None:
        """Drop the oldest packets of the longest FIFOs. Sorting is slow, so free an eighth."""
        max_size *= 7 / 8
        for fifo in sorted(self.fifos.values(), key=lambda each: -each.size):
            kept = min(fifo.size, max_size / len(self.fifos))
            while (excess := min(self.size - max_size, fifo.size - kept)) > 0:
                self.dropped += fifo.take(excess, now)[0].packets
