"""Real daemons under junk, beside a cheat, and when a link dies. One minute.

Run it from the checkout's root, since it borrows the tests' junk and cheats.
"""

import json
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from hosts import Hosts, cpu_s, link
from measuring import print_table
from ofcd.runtime.keys import write_new

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT))
from tests.support.junk import resident_kib, send_junk  # noqa: E402

CHEAT = """
import sys, ofc.cli, ofc.apps.source, tests.support.cheats
ofc.apps.source.Source = getattr(tests.support.cheats, sys.argv.pop(1))
ofc.cli.main()
"""
SAMPLE_S = 0.05


class Watched(Hosts):
    def __init__(self, links: list[dict[str, object]], only: str, keyed: bool = True) -> None:
        super().__init__({"PYTHONPATH": str(ROOT)})
        write_new(self.folder / "key")
        self.network(links, only, sample=SAMPLE_S, **({"key_file": "key"} if keyed else {}))
        with (self.folder / "sink").open("w") as file:
            self.client("c", "sink", "--json", stdout=file, ready="listening")

    def rates_bps(self, flow: str, duration_s: float) -> list[float]:
        path = self.folder / "sink"
        seen = path.read_text().count("\n")
        time.sleep(duration_s)
        rows = map(json.loads, path.read_text().split("\n")[seen:-1])
        return [r["received_bps"] for r in rows if (r["type"], r["flow"]) == ("interval", flow)]

    def mean_bps(self, flow: str, wait_s: float, duration_s: float = 2) -> float:
        time.sleep(wait_s)
        rates_bps = self.rates_bps(flow, duration_s)
        return sum(rates_bps) / len(rates_bps)


def junk() -> Iterator[list[str]]:
    for keyed in (True, False):
        with Watched([link("xb", 20e6), link("bc", 20e6)], "bc", keyed) as hosts:
            hosts.client("b", "source", "c", "--name=f")
            before_bps, pid = hosts.mean_bps("f", 1), hosts.daemons["b"].pid
            before_kib = resident_kib(pid)
            send_junk(hosts.addresses["b"], hosts.addresses["x"], 100_000)
            yield [
                f"100,000 malformed datagrams, {'with a' if keyed else 'no'} key",
                f"{hosts.mean_bps('f', 0.5) / before_bps:.1%} of the rate afterwards; "
                f"memory {resident_kib(pid) - before_kib:+} KiB",
            ]


def cheats() -> Iterator[list[str]]:
    for kind in ("Greedy", "Declaring", "Denying"):
        with Watched([link("ac", 20e6, 0.01)], "ac") as hosts:
            daemon = f"--daemon={hosts.addresses['a']}"
            hosts.start(sys.executable, "-c", CHEAT, kind, "source", "c", daemon, ready="weight")
            hosts.client("a", "source", "c", "--name=f")
            share = hosts.mean_bps("f", 2) / (10e6 * 500 / 570)
            yield [f"Beside the cheat `{kind}`", f"{share:.1%} of an equal share"]


def detour() -> Iterator[list[str]]:
    with Watched([link(ends, 20e6, 0.02) for ends in ("ab", "bc", "ad", "dc")], "abcd") as hosts:
        before_s = cpu_s(hosts.daemons["d"])
        hosts.client("a", "source", "c", "--name=f")
        time.sleep(5)
        yield [
            f"A keyed daemon with two idle links, writing statistics every {SAMPLE_S:g} s",
            f"{(cpu_s(hosts.daemons['d']) - before_s) / 5:.2%} of a core",
        ]
        hosts.daemons["b"].send_signal(signal.SIGKILL)
        rates_bps = hosts.rates_bps("f", 3)
        yield [
            "A daemon on the path is killed",
            f"no data for {rates_bps.count(0) * SAMPLE_S:.2f} s",
        ]


if __name__ == "__main__":
    rows = (row for case in (junk, cheats, detour) for row in case())
    print_table("Faults, on loopback at 20 Mbit/s", ["Case", "Result"], rows)
