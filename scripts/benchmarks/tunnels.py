"""OFC's IP device beside wireguard-go, between two namespaces. Takes ten minutes.

    tunnels.py [single site crowd datagrams processor delay memory]

Needs root, iproute2, nftables, iperf3, ping, wireguard-go and wireguard-tools. The network is as
`ofcd init` writes it: keyed, "auto", and with `packet_size = 1400`. See `measuring.compare` for
the options.
"""

import re
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

from hosts import Hosts, cpu_s, peak_mb
from measuring import compare, run_parts
from overlays import INNER, Process, iperf, keyed_daemons, ofc_device, received, wireguard

WARM_UP_S = 2
DURATION_S = 4
WEB = "198.18.0.2"

Result = tuple[float, str]


class Pair(Hosts):
    """Hosts a and b, and a web server behind b. Each is a network namespace with veth devices."""

    def __init__(self) -> None:
        super().__init__()
        self.addresses = {"a": "10.76.0.1", "b": "10.76.0.2"}
        hold = ("unshare", "--net", "sh", "-c", "ip link set lo up; echo made; exec sleep 600")
        self._pids = {node: self.start(*hold, ready="made").pid for node in ("a", "b", "web")}
        self._join("wire", self.addresses)
        self._join("wan", {"b": "198.18.0.1", "web": WEB})

    def _join(self, name: str, addresses: dict[str, str]) -> None:
        near, far = addresses
        self._ip(near, f"link add {name} type veth peer name {name} netns {self._pids[far]}")
        for node, address in addresses.items():
            self._ip(node, f"address add {address}/24 dev {name}", f"link set {name} up")

    def launch(self, node: str, *command: object, **options: Any) -> Process:
        python = [sys.executable, "-m"] if command[0] in ("ofc", "ofcd") else []
        return self.start(*self._prefix(node), *python, *command, **options)

    def _prefix(self, node: str) -> list[str]:
        return ["nsenter", f"--target={self._pids[node]}", "--net", "--"]

    def _ip(self, node: str, *commands: str) -> None:
        batch = "\n".join(commands).encode()
        subprocess.run([*self._prefix(node), "ip", "-batch", "-"], input=batch, check=True)

    def send(
        self, tunnel: list[Process], *options: object, **where: Any
    ) -> tuple[dict[str, Any], list[float]]:
        """iperf3's figures, and the share of a core that each of the tunnel's processes took."""
        before_s = [cpu_s(process) for process in tunnel]
        report = received(iperf(self, "-O", WARM_UP_S, "-t", DURATION_S, *options, **where))
        used_s = [cpu_s(process) - each for process, each in zip(tunnel, before_s, strict=True)]
        return report, [each / (WARM_UP_S + DURATION_S) for each in used_s]

    def ping_us(self, address: str) -> float:
        pinger = self.launch("a", "ping", "-c40", "-i0.1", address, stdout=subprocess.PIPE)
        return 1e3 * median(map(float, re.findall(rb"time=([\d.]+)", pinger.communicate()[0])))


Measure = Callable[[Pair, list[Process]], Result]


def _remark(shares: list[float]) -> str:
    return f"its processes took {', '.join(f'{each:.1%}' for each in shares)} of a core"


def _tcp(pair: Pair, tunnel: list[Process], *options: object, **where: Any) -> Result:
    report, shares = pair.send(tunnel, *options, **where)
    return report["bits_per_second"] / 1e6, _remark(shares)


def _through(tunnel: Callable[..., Any], measure: Measure) -> Result:
    with Pair() as pair, tunnel(pair) as processes:
        return measure(pair, processes)


def _both(measure: Measure) -> dict[str, Callable[[], Result]]:
    tunnels = {"wireguard-go": wireguard, "`ofc up`": ofc_device}
    return {name: partial(_through, tunnel, measure) for name, tunnel in tunnels.items()}


