"""What many idle services cost, and many classes with little traffic. Two minutes; Linux only."""

import itertools
import resource
import selectors
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from hosts import Hosts, cpu_s, free_port, link
from measuring import print_table, run_parts

WATCH_S = 10
HEADERS = ["Count", "Daemons, of a core", "`ofc up`, of a core", "Median round trip", "Worst"]


@contextmanager
def running(count: int, busy: int, classes: bool) -> Iterator[Callable[[], list[str]]]:
    """Services from a to b. The first `busy` are UDP, and each carries two datagrams a second."""
    with Hosts() as hosts, ExitStack() as stack:
        echo = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        echo.bind(("127.0.0.1", 0))
        ports: set[int] = set()
        while len(ports) < count:
            ports.add(free_port())
        services: dict[str, Any] = {
            f"s{n}": {"node": "b", "connect": echo.getsockname()[1], "listen": {"a": port}}
            | {"udp": n < busy, "class": f"c{n}" if classes else "default"}
            for n, port in enumerate(ports)
        }
        weights = {f"c{n}": 1 + n % 7 for n in range(count if classes else 0)}
        hosts.network([link("ab", 1e8)], services=services, classes=weights)
        ups = [
            hosts.start(
                "ofc", "up", "network.toml", "--node", node, ready=f'service "s{count - 1}" of'
            )
            for node in "ba"
        ]
        yield lambda: watch(echo, list(ports)[:busy], [*hosts.daemons.values()], ups)


def watch(
    echo: socket.socket, ports: list[int], *groups: list[subprocess.Popen[bytes]]
) -> list[str]:
    before = [sum(map(cpu_s, group)) for group in groups]
    start_s, trips_s = time.monotonic(), []
    with socket.socket(type=socket.SOCK_DGRAM) as asker, selectors.DefaultSelector() as selector:
        selector.register(asker, selectors.EVENT_READ)
        selector.register(echo, selectors.EVENT_READ)
        for tick, port in zip(range(2 * WATCH_S * len(ports)), itertools.cycle(ports)):
            asker.sendto(str(time.monotonic()).encode(), ("127.0.0.1", port))
            while (left_s := start_s + (tick + 1) / 2 / len(ports) - time.monotonic()) > 0:
                for key, _ in selector.select(left_s):
                    if key.fileobj is echo:
                        echo.sendto(*echo.recvfrom(100))
                    else:
                        trips_s.append(time.monotonic() - float(asker.recv(100)))
    elapsed_s, trips_s = time.monotonic() - start_s, trips_s or [float("inf")]
    used_s = [sum(map(cpu_s, group)) - old for group, old in zip(groups, before, strict=True)]
    trips = [f"{1e3 * each_s:.1f} ms" for each_s in (statistics.median(trips_s), max(trips_s))]
    return [*(f"{each_s / elapsed_s:.1%}" for each_s in used_s), *trips]


def row(count: int, busy: int, classes: bool) -> list[object]:
    with running(count, busy, classes) as measure:
        measure()  # lets the flows open
        return [count, *measure()]


def services() -> None:
    rows = (row(count, 1, False) for count in (1, 200, 1000))
    print_table("Services on two hosts, of which one is used", HEADERS, rows)


def classes() -> None:
    rows = (row(count, count, True) for count in (16, 64, 256))
    print_table("Classes, each with two small datagrams a second both ways", HEADERS, rows)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    run_parts(services, classes)
