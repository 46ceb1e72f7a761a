"""What daemons do for services, and what lets a listener trust its caller's name."""

import pytest
from msgspec import structs

from ofcproto.channel.acceptor import Acceptor, ChannelAccepted
from ofcproto.channel.connector import Connector
from ofcproto.channel.states import ChannelState
from ofcproto.client.gate import AllowList
from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError
from ofcproto.events import EventQueue
from ofcproto.node.amending import check_amendment
from ofcproto.node.policy import Policy
from ofcproto.wire.messages import Amend, FlowChange, Listen, Open
from ofcproto.wire.packets import PROBE, Probe, Route
from ofcproto.wire.trains import Train
from tests.support.channels import ChannelNet
from tests.support.documents import line
from tests.support.virtual import with_node_keys

DB = {"node": "c", "connect": 5432, "allow": ["a"], "class": "high"}


def network(db=DB, **top):
    return line("10mbit", "10mbit", services={"db": db}, **top)


def classes_along_the_path(net):
    return {
        each.traffic_class for router in net.routers.values() for each in router.circuits.values()
    }


def listen(net, *allowed):
    algorithm, request = net.network.control.algorithm, Listen("db", "stream")
    daemon, allow = (0, net.address("c")), AllowList(allowed)
    acceptor = net._attach(Acceptor(daemon, request, lambda _: algorithm, 15.0, net.now, allow))
    net.run(0.001)
    return acceptor


@pytest.mark.parametrize(
    ("db", "ends", "expected"),
    [
        (DB, "ac", "high"),
        (DB | {"class": "default"}, "ac", "default"),
        ({"node": "c", "connect": 1, "allow": ["a"]}, "ac", "low"),
        (DB, "bc", "default"),
    ],
    ids=["above a cap", "below what is asked", "none named", "not admitted"],
)
def test_the_service_decides_its_class(db, ends, expected):
    net = ChannelNet(network(db, caps={"a": {"classes": ["low"]}}))
    net.listen("c", "db")
    caller = net.dial(ends, "DB", class_="high")
    net.run(0.1)
    assert classes_along_the_path(net) == {expected}
    assert [("decides the class" in each.text) for each in caller.warnings] == [True] * (
        expected != "high"
    )


def test_only_the_file_changes_the_class_of_a_running_flow_to_a_service():
    net = ChannelNet(network())
    channel, _ = net.connect("ac", "db")
    router = net.routers["a"]
    amend = Amend("s", FlowChange(traffic_class="low"))
    assert (
        "decides the class" in check_amendment(amend, router.circuits, router.policy, net.now).text
    )
    for node in "abc":
        net.reload(node, network(DB | {"class": "low"}))
    net.run(0.5)
    assert (classes_along_the_path(net), channel.state) == ({"low"}, ChannelState.OPEN)


@pytest.mark.parametrize(
    ("to", "port", "kind", "message"),
    [
        ("c", "dbb", "stream", 'node "c" has no service called "dbb". Did you mean "db"?'),
        ("b", "db", "stream", 'the service "db" is on node "c"'),
        ("c", "db", "files", "takes TCP connections"),
    ],
)
def test_the_callers_daemon_refuses_a_flow_that_no_service_would_take(to, port, kind, message):
    net = ChannelNet(network())
    request = Open(1, "s", to, port, "log", 1.0, payload_kind=kind)
    caller = net._attach(Connector((0, net.address("a")), request, 15.0, net.now))
    net.run(0.01)
    assert message in str(net.failures[caller][1])


def test_a_daemon_gives_a_services_name_only_on_its_node():
    net = ChannelNet(network())
    listener = net.listen("b", "db")
    assert "does not give it this service" in str(net.failures[listener][1])


def test_a_refusal_is_reported_once_and_the_caller_is_told():
    net = ChannelNet(network())
    acceptor = listen(net, "A")
    refused, admitted = net.dial("bc", "db"), net.dial("ac", "db")
    net.run(2)
    assert 'does not admit node "b"' in refused.channel.close_reason.text
    assert admitted.channel.state is ChannelState.OPEN
    assert [each.text for each in acceptor.warnings] == [
        'refused node "b", which service "db" of node "c" does not admit.'
    ]


def test_a_client_cannot_name_another_node_as_its_own():
    class Impostor(Connector):
        def _send_train(self, train):
            if train.kind == PROBE:
                probe = Probe.decode(train.data)
                probe.body, probe.hop = Route(("a", "b", "c"), "db", "s", "stream").encode(), 1
                train = Train.single(probe.encode())
            super()._send_train(train)

    net = ChannelNet(network())
    acceptor, honest = listen(net, "a"), net.dial("bc", "db")
    request = structs.replace(honest.request, circuit=1)
    caller = net._attach(Impostor((0, net.address("b")), request, 15.0, net.now))
    net.run(0.01)
    caller.start(net.network.control.algorithm, honest.channel.preference, net.now)
    net.run(1)
    assert 'does not admit node "b"' in caller.channel.close_reason.text
    assert not any(isinstance(event, ChannelAccepted) for event in acceptor.take_events())


def test_a_node_cannot_join_the_channel_of_another():
    net = ChannelNet(network())
    acceptor, caller = listen(net, "a"), net.dial("ac", "db")
    net.run(0.1)
    first = caller.request.circuit
    for origin, lane in (("b", 1), ("a", 2)):
        body = Route((origin, "c"), "db", "s", "stream", lane=lane).encode()
        probe = Probe(first + lane, body=body).encode()
        acceptor.receive(Train.single(probe), (0, net.address("c")), net.now)
    assert set(acceptor.channels[first].subflows) == {first, first + 2}


@pytest.mark.parametrize(
    ("hops", "message"),
    [
        ("abcd", None),
        ("acd", 'has no link "a>c"'),
        ("axcd", "has no link"),
        ("edc", 'gives "d" relay = false'),
    ],
)
def test_a_node_cannot_pose_as_the_relay_of_a_path_that_the_file_lacks(hops, message):
    document = with_node_keys(line(*["1M"] * 4))
    document["nodes"]["d"]["relay"] = False
    policy = Policy(read_scenario(document).network, hops[-1], EventQueue())
    route = Route(tuple(hops), 1, "s")
    if message is None:
        assert policy.check_origin(route, len(hops) - 1) is None
    else:
        with pytest.raises(InputError, match=message):
            policy.check_origin(route, len(hops) - 1)


def test_the_last_daemon_turns_such_a_path_away():
    document = line("1M", "1M")
    net = ChannelNet(document)
    net.reload("c", document | {"nodes": {"a": "", "b": {"relay": False}, "c": ""}})
    acceptor, caller = net.listen("c"), net.dial("ac")
    net.run(1)
    assert not acceptor.channels
    assert 'the file of "c" gives "b" relay = false' in str(caller.timeout_error())
