"""A link whose neighbour has several addresses, or whose host changes its sockets."""

import pytest

from ofcproto.model.network import IPV4_OVERHEAD, IPV6_OVERHEAD
from ofcproto.peer.endpoint import Candidates
from tests.support.documents import line
from tests.support.virtual import Net, with_node_keys


def link(net, label):
    return net.routers[label[0]].neighbours[label]


def set_candidates(net, label, candidates):
    net.routers[label[0]].neighbours.set_candidates({label: candidates}, net.now)


@pytest.mark.parametrize("top", [{}, {"key_file": "k"}], ids=str)
@pytest.mark.parametrize("dead", [1, 7])
def test_the_last_of_a_names_addresses_is_tried_too(top, dead):
    net = Net(line("1M", **top))
    for label in ("a>b", "b>a"):
        silent = [(0, (f"203.0.113.{n}", 7400)) for n in range(dead)]
        set_candidates(net, label, Candidates([*silent, (0, net.address(label[2]))]))
    net.run(8)
    sink, _ = net.sink("b"), net.source("ab")
    net.run(2)
    assert net.received_bps(sink, 1)["s"] > 0.8e6


def test_the_overhead_is_that_of_the_address_in_use():
    net = Net(with_node_keys(line("1M"), dialling="a"))
    for host, overhead in [("2001:db8::1", IPV6_OVERHEAD), ("198.51.100.1", IPV4_OVERHEAD)]:
        net.move("a", (host, 4000))
        net.run(4)
        assert link(net, "b>a").line.overhead == overhead


@pytest.mark.parametrize("replacement", [5, None])
def test_a_neighbour_that_dialled_is_not_left_on_a_closed_socket(replacement):
    net = Net(with_node_keys(line("1M"), dialling="a"))
    net.run(1)
    set_candidates(net, "b>a", Candidates(closed={0: replacement}))
    assert link(net, "b>a").address.current == (replacement and (replacement, net.address("a")))
