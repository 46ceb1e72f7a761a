"""What `ofc web` costs, on a van whose LAN uses two lines. It needs root.

With a folder as its argument, it also saves pictures of the page there.
"""

import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.support.processes import Processes, free_ports, with_addresses, write_toml
from tests.support.sites import Sites

WATCH_S = 20


def share_of_core(pid: int) -> float:
    def used_s() -> float:
        return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9

    before_s = used_s()
    time.sleep(WATCH_S)
    return (used_s() - before_s) / WATCH_S


def cost(processes: Processes, links: int) -> None:
    spokes = [f"n{number}" for number in range(links)]
    document = {"links": [{"between": ["hub", each], "capacity": "1M"} for each in spokes]}
    document = with_addresses(document | {"nodes": ["hub", *spokes]})
    daemon = processes.daemon(document, "hub")
    alone = share_of_core(daemon.pid)
    web = processes.client(document["nodes"]["hub"], "web", "--listen", *free_ports(1), ready="at")
    added = share_of_core(daemon.pid) - alone
    print(f"With {links} links, the page costs the daemon {added:.2%} of a core")
    web.kill()
    daemon.kill()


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
    loads = (["-R"], ["-b", "600k"], ["-u", "--bidir", "-b", "80k", "-l", "200"])
    for number, (port, load) in enumerate(zip((5201, 5202, 5060), loads, strict=True)):
        sites.connect_to("van", host := f"pc{number}", f"192.168.{8 + number}")
        sites.processes.tool(*sites.enter("hub"), "iperf3", "-s", "-1", "-p", port)
        sites.reaches(host, "10.77.0.1")
        client = "iperf3", "-c", "10.77.0.1", "-p", port, "-t", 120, *load
        sites.processes.tool(*sites.enter(host), *client)


def look(folder: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1200, 390):
            for scheme in ("light", "dark"):
                size = {"width": width, "height": 900}
                page = browser.new_page(viewport=size, color_scheme=scheme)
                page.goto("http://127.0.0.1:7480/")
                page.locator("canvas").first.wait_for()
                print(f"Drawn with its charts in {page.evaluate('performance.now()'):.0f} ms")
                if folder:
                    page.screenshot(path=Path(folder, f"{width}-{scheme}.png"), full_page=True)
                page.close()


def main(folder: str = "", role: str = "") -> None:
    if role == "browser":
        return look(folder)
    with tempfile.TemporaryDirectory() as work, Processes(Path(work)) as processes:
        start_van(sites := Sites(processes))
        time.sleep(50)
        command = [*sites.enter("van"), sys.executable, __file__, folder, "browser"]
        os.spawnvp(os.P_WAIT, command[0], command)
    for links in () if folder else (3, 100):
        with tempfile.TemporaryDirectory() as work, Processes(Path(work)) as processes:
            cost(processes, links)
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
