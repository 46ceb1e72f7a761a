"""The data path beside its baselines, in turn and repeated. Takes ten minutes and 4 GB of disk.

Needs iperf3 and socat. Name some parts to run only those. See `measuring.compare` for the options.
"""

import json
import math
import signal
import statistics
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from hosts import Hosts, cpu_s, free_port, link, peak_mb
from measuring import compare, run_parts
from neighbours import Neighbours
from ofcd.runtime.keys import write_new

LOAD_PPS = 100_000
RELAYS = Path(__file__).with_name("relays.py")


def keyed(hosts: Hosts, wanted: bool) -> dict[str, Any]:
    if wanted:
        write_new(hosts.folder / "key")
    return {"key_file": "key"} if wanted else {}


def iperf3(scale: float) -> tuple[float, str]:
    with Hosts() as hosts:
        serve = ("iperf3", "-s", "-1", "--forceflush", "-B", "127.0.0.1", "-p", port := free_port())
        hosts.start(*serve, ready="listening")
        send = f"iperf3 -c 127.0.0.1 -p {port} -u -b 0 -l 500 -w 2M -t 5 --json"
        received = json.loads(subprocess.check_output(send.split()))["end"]["sum_received"]
    return received["bits_per_second"] / scale, f"{received['lost_percent']:.2f}% lost"


def sources(*weights: float, buffer_kib: int = 4096, duration_s: int = 8) -> tuple[float, str]:
    """Only the processors limit the flows."""
    with Hosts({"OFC_BUFFER_KIB": str(buffer_kib)}) as hosts:
        hosts.network([link("ab", 100e9)])
        sink = hosts.client("b", "sink", "--json", ready="listening", stdout=subprocess.PIPE)
        flags = ("source", "b", "--duration", duration_s)
        flows = [hosts.client("a", *flags, "--weight", w, "--name", w) for w in weights]
        time.sleep(duration_s / 2)
        answers = [hosts.start("ofcd", "status", "--daemon", at) for at in hosts.addresses.values()]
        assert not any(process.wait() for process in flows + answers)
        sink.send_signal(signal.SIGINT)
        rows = [json.loads(line) for line in sink.communicate()[0].splitlines()]
    steady = [row for row in rows if row["type"] == "interval" and 3 < row["time_s"] <= duration_s]
    rates_pps = [
        statistics.mean(row["received_bps"] / 4000 for row in steady if row["flow"] == str(weight))
        for weight in weights
    ]
    summaries = [row for row in rows if row["type"] == "summary"]
    lost, received = (sum(row[key] for row in summaries) for key in ("lost", "received"))
    shares = "".join(f", shares 1:{rate / rates_pps[0]:.2f}" for rate in rates_pps[1:])
    return sum(rates_pps) / 1e3, f"{lost / (lost + received):.3%} lost{shares}"


def packets() -> None:
    cases = {
        "iperf3, no relay": partial(iperf3, 4e6),
        "`ofc source`, two daemons, `ofc sink`": partial(sources, 1),
        "`ofc source`, with 208 KiB buffers": partial(sources, 1, buffer_kib=208),
        "`ofc source` twice, with weights 1 and 3": partial(sources, 1, 3),
    }
    compare("500-byte packets delivered", "thousands a second", cases)


def start_hub(hosts: Hosts, kind: str, key: bool = False) -> subprocess.Popen[bytes]:
    """Start what stands at b's address."""
    links = [link("ab", 10e9), link("bc", 10e9)]
    hosts.network(links, only="b" if kind == "ofcd" else "", **keyed(hosts, key))
    port, onward = (hosts.addresses[node].split(":")[1] for node in "bc")
    if kind == "socat":
        ends = (
            f"UDP4-RECV:{port},bind=127.0.0.1,rcvbuf=4194304",
            f"UDP4-SENDTO:127.0.0.1:{onward}",
        )
        return hosts.start("socat", "-d", "-d", "-u", *ends, ready="starting")
    if kind != "ofcd":
        return hosts.start(sys.executable, RELAYS, kind, port, onward, ready="is up")
    return hosts.daemons["b"]