def _forward() -> Result:
    with Pair() as pair:
        links = [{"between": ["a", "b"], "capacity": "100gbit"}]
        daemons = keyed_daemons(pair, nodes=pair.addresses, links=links)
        far = pair.launch("b", "ofc", "expose", 5201, "--port", 1, ready="exposing")
        near = pair.launch("a", "ofc", "forward", 5202, "b:1", ready="forwarding")
        return _tcp(pair, [near, *daemons, far], to=("127.0.0.1", 5202))


def single() -> None:
    compare("One TCP connection", "Mbit/s", _both(_tcp) | {"`ofc forward`": _forward})


def _through_exit() -> Result:
    """A call in `high` runs beside the connection."""
    with Pair() as pair:
        nodes = {node: {"address": pair.addresses[node], "ip": INNER[node]} for node in INNER}
        nodes["a"] |= {"internet_via": "b", "allow": [{"protocol": "icmp"}]}
        nodes["b"] |= {"exit": True, "allow": [{"from": "a", "port": 22}, {"protocol": "icmp"}]}
        with ofc_device(pair, nodes=nodes, classes={"high": {"match": {"dscp": "ef"}}}) as tunnel:
            while pair.launch("a", "ip", "route", "get", WEB).wait():  # until the exit has answered
                assert not any(each.poll() for each in tunnel)
            pair.launch("a", "ping", "-qi0.02", "-s172", "-Q184", WEB)
            return _tcp(pair, tunnel, server="web", to=(WEB, 5201))


def site() -> None:
    cases = {"wireguard-go, plain": partial(_through, wireguard, _tcp), "`ofc up`": _through_exit}
    compare("One TCP connection with two classes, `allow` rules and an exit", "Mbit/s", cases)


def crowd() -> None:
    compare("100 TCP connections", "Mbit/s", _both(lambda *bed: _tcp(*bed, "-P", 100)))


def datagrams() -> None:
    def measure(pair: Pair, tunnel: list[Process]) -> Result:
        report, shares = pair.send(tunnel, "-u", "-b0", "-l172")
        return report["bits_per_second"] / (8 * 172) / 1e3, _remark(shares)

    compare("UDP packets of 200 bytes that arrive", "thousands a second", _both(measure))


def processor() -> None:
    def measure(pair: Pair, tunnel: list[Process], *options: str) -> Result:
        report, shares = pair.send(tunnel, *options)
        return 100 * sum(shares), f"{report['bits_per_second'] / 1e6:.1f} Mbit/s"

    def on_line(pair: Pair, tunnel: list[Process]) -> Result:
        shaper = ["tc", "qdisc", "add", "dev", "wire", "root", "tbf", "rate", "20mbit"]
        assert pair.launch("a", *shaper, "burst", "8k", "latency", "50ms").wait() == 0
        return measure(pair, tunnel, "-Ccubic")

    unit = "% of a core, both ends"
    compare("A program that sends 20 Mbit/s", unit, _both(lambda *bed: measure(*bed, "-b20M")))
    compare("A download that fills a line of 20 Mbit/s", unit, _both(on_line))


def delay() -> None:
    def measure(pair: Pair, _: list[Process]) -> Result:
        bare_us = pair.ping_us(pair.addresses["b"])
        return pair.ping_us(INNER["b"]) - bare_us, f"{bare_us:.0f} µs with no tunnel"

    compare("What a tunnel adds to a lone ping", "µs", _both(measure))


def memory() -> None:
    def measure(pair: Pair, tunnel: list[Process]) -> Result:
        pair.send(tunnel, "-b20M")
        sizes_mb = [peak_mb(process) for process in tunnel[: len(tunnel) // 2]]
        return sum(sizes_mb), " + ".join(f"{each:.0f}" for each in sizes_mb)

    compare("The peak resident memory of the sending host's processes", "MB", _both(measure))


if __name__ == "__main__":
    run_parts(single, site, crowd, datagrams, processor, delay, memory)
