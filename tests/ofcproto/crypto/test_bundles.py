"""Bundles: against packets that are sealed one by one, and on links that lose a few."""

import json
import random
from collections import Counter
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.crypto.noise import Keys
from ofcproto.crypto.session import Session
from ofcproto.errors import PacketError
from ofcproto.peer import peer
from ofcproto.wire import bundles, reassembly, trains
from ofcproto.wire.bundles import BundleJoiner
from ofcproto.wire.packets import BUNDLE, SEALED
from ofcproto.wire.trains import Train
from tests.ofcproto.crypto.test_sealing import keyed, sessions
from tests.ofcproto.wire.test_trains import packets_of
from tests.support.virtual import Net

VECTOR = json.loads((Path(__file__).parents[3] / "protocol/vectors.json").read_bytes())["bundle"]


def numbered(first, count):
    return trains.repeat(trains.data_packet(1, 0, b"secret"), first, count)


def opened(receiver, runs):
    """The packets that come out, and how many are refused for each cause."""
    joiner, plain, refused = BundleJoiner(Counter()), [], Counter()
    for bundle in (each for run in runs for each in joiner.join(run, None, receiver.window, 0.0)):
        try:
            data = receiver.open_bundle(bundle)
            plain += packets_of(Train(data, len(data) // bundle.packets))
        except PacketError as error:
            refused[error.counter] += bundle.packets
    return plain, refused


def test_the_vector_is_one_message_of_aes_gcm_cut_as_the_specification_says():
    given = {key[:-4]: bytes.fromhex(value) for key, value in VECTOR["fields"].items()}
    parts = [bytes.fromhex(each["hex"]) for each in VECTOR["packets"]]
    sealed = b"".join(part[28:] for part in parts) + parts[0][12:28]
    assert AESGCM(given["key"]).decrypt(parts[0][:12], sealed, None) == given["plain"]
    sender = Session(Keys(given["key"], bytes(32)), b"own", given["session"])
    train = Train(given["plain"], len(given["plain"]) // len(parts))
    assert packets_of(sender.seal(train, len(parts))) == parts


@given(st.integers(8, 600), st.integers(8, 300), st.integers(1, 70))
def test_bundles_carry_what_sealed_packets_do_in_as_many_bytes(count, limit, read):
    (sender, receiver), (singly, _), train = sessions(), sessions(), numbered(0, count)
    sealed, plainly = sender.seal(train, limit), singly.seal(train)
    assert (sealed.kind, sealed.size, len(sealed.data)) == (BUNDLE, plainly.size, len(plainly.data))
    assert b"secret" not in sealed.data
    step = read * sealed.size
    runs = [
        Train(sealed.data[at : at + step], sealed.size) for at in range(0, len(sealed.data), step)
    ]
    assert opened(receiver, runs) == (packets_of(train), {})
    assert opened(receiver, runs) == ([], {"replayed": count})
    assert sender.seal(train) == singly.seal(train), "both have used the same counters"


@given(st.randoms(use_true_random=True), st.integers(0, 2))
def test_parts_may_come_in_any_order_or_twice_and_a_lost_one_costs_only_its_bundle(rng, losses):
    (sender, receiver), train = sessions(), numbered(0, 60)
    parts, lost = packets_of(sender.seal(train, 10)), rng.sample(range(60), losses)
    order = [n for n in [*range(60), *rng.sample(range(60), 3)] if n not in lost]
    spread = rng.choice([0, 3, 100])
    order.sort(key=lambda n: n + rng.uniform(0, spread))
    run = Train(b"".join(parts[n] for n in order), len(parts[0]))
    broken = {n // 10 for n in lost}
    wanted = [packet for n, packet in enumerate(packets_of(train)) if n // 10 not in broken]
    assert sorted(opened(receiver, [run])[0]) == wanted


@given(st.integers(0, 20 * 45 - 1), st.integers(1, 255))
def test_no_change_to_a_part_changes_what_is_delivered(at, bits):
    (sender, receiver), train = sessions(), numbered(0, 20)
    data, size = sender.seal(train, 10)
    altered = bytearray(data)
    altered[at] ^= bits
    plain, _ = opened(receiver, [Train(bytes(altered), size)])
    whole = packets_of(train)
    assert plain in (whole, whole[10:] if at < 10 * size else whole[:10])
    assert plain != whole or at % size < 28, "only the repeats of a header may go unread"


class Forgery:
    """A bundle from a reaches b in two halves, and a test sends forged parts between them."""

    def __init__(self):
        self.net, self.train = Net(keyed("1M")), numbered(0, 10)
        self.net.run(0.1)
        near, self.far = (
            self.net.routers[label[0]].neighbours[label].identity.session
            for label in ("a>b", "b>a")
        )
        self.data, self.size = near.seal(self.train, self.net.now, 10)
        self.counters = self.net.routers["b"].counters
        assert self.arrive(self.data[: 5 * self.size]) == []

    def arrive(self, data):
        return self.far.open(Train(data, self.size), (0, self.net.address("a")), True, self.net.now)

    def send(self, parts, sender):
        for part in parts:
            self.net.routers["b"].receive(Train.single(part), (0, sender), self.net.now)

    def invented(self, count, size, skipped=0):
        """With the real session, and a counter that is `skipped` beyond the real one."""
        counter = int.from_bytes(self.data[5:11]) + skipped
        head, rng = bundles.nonce(self.data[1:4], 4, counter), random.Random(0)
        return (head + rng.randbytes(16) + bytes(size) for _ in range(count))

    def is_delivered(self):
        return self.arrive(self.data[5 * self.size :]) == [self.train]


@pytest.mark.parametrize(
    ("sender", "count", "size", "skipped", "counter"),
    [
        ("192.0.2.1", 2000, 17, 0, "incomplete"),
        ("192.0.2.1", 2000, 1400, 10, "incomplete"),
        ("192.0.2.1", 200, 60_000, 2**30, "unauthentic"),
        ("203.0.113.66", 200, 60_000, 0, "stranger"),
    ],
)
def test_forged_parts_evict_no_real_ones_and_are_counted(sender, count, size, skipped, counter):
    forgery = Forgery()
    forgery.send(forgery.invented(count, size, skipped), (sender, 7400))
    assert forgery.is_delivered()
    forgery.net.run(2.1)
    assert {name: n for name, n in forgery.counters.items() if n} == {counter: count}


def test_a_strangers_part_does_not_become_part_of_a_real_bundle():
    forgery = Forgery()
    rest = packets_of(Train(forgery.data[5 * forgery.size :], forgery.size))
    forgery.send([part[:-1] + bytes([part[-1] ^ 1]) for part in rest], ("203.0.113.66", 7400))
    assert forgery.is_delivered()


def test_an_altered_copy_does_not_replace_a_real_part():
    forgery = Forgery()
    forgery.send([forgery.data[:28].ljust(forgery.size, b"?")], forgery.net.address("a"))
    assert (forgery.is_delivered(), forgery.counters["incomplete"]) == (True, 1)


def test_unfinished_bundles_take_bounded_memory_for_a_bounded_time():
    forgery = Forgery()
    unfinished = forgery.far._joiner.unfinished
    forgery.send(forgery.invented(200, 60_000), forgery.net.address("a"))
    assert reassembly.MAX_BYTES / 2 < unfinished.held_bytes <= reassembly.MAX_BYTES
    forgery.net.run(2.1)
    assert (unfinished.held_bytes, forgery.counters["incomplete"]) == (0, 205)
    huge = bundles.nonce(b"bbb", 255, 0) + bytes(60_000)
    assert opened(sessions()[1], [Train.single(huge)]) == ([], {"unauthentic": 1})


class LossyNet(Net):
    """One flow over a keyed link. Trains stay whole but for the packets that they lose."""

    def __init__(self, capacity, loss=0.0):
        self.loss, self.kinds, self.dropped = loss, Counter(), 0
        self._chance = random.Random(1)
        super().__init__(keyed(capacity, packet_size=100, emulate={"delay": "5ms"}))
        self.run(0.1)
        self.receiver, self.sender = self.sink("b"), self.source("ab")

    def _fly(self, delay_s, sender, receiver, train):
        if (sender, receiver) == ((0, self.address("a")), self.address("b")):
            self.kinds[train.kind] += train.packets
            kept = [each for each in packets_of(train) if self._chance.random() >= self.loss]
            self.dropped += train.packets - len(kept)
            train = Train(b"".join(kept), train.size)
        if train.data:
            super()._fly(delay_s, sender, receiver, train)


def test_a_fast_clean_link_sends_bundles_and_stops_at_a_loss():
    net = LossyNet("100M")
    net.run(1)
    net.kinds.clear()
    net.run(0.3)
    assert net.kinds[BUNDLE] > 50 * net.kinds[SEALED]
    net.loss = 0.002
    net.run(0.2)
    net.kinds.clear()
    net.run(0.3)
    assert net.kinds[SEALED] > 10_000
    assert not net.kinds[BUNDLE]
    assert not net.routers["b"].counters["unauthentic"]


def test_a_slow_link_sends_none():
    net = LossyNet("6M")
    net.run(3)
    assert net.kinds[SEALED] > 10_000
    assert not net.kinds[BUNDLE]


@pytest.mark.parametrize("loss", [2e-5, 5e-5])
@pytest.mark.slow
def test_rare_losses_cost_a_thousandth_and_are_not_taken_for_congestion(loss, monkeypatch):
    def delivered_bps(net):
        net.run(1)
        return net.received_bps(net.receiver, 4)["s"]

    with_bundles = delivered_bps(net := LossyNet("100M", loss))
    assert net.dropped > 2
    assert net.kinds[BUNDLE] > 100_000
    monkeypatch.setattr(peer, "OPENS_BUNDLES", 0)
    without = delivered_bps(net := LossyNet("100M", loss))
    assert not net.kinds[BUNDLE], "the neighbour has not said that it opens them"
    assert with_bundles > 0.998 * without
