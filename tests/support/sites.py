"""Hosts in network namespaces that run a daemon and the IP device."""

import json
import shutil
import subprocess
from pathlib import Path

from tests.support.nat import PATH, Internet
from tests.support.processes import need, wait_for, write_toml


class Sites(Internet):
    def __init__(self, processes):
        super().__init__(processes)
        need(Path("/dev/net/tun").exists(), "it needs /dev/net/tun")
        need(
            all(shutil.which(t, path=PATH) for t in ("ping", "iperf3")), "it needs ping and iperf3"
        )
        self.ups = {}

    def ofcd(self, host, *arguments):
        daemon = self.start(host, "ofcd", "run", *arguments)
        wait_for(lambda: "is up" in daemon.err or daemon.poll() is not None)
        assert daemon.poll() is None, daemon.err
        return daemon

    def up(self, host, *arguments, prefix=(), ready="is up, as"):
        """On a host with no mounts of its own, /etc/hosts is HOST.hosts in the test's folder."""
        (hosts := self.processes.folder / f"{host}.hosts").touch()
        private = "unshare", "--mount", "sh", "-c", 'mount -B "$0" /etc/hosts && exec "$@"', hosts
        prefix = [*self.enter(host), *(() if "--mount" in self.enter(host) else private), *prefix]
        up = self.processes.start("ofc", "up", *arguments, prefix=prefix)
        wait_for(lambda: ready in up.err or up.poll() is not None)
        assert up.poll() is None, up.err
        self.ups[host] = up
        return up

    def pair(self, a=(), b=(), ups="ab", **top):
        nodes = {
            "a": {"address": self.connect("a"), "ip": ["10.77.0.1", "fd77::1"]} | dict(a),
            "b": {"address": self.connect("b"), "ip": ["10.77.0.2", "fd77::2"]} | dict(b),
        }
        links = [{"between": ["a", "b"], "capacity": "50mbit"}]
        self.document = {"nodes": nodes, "links": links} | top
        self.file = write_toml(self.processes.folder / "ofc.toml", self.document)
        self.daemons = {node: self.ofcd(node, self.file, "--node", node) for node in "ab"}
        for node in ups:
            self.up(node, self.file, "--node", node)

    def ping(self, host, address, options=""):
        try:
            return self.run(host, f"ping -n -c 1 -W 1 {options} {address} 2>&1")
        except subprocess.CalledProcessError as error:
            return error.output

    def reaches(self, host, address, options=""):
        return wait_for(lambda: " 1 received" in self.ping(host, address, options))

    def iperf(self, host, server, address, *options, port=5201):
        """Return the bytes that arrived."""
        serve = ("iperf3", "--server", "--one-off", "--forceflush", "--port", port)
        listener = self.processes.tool(*self.enter(server), *serve)
        wait_for(lambda: "listening" in listener.out)
        send = ("iperf3", "--client", address, "--port", port, "--json", *options)
        client = self.processes.tool(*self.enter(host), *send)
        assert client.end() == 0, client.out
        return json.loads(client.out)["end"]["sum_received"]["bytes"]

    def counter(self, host, name):
        return wait_for(lambda: self.status(host)["device"]).get(name, 0)

    def state(self, host):
        return self.run(host, "ip -brief link; ip route show table all; ip rule; ip -6 rule")
