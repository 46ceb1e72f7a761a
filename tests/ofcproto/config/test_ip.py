"""The keys about IP traffic."""

import ipaddress
import tomllib

import pytest

from ofcproto.errors import InputError
from ofcproto.membership.addresses import next_ips
from ofcproto.membership.changes import remove_node
from tests.support.documents import line, network
from tests.support.ip_packets import with_ips


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ip": "10.77.0.2"}, '10.77.0.2 is also in the ip of "a"'),
        ({"subnets": ["192.168.2.0/24"]}, '192.168.2.0/24 is also in the subnets of "a"'),
        ({"internet_via": "b"}, 'nodes.a.internet_via: "b" is not an exit'),
        ({"internet_via": "bb"}, 'nodes.a.internet_via: no node is called "bb"'),
        ({"internet_via": "A", "exit": True}, 'nodes.a.internet_via: .* circle: "a" > "a"'),
        ({"internet_fallback": "block"}, "nodes.a.internet_fallback: this goes with internet_via"),
        ({"internet_via": "b", "internet_fallback": "blok"}, 'Did you mean "block"'),
        ({"ip": [], "exit": True}, "nodes.a.exit: .* Add an ip"),
        ({"ip": [], "allow": []}, "nodes.a.allow: .* Add an ip"),
        ({"allow": [{"port": 22}, {"from": "x"}]}, r"nodes.a.allow\[1\].from: no node"),
        ({"allow": {"from": []}}, "the list is empty"),
        ({"allow": [{}]}, "the rule is empty"),
        ({"allow": ["b"]}, "expected a table"),
        ({"subnets": ["192.168.1.7/24"]}, 'Write "192.168.1.0/24"'),
        ({"subnets": ["0.0.0.0/0"]}, "cannot be routed"),
        ({"ip": "127.0.0.2"}, "cannot be routed"),
        ({"ip": "10.77.0"}, "expected an IP address"),
        ({"ip": 10}, "expected an IP address"),
        ({"ip": [], "subnets": "10.1.0.0/16"}, "Add an ip"),
        ({"address": "10.77.0.1"}, "needs an address of its own"),
    ],
)
def test_bad_addresses_are_refused_by_name(keys, words):
    document = with_ips()
    document["nodes"]["a"] |= keys
    with pytest.raises(InputError, match=words):
        network(document)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({}, "the rule is empty"),
        ({"port": []}, "the list is empty"),
        ({"port": "90-80"}, 'Write "80-90"'),
        ({"port": 70000}, "port"),
        ({"protocol": "icmp", "port": 7}, "has no ports"),
        ({"protocol": "tpc"}, "no protocol is called"),
        ({"dscp": 64}, "dscp"),
        ({"port": "22,80"}, r"a list, such as \[22, "),
        ({"port": "ssh"}, r"a list, such as \[22, "),
        ({"protocl": "tcp"}, 'Did you mean "protocol"'),
    ],
)
def test_a_rule_that_could_not_match_is_refused(rule, words):
    with pytest.raises(InputError, match=rf"classes.low.match\[0\](?s:.*){words}"):
        network(with_ips(classes={"low": {"match": rule}}))


def test_a_newcomer_gets_free_addresses_only_where_others_have_them():
    assert list(map(str, next_ips(network(with_ips()), "a", ()))) == ["10.77.0.3", "fd77::3"]
    assert not next_ips(network(line("10M")), "a", ())


def test_a_newcomer_is_never_given_a_public_address_past_a_private_range():
    lans = list(map(ipaddress.ip_network, ("10.0.0.0/8", "172.16.0.0/12")))
    assert str(next_ips(network(with_ips()), "a", lans[:1])[0]) == "172.27.0.1"
    with pytest.raises(InputError, match="there is none"):
        next_ips(network(with_ips()), "a", lans)


def test_a_circle_of_exits_is_refused_and_a_chain_is_not():
    document = with_ips()
    document["nodes"]["a"] |= {"exit": True, "internet_via": "B"}
    document["nodes"]["b"] |= {"exit": True}
    assert network(document).options("a").internet_via == "b"
    document["nodes"]["b"] |= {"internet_via": "a"}
    with pytest.raises(InputError, match=r'nodes.a.internet_via: .* "a" > "b" > "a"'):
        network(document)


@pytest.mark.parametrize("domain", ["", "a b", "x\n1.2.3.4 bank", "a..b", "#", "x" * 64, 7])
def test_a_domain_is_a_dns_name(domain):
    assert network(with_ips(domain=".Home.Arpa.")).domain == "home.arpa"
    with pytest.raises(InputError, match="domain: expected"):
        network(with_ips(domain=domain))


SITE = """
[nodes.hub]
ip = "10.77.0.1"
exit = true
[nodes.pc]
ip = "10.77.0.3"
[nodes.van]
ip = "10.77.0.2"
internet_via = "hub"
"""


@pytest.mark.parametrize(
    ("allow", "left"),
    [
        ('allow = [{ from = "PC" }]', []),
        ('allow = { from = "pc", port = 22 }', []),
        ('[[nodes.van.allow]]\nfrom = ["pc"]\n[[nodes.van.allow]]\nfrom = "pc"', []),
        ('allow = [{ from = "pc" }, { from = ["pc", "hub"] }]', ["from hub"]),
        ('allow = [{ port = 1 }, { from = ["pc"] }]', ["from any node, port 1"]),
        ("allow = []", []),
    ],
)
def test_removing_a_node_never_widens_what_is_allowed(allow, left):
    rules = network(tomllib.loads(remove_node(SITE + allow, "pc"))).options("van").allow
    assert list(map(str, rules)) == left


def test_removing_an_exit_sends_its_users_direct_unless_they_block():
    text = remove_node(SITE + 'internet_bypass = "198.51.100.0/24"', "hub")
    assert not network(tomllib.loads(text)).options("van").internet_via
    with pytest.raises(InputError, match=r"nodes.van: .* Give it another internet_via"):
        remove_node(SITE + 'internet_fallback = "block"', "hub")
