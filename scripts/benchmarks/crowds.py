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
def running(count: int, busy: int, classes: bool) -> Iterator[Callable[[bool], list[str]]]:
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
        hosts.network([link("ab", 1e8)], only="", services=services, classes=weights)
        daemons = [
            hosts.start("ofcd", "run", "network.toml", "--node", node, ready="is up")
            for node in "ab"
        ]
        ups = [
            hosts.start(
                "ofc", "up", "network.toml", "--node", node, ready=f'service "s{count - 1}" of'
            )
            for node in "ba"
        ]
        yield lambda is_used: watch(echo, list(ports)[:busy] if is_used else [], daemons, ups)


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
    time.sleep(max(0.0, start_s + WATCH_S - time.monotonic()))
    elapsed_s, trips_s = time.monotonic() - start_s, trips_s or [float("inf")]
    used_s = [sum(map(cpu_s, group)) - old for group, old in zip(groups, before, strict=True)]
    trips = [f"{1e3 * each_s:.1f} ms" for each_s in (statistics.median(trips_s), max(trips_s))]
    return [*(f"{each_s / elapsed_s:.1%}" for each_s in used_s), *trips]


def services_row(count: int) -> list[object]:
    with running(count, 1, classes=False) as measure:
        time.sleep(3)
        return [count, *measure(False)[:2], *measure(True)[2:]]


def classes_row(count: int) -> list[object]:
    with running(count, count, classes=True) as measure:
        measure(True)  # lets the flows open
        return [count, *measure(True)]


def services() -> None:
    title = "Idle services on two hosts, and then the round trip through one of them"
    print_table(title, HEADERS, map(services_row, (1, 200, 1000)))


def classes() -> None:
    title = "Classes, each with two small datagrams a second both ways"
    print_table(title, HEADERS, map(classes_row, (16, 64, 256)))


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    run_parts(services, classes)
