"""What a daemon says of the network's members, and of why a flow has its rate."""

from ofcproto.wire.messages import Query
from tests.support.documents import line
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
