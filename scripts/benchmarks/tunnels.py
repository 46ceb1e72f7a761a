"""One TCP connection through encrypted tunnels between two namespaces. Takes a minute.

Needs root, iproute2, iperf3, wireguard-go and wireguard-tools. See `measuring.compare` for the
options.
"""

import json
import os
import subprocess

import tomli_w

from hosts import Hosts, cpu_s
from measuring import compare
from ofcd.runtime.keys import write_new

ADDRESSES = {"a": "10.76.0.1", "b": "10.76.0.2"}
INNER = {"a": "10.77.0.1", "b": "10.77.0.2"}
WARM_UP_S = 2
DURATION_S = 4


class Pair(Hosts):
    """Hosts a and b, each in a network namespace, joined by a veth pair with an MTU of 1500."""

    def __init__(self) -> None:
        super().__init__()
        hold = ("unshare", "--net", "sh", "-c", "echo made; exec sleep 600")
        self._pids = {node: self.start(*hold, ready="made").pid for node in ADDRESSES}
        self.ip("a", f"link add wire type veth peer name wire netns {self._pids['b']}")
        for node, address in ADDRESSES.items():
            self.ip(
                node, f"address add {address}/24 dev wire", "link set wire up", "link set lo up"
            )

    def at(self, node: str, *command: object, **options: object) -> subprocess.Popen[bytes]:
        return self.start(*command, prefix=self.prefix(node), **options)

    def prefix(self, node: str) -> list[str]:
        return ["nsenter", f"--target={self._pids[node]}", "--net", "--"]

    def ip(self, node: str, *commands: str) -> None:
        batch = "\n".join(commands).encode()
        subprocess.run([*self.prefix(node), "ip", "-batch", "-"], input=batch, check=True)

    def start_daemons(self, **nodes: object) -> list[subprocess.Popen[bytes]]:
        """A keyed network that only the processors limit. `nodes` replaces the plain addresses."""
        write_new(self.folder / "key")
        document = {
            "key_file": "key",
            "packet_size": 1400,
            "nodes": ADDRESSES | nodes,
            "links": [{"between": ["a", "b"], "capacity": "100gbit"}],
        }
        (self.folder / "network.toml").write_text(tomli_w.dumps(document))
        run = ("ofcd", "run", "network.toml", "--node")
        return [self.at(node, *run, node, ready="is up") for node in ADDRESSES]

    def measure(
        self, host: str, port: int, tunnel: list[subprocess.Popen[bytes]]
    ) -> tuple[float, str]:
        """Send from a to `host` and `port`, which must lead to b's port 5201."""
        self.at("b", "iperf3", "-s", "-1", "--forceflush", ready="listening")
        send = ("iperf3", "-c", host, "-p", port, "-O", WARM_UP_S, "-t", DURATION_S, "--json")
        before_s = [cpu_s(process) for process in tunnel]
        report = json.loads(self.at("a", *send, stdout=subprocess.PIPE).communicate(timeout=60)[0])
        shares = [
            f"{(cpu_s(process) - used_s) / (WARM_UP_S + DURATION_S):.0%}"
            for process, used_s in zip(tunnel, before_s, strict=True)
        ]
        rate_bps = report["end"]["sum_received"]["bits_per_second"]
        return rate_bps / 1e6, f"its processes took {', '.join(shares)} of a core"


def wireguard() -> tuple[float, str]:
    with Pair() as pair:
        keys = {node: subprocess.check_output(["wg", "genkey"]) for node in ADDRESSES}
        processes = []
        for node, far in ("ab", "ba"):
            # Its control socket is in /var/run, which the namespaces share.
            device, key_file = f"wg{node}{os.getpid()}", pair.folder / f"{node}.key"
            key_file.write_bytes(keys[node])
            run = ("env", "LOG_LEVEL=verbose", "wireguard-go", "--foreground", device)
            processes.append(pair.at(node, *run, ready="UAPI listener started"))
            public = subprocess.check_output(["wg", "pubkey"], input=keys[far]).decode().strip()
            own = ("listen-port", 51820, "private-key", key_file)
            peer = (
                "peer",
                public,
                "allowed-ips",
                INNER[far],
                "endpoint",
                f"{ADDRESSES[far]}:51820",
            )
            assert pair.at(node, "wg", "set", device, *own, *peer).wait() == 0
            pair.ip(node, f"address add {INNER[node]}/24 dev {device}", f"link set {device} up")
        try:
            return pair.measure(INNER["b"], 5201, processes)
        finally:
            for process in processes:  # SIGKILL would leave the control socket behind
                process.terminate()
                process.wait()


def forward() -> tuple[float, str]:
    with Pair() as pair:
        daemons = pair.start_daemons()
        far = pair.at("b", "ofc", "expose", 5201, "--port", 1, ready="exposing")
        near = pair.at("a", "ofc", "forward", 5202, "b:1", ready="forwarding")
        return pair.measure("127.0.0.1", 5202, [near, *daemons, far])


if __name__ == "__main__":
    cases = {"wireguard-go": wireguard, "`ofc forward`, keyed": forward}
    compare("One TCP connection between two namespaces", "Mbit/s", cases)
