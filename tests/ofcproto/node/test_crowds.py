"""The work for each packet does not grow with the number of classes. It is counted, not timed."""

import cProfile

import pytest

from ofcproto.node.router import Router
from tests.support.channels import ChannelNet
from tests.support.documents import line


def calls_per_datagram(count, monkeypatch):
    """Function calls in the daemons, while each class sends two small datagrams a second."""
    net = ChannelNet(line("100mbit", classes={f"c{n}": 1 + n % 7 for n in range(count)}))
    acceptor, profile = net.listen("b"), cProfile.Profile()
    channels = [net.dial("ab", class_=f"c{n}").channel for n in range(count)]
    net.run(0.5)
    with monkeypatch.context() as patch:
        for name in ("receive", "poll"):
            method = getattr(Router, name)
            patch.setattr(Router, name, lambda *given, run=method: profile.runcall(run, *given))
        for turn in range(16):
            for channel in channels[turn % 4 :: 4]:
                channel.datagrams.send(0, b"x")
            net.run(0.125)
    arrived = sum(len(net.datagrams(channel)) for channel in acceptor.channels.values())
    assert arrived == 4 * count
    return sum(entry.callcount for entry in profile.getstats()) / arrived


@pytest.mark.slow
def test_many_classes_cost_no_more_for_each_packet_than_a_few(monkeypatch):
    assert calls_per_datagram(256, monkeypatch) < 1.5 * calls_per_datagram(16, monkeypatch)
