"""Real programs through the IP device and through wireguard-go, on scarce links.

Name the cases to run, or none for all but `trace`, which take five minutes:

    device.py [classes lossy bonded idle]
    device.py trace FILE        the first minute of a mahimahi trace

Needs root, iproute2, iperf3, ping, wireguard-go and wireguard-tools.
"""

import itertools
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bottleneck import Testbed
from hosts import cpu_s
from measuring import percentile, print_table
from overlays import INNER, Bed, Process, iperf, ofc_device, received, wireguard
from queues import Queue
from scarce import TRACE_S, repeated
from shaped import Shaped

RATE_BPS = 16e6
TUNNELS = {"OFC": ofc_device, "wireguard-go": wireguard}
CUBIC = ("-C", "cubic")
CLASSES = {
    "gold": {"weight": 3, "match": {"port": 5201}},
    "bulk": {"weight": 1, "match": {"port": 5202}},
    "high": {"match": {"dscp": "ef"}},
}

Rows = Iterator[list[str]]


def ping(bed: Bed, duration_s: float, *options: object) -> Process:
    """Fifty a second."""
    command = ("ping", "-nD", "-i0.02", "-c", int(duration_s * 50), *options, INNER["b"])
    with (bed.folder / f"ping{options}").open("w+") as file:
        process = bed.launch("a", *command, stdout=file)
    process.log = Path(file.name)
    return process


def answers(pinger: Process) -> list[tuple[float, float]]:
    """When each answer came, and its round trip in ms."""
    pinger.wait()
    found = re.findall(r"\[([\d.]+)\].* time=([\d.]+)", pinger.log.read_text())
    return [(float(time_s), float(rtt_ms)) for time_s, rtt_ms in found]


def high_ms(pinger: Process) -> float:
    return percentile((rtt_ms for _, rtt_ms in answers(pinger)), 95)


def classes() -> Rows:
    """The call is 160 bytes every 20 ms, and its delay that of such pings in its class."""
    known = partial(ofc_device, links=[{"between": ["a", "b"], "capacity": RATE_BPS}])
    for name, tunnel in ({"OFC, told the rate": known} | TUNNELS).items():
        with Testbed() as bed, tunnel(bed, classes=CLASSES):
            bed.shape(RATE_BPS)
            idle_ms = high_ms(ping(bed, 2))
            span = ("-O", 5, "-t", 15)
            clients = iperf(bed, *CUBIC, *span), iperf(bed, *CUBIC, *span, "-P6", port=5202)
            time.sleep(5)
            call = iperf(bed, "-u", "-b64k", "-l160", "--dscp=ef", "-t14", port=5203)
            plain, urgent = ping(bed, 14), ping(bed, 14, "-Q0xb8", "-s160")
            gold, bulk = (received(client)["bits_per_second"] for client in clients)
            yield ["One CUBIC of weight 3 : six of weight 1", name, f"{gold / bulk:.2f}:1"]
            yield ["Their goodput", name, f"{(gold + bulk) / RATE_BPS:.1%} of the link"]
            yield ["Ping's p95 over idle", name, f"{high_ms(plain) - idle_ms:.1f} ms"]
            lost, late_ms = received(call)["lost_packets"], high_ms(urgent) - idle_ms
            yield ["A call in `high`", name, f"{lost} lost, p95 {late_ms:.1f} ms over idle"]


def lossy() -> Rows:
    for name, tunnel in TUNNELS.items():
        with Shaped({"ab": Queue(RATE_BPS)}, 0.02, 0.01) as bed, tunnel(bed):
            bed.begin()
            rate_bps = received(iperf(bed, *CUBIC, "-O3", "-t30"))["bits_per_second"]
        yield ["CUBIC with 1% loss and a 20 ms round trip", name, f"{rate_bps / 1e6:.2f} Mbit/s"]


def bonded() -> Rows:
    queues = {"ab": Queue(20e6), "ab1": Queue(10e6)}
    for dying in queues:
        with Shaped(queues, 0.01) as bed:
            bed.extra_delay_s = {"ab1": 0.015, "ba1": 0.015}
            links = [
                {"between": ["a", "b"], "name": f"line{line}", "capacity": "auto"}
                | {"addresses": [bed.address(node, line) for node in "ab"]}
                for line in (0, 1)
            ]
            with ofc_device(bed, links=links):
                bed.begin()
                rate_bps = received(iperf(bed, *CUBIC, "-O5", "-t15"))["bits_per_second"]
                yield ["CUBIC over 20 and 10 Mbit/s", "OFC", f"{rate_bps / 30e6:.1%} of the sum"]
                client = iperf(bed, *CUBIC, "-t8", port=5202)
                time.sleep(3)
                bed.cut = {dying, "ba" + dying[2:]}
                title = f"The pause when the {queues[dying].rate_bps / 1e6:g} Mbit/s link dies"
                yield [title, "OFC", f"{_longest_pause_s(bed):.2f} s"]
                client.wait()
        queues = {ends: Queue(queue.rate_bps) for ends, queue in queues.items()}


def _longest_pause_s(bed: Bed) -> float:
    """Of what the connection delivers in order, over the next 4 s."""
    script = "for i in $(seq 160); do date +%s.%N; ss -Hti sport = 5202; sleep 0.02; done"
    watcher = bed.launch("b", "sh", "-c", script, stdout=subprocess.PIPE)
    samples = re.split(r"^(\d+\.\d+)$", watcher.communicate()[0].decode(), flags=re.M)[1:]
    first_seen = {}
    for time_s, sockets in zip(samples[::2], samples[1::2], strict=True):
        total = sum(map(int, re.findall(r"bytes_received:(\d+)", sockets)))
        first_seen.setdefault(total, float(time_s))
    times_s = [*first_seen.values(), float(samples[-2])]
    return max(later - earlier for earlier, later in itertools.pairwise(times_s))


def idle() -> Rows:
    with Testbed() as bed, ofc_device(bed) as (up, daemon, *_):
        time.sleep(12)
        before_s = cpu_s(up), cpu_s(daemon)
        time.sleep(10)
        for name, process, used_s in zip(("ofc up", "ofcd"), (up, daemon), before_s, strict=True):
            yield [f"An idle `{name}`", "OFC", f"{(cpu_s(process) - used_s) / 10:.2%} of a core"]


def trace(file: str) -> Rows:
    times_s = [int(line) / 1e3 for line in Path(file).read_text().split()]
    for name, tunnel in TUNNELS.items():
        queue = repeated(times_s, 0.5)
        with Shaped({"ab": queue}, 0.04) as bed, tunnel(bed):
            bed.begin()
            client, pinger = iperf(bed, *CUBIC, "-t", TRACE_S), ping(bed, TRACE_S)
            report, late_ms = received(client), high_ms(pinger)
        used = 8 * report["bytes"] / queue.capacity_bits(0, report["seconds"])
        yield [Path(file).name, name, f"{used:.1%} as goodput, ping's p95 {late_ms:.0f} ms"]


if __name__ == "__main__":
    cases, words = {case.__name__: case for case in (classes, lossy, bonded, idle)}, sys.argv[1:]
    if words[:1] == ["trace"]:
        rows = trace(*words[1:])
    else:
        rows = (each for name in words or cases for each in cases[name]())
    print_table("Through an IP tunnel", ["Case", "Tunnel", "Result"], rows)
