"""A van with a LAN, its exit, and a web server, on a small internet with both families and DNS.

Each host has an /etc/hosts, a resolv.conf and a /var/lib of its own.
"""

import shutil
import subprocess
import sys

from ofcd.runtime.keys import write_new
from tests.support.nat import PATH, ROUTER
from tests.support.processes import need, wait_for, write_toml
from tests.support.sites import Sites

HUB, VAN, WEB, WEB6, DESK = "198.18.1.2", "198.18.2.2", "198.18.3.2", "2001:db8:3::2", "192.168.8.2"
HOSTS = b"127.0.0.1 localhost\n# caf\xe9, and no end of line"
_OWN_FILES = """mount --bind "$0/hosts" /etc/hosts; mount --bind "$0/resolv.conf" /etc/resolv.conf
    mount --bind "$0" /var/lib; echo ready; exec sleep 900"""
# It answers each request with its caller's address.
_WEB = """
import asyncio
async def answer(reader, writer):
    await reader.readline()
    writer.write(b"HTTP/1.0 200 OK\\r\\n\\r\\n" + writer.get_extra_info("peername")[0].encode())
    writer.close()
async def serve():
    server = await asyncio.start_server(answer, None, 80, backlog=4096)
    print("ready", flush=True)
    await server.serve_forever()
asyncio.run(serve())
"""


class Van(Sites):
    """With `van`, `hub` and `top`, the file gets more keys. `begin` starts OFC."""

    def __init__(self, processes, van=(), hub=(), **top):
        need(all(shutil.which(t, path=PATH) for t in ("curl", "dnsmasq")), "it needs curl, dnsmasq")
        super().__init__(processes)
        self.run(ROUTER, "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
        for number, host in enumerate(("hub", "van", "web"), start=1):
            self.connect(host)
            self.add_ipv6(ROUTER, f"to198-18-{number}", host, f"2001:db8:{number}:")
        self.connect_to("van", "desk", "192.168.8")
        self.add_ipv6("van", "to192-168-8", "desk", "fd08:")
        for host in ("hub", "van"):
            self.run(host, "echo 0 > /proc/sys/net/ipv4/ip_forward")
        self.serve("web")
        subnets = ["192.168.8.0/24", "fd08::/64"]
        nodes = {
            "hub": {"address": HUB, "ip": "10.77.0.1", "exit": True} | dict(hub),
            "van": {"ip": "10.77.0.2", "subnets": subnets, "internet_via": "hub"} | dict(van),
        }
        links = [{"between": ["van", "hub"], "capacity": "50mbit"}]
        write_new(processes.folder / "key")
        self.document = {"key_file": "key", "packet_size": 1400, "nodes": nodes, "links": links}
        self.document |= top
        self.file = write_toml(processes.folder / "ofc.toml", self.document)
        self.daemons = {}

    def _add(self, host):
        (folder := self.folder(host)).mkdir()
        (folder / "hosts").write_bytes(HOSTS)
        (folder / "resolv.conf").write_text(f"nameserver {WEB}\noptions timeout:1 attempts:1\n")
        holder = self.processes.tool("unshare", "--net", "--mount", "sh", "-ec", _OWN_FILES, folder)
        wait_for(lambda: holder.out)
        self._pids[host] = holder.pid
        self.run(host, "ip link set lo up; cd /proc/sys/net; echo 1 > ipv4/ip_forward")
        self.run(
            host, "cd /proc/sys/net; echo 0 | tee ipv4/conf/*/rp_filter ipv6/conf/*/accept_dad"
        )

    def folder(self, host):
        return self.processes.folder / f"{host}-files"

    def enter(self, host):
        return [*super().enter(host), "--mount", "env", f"--chdir={self.processes.folder}"]

    def add_ipv6(self, gateway, device, host, prefix):
        self.run(gateway, f"ip address add {prefix}:1/64 dev {device}")
        self.run(host, f"ip address add {prefix}:2/64 dev wan; ip route add default via {prefix}:1")

    def serve(self, host):
        server = self.processes.tool(*self.enter(host), sys.executable, "-Sc", _WEB)
        wait_for(lambda: server.out)

    def dnsmasq(self, host, *options):
        tool, plain = shutil.which("dnsmasq", path=PATH), "-d -C /dev/null --no-resolv --no-hosts"
        server = self.processes.tool(*self.enter(host), tool, *plain.split(), *options)
        wait_for(lambda: "started" in server.err)
        return server

    def start_daemon(self, host):
        self.daemons[host] = self.ofcd(host, self.file, "--node", host)

    def start_up(self, host, **options):
        return self.up(host, self.file, "--node", host, **options)

    def begin(self):
        for host in ("hub", "van"):
            self.start_daemon(host)
            self.start_up(host)
        self.wait_until_seen_as(HUB)

    def seen_as(self, host="desk", server=WEB, seconds=1):
        """The address that a web server sees a host come from, or "" if it cannot be reached."""
        url = f"http://[{server}]" if ":" in server else f"http://{server}"
        try:
            return self.run(host, f"curl -sg --noproxy '*' -m {seconds} '{url}'")
        except subprocess.CalledProcessError:
            return ""

    def wait_until_seen_as(self, address, host="desk", server=WEB):
        wait_for(lambda: self.seen_as(host, server) == address)

    def state(self, host):
        """All that ofc up may change."""
        settings = "grep -rs . /proc/sys/net/ipv[46]/conf /proc/sys/net/ipv4/ip_forward || true"
        rest = self.run(host, f"nft list ruleset; {settings}")
        lines = (super().state(host) + rest).splitlines()
        return *lines, (self.folder(host) / "hosts").read_bytes()

    def count_clear_packets(self):
        """Have the router count all from the van but OFC's own. Return a function that reads it."""
        self.run(
            ROUTER,
            """nft 'table inet t { chain seen { type filter hook prerouting priority 0
                iifname != "to198-18-2" accept
                udp dport 7400 accept
                ip6 daddr { fe80::/10, ff00::/8, 2001:db8:2::1 } accept
                counter; }; }'""",
        )
        return lambda: int(self.run(ROUTER, "nft list table inet t").split("packets")[1].split()[0])
