"""How close `ofc measure` comes to lines whose capacity the file does not give. It needs root.

Each argument is a case: the lines' rates down in Mbit/s, and the round trip in ms, as in 16+6@40.
A line is a `tbf` with 100 ms of buffer, and carries a quarter as much up, but at least 1 Mbit/s.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.support.nat import ROUTER
from tests.support.processes import Processes, write_toml
from tests.support.sites import Sites


def shape(sites: Sites, host: str, device: str, mbps: float) -> None:
    bucket = f"rate {mbps}mbit burst {max(4000, round(250 * mbps))} latency 100ms"
    sites.run(host, f"tc qdisc add dev {device} root tbf {bucket}")


def start(sites: Sites, lines: list[tuple[float, float]], rtt_ms: float) -> None:
    nodes, links = {"van": {}, "hub": {"address": sites.connect("hub")}}, []
    for number, (down_mbps, up_mbps) in enumerate(lines):
        subnet = sites.connect("van", name := f"line{number}", number).rpartition(".")[0]
        shape(sites, ROUTER, f"to{subnet.replace('.', '-')}", down_mbps)
        shape(sites, "van", name, up_mbps)
        link = {"between": ["van", "hub"], "name": name, "interfaces": [name, ""]}
        delay = {"emulate": {"delay": f"{rtt_ms / 2}ms"}} if rtt_ms else {}
        links.append(link | {"capacity": "auto"} | delay)
    document = {"packet_size": 1400, "key_file": "key", "nodes": nodes, "links": links}
    file = write_toml(sites.processes.folder / "ofc.toml", document)
    sites.processes.start("ofcd", "keygen", "key").end()
    for node in nodes:
        sites.ofcd(node, file, "--node", node)
    sites.up("hub", file, "--node", "hub", ready="read")


def measure(case: str) -> None:
    rates, _, rtt_ms = case.partition("@")
    lines = [(rate, max(rate / 4, 1)) for rate in map(float, rates.split("+"))]
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        start(sites := Sites(processes), lines, float(rtt_ms or 0))
        began_s = time.monotonic()
        report = json.loads(sites.run("van", f"{sys.executable} -m ofc measure hub --json"))
        took_s = time.monotonic() - began_s
    rows = list(zip(report["links"], lines, strict=True))
    rows += [(report, tuple(map(sum, zip(*lines, strict=True))))] if lines[1:] else []
    shares = (
        f"{row['down_bps'] / down / 1e6:.0%} down and {row['up_bps'] / up / 1e6:.0%} up"
        for row, (down, up) in rows
    )
    print(f"{case}: {'; '.join(shares)}, in {took_s:.0f} s. {report['verdict']}", flush=True)


if __name__ == "__main__":
    for each in sys.argv[1:] or ("1@40", "20@40", "200@40", "200", "20@600", "16+6@40"):
        measure(each)
