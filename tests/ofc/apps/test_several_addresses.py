"""A tunnel whose ends are names with several addresses."""

import asyncio
import socket
import sys
from collections import deque
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest
import uvloop

from ofc.apps.tunnel import tcp_sockets, udp
from ofc.apps.tunnel.udp_target import TargetSocket
from ofcd.runtime.resolver import resolve
from ofcproto.names import Address
from tests.support.processes import PATIENCE_S, free_ports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs all of 127.0.0.0/8")

HOSTS = ("127.0.0.2", "127.0.0.3")


@pytest.fixture
def name(monkeypatch):
    real = socket.getaddrinfo

    def look_up(_, *rest, **options):
        return [found for host in HOSTS for found in real(host, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return Address("both.invalid", free_ports(1)[0])


async def test_a_silent_address_does_not_hold_up_the_next(name):
    with ExitStack() as held:
        full, _ = (
            held.enter_context(socket.create_server((host, name.port), backlog=0)) for host in HOSTS
        )
        held.enter_context(socket.socket()).connect(full.getsockname())  # later SYNs are dropped
        sock, _ = await asyncio.wait_for(tcp_sockets.connect(name), PATIENCE_S)
        assert held.enter_context(sock).getpeername() == (HOSTS[1], name.port)


async def test_a_refusal_at_every_address_is_raised(name):
    with pytest.raises(ConnectionRefusedError):
        await tcp_sockets.connect(name)


async def test_a_udp_forward_answers_at_every_address(name, monkeypatch):
    loop, answers = asyncio.get_running_loop(), []

    class Echo:
        def __init__(self, *_):
            self.connection = None

        async def keep_up(self, _, port):
            echo = port.datagram_received
            self.connection = SimpleNamespace(can_queue_datagram=True, send_datagram=echo)
            with socket.socket(type=socket.SOCK_DGRAM) as asker:
                asker.setblocking(False)
                for host in HOSTS:
                    asker.sendto(b"?", (host, name.port))
                    answers.append(await loop.sock_recvfrom(asker, 9))

    monkeypatch.setattr(udp, "SharedFlow", Echo)
    await asyncio.wait_for(udp.forward(name, None), PATIENCE_S)
    assert answers == [(b"?", (host, name.port)) for host in HOSTS]


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_udp_follows_its_server_from_address_to_address(name, run):
    async def check():
        loop, replies, warned = asyncio.get_running_loop(), asyncio.Queue(), asyncio.Queue()
        warnings = SimpleNamespace(warn=warned.put_nowait)
        with closing(TargetSocket(deque(resolve(name)), replies.put_nowait, warnings)) as target:
            for burst, host in enumerate(HOSTS[::-1] * 2, 1):
                with socket.socket(type=socket.SOCK_DGRAM) as server:
                    server.bind((host, name.port))
                    server.settimeout(PATIENCE_S)
                    sent = [bytes([burst, number]) for number in range(burst)]
                    for data in sent:
                        target.send(data)
                    for data in sent:
                        server.sendto(*await loop.run_in_executor(None, server.recvfrom, 9))
                        assert await replies.get() == data
            assert warned.empty()
            target.send(b"nobody listens")
            assert "refused" in (await warned.get()).lower()

    run(asyncio.wait_for(check(), PATIENCE_S))
