"""One TCP connection through encrypted tunnels between two namespaces. Takes two minutes.

Needs root, iproute2, iperf3, ping, wireguard-go and wireguard-tools. See `measuring.compare` for
the options.
"""

import subprocess
import sys
from typing import Any

from hosts import Hosts, cpu_s
from measuring import compare
from overlays import Process, iperf, keyed_daemons, ofc_device, received, wireguard

# Only the processors limit it.
LINKS = [{"between": ["a", "b"], "capacity": "100gbit"}]
WARM_UP_S = 2
DURATION_S = 4


class Pair(Hosts):
    """Hosts a and b, each in a network namespace, joined by a veth pair with an MTU of 1500."""

    def __init__(self) -> None:
        super().__init__()
        self.addresses = {"a": "10.76.0.1", "b": "10.76.0.2"}
        hold = ("unshare", "--net", "sh", "-c", "echo made; exec sleep 600")
        self._pids = {node: self.start(*hold, ready="made").pid for node in self.addresses}
        self._ip("a", f"link add wire type veth peer name wire netns {self._pids['b']}")
        for node, address in self.addresses.items():
            self._ip(
                node, f"address add {address}/24 dev wire", "link set wire up", "link set lo up"
            )

    def launch(self, node: str, *command: object, **options: Any) -> Process:
        python = [sys.executable, "-m"] if command[0] in ("ofc", "ofcd") else []
        return self.start(*self._prefix(node), *python, *command, **options)

    def _prefix(self, node: str) -> list[str]:
        return ["nsenter", f"--target={self._pids[node]}", "--net", "--"]

    def _ip(self, node: str, *commands: str) -> None:
        batch = "\n".join(commands).encode()
        subprocess.run([*self._prefix(node), "ip", "-batch", "-"], input=batch, check=True)

    def measure(
        self, tunnel: list[Process], to: tuple[str, int] | None = None
    ) -> tuple[float, str]:
        before_s = [cpu_s(process) for process in tunnel]
        report = received(iperf(self, "-O", WARM_UP_S, "-t", DURATION_S, to=to))
        shares = [
            f"{(cpu_s(process) - used_s) / (WARM_UP_S + DURATION_S):.0%}"
            for process, used_s in zip(tunnel, before_s, strict=True)
        ]
        return report["bits_per_second"] / 1e6, f"its processes took {', '.join(shares)} of a core"


def peer() -> tuple[float, str]:
    with Pair() as pair, wireguard(pair) as processes:
        return pair.measure(processes)


def device() -> tuple[float, str]:
    with Pair() as pair, ofc_device(pair, links=LINKS) as processes:
        return pair.measure(processes)


def forward() -> tuple[float, str]:
    with Pair() as pair:
        daemons = keyed_daemons(pair, nodes=pair.addresses, links=LINKS)
        far = pair.launch("b", "ofc", "expose", 5201, "--port", 1, ready="exposing")
        near = pair.launch("a", "ofc", "forward", 5202, "b:1", ready="forwarding")
        return pair.measure([near, *daemons, far], ("127.0.0.1", 5202))


if __name__ == "__main__":
    cases = {"wireguard-go": peer, "The IP device, keyed": device, "`ofc forward`, keyed": forward}
    compare("One TCP connection between two namespaces", "Mbit/s", cases)
