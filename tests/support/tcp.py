"""Programs that exchange real IP packets over a path of `devices`: TCP senders, calls and pings.

The TCP is a small model of Linux's. It has SACK, loss detection by time (RACK), timeouts, the
undoing of needless cuts, HyStart and delayed ACKs. It has no checksums, ECN or tail loss probes.
"""

import ipaddress
import math
import struct
from collections import deque

from ofcproto.ip.headers import IP_AT
from tests.support.ip_packets import TCP, UDP, A, B

LATE_S = 0.15
EF = 46 << 2
_IP = struct.Struct(f"!{IP_AT}xBBH4xBB2x8sHH")
"""With the two ports."""
_TCP = struct.Struct("!IIBBH4x4sII")
"""From the sequence number to the timestamps."""
_BLOCK = struct.Struct("!II")
_TIMESTAMPS, _ACK_FLAG, _HEADER_BYTES = b"\x01\x01\x08\x0a", 0x10, 52
_DELAYED_ACK_S, _MIN_TIMEOUT_S = 0.04, 0.2


class _Socket:
    def __init__(self, path, node, protocol, addresses, port, handler, tos):
        self._path, self._node, self._tos = path, node, tos
        ends = b"".join(ipaddress.ip_address(each).packed for each in addresses)
        self._fields = 64, protocol, ends, port, port
        path.ports[node, port] = handler

    def send(self, body):
        """`body` is what follows the ports."""
        head = _IP.pack(0x45, self._tos, 24 + len(body), *self._fields)
        self._path.send(self._node, head + body)


def _sockets(path, ends, protocol, handlers, tos=0, port=None, host=B):
    """One at each end. `host` is the address at b."""
    port, addresses = port or 2000 + len(path.ports), [{"a": A, "b": host}[end] for end in ends]
    return (
        _Socket(path, ends[0], protocol, addresses, port, handlers[0], tos),
        _Socket(path, ends[1], protocol, addresses[::-1], port, handlers[1], tos),
    )


def _segment(sequence, ack, stamp, echo, options=b""):
    words = 8 + len(options) // 4
    return (
        _TCP.pack(sequence, ack, words << 4, _ACK_FLAG, 65_535, _TIMESTAMPS, stamp, echo) + options
    )


class _Receiver:
    def __init__(self, clock, mss):
        self.socket, self.bytes, self.last_s = None, 0, 0.0
        self._clock, self._mss = clock, mss
        self._held, self._blocks = {}, []
        self._echo = self._acked = 0

    def receive(self, packet):
        start, *_, stamp, _ = _TCP.unpack_from(packet, _IP.size)
        end = start + len(packet) - IP_AT - _HEADER_BYTES
        is_in_order = start == self.bytes and not self._held
        if start <= self._acked:
            self._echo = stamp
        if start >= self.bytes:
            self._held[start] = end
            touching = [each for each in self._blocks if each[0] <= end and start <= each[1]]
            edges = [start, end, *(edge for each in touching for edge in each)]
            others = [each for each in self._blocks if each not in touching]
            self._blocks = [(min(edges), max(edges)), *others]
        if start == self.bytes:
            self.last_s = self._clock.now
            del self._blocks[0]
            while self.bytes in self._held:
                self.bytes = self._held.pop(self.bytes)
        # Linux acknowledges every segment at the start of a connection.
        if is_in_order and self.bytes > 16 * self._mss and self.bytes - self._acked <= self._mss:
            due_s = self._clock.now + _DELAYED_ACK_S
            self._clock.call_at(due_s, lambda: self._acked < end and self._acknowledge())
        else:
            self._acknowledge()

    def _acknowledge(self):
        blocks = b"".join(_BLOCK.pack(*each) for each in self._blocks[:3])
        options = blocks and bytes([1, 1, 5, 2 + len(blocks)]) + blocks
        self._acked = self.bytes
        self.socket.send(_segment(0, self.bytes, 0, self._echo, options))


