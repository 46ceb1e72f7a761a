"""Trains of many circuits, which stay whole where they can."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from ofcproto.wire import trains
from ofcproto.wire.trains import Train
from tests.support.virtual import Net


def packets_of(train):
    return [train.data[at : at + train.size] for at in range(0, len(train.data), train.size)]


@given(st.lists(st.tuples(st.sampled_from("xy"), st.integers(1, 2), st.integers(1, 3))))
def test_joining_keeps_each_places_packets_in_order(shapes):
    outbox = [
        (place, Train(bytes([index % 256]) * size * count, size))
        for index, (place, size, count) in enumerate(shapes)
    ]
    for place in "xy":
        before, after = (
            [train for to, train in box if to == place] for box in (outbox, trains.join(outbox))
        )
        assert [p for t in after for p in packets_of(t)] == [
            p for t in before for p in packets_of(t)
        ]
        assert all(one.size != other.size for one, other in pairwise(after))


def test_a_mixed_train_is_sorted_by_where_its_circuits_go():
    links = [{"between": ["b", node], "capacity": "1G"} for node in "acd"]
    net = Net({"nodes": dict.fromkeys("abcd", ""), "links": links})
    for node in "acd":
        net.sink(node)
    flows = [net.source(ends, max_rate_bps=1e4) for ends in ("ac", "ad", "ac", "dc")]
    net.run(1)
    to_c, to_d, also_to_c, from_d = (flow.request.circuit for flow in flows)
    order = [to_c, to_d, 12345, also_to_c, from_d, to_c, to_d]
    packets = [trains.data_packet(circuit, n, b"data") for n, circuit in enumerate(order)]
    router = net.routers["b"]
    refused = router.counters["no_circuit"]
    for run in trains.split(b"".join(packets), len(packets[0])):
        router.receive(run, (0, net.address("a")), net.now)
    assert {address: packets_of(train) for (_, address), train in router.outbox} == {
        net.address("c"): [packets[n] for n in (0, 3, 5)],
        net.address("d"): [packets[n] for n in (1, 6)],
    }
    assert len(router.outbox) == 2
    assert router.counters["no_circuit"] == refused + 2
