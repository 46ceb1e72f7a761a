"""The keys `ip`, `subnets` and `match`."""

import pytest

from ofcproto.errors import InputError
from ofcproto.membership.addresses import next_ips
from tests.support.documents import line, network
from tests.support.ip_packets import with_ips


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ip": "10.77.0.2"}, 'overlaps 10.77.0.2, in the ip of "a"'),
        ({"ip": "192.168.2.4"}, 'overlaps 192.168.2.0/24, in the subnets of "b"'),
        ({"subnets": ["192.168.0.0/16"]}, 'overlaps 192.168.0.0/16, in the subnets of "a"'),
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
        ({"protocl": "tcp"}, 'Did you mean "protocol"'),
    ],
)
def test_a_rule_that_could_not_match_is_refused(rule, words):
    with pytest.raises(InputError, match=rf"classes.low.match\[0\](?s:.*){words}"):
        network(with_ips(classes={"low": {"match": rule}}))


def test_a_newcomer_gets_free_addresses_only_where_others_have_them():
    assert list(map(str, next_ips(network(with_ips()), "a", ()))) == ["10.77.0.3", "fd77::3"]
    assert not next_ips(network(line("10M")), "a", ())
