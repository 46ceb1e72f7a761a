"""Signed files passing between routers, on a virtual clock."""

import random

import pytest

from ofcproto.errors import PacketError
from ofcproto.membership import messages
from ofcproto.membership.messages import Chunk, Offer, Want
from ofcproto.membership.signed import MAX_BYTES
from ofcproto.membership.vetting import VettedFile, vet
from tests.support.mutations import mutations
from tests.support.signed import SignedNet, network, sign

LINE = network(["ab", "bc"])


def started(document):
    net = SignedNet(document)
    net.run(2)
    return net


def complaints(net, node):
    return [event.code for event in net.events(node) if event.code.startswith("file_")]


def spy_on(net, node):
    """The membership messages that reach a node from now on."""
    gossip, seen = net.routers[node].membership.gossip, []
    receive = gossip.receive

    def record(packet, *rest):
        seen.append(messages.decode(packet))
        receive(packet, *rest)

    gossip.receive = record
    return seen


def test_a_file_spreads_in_a_few_round_trips_and_then_all_is_quiet():
    net = started(LINE)
    net.publish("a", vet(sign(LINE, 2, comment="x" * 50_000)))
    net.run(0.01)
    assert net.versions() == {"a": 2, "b": 2, "c": 2}
    assert all(router.membership.gossip.has_spread for router in net.routers.values())
    seen = spy_on(net, "b")
    net.run(50)
    assert not seen


@pytest.mark.slow
def test_the_largest_file_crosses_a_slow_lossy_link():
    net, rng = started(LINE), random.Random(0)
    net.tamper = lambda _, __, packet: (
        [] if rng.random() < 0.05 else [(rng.uniform(0.1, 0.2), packet)]
    )
    net.publish("b", file := vet(sign(LINE, 2, comment="x" * (MAX_BYTES - 1000))))
    net.kill(net.routers["c"])
    net.run(120)
    assert net.stored["a"] == file


@pytest.mark.parametrize("restarts", [False, True])
def test_a_node_that_was_away_catches_up(restarts):
    net = started(LINE)
    net.tamper = lambda *ends: [] if "c" in ends else None
    for version in (2, 3):
        net.publish("a", vet(sign(LINE, version)))
        net.run(10)
    assert net.versions() == {"a": 3, "b": 3, "c": 1}
    net.tamper = None
    if restarts:
        net.start_router("c")
    net.run(3)
    assert net.versions()["c"] == 3


def test_two_files_with_one_number_are_reported_and_end_the_same():
    net = started(LINE)
    files = [vet(sign(LINE, 2, comment=node)) for node in "ac"]
    for node, file in zip("ac", files, strict=True):
        net.publish(node, file)
    net.run(3)
    winner, loser = sorted(files, key=lambda file: file.signed.digest, reverse=True)
    assert list(net.stored.values()) == [winner] * 3
    assert complaints(net, "ac"[files.index(loser)]) == ["file_conflict"]


@pytest.mark.parametrize("kind", ["forged", "invalid", "older"])
def test_a_bad_file_changes_nothing_and_is_not_fetched_over_and_over(kind):
    net = started(LINE)
    net.publish("a", vet(sign(LINE, 2)))
    net.run(1)
    bad = {
        "forged": sign(LINE, 9, [bytes(32)]),
        "invalid": sign(LINE | {"colour": 1}, 9),
        "older": sign(LINE, 9),
    }[kind]
    if kind == "older":  # it is offered as version 9
        vars(bad)["raw"] = sign(LINE, 1).raw
    seen = spy_on(net, "a")
    net.publish("a", VettedFile(bad, net.network))
    net.run(20)
    assert net.versions() == {"a": 9, "b": 2, "c": 2}
    assert complaints(net, "b") == ["file_refused"]
    assert sum(isinstance(message, Want) for message in seen) == 1


def test_a_stolen_node_that_stalls_a_download_cannot_delay_its_removal():
    net = started(LINE)
    thief = net.routers["c"].membership.gossip
    net.publish("c", VettedFile(sign(LINE, 99, [bytes(32)]), net.network))
    thief.receive = lambda *_: None
    net.run(1)
    assert net.routers["b"].membership.gossip.version_at("b>c") == 99
    net.publish("a", vet(sign(network(["ab"]), 2)))
    net.run(0.01)
    assert net.versions()["b"] == 2


def test_a_removed_node_is_sent_nothing_of_the_new_file():
    net = started(LINE)
    seen = spy_on(net, "c")
    net.publish("a", vet(sign(network(["ab"]), 2)))
    net.run(70)
    assert (net.versions()["b"], seen) == (2, [])


@pytest.mark.slow
def test_a_hundred_nodes_in_a_tree_end_on_the_newest_file_despite_loss_and_restarts():
    rng = random.Random(1)
    tree = network([(f"n{rng.randrange(max(0, n - 20), n)}", f"n{n}") for n in range(1, 100)])
    net = SignedNet(tree)
    net.tamper = lambda _, __, packet: (
        [] if rng.random() < 0.1 else [(rng.uniform(0.01, 0.03), packet)]
    )
    away = []
    for version in (2, 3, 4):
        net.publish("n0", newest := vet(sign(tree, version)))
        for _ in range(4):
            for node in away:
                net.start_router(node)
            away = rng.sample(list(tree["nodes"])[1:], 10)
            for node in away:
                net.kill(net.routers[node])
            net.run(0.75)
    assert min(net.versions().values()) < 4
    for node in away:
        net.start_router(node)
    start_s = net.now
    while any(file != newest for file in net.stored.values()):
        assert net.now - start_s < 60
        net.run(0.5)
    print(f"all have the newest file {net.now - start_s:.1f} s after the last restart")


def test_fuzzed_packets_from_a_neighbour_are_dropped_or_harmless():
    net, file = started(LINE), sign(LINE, 2, comment="x" * 1500)
    gossip, neighbour = net.routers["a"].membership.gossip, net.routers["a"].neighbours["a>b"]
    offer = Offer(*file.rank, bytes(32), True)
    models = [offer, Want(gossip.file.signed.digest, 0), Chunk.of(file, 0), Chunk.of(file, 1000)]
    dropped = 0
    for model in models:
        assert messages.decode(model.encode()) == model
        for packet in mutations(model.encode(), 500):
            try:
                gossip.receive(offer.encode(), neighbour, net.now)
                gossip.receive(packet, neighbour, net.now)
            except PacketError:
                dropped += 1
    assert 500 < dropped < 1900
    net.run(1)
    net.publish("b", newest := vet(sign(LINE, 3)))
    net.run(3)
    assert net.stored["a"] == newest
