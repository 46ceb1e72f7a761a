"""OFC, CUBIC and BBR through a kernel queue that the daemons cannot see into.

Name the cases to run, or none for all: correct, changing, noisy, cross_traffic, tcp. Together
they take five minutes. `trace FILE` plays a mahimahi trace instead. Needs iperf3 and iproute2.

The queue is `tc tbf` on a router between the two hosts, and the figures are from its counters.
Without netem only the daemons can add delay, so OFC has a round trip of 20 ms and TCP has none.
"""

import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import tomli_w

from hosts import Hosts
from measuring import percentile, print_table
from ofc import lab
from ofc.lab.replays.namespaces import Namespaces

RATE_BPS = 20e6
HEADERS = ["Case", "Utilisation", "Queue, median", "Queue, 95th percentile", "Loss", "Weights 1:3"]
# A factor for the rate, the time allowed after it, and what to call the phase.
CHANGES = ((1, 5, "from 5 s"), (0.5, 2, "2 s after halving"), (1, 5, "5 s after doubling"))

Row = list[str]


class Testbed(Hosts):
    """Hosts a and b, and a router m that shapes what goes to b, with 100 ms of buffer."""

    def __init__(self) -> None:
        super().__init__()
        links = [{"between": list(pair), "capacity": "1gbit"} for pair in ("am", "mb")]
        document = {"duration": 1, "nodes": dict.fromkeys("amb", ""), "links": links}
        network = lab.parse(document | {"flows": [{"from": "a", "to": "b"}]}).network
        self._spaces = self._stack.enter_context(closing(Namespaces(network)))
        ends = {
            k: v.addresses[1].host for k, v in self._spaces.network.links.items() if v.addresses
        }
        self.addresses = {"a": ends["m>a"], "b": ends["m>b"]}
        self.run("m", "sysctl -w net.ipv4.ip_forward=1")
        for host in "ab":
            self.run(host, f"ip route add default via {ends[f'{host}>m']}")
        self.shape(RATE_BPS)
        self._sink = self.folder / "sink"
        self._sink.touch()

    def run(self, node: str, command: str) -> str:
        return subprocess.check_output([*self._spaces.prefix(node), *command.split()], text=True)

    def launch(self, node: str, *command: object, **options: Any) -> subprocess.Popen[bytes]:
        python = [sys.executable, "-m"] if command[0] in ("ofc", "ofcd") else []
        return self.start(*self._spaces.prefix(node), *python, *command, **options)

    def shape(self, rate_bps: float) -> None:
        self.rate_bps = rate_bps
        self.run(
            "m", f"tc qdisc replace dev ofc1 root tbf rate {rate_bps:.0f} burst 5kb latency 100ms"
        )

    def ofc(self, capacity: object, adapt: bool = True, **emulate: object) -> None:
        link = {"between": ["a", "b"], "capacity": capacity, "adapt": adapt}
        link["emulate"] = {"delay": "10ms"} | emulate
        document = {"sample": "100ms", "nodes": self.addresses, "links": [link]}
        (self.folder / "network.toml").write_text(tomli_w.dumps(document))
        for node in "ab":
            self.launch(node, "ofcd", "run", "network.toml", "--node", node, ready="is up")
        with self._sink.open("w") as file:
            self.launch("b", "ofc", "sink", "--json", stdout=file, ready="listening")
        self.launch("a", "ofc", "source", "b", "--name=light")
        self.launch("a", "ofc", "source", "b", "--name=heavy", "--weight=3", ready="weight")

    def tcp(self, control: str) -> None:
        self.launch("b", "iperf3", "--server", "--forceflush", ready="listening")
        send = ("iperf3", "-c", self.addresses["b"], "-t", 60, "-C", control, "--forceflush")
        self.launch("a", *send, ready="connected")

    def measure(self, title: str, wait_s: float, duration_s: float = 5) -> Row:
        time.sleep(wait_s)
        samples: list[tuple[float, dict[str, int]]] = []
        seen = self._sink.read_text().count("\n")
        while not samples or samples[-1][0] - samples[0][0] < duration_s:
            counters = json.loads(self.run("m", "tc -s -j qdisc show dev ofc1"))[0]
            samples.append((time.monotonic(), counters))
            time.sleep(0.03)
        (first_s, first), (last_s, last) = samples[0], samples[-1]
        sent, dropped, size = (last[key] - first[key] for key in ("packets", "drops", "bytes"))
        queues_ms = [counters["backlog"] * 8e3 / self.rate_bps for _, counters in samples]
        rows = [json.loads(line) for line in self._sink.read_text().split("\n")[seen:-1]]
        totals = Counter[str]()
        for row in rows:
            totals[row["flow"]] += row["received_bps"]
        self.share = sum(totals.values()) / max(len(rows) / 2, 1) * 542 / 500 / self.rate_bps
        return [
            title,
            f"{size * 8 / (last_s - first_s) / self.rate_bps:.1%}",
            *(f"{percentile(queues_ms, rank):.1f} ms" for rank in (50, 95)),
            f"{dropped / (sent + dropped):.2%}",
            f"1:{totals['heavy'] / totals['light']:.2f}" if totals["light"] else "",
        ]

    def change(self, title: str) -> Iterator[Row]:
        for factor, wait_s, phase in CHANGES:
            self.shape(factor * RATE_BPS)
            yield self.measure(f"{title}, {phase}", wait_s)


