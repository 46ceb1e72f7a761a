"""The `[services]` table."""

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError
from ofcproto.names import Address, parse_destination
from tests.support.documents import GRADIENT, line

DB = {"node": "c", "connect": "127.0.0.1:5432"}


def read(services, **top):
    return read_scenario(line("1M", "1M", services=services, **top)).network


def test_a_service_is_read_however_it_is_spelt():
    keys = {"Node": "C", "connect": 53, "udp": "True", "listen": {"A": "5300"}, "allow": "B"}
    service = read({"DNS": keys | {"class": "HIGH"}}).service("c", "dns")
    assert (service.name, service.node, service.traffic_class) == ("DNS", "c", "high")
    assert (service.connect, service.payload_kind) == (Address("127.0.0.1", 53), "datagram")
    assert (service.listen, service.callers) == ({"a": Address("127.0.0.1", 5300)}, {"a", "b"})


@pytest.mark.parametrize(
    ("keys", "admitted"),
    [
        ({}, ""),
        ({"allow": [], "listen": {}}, ""),
        ({"listen": {"a": 1}}, "a"),
        ({"allow": ["*"]}, "ab"),
    ],
)
def test_a_service_admits_only_whom_it_names(keys, admitted):
    assert "".join(filter(read({"db": DB | keys}).services["db"].admits, "ab")) == admitted


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"node": "cc"}, 'services.db.node: no node is called "cc". Did you mean "c"?'),
        ({"allow": ["aa"]}, 'services.db.allow: no node is called "aa". Did you mean "a"?'),
        ({"listen": {"aa": 1}}, 'services.db.listen.aa: no node is called "aa". Did you mean "a"?'),
        ({"class": "hihg"}, 'services.db.class: no class is called "hihg". Did you mean "high"?'),
        ({"alow": []}, 'services.db.alow: unknown key. Did you mean "allow"?'),
        ({"listen": {"c": 1}}, "services.db.listen.c: the service is on this node"),
        ({"listen": {"a": 1, "A": 2}}, "services.db.listen.A: this node is given twice"),
        ({"listen": "127.0.0.1:1"}, "services.db.listen: expected an address for each node"),
        ({"listen": {"a": "127.0.0.1"}}, 'services.db.listen.a: "127.0.0.1" has no port'),
        ({"connect": 65_536}, "services.db.connect: the port of"),
        ({"connect": True}, "services.db.connect: true has no port"),
        ({"receive": "in"}, "services.db: give exactly one of connect"),
        ({"connect": None}, "services.db: give exactly one of connect"),
        ({"node": None}, "services.db: node is missing"),
        ({"connect": None, "receive": "~/in"}, "Write the full path"),
        ({"connect": None, "receive": "in", "udp": True}, "services.db.udp: this goes with"),
        ({"connect": None, "receive": "in", "listen": {"a": 1}}, 'Write allow = ["a"] instead'),
    ],
)
def test_a_mistake_is_refused_with_its_place(keys, message):
    with pytest.raises(InputError) as raised:
        read({"db": {key: value for key, value in (DB | keys).items() if value is not None}})
    assert message in str(raised.value)


@pytest.mark.parametrize(
    ("services", "message"),
    [
        ({"22": DB}, "looks like a port or a path"),
        ({"a/b": DB}, "looks like a port or a path"),
        ({"db": DB, "DB": DB}, "given twice"),
        ({"db": "c"}, "services.db: expected a table"),
        ([DB], r"services: expected tables such as \[services.db\]"),
    ],
)
def test_a_bad_name_or_shape_is_refused(services, message):
    with pytest.raises(InputError, match=message):
        read(services)


def test_only_a_services_class_needs_auto():
    assert read({"db": DB}, control=GRADIENT).services
    with pytest.raises(InputError, match='classes need the algorithm "auto"'):
        read({"db": DB | {"class": "high"}}, control=GRADIENT)


def beside_db(**keys):
    return read({"db": DB | {"listen": {"a": "127.0.0.1:80"}}, "web": DB | keys})


@pytest.mark.parametrize("address", [80, "0.0.0.0:80", "localhost:80"])
def test_two_services_cannot_listen_on_one_port(address):
    with pytest.raises(InputError, match=r"services.web.listen.a: services.db already listens on"):
        beside_db(listen={"a": address})


def test_a_port_is_free_on_another_node_address_or_protocol():
    for listen in ({"b": 80}, {"a": "127.0.0.2:80"}, {"a": "[::]:80"}):
        assert len(beside_db(listen=listen).services) == 2
    assert len(beside_db(listen={"a": 80}, udp=True).services) == 2


def test_a_destination_is_a_port_or_a_service():
    texts = ("c", "c:22", "c:db", "c:3com")
    assert [parse_destination(text)[1] for text in texts] == [1, 22, "db", "3com"]
    for text in ("c:0", "c:-1", "c:", "c:1.5", "c:/srv"):
        with pytest.raises(InputError):
            parse_destination(text)
