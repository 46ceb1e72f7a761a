"""Malformed datagrams for a test daemon on loopback."""

import random
import socket
from contextlib import ExitStack
from pathlib import Path

from ofcproto.wire import messages, trains
from ofcproto.wire.packets import Notice, Probe, Route, Trace
from tests.support.processes import status

_BATCH = 500
_MODELS = [
    trains.data_packet(1, 1, bytes(100)),
    Probe(1, body=Route(("x", "a", "b"), 1, "s").encode()).encode(),
    Notice(1, "down", "text").encode(),
    Trace(1, ("x", "a"), 1).encode(),
    messages.Open(1, "s", "b", 1, "log", 1).encode(),
]


def datagram(rng):
    if (kind := rng.random()) < 0.01:
        return b"\x15" + rng.randbytes(67)
    if kind < 0.5:
        model = rng.choice(_MODELS)
        return model[: rng.randrange(len(model))]
    return bytes([rng.randrange(0x10, 0x1A)]) + rng.randbytes(rng.randrange(300))


def send_junk(daemon, neighbour, count, seed=0):
    """Half is from a neighbour's address, and half from new ones. Return the daemon's count."""

    def refused():
        counters = status(daemon)["counters"]
        return sum(counters.values()) - counters["forwarded"] - counters["delivered"]

    rng, before = random.Random(seed), refused()
    target, own = (("127.0.0.1", int(each.rpartition(":")[2])) for each in (daemon, neighbour))
    for _ in range(count // _BATCH):
        with ExitStack() as stack:
            for address in (own, (f"127.0.9.{rng.randrange(1, 255)}", 0)):
                sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                sock.bind(address)
                for _ in range(_BATCH // 2):
                    sock.sendto(datagram(rng), target)
        status(daemon)  # waits until the daemon has read them
    return refused() - before


def resident_kib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmRSS:")[2].split()[0])