class Cubic:
    """A connection that sends `size` bytes from `ends[0]` to `ends[1]`, or sends until `stop`."""

    def __init__(self, path, ends="ab", size=math.inf, **options):
        self._clock, self._size, self._mss = path.clock, size, path.mtu - _HEADER_BYTES
        self.receiver = receiver = _Receiver(path.clock, self._mss)
        handlers = self._on_ack, receiver.receive
        self._socket, receiver.socket = _sockets(path, ends, TCP, handlers, **options)
        self._next = self._acked = self._recovered = 0
        self._flight, self._lost = {}, {}
        """When each segment was last sent, by its first byte, in the order of sending."""
        self._window, self._threshold, self._peak, self._epoch = 10.0, math.inf, 0.0, None
        self._undo, self._slow_acks, self.max_window = None, 0, math.inf
        self._rtt_s, self._spread_s, self._min_s, self._reordering = None, 0.0, math.inf, 1
        self._heard_s, self._timeout_s = self._clock.now, 1.0
        self._clock.call_at(self._clock.now, self._tick)

    def stop(self):
        self._size = self._next

    def _send(self):
        while len(self._flight) + 1 <= min(self._window, self.max_window) and self._send_one():
            pass

    def _send_one(self):
        if self._lost:
            del self._lost[start := min(self._lost)]
        elif (start := self._next) < self._size:
            self._next += self._mss
        else:
            return False
        self._flight[start] = now = self._clock.now
        data = bytes(min(self._mss, self._size - start))
        self._socket.send(_segment(start, 0, int(now * 1e6), 0) + data)
        return True

    def _tick(self):
        now = self._clock.now
        if self._flight and now > self._heard_s + self._timeout_s:
            self._cut()
            self._lost |= self._flight
            self._flight, self._window, self._recovered = {}, 1.0, self._next
            self._heard_s, self._timeout_s = now, 2 * self._timeout_s
        self._send()
        if self._acked < self._size:
            self._clock.call_at(now + 0.05, self._tick)

    def _on_ack(self, packet):
        _, ack, *_, echo = _TCP.unpack_from(packet, _IP.size)
        now, arrived = self._clock.now, range(self._acked, ack, self._mss)
        sent_s = [self._flight.pop(each) for each in arrived if each in self._flight]
        for each in arrived if self._lost else ():
            self._lost.pop(each, None)
        for low, high in _BLOCK.iter_unpack(packet[_IP.size + _TCP.size + 4 :]):
            sent_s += [self._flight.pop(each) for each in list(self._flight) if low <= each < high]
            self._lost = {key: at for key, at in self._lost.items() if not low <= key < high}
        if arrived:
            self._acked, self._heard_s = ack, now
            self._on_rtt(now - echo / 1e6)
            self._undo_if_needless(echo / 1e6)
        if sent_s and self._rtt_s:
            # An answer that comes sooner than the least round trip is for an earlier copy.
            newest_s = max([each for each in sent_s if each <= now - self._min_s], default=0)
            self._find_losses(newest_s - min(self._reordering * self._min_s / 4, self._rtt_s))
        self._grow(len(sent_s), now)
        self._send()

    def _on_rtt(self, rtt_s):
        self._min_s, smooth_s = min(self._min_s, rtt_s), self._rtt_s or rtt_s
        self._spread_s += (abs(rtt_s - smooth_s) - self._spread_s) / 4
        self._rtt_s = smooth_s + (rtt_s - smooth_s) / 8
        self._timeout_s = self._rtt_s + max(4 * self._spread_s, _MIN_TIMEOUT_S)
        is_slow = rtt_s > self._min_s + min(max(self._min_s / 8, 0.004), 0.016)
        self._slow_acks = self._slow_acks + 1 if is_slow else 0
        if self._threshold == math.inf and self._window >= 16 and self._slow_acks >= 8:
            self._threshold = self._window

    def _find_losses(self, before_s):
        while self._flight and self._flight[first := next(iter(self._flight))] < before_s:
            self._lost[first] = self._flight.pop(first)
            self._cut()

    def _cut(self):
        if self._acked >= self._recovered:
            window, self._recovered = self._window, self._next
            self._undo = self._clock.now, window, self._threshold, self._peak, self._epoch
            self._peak, self._epoch = window if window >= self._peak else 0.85 * window, None
            self._window = self._threshold = max(0.7 * window, 2)

    def _undo_if_needless(self, echoed_s):
        """The first copy has arrived, if the ACK echoes a time from before the cut."""
        if self._undo and echoed_s < self._undo[0] - 1e-6:
            _, self._window, self._threshold, self._peak, self._epoch = self._undo
            self._flight, self._lost, self._recovered = self._lost | self._flight, {}, 0
            self._reordering += 1
        self._undo = None

    def _grow(self, acked, now):
        if self._window < self._threshold:
            self._window += acked
        elif self._acked >= self._recovered and self._rtt_s:
            self._epoch = began_s, first = self._epoch or (now, self._window)
            peak, since_s = max(self._peak, first), now + self._min_s - began_s
            cubic = peak + 0.4 * (since_s - ((peak - first) / 0.4) ** (1 / 3)) ** 3
            target = max(cubic, first + 0.53 * since_s / self._rtt_s)
            self._window += acked * min(max(target / self._window - 1, 0), 0.5)


