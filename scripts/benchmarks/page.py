"""What `ofc web` costs, and how true the figures are that it shows.

`draw` needs root. It saves pictures of the page in the folder that PICTURES names, if any.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from contextlib import closing
from pathlib import Path

from playwright.sync_api import sync_playwright

from measuring import run_parts

sys.path.insert(0, str(Path(__file__).parents[2]))

from ofc.apps.web.history import History
from ofcd.runtime.query import DaemonQuery
from ofcproto.ip.talkers import Talkers
from ofcproto.names import parse_address
from ofcproto.wire.messages import Query
from tests.ofc.apps.web.test_history import status as sample_status
from tests.support.processes import Processes, free_ports, status, with_addresses, write_toml
from tests.support.sites import Sites

WATCH_S = 20
# Functions, since the page's policy forbids the evaluation of text.
DRAWN = "() => document.querySelector('canvas') && performance.now()"
POLLS = "() => performance.getEntriesByType('resource').map((each) => each.startTime)"


def share_of_core(pid: int) -> float:
    def used_s() -> float:
        return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9

    before_s = used_s()
    time.sleep(WATCH_S)
    return (used_s() - before_s) / WATCH_S


def cost() -> None:
    """The daemon answers one page of its status at a time, so a packet can wait that long."""
    for links in 3, 100:
        spokes = [f"n{number}" for number in range(links)]
        document = {"links": [{"between": ["hub", each], "capacity": "1M"} for each in spokes]}
        document = with_addresses(document | {"nodes": ["hub", *spokes]})
        with tempfile.TemporaryDirectory() as work, Processes(Path(work)) as processes:
            daemon, address = processes.daemon(document, "hub"), document["nodes"]["hub"]
            time.sleep(35)  # until it tries its absent neighbours at a steady pace
            alone = share_of_core(daemon.pid)
            processes.client(address, "web", "--listen", *free_ports(1), ready="at")
            added = share_of_core(daemon.pid) - alone
            with closing(DaemonQuery(parse_address(address))) as query:
                took_s = min(next(query.ask(Query(0, True), 10))[1] for _ in range(100))
        print(
            f"{links} links: {added:.2%} of a core. One page of status takes {1e3 * took_s:.2f} ms"
        )


def loss() -> None:
    """Three links that lose at random, each with 10 Mbit/s both ways, 15 s after the start."""
    shares = {"b": (0.01, 0.05), "c": (0.05, 0.2), "d": (0.2, 0.01)}
    links = [
        {"between": ["a", far], "capacity": "10M", "adapt": False, "emulate": {"loss": list(both)}}
        for far, both in shares.items()
    ]
    document = with_addresses({"nodes": ["a", *shares], "links": links})
    nodes = document["nodes"]
    with tempfile.TemporaryDirectory() as work, Processes(Path(work)) as processes:
        processes.daemons(document)
        for address in nodes.values():
            processes.sink(address)
        for far in shares:
            processes.source(nodes["a"], far, "--duration", "60s")
            processes.source(nodes[far], "a", "--duration", "60s")
        time.sleep(15)
        for row, (out, back) in zip(status(nodes["a"])["links"], shares.values(), strict=True):
            print(f"{out:.0%} out: {row['loss']:.2%}. {back:.0%} in: {row['receive_loss']:.2%}")


def memory() -> None:
    """The history of 100 links after more than a day, and the daemon's table of hosts."""
    tracemalloc.start()
    history, names = History(), [f"line{number}" for number in range(100)]
    for minute in range(1500):
        history.add(sample_status(60 * minute, names), 60 * minute)
    history_bytes, hosts = tracemalloc.get_traced_memory()[0], Talkers(0.0)
    for address in range(100_000):
        hosts[2**31 + address].received += 1400
    hosts.busiest(1.0)
    hosts_bytes = tracemalloc.get_traced_memory()[0] - history_bytes
    print(f"History: {history_bytes / 1e6:.1f} MB. {len(hosts)} hosts: {hosts_bytes / 1e6:.2f} MB")


def start_van(sites: Sites) -> None:
    hub, lan = sites.connect("hub"), "192.168.8.0/22"
    for metric, device in enumerate(("dish", "lte", "wifi")):
        sites.connect("van", device, metric)
    sites.run("van", "ip link set wifi down")
    nodes = {
        "van": {"ip": "10.77.0.2", "subnets": lan},
        "hub": {"address": hub, "ip": "10.77.0.1"},
        "office": {"ip": "10.77.0.3"},
        "laptop": {"ip": "10.77.0.4"},
    }
    lines = {
        "dish": {"emulate": {"rate": ["4M", "16M"], "delay": "20ms"}},
        "lte": {"emulate": {"rate": ["2M", "6M"], "delay": "35ms", "loss": [0, 0.03]}},
        "wifi": {},
    }
    lines["lte"]["quota"] = "500MB/day"
    links = [
        {"between": ["van", "hub"], "name": name, "interfaces": [name, ""], "capacity": "auto"} | x
        for name, x in lines.items()
    ]
    links += [{"between": [name, "hub"], "capacity": "auto"} for name in ("office", "laptop")]
    document = {"packet_size": 1400, "key_file": "key", "nodes": nodes, "links": links}
    document["classes"] = {"high": {"match": [{"protocol": "udp", "port": 5060}]}}
    file = write_toml(sites.processes.folder / "ofc.toml", document)
    sites.processes.start("ofcd", "keygen", "key").end()
    for node in ("hub", "van"):
        sites.ofcd(node, file, "--node", node)
        sites.up(node, file, "--node", node)
    sites.start("van", "ofc", "web")
    loads = (
        ["-R", "-P", 2, "-C", "cubic"],
        ["-b", "600k"],
        ["-u", "--bidir", "-b", "80k", "-l", "200"],
    )
    for number, (port, load) in enumerate(zip((5201, 5202, 5060), loads, strict=True)):
        sites.connect_to("van", host := f"pc{number}", f"192.168.{8 + number}")
        sites.processes.tool(*sites.enter("hub"), "iperf3", "-s", "-1", "-p", port)
        sites.reaches(host, "10.77.0.1")
        client = "iperf3", "-c", "10.77.0.1", "-p", port, "-t", 120, *load
        sites.processes.tool(*sites.enter(host), *client)


def look() -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1200, 390):
            for scheme in ("light", "dark"):
                size = {"width": width, "height": 900}
                page = browser.new_page(viewport=size, color_scheme=scheme)
                page.goto("http://127.0.0.1:7480/", wait_until="commit")
                drawn = page.wait_for_function(DRAWN)
                print(f"Drawn with its charts in {drawn.json_value():.0f} ms", end=". ")
                time.sleep(3.5)
                polls = page.evaluate(POLLS)
                print(f"The last two updates were {polls[-1] - polls[-2]:.0f} ms apart")
                if folder := os.environ.get("PICTURES"):
                    page.screenshot(path=Path(folder, f"{width}-{scheme}.png"), full_page=True)
                page.close()


def draw() -> None:
    """On a van whose LAN uses two lines, with a third that is dead. No page is cached."""
    with tempfile.TemporaryDirectory() as work, Processes(Path(work)) as processes:
        start_van(sites := Sites(processes))
        time.sleep(50)
        subprocess.run([*sites.enter("van"), sys.executable, __file__, "look"], check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["look"]:
        look()
    else:
        run_parts(draw, cost, loss, memory)
