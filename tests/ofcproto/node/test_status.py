"""What a daemon says of the network's members, and of why a flow has its rate."""

import pytest

from ofcproto.wire.messages import Query
from tests.support.channels import PLENTY, ChannelNet
from tests.support.documents import line
from tests.support.ip_packets import TCP, packet, with_ips
from tests.support.virtual import Net


def status(net, node, members=True):
    return net.routers[node]._status(Query(0, members), net.now)


def test_members_are_listed_with_the_way_to_each():
    document = line("1M", "1M")
    document["nodes"] |= {"c": {"ip": "10.77.0.3", "subnets": ["10.1.0.0/24"]}, "lone": ""}
    net = Net(document)
    net.run(1)
    members = status(net, "a").members
    assert [(row["node"], row["state"], row["via"]) for row in members] == [
        ("a", "self", None),
        ("b", "up", None),
        ("c", "relayed", "b"),
        ("lone", "no_path", None),
    ]
    assert (members[2]["ip"], members[2]["subnets"]) == ("10.77.0.3", "10.1.0.0/24")
    assert [row["link"] for row in status(net, "a").network] == ["a>b", "b>a", "b>c", "c>b"]
    net.kill(net.routers["b"])
    net.run(40)
    assert [row["state"] for row in status(net, "a").members[1:3]] == ["down", "cut_off"]


def test_a_client_that_does_not_ask_for_the_members_is_not_paged_through_them():
    net = Net(line(*["1M"] * 12))
    assert status(net, "a").more
    page = status(net, "a", members=False)
    assert (page.more, page.members, page.network) == (False, [], [])


def reasons(net):
    rows = (status(net, node).flows[0] for node in net.routers)
    return {(row["held_by"], row["held_at"], row["held_class"]) for row in rows}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, ("link", "b>c", None)),
        ({"max_rate_bps": 2e5}, ("max_rate", None, None)),
        ({"class_": "slow"}, ("class_max_rate", "a>b", "slow")),
    ],
)
def test_every_node_on_the_path_gives_the_same_reason(options, reason):
    net = Net(line("2M", "500k", classes={"slow": {"max_rate": "300k"}}))
    net.sink("c")
    net.source("ac", **options)
    net.run(5)
    (found,) = reasons(net)
    assert found[::2] == reason[::2]
    assert found[1] == reason[1] or options.get("class_")  # either link may hold the class


def test_a_download_is_explained_at_the_node_that_asked_for_it():
    net = ChannelNet(line("2M", "500k"))
    net.converse(*net.connect("ac"), b"", PLENTY)
    net.play(5)
    assert reasons(net) == {("link", "c>b", None)}
    (row,) = status(net, "a").flows
    assert row["reverse_bps"] > 4e5 > row["declared_bps"]


def test_a_sender_that_keeps_backing_off_from_a_full_link_is_still_held_by_it():
    net = Net(with_ips(line("500k")))
    near, _, seen = net.device("a"), net.device("b"), []
    net.run(0.1)
    # Like BBR, it sends too much for a while, and then a little less than it could.
    for gap_s, duration_s in (0.012, 1.5), (0.04, 1.5), (0.023, 3), (0.2, 2):
        for _ in range(round(duration_s / gap_s)):
            near.send(packet(protocol=TCP, payload=bytes(1000)))
            net.run(gap_s)
        seen.append(reasons(net))
    assert seen[::2] == [{("link", "a>b", None)}] * 2
    assert seen[3] == {("sender", None, None)}


def test_behind_an_older_daemon_a_full_link_is_not_blamed_on_the_sender():
    net = Net(line("500k"))
    net.run(1)
    net.routers["a"].neighbours["a>b"].peer.capabilities.clear()
    net.sink("b")
    net.source("ab")
    net.run(5)
    assert reasons(net) == {("link", "a>b", None), ("elsewhere", None, None)}
