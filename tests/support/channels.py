"""Channels on the virtual clock, and programs that use them."""

import random
from collections import defaultdict

from ofcproto.channel.acceptor import Acceptor
from ofcproto.channel.connector import Connector
from ofcproto.channel.events import DatagramReceived, StreamOpened
from ofcproto.channel.states import ChannelState
from ofcproto.laws.utilities import Preference
from ofcproto.wire.frames import OVERHEAD_BYTES
from ofcproto.wire.messages import Listen, Open
from tests.support.virtual import Net

STEP_S = 0.005
PLENTY = bytes(20_000_000)


def payload_bps(line_bps):
    return line_bps * (500 - OVERHEAD_BYTES) / 542


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def finish(net, *talkers):
    net.until(lambda: all(talker.stream.done for talker in talkers), 120)


def assert_exchanged(net, talkers, request, reply):
    finish(net, *talkers)
    assert [talker.stream.error for talker in talkers] == [None, None]
    assert (talkers[1].heard, talkers[0].heard) == (request, reply)
    assert all(talker.stream.incoming.at_eof for talker in talkers)


class Talker:
    """One end of a stream. It writes `message`, ends its side, and reads what comes."""

    def __init__(self, channel, stream, message=b"", reading=True, ending=True):
        self.channel, self.stream = channel, stream
        self.reading, self.ending = reading, ending
        self.heard = bytearray()
        self.unwritten = memoryview(message)

    def step(self, now):
        streams, stream = self.channel.streams, self.stream
        while self.unwritten and stream.outgoing.unsent < 256 * 1024 and not stream.error:
            streams.write(stream, bytes(self.unwritten[:65_536]))
            self.unwritten = self.unwritten[65_536:]
        if self.ending and not self.unwritten and not stream.outgoing.ended:
            streams.end(stream)
        while self.reading and (data := streams.read(stream, self.channel.rtt_s, now)):
            self.heard += data


class ChannelNet(Net):
    def __init__(self, document, seed=0):
        super().__init__(document, seed)
        self.talkers = []
        self._opened, self._datagrams = defaultdict(list), defaultdict(list)
        self._circuits = random.Random(seed)

    def run(self, duration_s):
        """Tests change channels without a word to their acceptor, as a server must give."""
        for machine in self._machines.values():
            if isinstance(machine, Acceptor):
                machine.take_changed()
                for channel in machine.channels.values():
                    machine._timers.touch(channel)
        super().run(duration_s)

    def listen(self, node, port=1, payload_kind="stream", settle_s=0.001):
        daemon, algorithm = (0, self.address(node)), self.network.control.algorithm
        acceptor = Acceptor(daemon, Listen(port, payload_kind), lambda _: algorithm, 15.0, self.now)
        self._attach(acceptor)
        if settle_s:
            self.run(settle_s)
        return acceptor

    def dial(self, ends, port=1, payload_kind="stream", first_sequence=0, paths=1, **options):
        traffic_class, preference = options.pop("class_", ""), Preference(**options)
        circuit = self._circuits.getrandbits(32)
        request = Open(
            circuit, "s", ends[1], port, "log", 1.0, payload_kind=payload_kind, paths=paths or 1,
            traffic_class=traffic_class, bonds=paths is None,
        )  # fmt: skip
        caller = self._attach(Connector((0, self.address(ends[0])), request, 15.0, self.now))
        self.run(0.001)
        caller.start(self.network.control.algorithm, preference, self.now, first_sequence)
        return caller

    def connect(self, ends, port=1, **options):
        """Return the two ends of a new channel."""
        self.acceptor = self.listen(ends[1], port)
        self.caller = self.dial(ends, port, **options)
        self.until(lambda: self.caller.channel.state is ChannelState.OPEN)
        (accepted,) = self.acceptor.take_events()
        return self.caller.channel, accepted.channel

    def _collect(self, channel):
        for event in channel.take_events():
            if isinstance(event, StreamOpened):
                self._opened[channel].append(event.stream)
            elif isinstance(event, DatagramReceived):
                self._datagrams[channel].append((event.session, event.data))

    def opened(self, channel):
        """The streams that the peer has opened, less those that the test has popped."""
        self._collect(channel)
        return self._opened[channel]

    def datagrams(self, channel):
        self._collect(channel)
        return self._datagrams[channel]

    def converse(self, near, far, request, reply=b"", **manners):
        """Open a stream, and return its two talkers. `manners` are the far one's."""
        asker = Talker(near, near.streams.open(), request)
        self.talkers.append(asker)
        self.until(lambda: self.opened(far))
        answerer = Talker(far, self.opened(far).pop(), reply, **manners)
        self.talkers.append(answerer)
        return asker, answerer

    def play(self, duration_s):
        for _ in range(round(duration_s / STEP_S)):
            for talker in self.talkers:
                talker.step(self.now)
            self.run(STEP_S)
            for channel in list(self._opened):
                self._collect(channel)

    def until(self, condition, within_s=60):
        """Return how long it took."""
        start_s = self.now
        while not condition():
            assert self.now - start_s < within_s, "the condition never came true"
            self.play(STEP_S)
        for talker in self.talkers:
            talker.step(self.now)
        return self.now - start_s

    def heard_bps(self, talkers, duration_s):
        before = [len(talker.heard) for talker in talkers]
        self.play(duration_s)
        return [
            (len(talker.heard) - old) * 8 / duration_s
            for talker, old in zip(talkers, before, strict=True)
        ]
