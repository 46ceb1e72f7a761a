"""Finds whether a node's exit works, by echoes that take the same way as its traffic."""

import asyncio
import itertools
import socket
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

from ofc.apps.ip.steps import FAMILIES
from ofcproto.model.ip import ECHO_PORT, IpAddress

_TICK_S = 0.5
# A radio's fade of up to 3 s changes nothing, and a lost exit is left within 4 s.
_MISSES = 6
# Probes stop this long after the device's last packet, so that an idle link stays idle.
_LINGER_TICKS = 20


async def watch_exit(device: str, ip: IpAddress) -> AsyncGenerator[bool, None]:
    """Yield whether the exit at `ip` answers, at first and then whenever that changes."""
    is_up: bool | None = None
    misses = idle = expected = 0
    kind, index = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK, 0
    sock = socket.socket(FAMILIES[ip.version], kind)
    try:
        for tick in itertools.count():
            sent = _packets_sent(device)
            idle, expected = idle + 1 if sent == expected else 0, sent
            is_usual = tick % 2 == 0 and (idle < _LINGER_TICKS or not is_up)
            if is_usual or 0 < misses < _MISSES:
                misses += 1
                with suppress(OSError):
                    # Bound to the device, a probe can neither leave nor be answered in clear.
                    # Binding a socket twice takes CAP_NET_RAW, so a new device gets a new one.
                    if (current := socket.if_nametoindex(device)) != index:
                        sock.close()
                        sock = socket.socket(FAMILIES[ip.version], kind)
                        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
                        index = current
                    sock.sendto(b"ofc", (str(ip), ECHO_PORT))
                    expected += 1
            await asyncio.sleep(_TICK_S)
            is_answered = False
            with suppress(OSError):
                while True:
                    is_answered |= sock.recvfrom(16)[1][:2] == (str(ip), ECHO_PORT)
            misses = 0 if is_answered else misses
            if (is_answered or misses >= _MISSES) and is_up != is_answered:
                yield (is_up := is_answered)
    finally:
        sock.close()


def _packets_sent(device: str) -> int:
    for line in Path("/proc/net/dev").read_text(errors="replace").splitlines():
        name, _, counts = line.partition(":")
        if name.strip() == device:
            return int(counts.split()[9])
    return 0
