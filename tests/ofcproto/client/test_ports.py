"""Many services on one socket, on the virtual clock. Work is counted, not timed."""

import random
from collections import Counter

import pytest
from msgspec import structs

from ofcproto.client.gate import AllowList
from ofcproto.client.ports import SharingError
from ofcproto.errors import OfcError
from ofcproto.node.clients import LocalClient
from ofcproto.wire import messages
from ofcproto.wire.messages import Check, Listen, Refusal, Welcome
from tests.support.channels import ChannelNet, assert_exchanged
from tests.support.documents import line

NAMES = [f"s{number}" for number in range(300)]


@pytest.fixture
def net():
    services = {name: {"node": "b", "connect": 1, "allow": ["a"]} for name in NAMES}
    return ChannelNet(line("10mbit", services=services))


def hold(net, names):
    """Return an acceptor that has asked for the names, and what it is told of each."""
    acceptor, answers = net.listen("b", names[0], settle_s=None), {}

    def on_answer(port, answer):
        answers[port] = answer
        if isinstance(answer, OfcError):
            acceptor.release(port)

    acceptor.on_answer = on_answer
    for name in names[1:]:
        acceptor.add_port(Listen(name, "stream"), AllowList())
    net.run(0.01)
    return acceptor, answers


def held(net):
    return set(net.routers["b"].clients.listeners)


def test_idle_services_cost_no_more_messages_than_one(net):
    acceptor, _ = hold(net, NAMES)
    assert held(net) == set(NAMES)
    sent = []
    net.on_send = sent.append
    net.run(10)
    assert len(sent) <= 10 / messages.REFRESH_S
    assert held(net) == set(NAMES)

    near = net.dial("ab", NAMES[-1]).channel
    net.run(0.1)
    (accepted,) = acceptor.take_events()
    assert accepted.route.port == NAMES[-1]
    assert_exchanged(net, net.converse(near, accepted.channel, b"?", b"!"), b"?", b"!")


def test_ports_come_back_after_a_restart_and_go_when_released_though_requests_are_lost(net):
    acceptor, _ = hold(net, NAMES)
    rng, send = random.Random(0), acceptor._send
    acceptor._send = lambda packet: rng.random() < 0.3 or send(packet)
    net.start_router("b")
    net.run(3)
    assert held(net) == set(NAMES)
    for name in NAMES[:50]:
        acceptor.release(name)
    net.run(8)
    assert held(net) == set(NAMES[50:])


def test_a_killed_holders_ports_are_free_at_once_and_a_live_ones_are_not(net):
    first, _ = hold(net, NAMES[1:])
    _, answers = hold(net, [NAMES[1], "unknown", NAMES[0], NAMES[2]])
    net.run(1.5)
    assert isinstance(answers[NAMES[0]], Welcome)
    assert "does not give it this service" in str(answers["unknown"])
    assert ["is in use" in str(answers[name]) for name in NAMES[1:3]] == [True, True]

    net.kill(first)
    heir, answers = hold(net, NAMES[1:])
    net.run(0.45)
    assert Counter(map(type, answers.values())) == {Welcome: len(NAMES) - 1}
    net.kill(heir)
    net.run(messages.REGISTRATION_S + 0.6)
    assert held(net) == {NAMES[0]}


def test_a_released_daemon_is_asked_for_one_port_on_each_socket(net, monkeypatch):
    def as_released(client, message):
        if isinstance(message, Welcome):
            message = structs.replace(message, held=0)
        if isinstance(message, Welcome | Refusal | Check):
            message = structs.replace(message, port=None)
        reply(client, message)

    reply = LocalClient.reply
    monkeypatch.setattr(LocalClient, "reply", as_released)
    _, answers = hold(net, NAMES[:3])
    net.run(5)
    assert [type(answers[name]) for name in NAMES[:3]] == [Welcome, SharingError, SharingError]
    assert held(net) == {NAMES[0]}


def test_a_client_asks_a_silent_daemon_ever_less_often(net):
    net.kill(net.routers["b"])
    sent = []
    net.on_send = sent.append
    net.sink("b")
    net.run(3)
    assert 5 < len(sent) < 10
