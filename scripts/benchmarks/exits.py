"""A LAN behind an exit: its rate and delay, many connections, fallback, and the block.

    exits.py [speed connections fallback kills]

MBITS sets the line's rate for `speed`. `connections` has MINUTES rounds, of MINUTE_S seconds each.
Needs root, nftables, conntrack, dnsmasq, curl, iperf3, ping and tcpdump. All is in namespaces.
"""

import os
import re
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from pathlib import Path

from measuring import percentile, print_table, run_parts

sys.path.append(str(Path(__file__).parents[2]))
from tests.support.exits import DESK, HUB, VAN, WEB, WEB6, Van
from tests.support.junk import resident_kib
from tests.support.nat import ROUTER
from tests.support.processes import Processes, Running, wait_for

Rows = Iterator[list[object]]
_SECONDS = 12
_MBITS = int(os.environ.get("MBITS", 20))
_PER_MINUTE = 10_000
_MINUTES = int(os.environ.get("MINUTES", 8))
_MINUTE_S = float(os.environ.get("MINUTE_S", 60))
_KILLS = 10
_CONNECT = """
import asyncio, sys, time
async def fetch(host):
    reader, writer = await asyncio.open_connection(host, 80)
    writer.write(b"GET /\\n")
    answer = await reader.read()
    writer.close()
    return answer
async def main(host, count, seconds):
    began, fetches = time.monotonic(), []
    for number in range(count):
        await asyncio.sleep(began + seconds * number / count - time.monotonic())
        fetches.append(asyncio.create_task(asyncio.wait_for(fetch(host), 10)))
    results = await asyncio.gather(*fetches, return_exceptions=True)
    print(sum(not (isinstance(each, bytes) and b"200 OK" in each) for each in results))
asyncio.run(main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3])))
"""


@contextmanager
def _van(**keys: object) -> Iterator[Van]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield Van(processes, **keys)


def _ping(van: Van, host: str, to: str, seconds: float, *options: object) -> Running:
    command = "ping", "-nD", "-i0.02", "-c", int(50 * seconds), *options, to
    return van.processes.tool(*van.enter(host), *command)


def speed() -> None:
    """Two CUBIC downloads, and a call of 50 pings a second in `high`, on a line of MBITS."""

    def rows() -> Rows:
        links = [{"between": ["van", "hub"], "capacity": "auto"}]
        with _van(classes={"high": {"match": {"dscp": "ef"}}}, links=links) as van:
            shaper = f"tbf rate {_MBITS}mbit burst {400 * _MBITS} latency 500ms"
            van.run(ROUTER, f"tc qdisc add dev to198-18-2 root {shaper}")
            van.begin()
            van.iperf("van", "hub", "10.77.0.1", "-R", "-t5")
            cases = ("Between nodes", "van", "hub", "10.77.0.1"), ("LAN host", "desk", "web", WEB)
            for name, host, server, to in cases * 2:
                call = _ping(van, host, to, _SECONDS, "-s172", "-Q184")
                size = van.iperf(host, server, to, "-R", "-P2", "-Ccubic", "-t", _SECONDS)
                call.wait()
                trips = list(map(float, re.findall(r"time=([\d.]+)", call.out)))
                rate = f"{8e-6 * size / _SECONDS:.2f}"
                yield [name, rate, percentile(trips, 50), percentile(trips, 95)]

    headers = ["Case", "Mbit/s", "Call's median, ms", "Its 95th percentile"]
    print_table("Downloads and a call", headers, rows())


def connections() -> None:
    """In turns: from the LAN through the exit, and into the LAN by a rule. The van tracks both."""

    def rows() -> Rows:
        with _van(van={"allow": {"from": "hub", "protocol": "tcp", "port": 80}}) as van:
            van.serve("desk")
            van.begin()
            kinds = cycle([("The exit", "desk", WEB), ("An allow rule", "hub", DESK)])
            for minute, (name, host, to) in enumerate(islice(kinds, _MINUTES), start=1):
                command = sys.executable, "-Sc", _CONNECT, to, _PER_MINUTE, _MINUTE_S
                client = van.processes.tool(*van.enter(host), *command)
                failed = client.err if client.wait() else int(client.out)
                sizes = [resident_kib(van.daemons[host].pid) // 1024 for host in ("van", "hub")]
                yield [minute, name, failed, *sizes]

    headers = ["Minute", "Through", "Failed", "Van's daemon, MiB", "Hub's"]
    print_table(f"{_PER_MINUTE:,} connections in each {_MINUTE_S:g} s", headers, rows())


def _restarts(van: Van) -> Iterator[tuple[str, Running, object]]:
    for host in ("hub", "van"):
        yield f"{host}'s daemon", van.daemons[host], lambda host=host: van.start_daemon(host)
        yield f"{host}'s ofc up", van.ups[host], lambda host=host: van.start_up(host)


def fallback() -> None:
    def seconds_until(van: Van, address: str) -> str:
        began_s = time.monotonic()
        wait_for(lambda: van.seen_as(seconds=0.2) == address)
        return f"{time.monotonic() - began_s:.1f}"

    def rows() -> Rows:
        with _van() as van:
            van.begin()
            for name, process, start in _restarts(van):
                process.kill()
                gone = seconds_until(van, VAN)
                start()
                yield [name, gone, seconds_until(van, HUB)]

    print_table("Fallback", ["Killed", "Direct after, s", "Back after its start, s"], rows())


def kills() -> None:
    def rows() -> Rows:
        with _van(van={"internet_fallback": "block"}, domain="ofc") as van:
            before = van.state("van")
            van.begin()
            # All that the van sends beyond its own link, but for the daemon's packets.
            clear = (
                f"(ip or ip6) and not (udp and dst host {HUB} and dst port 7400) and not dst net "
                "2001:db8:2::/64 and not dst net fe80::/10 and not dst net ff00::/8"
            )
            command = "tcpdump", "-nl", "-Qin", "-ito198-18-2", "-Zroot", clear
            capture = van.processes.tool(*van.enter(ROUTER), *command)
            wait_for(lambda: "listening" in capture.err)
            for host, to in (("van", WEB), ("van", WEB6), ("desk", WEB), ("desk", WEB6)):
                _ping(van, host, to, 800)
            for _ in range(_KILLS):
                for _, process, start in _restarts(van):
                    process.end(signal.SIGKILL)
                    van.seen_as(seconds=0.3)
                    start()
                    van.wait_until_seen_as(HUB)
            van.ups["van"].end(signal.SIGTERM)
            time.sleep(2)
            leaked = capture.out
            van.run("van", f"{sys.executable} -m ofc down")
            wait_for(lambda: capture.out != leaked)
            yield [4 * _KILLS, leaked.count("\n"), van.state("van") == before]

    print_table("The block", ["Kills", "Packets in clear", "As before, after ofc down"], rows())


if __name__ == "__main__":
    run_parts(speed, connections, fallback, kills)
