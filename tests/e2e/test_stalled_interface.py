"""Trouble on one of a daemon's links, made with the kernel's own tools in network namespaces."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

from tests.support.processes import need, strict_json, wait_for, write_toml

pytestmark = pytest.mark.slow

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
# The usual net.core.wmem_max.
SMALL_BUFFERS = {"OFC_BUFFER_KIB": "208"}
FAMILIES = {"ipv4": ("10.0.{}.{}", 24, "{}:7400"), "ipv6": ("fd00::{}:{}", 112, "[{}]:7400")}
STALLS = {
    "tbf": "tc qdisc add dev to-b root tbf rate 8kbit burst 2000 limit 10000000",
    "arp": """ip ntable change name arp_cache dev to-b queue 10000 retrans 60000
        ip link set to-b arp on; ip neighbour flush dev to-b""",
}


class Star:
    """Node a has one address, and an interface to each of b and c."""

    def __init__(self, processes, family):
        self._processes, self._pids = processes, {}
        address, prefix, written = FAMILIES[family]
        for node in "abc":
            holder = processes.tool("unshare", "--net", "sh", "-c", "echo ready; exec sleep 300")
            wait_for(lambda holder=holder: holder.out)
            self._pids[node] = holder.pid
            self.run(node, "ip link set lo up")
        own, nodad = address.format(1, 1), "nodad" * (family == "ipv6")
        self.nodes = {"a": own}
        for number, node in enumerate("bc", start=1):
            near, self.nodes[node] = address.format(number, 1), address.format(number, 2)
            peer = f"peer name to-a netns {self._pids[node]}"
            self.run("a", f"ip link add to-{node} up type veth {peer}")
            self.run("a", f"ip address add {near}/{prefix} dev to-{node} {nodad}")
            self.run(node, f"ip address add {self.nodes[node]}/{prefix} dev to-a {nodad}")
            self.run(node, f"ip link set to-a up; ip route add default via {near}")
        document = {
            "format": 1,
            "nodes": {node: written.format(host) for node, host in self.nodes.items()},
            # A link that adapts would stop sending before the socket's buffer is full.
            "links": [
                {"between": ["a", node], "capacity": "20mbit", "adapt": False} for node in "bc"
            ],
        }
        file = write_toml(processes.folder / "star.toml", document)
        self.daemons = {
            node: self.start(node, "ofcd", "run", file, "--node", node) for node in "abc"
        }
        wait_for(lambda: all("is up" in daemon.err for daemon in self.daemons.values()))
        wait_for(lambda: set(self.states("a").values()) == {"up"})

    def _enter(self, node):
        return ["nsenter", f"--target={self._pids[node]}", "--net"]

    def run(self, node, script):
        command = [*self._enter(node), "sh", "-ec", script]
        return subprocess.check_output(command, env=os.environ | {"PATH": PATH}, text=True)

    def start(self, node, *command):
        return self._processes.start(*command, prefix=self._enter(node), env=SMALL_BUFFERS)

    def states(self, node):
        status = strict_json(self.run(node, f"{sys.executable} -m ofcd status --json"))
        return {row["link"]: row["state"] for row in status["links"]}


@pytest.mark.parametrize(("stall", "family"), [("tbf", "ipv4"), ("tbf", "ipv6"), ("arp", "ipv4")])
def test_a_stalled_interface_leaves_the_other_link_alone(processes, stall, family):
    tools = ("unshare", "nsenter", "ip", "tc")
    need(all(shutil.which(tool, path=PATH) for tool in tools), f"it needs all of {tools}")
    allowed = os.geteuid() == 0 and not subprocess.run(["unshare", "-n", "true"]).returncode
    need(allowed, "it needs root, and namespaces")
    star = Star(processes, family)
    for node in "bc":
        sink = star.start(node, "ofc", "sink")
        wait_for(lambda sink=sink: "listening" in sink.err)
    stalled = star.start("a", "ofc", "source", "b", "--json", "--min-rate", "15mbit")
    healthy = star.start("a", "ofc", "source", "c", "--json", "--max-rate", "1mbit")
    wait_for(lambda: stalled.rows("interval") and healthy.rows("interval"))

    if stall == "arp":
        star.run("b", "echo 8 > /proc/sys/net/ipv4/conf/to-a/arp_ignore")
    star.run("a", STALLS[stall])
    wait_for(lambda: "the socket buffer is full" in star.daemons["a"].err)
    wait_for(lambda: star.states("a")["a>b"] == "down")

    assert (star.states("a")["a>c"], star.states("c")["c>a"]) == ("up", "up")
    assert f"cannot send to {star.nodes['c']}" not in star.daemons["a"].err.replace("[", "")
    assert healthy.end(signal.SIGINT) == 0
    (summary,) = healthy.rows("summary")
    assert summary["sent"] > 0 == summary["lost"]