def correct() -> Iterator[Row]:
    for adapt in (True, False):
        with Testbed() as bed:
            bed.ofc(RATE_BPS, adapt)
            yield bed.measure(f"Capacity correct, `adapt = {str(adapt).lower()}`", 3, 10)


def changing() -> Iterator[Row]:
    for capacity in ("200mbit", "auto"):
        with Testbed() as bed:
            bed.ofc(capacity)
            yield from bed.change(f"`{capacity}`")


def noisy() -> Iterator[Row]:
    with Testbed() as bed:
        bed.ofc(RATE_BPS, loss="2%", jitter="5ms")
        yield bed.measure("Capacity correct, 2% loss before the queue, 5 ms jitter", 3, 10)


def cross_traffic() -> Iterator[Row]:
    for control in ("cubic", "bbr"):
        with Testbed() as bed:
            bed.ofc("200mbit")
            time.sleep(4)
            bed.tcp(control)
            row = bed.measure("", 3, 20)
            yield [f"`200mbit` beside {control.upper()}: OFC has {bed.share:.0%}", *row[1:]]


def tcp() -> Iterator[Row]:
    for control in ("cubic", "bbr"):
        with Testbed() as bed:
            bed.tcp(control)
            yield from bed.change(f"{control.upper()} alone")


def trace(file: Path) -> Iterator[Row]:
    """The daemon's own emulator plays it, and the learner is not shown that queue."""
    slots_ms = [int(line) for line in file.read_text().split()]
    emulate = {"trace": [str(file.resolve()), ""], "delay": "10ms", "queue": "500ms"}
    link = {"between": ["a", "b"], "capacity": "auto", "emulate": emulate}
    with Hosts() as hosts:
        hosts.network([link], only="b", sample="20ms")
        run = ("ofcd", "run", "network.toml", "--node=a", "--stats=stats")
        hosts.start(*run, ready="is up")
        hosts.client("b", "sink", ready="listening")
        duration_s = slots_ms[-1] / 1e3
        with (hosts.folder / "source").open("w") as out:
            hosts.client(
                "a", "source", "b", "--json", f"--duration={duration_s}", stdout=out
            ).wait()
        summary = json.loads((hosts.folder / "source").read_text().splitlines()[-1])
        rows = map(json.loads, (hosts.folder / "stats").read_text().split("\n")[:-1])
        queues_ms = [row["queue_ms"] for row in rows if row["type"] == "link"]
    yield [
        file.name,
        f"{summary['received'] * 542 / (1500 * len(slots_ms)):.1%}",
        *(f"{percentile(queues_ms, rank):.0f} ms" for rank in (50, 95)),
        f"{1 - summary['received'] / summary['sent']:.1%}",
        "",
    ]


if __name__ == "__main__":
    cases = {case.__name__: case for case in (correct, changing, noisy, cross_traffic, tcp)}
    if sys.argv[1:2] == ["trace"]:
        print_table("One flow over a trace", HEADERS, trace(Path(sys.argv[2])))
    else:
        chosen = (row for name in sys.argv[1:] or cases for row in cases[name]())
        print_table("Through tc tbf at 20 Mbit/s", HEADERS, chosen)