class Bbr(Cubic):
    """Paces at the highest recent delivery rate, probes above it, and takes no notice of loss."""

    _GAINS = (1.25, 0.75, 1, 1, 1, 1, 1, 1)

    def __init__(self, path, **options):
        super().__init__(path, **options)
        self._deliveries, self._rates = deque([(self._clock.now, 0)]), deque([(0.0, 100.0)])
        self._began_s, self._is_pacing = self._clock.now, False

    def _cut(self):
        pass

    def _grow(self, acked, now):
        deliveries, rates, rtt_s = self._deliveries, self._rates, self._rtt_s or 1.0
        deliveries.append((now, deliveries[-1][1] + acked))
        while deliveries[1][0] < now - rtt_s:
            deliveries.popleft()
        rate = (deliveries[-1][1] - deliveries[0][1]) / (now - deliveries[0][0])
        while rates and rates[-1][1] <= rate:
            rates.pop()
        rates.append((now, rate))
        while rates[0][0] < now - 10 * rtt_s:
            rates.popleft()
        self._window = 2 * rates[0][1] * min(self._min_s, 1.0) + 4
        # Every 10 s it nearly stops, and measures the least round trip again.
        if (now - self._began_s) % 10.2 > 10:
            self._window = 4
            self._min_s = rtt_s if len(self._flight) > 4 else self._min_s

    def _send(self):
        if not self._is_pacing:
            self._pace()

    def _pace(self):
        now = self._clock.now
        self._is_pacing = len(self._flight) + 1 <= self._window and self._send_one()
        if self._is_pacing:
            gain = 2 if now < self._began_s + 0.5 else self._GAINS[int(now / self._min_s) % 8]
            self._clock.call_at(now + 1 / (gain * max(self._rates[0][1], 10)), self._pace)


def goodputs_bps(path, duration_s, *groups):
    """Run, and return what each group of connections has delivered in order meanwhile."""
    before = [sum(each.receiver.bytes for each in group) for group in groups]
    path.clock.run(duration_s)
    after = [sum(each.receiver.bytes for each in group) for group in groups]
    return [8 * (new - old) / duration_s for old, new in zip(before, after, strict=True)]


def fetch_s(path, size, within_s=10):
    """How long b takes to connect to a, ask, and get `size` bytes."""
    start_s, replies, small = path.clock.now, [], _segment(0, 0, 0, 0)

    def serve(packet):
        if packet.endswith(b"GET"):
            replies.append(Cubic(path, size=size).receiver)
        else:
            server.send(small)

    client, server = _sockets(path, "ba", TCP, (lambda _: client.send(small + b"GET"), serve))
    client.send(small)
    while not (replies and replies[0].bytes == size):
        assert path.clock.now < start_s + within_s, "the fetch never ended"
        path.clock.run(0.05)
    return replies[0].last_s - start_s


class Call:
    """Fifty packets of 200 bytes a second, one way. With `echo`, each comes back, as in a ping."""

    _BODY = struct.Struct("!H2xI168x")

    def __init__(self, path, ends="ab", tos=EF, echo=False):
        self._clock, self._sent_s, self._delays_s = path.clock, [], []
        reflect = lambda packet: far.send(packet[_IP.size :])  # noqa: E731
        handlers = self._arrive, reflect if echo else self._arrive
        self._socket, far = _sockets(path, ends, UDP, handlers, tos)
        self._send()

    def _send(self):
        self._socket.send(self._BODY.pack(180, len(self._sent_s)))
        self._sent_s.append(self._clock.now)
        self._delays_s.append(math.inf)
        self._clock.call_at(self._clock.now + 0.02, self._send)

    def _arrive(self, packet):
        _, number = self._BODY.unpack_from(packet, _IP.size)
        assert self._delays_s[number] == math.inf, "a packet was delivered twice"
        self._delays_s[number] = self._clock.now - self._sent_s[number]

    def delays_s(self, since_s=0.0):
        """In rising order, and infinite if lost. The newest packets may still be on their way."""
        pairs, until_s = zip(self._sent_s, self._delays_s, strict=True), self._clock.now - LATE_S
        return sorted(delay_s for sent_s, delay_s in pairs if since_s <= sent_s < until_s)

    def late(self, since_s=0.0):
        delays_s = self.delays_s(since_s)
        return sum(each > LATE_S for each in delays_s) / len(delays_s)

    def high_s(self, since_s=0.0):
        """The 95th percentile."""
        delays_s = self.delays_s(since_s)
        return delays_s[int(0.95 * len(delays_s))]
