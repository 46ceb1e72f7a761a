"""Where data waits at the daemon while its link's bound holds it back."""

from collections import OrderedDict, deque

from ofcproto.wire.trains import Train, by_circuit

# The most that may wait: a time at the link's rate, between two sizes. Only sources that ignore
# the price, or hear it late, come near it.
_MOST_HELD_S = 2.0
_MOST_HELD_BITS = (8 * 256 * 1024, 8 * 32 * 1024 * 1024)
# A full queue is cut to this share of its limit.
_KEPT = 7 / 8


def most_held_bits(capacity_bps: float) -> float:
    least_bits, most_bits = _MOST_HELD_BITS
    return min(max(_MOST_HELD_S * capacity_bps, least_bits), most_bits)


class _FlowQueue:
    __slots__ = ("size", "trains")

    def __init__(self) -> None:
        self.trains: deque[Train] = deque()
        self.size = 0


class SendQueue:
    """A queue for each circuit, served in turn. As in RFC 8290, one that was empty goes first.

    So light flows do not wait behind bulk. It is prices that set the shares and keep this short.
    """

    def __init__(self) -> None:
        self.packets = self.size = self.dropped = 0
        self._new: OrderedDict[int, _FlowQueue] = OrderedDict()
        self._old: OrderedDict[int, _FlowQueue] = OrderedDict()

    def push(self, run: Train, most_size: float) -> None:
        """Beyond `most_size` bytes, the longest queue loses its oldest packets."""
        for part in by_circuit(run):
            circuit = part.circuit
            flow = self._old.get(circuit) or self._new.setdefault(circuit, _FlowQueue())
            flow.trains.append(part)
            flow.size += len(part.data)
        self.packets += run.packets
        self.size += len(run.data)
        while self.size > most_size:
            self._shed(most_size * _KEPT)

    def _shed(self, most_size: float) -> None:
        """Take from the longest queues. Sorting them is slow, so one pass frees a good part."""
        for flow in sorted([*self._new.values(), *self._old.values()], key=lambda each: -each.size):
            kept = flow.size // 2
            while flow.size > kept:
                if (excess := self.size - most_size) <= 0:
                    return
                self.dropped += self._take(flow, min(flow.size - kept, excess)).packets
            if self.size / (len(self._new) + len(self._old) or 1) < flow.size:
                return  # it is still longer than most

    def pop(self, size: float) -> Train:
        """The next packets: at least one, and otherwise a flow's share of `size` bytes."""
        while True:
            queues = self._new or self._old
            circuit, flow = queues.popitem(last=False)
            if flow.trains:
                # An emptied queue keeps its place for a round, or bulk would pass for a new flow.
                self._old[circuit] = flow
                return self._take(flow, size / (len(self._new) + len(self._old)))

    def _take(self, flow: _FlowQueue, size: float) -> Train:
        data, packet_size = train = flow.trains.popleft()
        if (cut := max(1, int(size / packet_size)) * packet_size) < len(data):
            train = Train(data[:cut], packet_size)
            flow.trains.appendleft(Train(data[cut:], packet_size))
        flow.size -= len(train.data)
        self.size -= len(train.data)
        self.packets -= train.packets
        if not self.packets:
            self._new.clear()
            self._old.clear()
        return train
