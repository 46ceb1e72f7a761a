"""`public_key`, `relay` and `interfaces` in a network file."""

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.crypto import keys
from ofcproto.errors import InputError
from ofcproto.model.routes import shortest_paths
from tests.support.documents import line
from tests.support.virtual import Net

A, B = (keys.format_public_key(keys.public_key_of(bytes([n]) * 32)) for n in (1, 2))
ORDER_8 = "e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"


def with_keys(a, b, **top):
    nodes = {"a": {"public_key": a}, "b": {"public_key": b} if b else ""}
    return read_scenario(line("1M", **top) | {"nodes": nodes}).network


def test_node_keys_seal_a_network_and_may_come_one_at_a_time():
    network = with_keys(f" {A} ", B)
    assert keys.format_public_key(network.options("a").public_key) == A
    assert network.line(network.link("a>b")).seal_bytes == 28
    assert with_keys(A, None, key_file="k").options("b").public_key is None


@pytest.mark.parametrize(
    ("b", "message"),
    [
        (A, 'nodes.b.public_key: "a" has the same key'),
        (None, '"b" has no public_key'),
        (B[:-1], "nodes.b.public_key: this is not a key"),
        (7, "this is not a key"),
        (B[:12] + B[12:].swapcase(), "this is damaged"),
        (B.replace("ofcpub1", "ofcpub2"), "newer than this program"),
        (keys.format_key(bytes(range(32)), keys.PRIVATE), "is a private key, where a public key"),
    ],
)
def test_a_wrong_public_key_is_named_and_never_quoted(b, message):
    with pytest.raises(InputError, match=message) as raised:
        with_keys(A, b)
    assert "1-" not in str(raised.value)


@pytest.mark.parametrize("u", [0, 1, 2**255 - 20, 2**255 - 19, 2**255 + 1, ORDER_8])
def test_a_key_that_x25519_would_refuse_is_refused_in_the_file(u):
    key = bytes.fromhex(u) if isinstance(u, str) else u.to_bytes(32, "little")
    with pytest.raises(ValueError, match="shared key"):
        X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key))
    with pytest.raises(InputError, match="no private key belongs"):
        keys.parse_public_key(keys.format_public_key(key))


@given(st.integers(0, len(A)), st.integers(0, 3), st.text(max_size=3))
def test_an_edited_key_is_the_same_key_or_refused(at, cut, inserted):
    try:
        parsed = keys.parse_public_key(A[:at] + inserted + A[at + cut :])
    except InputError:
        return
    assert keys.format_public_key(parsed) == A


def test_keyed_links_may_differ_in_their_interfaces_alone():
    link = {"between": ["a", "b"], "capacity": "1M"}
    document = {
        "nodes": {"a": "0.0.0.0", "b": "192.0.2.1"},
        "links": [link, link | {"name": "lte", "interfaces": ["wwan0", ""]}],
    }
    network = read_scenario(document | {"key_file": "k"}).network
    assert [each.interface for each in network.links.values()] == ["", "", "wwan0", ""]
    with pytest.raises(InputError, match="another link already joins"):
        read_scenario(document)
    for wrong in ("wwan0", ["a b", ""], [1, ""], ["x" * 16, ""]):
        with pytest.raises(InputError, match=r"links\[0\].interfaces: expected"):
            read_scenario(document | {"links": [link | {"interfaces": wrong}]})


def ring(**nodes):
    """From a to c through b, or the long way through d and e."""
    pairs = ["ab", "bc", "ad", "de", "ec"]
    return {
        "nodes": dict.fromkeys("abcde", "") | nodes,
        "links": [{"between": list(pair), "capacity": "1M"} for pair in pairs],
    }


def test_no_path_passes_through_a_node_that_does_not_relay():
    network = read_scenario(network_document(read_scenario(ring(b={"relay": False})).network))
    network = network.network
    assert [len(network.path(*ends)) for ends in ("ac", "ab", "bc")] == [3, 1, 1]
    assert [len(shortest_paths(network, *ends, 5)) for ends in ("ac", "ab", "bd")] == [1, 2, 2]
    with pytest.raises(InputError, match='through "b", which has relay = false'):
        network.path("a", "c", "abc")
    with pytest.raises(InputError, match='remove relay = false from "b"'):
        read_scenario(ring(b={"relay": False}, d={"relay": False})).network.path("a", "c")


def test_a_node_refuses_to_relay_whatever_the_other_files_say():
    net = Net(ring())
    sink, _ = net.sink("c"), net.source("ac")
    net.run(1)
    net.reload("b", ring(b={"relay": False}))
    net.run(0.01)
    assert not any(net.received_bps(sink, 1).values())
    assert net.routers["b"].counters["no_route"] > 0
    net.reload("a", ring(b={"relay": False}))
    net.run(3)
    assert net.received_bps(sink, 1)["s"] > 0.8e6
