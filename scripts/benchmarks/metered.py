"""Idle, standby and metered lines: real daemons and IP devices, in namespaces of their own.

It needs root, nftables, conntrack and ping. The router counts bytes, with Ethernet's header.
"""

import re
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from measuring import print_table, run_parts

sys.path.append(str(Path(__file__).parents[2]))
from tests.e2e.test_roaming import run_with_node_keys
from tests.support.nat import ROUTER, Internet
from tests.support.processes import Processes, wait_for

RUNS = 5
_IDLE_S = 240
_QUOTA_BYTES = 5_000_000
_VAN_IP, _HUB_IP = "10.77.0.2", "10.77.0.1"


class Site:
    """A van with a main line and a standby to its hub. `main` has more keys for the first."""

    def __init__(self, internet: Internet, **main: object) -> None:
        self.internet = internet
        hub = {"address": internet.connect("hub"), "ip": _HUB_IP}
        self.lines = [internet.connect("van", f"wan{number}", number) for number in (0, 1)]
        links = [
            {"between": ["van", "hub"], "name": name, "capacity": "auto", "interfaces": [name, ""]}
            | {"emulate": {"delay": "20ms", "rate": "10mbit"}}
            | keys
            for name, keys in (("wan0", main), ("wan1", {"standby": True}))
        ]
        nodes, classes = {"hub": hub, "van": {"ip": _VAN_IP}}, {"high": {"match": {"dscp": "ef"}}}
        self.daemons = run_with_node_keys(internet, nodes, links, classes=classes, packet_size=1400)
        meter(internet, self.lines)
        for node in nodes:
            internet.start(node, "ofc", "up", f"{node}.toml", "--node", node)
        wait_for(lambda: answers(internet, "van", _HUB_IP))

    def spoil(self, percent: int, from_s: float = 0.0) -> None:
        time.sleep(from_s)
        self.internet.run(ROUTER, "nft flush chain ip lines loss")
        for side in ("saddr", "daddr") if percent else ():
            rule = f"ip {side} {self.lines[0]} numgen random mod 100 lt {percent} drop"
            self.internet.run(
                ROUTER, f"nft add rule ip lines loss {rule.replace('lt 100', 'le 99')}"
            )

    def call(self, duration_s: int) -> Any:
        """Fifty packets of 200 bytes a second in `high`, each of which must come back too."""
        ping = ("ping", "-DO", "-Q184", "-s172", "-i0.02", f"-w{duration_s}", _HUB_IP)
        return self.internet.processes.tool(*self.internet.enter("van"), *ping)


@contextmanager
def _internet() -> Iterator[Internet]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield Internet(processes)


def meter(internet: Internet, addresses: list[str]) -> None:
    script = ["add table ip lines"]
    for priority, chain in enumerate(("tally", "loss")):
        script += [
            f"add chain ip lines {chain} {{ type filter hook forward priority {priority}; }}"
        ]
    for address in addresses:
        script += [f"add rule ip lines tally ip {x} {address} counter" for x in ("saddr", "daddr")]
    internet.run(ROUTER, f"nft '{'; '.join(script)}'")


def metered_bytes(internet: Internet, line: int = 0) -> int:
    counts = re.findall(r"packets (\d+) bytes (\d+)", internet.run(ROUTER, "nft list ruleset"))
    return sum(14 * int(packets) + int(size) for packets, size in counts[2 * line : 2 * line + 2])


def answers(internet: Internet, host: str, address: str) -> bool:
    return "ok" in internet.run(host, f"ping -c1 -W1 {address} >/dev/null 2>&1 && echo ok || true")


def _answered(ping: Any) -> dict[int, float]:
    """When each packet that came back was sent."""
    ping.end()
    found = re.findall(r"\[([\d.]+)\] \d+ bytes.*icmp_seq=(\d+).*time=([\d.]+)", ping.out)
    return {int(number): float(at) - float(ms) / 1e3 for at, number, ms in found}


def _lost_since(answered: dict[int, float], since_s: float) -> float:
    before = max((number for number, at_s in answered.items() if at_s < since_s), default=0)
    return 1 - sum(number > before for number in answered) / (max(answered) - before)


