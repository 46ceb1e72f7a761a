"""How a replay counts the packets of a call."""

import asyncio
import socket
import time
from types import SimpleNamespace

from ofc.agent.tcp import endpoints


async def test_a_packet_that_arrives_just_as_the_next_is_due_is_not_lost(monkeypatch):
    monkeypatch.setattr(endpoints, "_LATE_S", 1000)
    flow = SimpleNamespace(name="call", destination="", start_s=0, stop_s=0.19)
    call = endpoints._Call(SimpleNamespace(flows=[flow], sample_s=1000), 0, time.monotonic())
    near, far = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    sent = []

    def deliver(data):
        """The loop then finds the packet and the timer in one turn."""
        near.send(data)
        sent.append(data)
        time.sleep(max(len(sent) * endpoints._VOICE_GAP_S - call._time_s, 0) + 0.001)

    loop = asyncio.get_running_loop()
    sender = SimpleNamespace(sendto=lambda data, _: loop.call_soon(deliver, data))
    with near, far:
        await call._transfer(sender, far, None)
    # The last few may still be on their way when the call ends.
    assert call._received // endpoints._VOICE_BYTES >= len(sent) - 4 == 6