def cost(
    kind: str,
    flows: int = 1,
    rate_pps: int = LOAD_PPS,
    key: bool = False,
    offload: bool = True,
    duration_s: float = 2,
) -> tuple[float, str]:
    with Hosts({"OFC_OFFLOAD": str(int(offload))}) as hosts:
        hub = start_hub(hosts, kind, key)
        with closing(Neighbours(hosts, flows, rate_pps, kind == "ofcd")) as load:
            load.run(1 + flows / 500, data=False)
            load.run(0.5)
            used_s, sent, received = cpu_s(hub), load.sent, load.c.packets
            load.run(duration_s)
            used_s, sent, received = (
                cpu_s(hub) - used_s,
                load.sent - sent,
                load.c.packets - received,
            )
        remark = f"{max(0, 1 - received / sent):.1%} lost"
        if flows >= 1000:
            remark += f", {peak_mb(hub):.0f} MB"
            hub.terminate()
            hub.wait()
            last = json.loads((hosts.folder / "b.stats").read_text().splitlines()[-1])
            remark += f", {last['missed_updates']} of {last['updates']} price updates missed"
    return used_s / received * 1e6 if received else math.inf, remark


def transit() -> None:
    """A wake-up costs as much as a hundred packets in a train, so each relay is also run busy."""
    cases = {
        "Plain uvloop relay": partial(cost, "plain"),
        "socat": partial(cost, "socat"),
        "`ofcd`, no GRO or GSO": partial(cost, "ofcd", offload=False),
    }
    for name, measure, busy_pps in (
        ("Nothing but GRO and GSO", partial(cost, "trains"), 600_000),
        ("`ofcd`, one flow", partial(cost, "ofcd"), 600_000),
        ("`ofcd`, 100 interleaved flows", partial(cost, "ofcd", 100), 600_000),
        ("`ofcd`, keyed, one flow", partial(cost, "ofcd", key=True), 250_000),
    ):
        cases[name] = measure
        cases[f"{name}, at {busy_pps:,}"] = partial(measure, rate_pps=busy_pps)
    title = f"A relay's processor time, at {LOAD_PPS:,} packets a second unless said"
    compare(title, "µs a packet", cases)


def crowd() -> None:
    cases = {f"`ofcd`, {n:,} flows": partial(cost, "ofcd", n, duration_s=8) for n in (1000, 10_000)}
    compare("A daemon's processor time", "µs a packet", cases)


def hop(kind: str) -> tuple[float, str]:
    with Hosts() as hosts:
        start_hub(hosts, kind)
        with closing(Neighbours(hosts, 1, 1, kind == "ofcd")) as load:
            load.run(0.5, data=False)
            relayed_s = statistics.median(load.delay_s() for _ in range(400))
            load.a.hub.address.current = (0, load.c.sock.address)
            direct_s = statistics.median(load.delay_s() for _ in range(100))
    return (relayed_s - direct_s) * 1e6, f"{direct_s * 1e6:.0f} µs with no relay"


def delay() -> None:
    cases = {"Plain uvloop relay": partial(hop, "plain"), "`ofcd`": partial(hop, "ofcd")}
    compare("Delay added to a lone packet", "µs", cases)


def send(key: bool) -> tuple[float, str]:
    with Hosts() as hosts:
        hosts.network([link("ab", 100e9)], packet_size=1400, **keyed(hosts, key))
        file = hosts.make_file(2_000_000_000)
        hosts.client("b", "receive", "inbox", ready="listening")
        start_s = time.monotonic()
        sender = hosts.client("a", "send", file, "b", stdout=subprocess.PIPE)
        report = sender.communicate(timeout=600)[0].decode()
        assert sender.returncode == 0
        return 16_000 / (time.monotonic() - start_s), report.partition("with ")[2].rstrip(".\n")


def files() -> None:
    cases = {
        "iperf3, no relay, 500 bytes": partial(iperf3, 1e6),
        "`ofc send`, two daemons": partial(send, False),
        "`ofc send`, keyed": partial(send, True),
    }
    compare("A 2 GB file in 1,400-byte packets, from start to exit", "Mbit/s", cases)


def launch(*command: str) -> tuple[float, str]:
    times_s = []
    for _ in range(5):
        with Hosts() as hosts:
            start_s = time.monotonic()
            if command:
                assert hosts.start(*command).wait() == 0
            else:
                hosts.network([link("ab", 1e9)], only="a")
            times_s.append(time.monotonic() - start_s)
    return statistics.median(times_s) * 1e3, ""


def start() -> None:
    cases = {
        "Importing uvloop, click and msgpack": partial(
            launch, sys.executable, "-c", "import uvloop, click, msgpack"
        ),
        "`ofc --help`": partial(launch, "ofc", "--help"),
        "`ofcd run`, until it is up": launch,
    }
    compare("Starting", "ms", cases)


if __name__ == "__main__":
    run_parts(packets, transit, files, delay, crowd, start)
