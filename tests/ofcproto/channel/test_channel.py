"""Streams and datagrams through routers, on the virtual clock."""

import random

import pytest

from ofcproto import limits
from ofcproto.channel.events import ChannelClosed, ChannelClosing
from ofcproto.channel.reasons import FINISHED, UNREAD, Code, Reason
from ofcproto.channel.states import ChannelState
from ofcproto.errors import InputError, RunError
from ofcproto.laws.utilities import Preference
from ofcproto.wire.frames import Kind
from ofcproto.wire.packets import ACK, DATA
from tests.support.channels import (
    PLENTY,
    ChannelNet,
    Talker,
    assert_exchanged,
    finish,
    noise,
    payload_bps,
)
from tests.support.documents import GRADIENT, line


def network(*capacities, delay="10ms", seed=0, emulate=None, **top):
    return ChannelNet(line(*capacities, emulate={"delay": delay} | (emulate or {}), **top), seed)


@pytest.mark.parametrize("seed", range(25))
def test_bytes_arrive_exactly_through_any_trouble(seed):
    rng = random.Random(seed)
    size = rng.choice([64, 500, 1400])
    net = network("4M", "2M", delay=rng.choice([0, 0.005, 0.1]), seed=seed, packet_size=size)
    near, far = net.connect("ac", first_sequence=rng.choice([0, (1 << 32) - 20]))
    loss, repeat, damage = (rng.choice([0, maximum]) for maximum in (0.15, 0.2, 0.03))
    shuffle_s = rng.choice([0, 0.01, 0.3])
    outage_s = net.now + rng.uniform(0, 1)
    healed_s = outage_s + rng.choice([0, 0.5, 8])

    def tamper(sender, receiver, packet):
        if rng.random() < loss or outage_s < net.now < healed_s:
            return []
        if packet[0] in (DATA, ACK) and rng.random() < damage:
            altered = bytearray(packet)
            altered[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
            packet = bytes(altered)
        copies = 1 + (rng.random() < repeat)
        return [(rng.uniform(0, shuffle_s), packet) for _ in range(copies)]

    net.tamper = tamper
    request, reply = (noise(rng.choice([0, 1, 472, 300 * size]), n) for n in (1, 2))
    assert_exchanged(net, net.converse(near, far, request, reply), request, reply)
    near.drain()
    net.until(lambda: near.closed and far.closed)


@pytest.mark.parametrize("victim", ["last", "end", "stop", "open", "acks"])
def test_the_loss_of_what_comes_last_or_first(victim):
    net = network("2M")
    near, far = net.connect("ab")
    request, dropped = noise(5000), []
    is_victim = {
        "last": lambda packet: packet[0] == DATA and request[-20:] in packet,
        "end": lambda packet: packet[0] == DATA and packet[10] == Kind.END,
        "stop": lambda packet: packet[0] == DATA and packet[10] == Kind.STOP,
        "open": lambda packet: packet[0] == DATA and packet[10] == Kind.OPEN,
        "acks": lambda packet: packet[0] == ACK,
    }[victim]

    def tamper(sender, receiver, packet):
        if is_victim(packet) and len(dropped) < 4:
            dropped.append(packet)
            return []
        return None

    net.tamper = tamper
    talkers = net.converse(near, far, request, b"ok")
    near.drain()
    assert_exchanged(net, talkers, request, b"ok")
    assert net.until(lambda: near.closed and far.closed) < 3
    assert dropped


@pytest.mark.parametrize(
    ("line_bps", "delay", "loss", "minimum"),
    [(20e6, "20ms", 0, 0.95), (20e6, "20ms", 0.05, 0.88), (10e6, "300ms", 0, 0.95)],
)
def test_a_stream_fills_its_link(line_bps, delay, loss, minimum):
    net = network(line_bps, delay=delay, emulate={"loss": loss, "rate": line_bps})
    near, far = net.connect("ab")
    _, receiver = net.converse(near, far, PLENTY)
    net.play(7 if delay == "300ms" else 1)
    assert net.heard_bps([receiver], 1.5)[0] > minimum * payload_bps(line_bps)
    assert net.routers["a"].neighbours["a>b"].queue_s(net.now) < 0.01


def test_reordering_is_not_taken_for_loss():
    net = network("5M", emulate={"jitter": "10ms"})
    near, far = net.connect("ab")
    rng = random.Random(0)
    net.tamper = lambda sender, receiver, packet: [(rng.choice([0, 0.08]), packet)]
    assert_exchanged(net, net.converse(near, far, noise(2_000_000)), noise(2_000_000), b"")
    assert near.lost_packets < 0.01 * near.sent_packets


def test_each_direction_is_priced_on_its_own_links_with_the_acknowledgements():
    net = network(["8M", "1M"])
    near, far = net.connect("ab")
    talkers = net.converse(near, far, PLENTY, PLENTY)
    net.play(2)
    back_bps, forth_bps = net.heard_bps(talkers, 3)
    assert forth_bps == pytest.approx(0.975 * payload_bps(8e6), rel=0.03)
    assert 0.85 * payload_bps(1e6) < back_bps
    thin = net.routers["b"].neighbours["b>a"]
    assert thin.load.load_bps < 1.01 * thin.line.bps
    assert thin.queue_s(net.now) < 0.02


@pytest.mark.parametrize("control", [{}, GRADIENT | {"step": 0.025, "interval": "50ms"}], ids=str)
@pytest.mark.parametrize("download", [False, True])
def test_weights_hold_however_many_streams_a_flow_opens(control, download):
    net = network("1600k", **({"control": control} if control else {}))
    readers = []
    for port, weight, streams in ((1, 2e3, 8), (2, 6e3, 1)):
        near, far = net.connect("ab", port, weight=weight)
        for _ in range(streams):
            talkers = net.converse(near, far, *((b"", PLENTY) if download else (PLENTY, b"")))
            readers.append(talkers[not download])
    net.play(3)
    *light_bps, heavy_bps = net.heard_bps(readers, 3)
    assert heavy_bps / sum(light_bps) == pytest.approx(3, rel=0.03)
    assert min(light_bps) > 0.8 * max(light_bps)


def test_either_end_can_change_the_weight():
    net = network("2M")
    ends = [net.connect("ab", port) for port in (1, 2)]
    readers = [net.converse(near, far, PLENTY)[1] for near, far in ends]
    for end, weight in zip(ends[0], (4, 0.25), strict=True):
        end.prefer(Preference(weight=weight), net.now)
        net.play(1)
        first_bps, second_bps = net.heard_bps(readers, 1)
        assert first_bps / second_bps == pytest.approx(weight, rel=0.05)


def test_a_quiet_flow_leaves_its_share_and_is_answered_at_once():
    net = network("3M", delay="20ms", emulate={"rate": "3M"})
    _, bulk = net.converse(*net.connect("ab", 1), PLENTY)
    near, far = net.connect("ab", 2, weight=10)
    net.play(2)
    start, start_s = len(bulk.heard), net.now
    for _ in range(10):
        asked_s = net.now
        asker, _ = net.converse(near, far, bytes(200), bytes(1000))
        net.until(lambda asker=asker: asker.stream.incoming.complete)
        assert net.now - asked_s < 0.04 + 0.021  # the talkers look every 5 ms
        net.play(0.2)
    assert (len(bulk.heard) - start) * 8 / (net.now - start_s) > 0.94 * payload_bps(3e6)


def test_a_stalled_reader_stalls_only_itself():
    net = network("3M")
    near, far = net.connect("ab")
    writer, stalled = net.converse(near, far, noise(400_000), reading=False)
    _, reader = net.converse(near, far, PLENTY[:1_000_000])
    net.play(1)
    assert net.heard_bps([reader], 1)[0] > 0.95 * payload_bps(3e6)
    net.play(30)
    assert writer.stream.outgoing.sent == 128 * 1024
    assert net.routers["a"].neighbours["a>b"].pricer.price == 0
    stalled.reading = True
    assert_exchanged(net, (writer, stalled), noise(400_000), b"")


def test_a_half_closed_stream_still_carries_the_reply():
    net = network("2M")
    asker, answerer = net.converse(*net.connect("ab"), b"question", ending=False)
    net.play(40)
    assert answerer.stream.incoming.at_eof
    answerer.unwritten, answerer.ending = memoryview(b"answer"), True
    assert_exchanged(net, (asker, answerer), b"question", b"answer")


@pytest.mark.parametrize("code", [Code.ABORTED, Code.TARGET_UNREACHABLE, Code.SOCKET_FAILED])
def test_a_reset_fails_both_ends_with_its_reason(code):
    net = network("2M", emulate={"loss": "20%"})
    near, far = net.connect("ab")
    asker, answerer = net.converse(near, far, PLENTY)
    far.streams.reset(answerer.stream, Reason(code, "no, thank you \x1b" + "é" * 500))
    finish(net, asker, answerer)
    assert asker.stream.error.code is code
    assert asker.stream.error.text.startswith("no, thank you ?éé")
    assert not near.streams.table


def test_a_writer_learns_that_its_bytes_were_not_wanted():
    net = network("2M")
    near, far = net.connect("ab")
    asker, answerer = net.converse(near, far, PLENTY, reading=False)
    far.streams.close(answerer.stream)
    finish(net, asker, answerer)
    assert asker.stream.error == UNREAD


@pytest.mark.parametrize(("node", "download"), [("a", False), ("b", True), ("c", True)])
def test_a_stream_survives_the_restart_of_any_daemon(node, download):
    net = network("1M", "1M")
    messages = (b"", noise(300_000)) if download else (noise(300_000), b"")
    talkers = net.converse(*net.connect("ac"), *messages)
    net.play(1)
    net.kill(net.routers[node])
    net.play(10)
    net.start_router(node)
    restarted_s = net.now
    assert_exchanged(net, talkers, *messages)
    assert net.now - restarted_s < 5


def test_both_ends_report_a_dead_path_in_the_stated_time():
    net = network("2M")
    talkers = net.converse(*net.connect("ab"), PLENTY)
    net.tamper = lambda *_: []
    assert 14 < net.until(lambda: all(talker.stream.error for talker in talkers)) < 16.5
    assert {talker.stream.error.code for talker in talkers} == {Code.TIMED_OUT}


def test_a_restarted_server_does_not_pick_up_in_mid_stream():
    net = network("2M")
    asker, _ = net.converse(*net.connect("ab"), PLENTY)
    net.kill(net.acceptor)
    acceptor = net.listen("b")
    assert net.until(lambda: asker.stream.error) < 2
    assert "restarted" in asker.stream.error.text
    assert not acceptor.take_events()


@pytest.mark.parametrize(
    ("payload_kind", "advice"), [(None, "nobody listens"), ("files", "receive")]
)
def test_a_missing_or_wrong_server_is_named(payload_kind, advice):
    net = network("2M")
    if payload_kind:
        net.listen("b", payload_kind=payload_kind)
    channel = net.dial("ab").channel
    assert net.until(lambda: channel.closed) < 4.5
    assert advice in channel.close_reason.text


@pytest.mark.slow
def test_ten_thousand_connections_leave_nothing_behind():
    net = network("100M", delay=0)
    rng = random.Random(0)
    net.tamper = lambda *_: [] if rng.random() < 0.01 else None
    near, far = net.connect("ab")
    for _ in range(10):
        askers = [Talker(near, near.streams.open(), b"?") for _ in range(1000)]
        for asker in askers:
            asker.step(net.now)
        net.until(lambda: len(net.opened(far)) == 1000)
        while net.opened(far):
            Talker(far, net.opened(far).pop(), b"!").step(net.now)
        net.until(lambda: not (near.streams.table or far.streams.table))
        assert all(asker.stream.incoming.read() == b"!" for asker in askers)
    near.drain()
    net.until(lambda: not net.acceptor.channels)
    assert all(subflow.recovery.empty for subflow in near.subflows.values())
    assert near.close_reason == FINISHED


def test_a_channel_goes_through_its_states_and_reports_its_end_once():
    net = network("2M")
    acceptor, near = net.listen("b"), net.dial("ab").channel
    states = [near.state]

    def reached(state):
        if near.state is not states[-1]:
            states.append(near.state)
        return near.state is state

    net.until(lambda: reached(ChannelState.OPEN))
    near.drain()
    net.until(lambda: reached(ChannelState.CLOSED))
    near.close(Reason(Code.ABORTED, "too late"), net.now)
    net.play(1)
    assert states == list(ChannelState)
    for end in (near, acceptor.take_events()[0].channel):
        assert end.take_events() == [ChannelClosing(FINISHED), ChannelClosed()]


def test_a_reset_takes_back_an_end_that_has_not_left():
    net = network("2M")
    near, far = net.connect("ab")
    asker, answerer = net.converse(near, far, b"half", ending=False)
    far.streams.close(answerer.stream)
    far.streams.reset(answerer.stream, Reason(Code.ABORTED, "failed"))
    finish(net, asker)
    assert not asker.stream.incoming.complete


def test_the_limit_on_streams():
    near, _ = network("2M").connect("ab")
    for _ in range(limits.STREAMS):
        near.streams.open()
    with pytest.raises(RunError, match="at most 1024"):
        near.streams.open()


def test_datagrams_arrive_whole_once_or_not_at_all():
    net = network("5M")
    near, far = net.connect("ab")
    rng = random.Random(0)
    fates = ([], [0.0], [0.0], [0.0], [0.0], [0.0], [0.03], [0.0, 0.05])
    net.tamper = lambda _, __, packet: [(delay_s, packet) for delay_s in rng.choice(fates)]
    sent = [(n, noise(rng.choice([0, 1, 472, 473, 1500]), n)) for n in range(400)]
    for session, datagram in sent:
        near.datagrams.send(session, datagram)
    net.play(5)
    assert 200 < len(net.datagrams(far)) < 400
    assert len(set(net.datagrams(far))) == len(net.datagrams(far))
    assert set(net.datagrams(far)) <= set(sent)
    with pytest.raises(InputError, match="at most 65535"):
        near.datagrams.send(0, bytes(65_536))


def test_a_steady_trickle_of_datagrams_is_not_delayed_and_claims_no_more_than_it_uses():
    net = network("10M", delay="20ms")
    _, bulk = net.converse(*net.connect("ab", 1), PLENTY)
    near, far = net.connect("ab", 2, weight=10)
    for tick in range(400):
        if tick == 200:
            start = len(bulk.heard)
        near.datagrams.send(0, bytes(1200))  # about 1 Mbit/s
        net.play(0.01)
        assert tick < 100 or len(net.datagrams(far)) >= tick - 3
    assert (len(bulk.heard) - start) * 8 / 2 > 0.8 * payload_bps(10e6)