def idle() -> None:
    with _internet() as internet:
        address, ofcd = internet.connect("hub"), f"{sys.executable} -m ofcd"
        meter(internet, [internet.connect_behind_nat("van")])
        timeouts = "/proc/sys/net/netfilter/nf_conntrack_udp_timeout*"
        internet.run("van-nat", f"for f in {timeouts}; do echo 30 > $f; done")
        files = {node: internet.processes.folder / node / "ofc.toml" for node in ("hub", "van")}
        internet.run("hub", f"{ofcd} init hub={address} --out {files['hub']} 2>&1")
        hub = internet.start("hub", "ofcd", "run", files["hub"])
        wait_for(lambda: "is up" in hub.err)
        token = internet.run("hub", f"{ofcd} invite {files['hub']} van 2>/dev/null").split()[-1]
        internet.run("van", f"{ofcd} join {token} --out {files['van']} 2>&1")
        internet.start("van", "ofcd", "run", files["van"])
        for node, file in files.items():
            # The file has a domain, whose names must stay out of this machine's /etc/hosts.
            (hosts := file.with_name("hosts")).touch()
            private = "unshare", "--mount", "sh", "-c", 'mount -B "$0" /etc/hosts && exec "$@"'
            prefix = [*internet.enter(node), *private, hosts]
            internet.processes.start("ofc", "up", file, prefix=prefix)
        time.sleep(30)
        before = metered_bytes(internet)
        time.sleep(_IDLE_S)
        per_day = (metered_bytes(internet) - before) * 86_400 / _IDLE_S
        van = next(row for row in internet.status("hub")["members"] if row["node"] == "van")
        print_table(
            f"An idle signed link, behind a NAT that forgets after 30 s, for {_IDLE_S} s",
            ["MB a day", "Reached from the hub"],
            [[f"{per_day / 1e6:.2f}", answers(internet, "hub", van["ip"].partition("/")[0])]],
        )


def _standby() -> list[str]:
    with _internet() as internet:
        site = Site(internet)
        ping = site.call(20)
        site.spoil(30, from_s=3)
        spoilt_s = time.time()
        lost = _lost_since(_answered(ping), spoilt_s + 4)
        ping = site.call(20)
        site.spoil(0, from_s=1)
        healed_s = time.time()
        wait_for(lambda: not internet.links("van")["van>hub:wan1"]["carrying"])
        back_s = time.time() - healed_s
        lost_back = _lost_since(_answered(ping), healed_s)
        site.spoil(100, from_s=25)
        ping = site.call(4)
        ping.end()
        times = re.findall(r"\[([\d.]+)\] (no answer|\d+ bytes)", ping.out)
        first_s = next(float(at) for at, what in times if what != "no answer") - float(times[0][0])
        return [f"{lost:.2%}", f"{back_s:.1f}", f"{lost_back:.2%}", f"{first_s + 0.02:.2f}"]


def standby() -> None:
    print_table(
        "A call on a main line of 10 Mbit/s and 40 ms that loses 30%, heals, and is cut while idle",
        ["Lost from 4 s on", "Taken back after, s", "Lost meanwhile", "First answer once cut, s"],
        (_standby() for _ in range(RUNS)),
    )


def _quota() -> list[str]:
    with _internet() as internet:
        site = Site(internet, quota=f"{_QUOTA_BYTES}B/month")
        sink = internet.start("van", "ofc", "sink")
        wait_for(lambda: "port" in sink.err)
        internet.start("hub", "ofc", "source", "van", "--class", "high", "--duration", "2s").end()
        for daemon in site.daemons.values():
            daemon.end(signal.SIGKILL)
        for node in site.daemons:
            daemon = internet.start(node, "ofcd", "run", f"{node}.toml")
            wait_for(lambda daemon=daemon: "is up" in daemon.err)
        wait_for(lambda: 1 in [row["port"] for row in internet.status("van")["listeners"]])
        wait_for(lambda: internet.links("hub")["hub>van:wan0"]["state"] == "up")
        source = internet.start("hub", "ofc", "source", "van", "--class=high", "--duration=15s")
        assert source.end() == 0, source.err
        row = internet.links("van")["van>hub:wan0"]
        used = metered_bytes(internet), row["quota_used_bytes"], metered_bytes(internet, 1)
        return [f"{each / _QUOTA_BYTES:.2%}" for each in used]


def quota() -> None:
    print_table(
        "A download in `high` over a quota of 5 MB, with both daemons killed on the way",
        ["On the line", "In the status", "On the standby"],
        (_quota() for _ in range(RUNS)),
    )


if __name__ == "__main__":
    run_parts(idle, standby, quota)
