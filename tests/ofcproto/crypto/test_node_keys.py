"""A key for each node: the handshake against another implementation, and changes of keys."""

import pytest
from noise.connection import Keypair, NoiseConnection

from ofcproto.config.reader import read_scenario
from ofcproto.crypto import noise
from ofcproto.crypto.credentials import NodeKeys
from ofcproto.crypto.keys import format_public_key, public_key_of
from ofcproto.errors import PacketError
from tests.support import virtual
from tests.support.documents import line
from tests.support.virtual import Net, private_key_of, with_node_keys

A, B, C = map(private_key_of, "abc")
STAMP = bytes(range(16))


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_the_handshake_is_noise_kk_as_another_library_has_it():
    ours, theirs = bytes(range(32, 64)), bytes(range(64, 96))
    other = NoiseConnection.from_name(noise.KNOWN_NAME)
    other.set_as_responder()
    other.set_prologue(b"context")
    other.set_keypair_from_private_bytes(Keypair.STATIC, B)
    other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, public_key_of(A))
    other.set_keypair_from_private_bytes(Keypair.EPHEMERAL, theirs)
    other.start_handshake()
    initiator = noise.KnownInitiator(noise.Statics(A, public_key_of(B)), b"context", ours)
    assert other.read_message(initiator.message) == b""
    answer = bytes(other.write_message(b"back"))
    keys, payload = initiator.finish(answer)
    states = other.noise_protocol.cipher_state_decrypt, other.noise_protocol.cipher_state_encrypt
    assert (*keys, payload) == (states[0].k, states[1].k, b"back")
    statics = noise.Statics(B, public_key_of(A))
    responder = noise.KnownResponder(statics, b"context", initiator.message)
    assert responder.answer(theirs, b"back") == (keys[::-1], answer)


def test_every_bit_of_a_handshake_and_of_its_answer_is_checked():
    packet, initiator = NodeKeys("a", "b", "", public_key_of(B), A).offer(C, STAMP)
    far = NodeKeys("b", "a", "", public_key_of(A), B)
    offer = far.check(packet)
    assert (offer.stamp, len(packet)) == (STAMP, far.size)
    _, answer = offer.responder().answer(C[::-1], b"abc")

    def flips(good):
        return ((int.from_bytes(good) ^ 1 << n).to_bytes(len(good)) for n in range(8 * len(good)))

    assert not any(map(far.check, flips(packet)))
    for altered in flips(answer):
        with pytest.raises(PacketError):
            initiator.finish(altered)


@pytest.mark.parametrize(
    "sender",
    [
        NodeKeys("a", "b", "", public_key_of(B), C),
        NodeKeys("a", "b", "lte", public_key_of(B), A),
        NodeKeys("b", "a", "", public_key_of(A), B),
    ],
    ids=["another node", "another link", "reflected"],
)
def test_a_handshake_is_good_for_one_key_link_and_direction(sender):
    assert NodeKeys("b", "a", "", public_key_of(A), B).check(sender.offer(C, STAMP)[0]) is None


def test_no_two_handshakes_of_a_node_look_alike():
    near = NodeKeys("a", "b", "", public_key_of(B), A)
    packets = [near.offer(private_key_of(str(n)), STAMP)[0] for n in range(20)]
    assert all(len(set(column)) > 10 for column in list(zip(*packets, strict=True))[1:])


def kinds(net):
    links = [each for router in net.routers.values() for each in router.neighbours.values()]
    return {each.identity.key_kind for each in links}


@pytest.mark.parametrize(("delay_s", "order"), [(0, "abc"), (0.3, "cba"), (0.05, "bca")])
def test_no_packet_is_lost_on_the_way_from_a_shared_key_to_node_keys(delay_s, order):
    bare = line("20pps", "20pps", emulate={"delay": delay_s})
    shared = bare | {"key_file": "k"}
    net = Net(with_node_keys(shared, only=()))
    net.run(2)
    net.sink("c")
    source = net.source("ac")
    steps = [
        (with_node_keys(shared, only="ab"), {"node", "shared"}),
        (with_node_keys(shared), {"node"}),
        (with_node_keys(bare), {"node"}),
    ]
    for document, expected in steps:
        for node in order:
            net.reload(node, document)
            net.run(4)
        assert kinds(net) == expected
    summary = net.finish(source)
    assert summary["sent"] == summary["received"] > 500
    assert [net.warnings(node) for node in order] == [[]] * 3


def flowing():
    document = with_node_keys(line("100pps", "100pps"), dialling="ac")
    net = Net(document)
    net.run(0.1)
    sink = net.sink("b")
    net.source("ab", name="a"), net.source("cb", name="c")
    net.run(1)
    return net, document, sink


@pytest.mark.parametrize(("change", "within_s"), [("removed", 0), ("given a new key", 3.1)])
def test_a_node_is_shut_out_by_its_neighbours_file_while_the_others_go_on(change, within_s):
    net, document, sink = flowing()
    if change == "removed":
        del document["nodes"]["a"], document["links"][0]
    else:
        document["nodes"]["a"]["public_key"] = format_public_key(public_key_of(bytes(32)))
    net.reload("b", document)
    net.run(within_s + 0.001)
    rates = net.received_bps(sink, 5)
    assert (rates.get("a", 0), rates["c"] > 380e3) == (0, True)
    assert net.routers["a"].neighbours["a>b"].health.state(net.now) != "up"


def test_a_node_changes_its_key_with_no_loss(monkeypatch):
    net, document, sink = flowing()
    real = virtual.private_key_of
    monkeypatch.setattr(virtual, "private_key_of", lambda node: real(node.replace("a", "new")))
    for node in "ab":
        net.reload(node, with_node_keys(document, dialling="ac"))
        assert net.received_bps(sink, 2)["a"] > 380e3
    assert net.received_bps(sink, 5)["a"] > 380e3
    assert net.routers["b"].neighbours["b>a"].identity.key == public_key_of(real("new"))


def test_the_shared_key_is_no_good_once_it_has_left_the_file():
    document = line("1M")
    net = Net(with_node_keys(document))
    net.start_router(
        "a", read_scenario(with_node_keys(document | {"key_file": "k"}, only=())).network
    )
    net.run(4)
    assert [net.routers[x[0]].neighbours[x].health.state(net.now) for x in ("a>b", "b>a")] == [
        "wrong_key"
    ] * 2
