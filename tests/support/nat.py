"""A small internet in network namespaces: hosts on one router, some behind NAT."""

import itertools
import os
import shutil
import subprocess
import sys

from tests.support.processes import need, strict_json, wait_for

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
ROUTER = "router"
_TOOLS = ("unshare", "nsenter", "ip", "nft", "conntrack")
# Like a carrier's: random ports, and nothing comes in that was not asked for.
_NAT = """nft 'add table ip nat
    add chain ip nat out { type nat hook postrouting priority 100; }
    add rule ip nat out oifname "wan" masquerade fully-random
    add chain ip nat in { type filter hook input priority 0; policy drop; }'"""


class Internet:
    """Each line to the router is a subnet of 198.18.0.0/16, where the host starts at .2."""

    def __init__(self, processes):
        need(all(shutil.which(tool, path=PATH) for tool in _TOOLS), f"it needs all of {_TOOLS}")
        allowed = os.geteuid() == 0 and not subprocess.run(["unshare", "-n", "true"]).returncode
        need(allowed, "it needs root, and namespaces")
        self.processes = processes
        self._pids = {}
        self._subnets = itertools.count(1)
        self._add(ROUTER)

    def _add(self, host):
        holder = self.processes.tool("unshare", "--net", "sh", "-c", "echo ready; exec sleep 600")
        wait_for(lambda: holder.out)
        self._pids[host] = holder.pid
        self.run(host, "ip link set lo up; echo 1 > /proc/sys/net/ipv4/ip_forward")
        self.run(host, "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done")

    def enter(self, host):
        return ["nsenter", f"--target={self._pids[host]}", "--net"]

    def run(self, host, script):
        command = [*self.enter(host), "sh", "-ec", script]
        return subprocess.check_output(command, env=os.environ | {"PATH": PATH}, text=True)

    def start(self, host, *command, **options):
        """Start `ofc` or `ofcd` on a host."""
        return self.processes.start(*command, prefix=self.enter(host), **options)

    def _cable(self, host, device, gateway, subnet, metric):
        if host not in self._pids:
            self._add(host)
        near = f"to{subnet.replace('.', '-')}"
        peer = f"peer name {device} netns {self._pids[host]}"
        self.run(gateway, f"ip link add {near} up type veth {peer}")
        self.run(gateway, f"ip address add {subnet}.1/24 dev {near}")
        self.run(host, f"ip link set {device} up")
        self.lease(host, f"{subnet}.2", device, metric)
        return f"{subnet}.2"

    def connect(self, host, device="wan", metric=0):
        """Give a host a line to the router, and return its address."""
        return self._cable(host, device, ROUTER, f"198.18.{next(self._subnets)}", metric)

    def connect_to(self, gateway, host, subnet):
        """Put a host on a LAN behind another."""
        return self._cable(host, "wan", gateway, subnet, 0)

    def connect_behind_nat(self, host):
        """The NAT is the host called HOST-nat. Return its public address."""
        public = self.connect(nat := f"{host}-nat")
        self.run(nat, _NAT)
        self.connect_to(nat, host, "192.168.1")
        return public

    def connect_lan(self, nat, hosts, keeps_ports=True, isolates=False):
        """Put hosts on one switch behind a NAT that, like many, filters only what it forwards.

        Every such LAN is 192.168.1.0/24. Return the NAT's public address.
        """
        public, ports = self.connect(nat), "" if keeps_ports else "fully-random"
        self.run(
            nat,
            f"""ip link add lan up type bridge; ip address add 192.168.1.1/24 dev lan
            nft 'add table inet nat
            add chain inet nat out {{ type nat hook postrouting priority 100; }}
            add rule inet nat out meta nfproto ipv4 oifname "wan" masquerade {ports}
            add chain inet nat through {{ type filter hook forward priority 0; }}
            add rule inet nat through iifname "wan" ct state new drop'""",
        )
        for number, host in enumerate(hosts, start=2):
            self._add(host)
            self.run(
                nat,
                f"""ip link add to{number} up type veth peer name wan netns {self._pids[host]}
                ip link set to{number} master lan
                bridge link set dev to{number} isolated {"on" if isolates else "off"}""",
            )
            self.run(host, "ip link set wan up")
            self.lease(host, f"192.168.1.{number}")
        return public

    def add_ipv6(self, nat, host, public):
        """Route a prefix to a LAN of `connect_lan`, whose NAT has the address `public`."""
        number = public.split(".")[2]
        line, lan = f"2001:db8:{number}:", f"2001:db8:{number}:1:"
        forward = "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding"
        self.run(
            ROUTER,
            f"""{forward}; ip address add {line}:1/64 dev to198-18-{number} nodad
            ip route add {lan}:/64 via {line}:2""",
        )
        self.run(
            nat,
            f"""{forward}; ip address add {line}:2/64 dev wan nodad
            ip address add {lan}:1/64 dev lan nodad; ip route add default via {line}:1""",
        )
        self.run(host, f"ip address add {lan}:2/64 dev wan nodad; ip route add default via {lan}:1")

    def lease(self, host, address, device="wan", metric=0):
        """Replace a device's address with another of its subnet. A NAT forgets its mappings."""
        gateway = address.rpartition(".")[0] + ".1"
        self.run(
            host,
            f"""ip -4 address flush dev {device}; ip address add {address}/24 dev {device}
            ip route replace default via {gateway} dev {device} metric {metric}
            conntrack -F 2>/dev/null""",
        )

    def drop_over(self, udp_payload_bytes):
        """Make the router drop larger packets, with no ICMP."""
        self.run(
            ROUTER,
            f"""nft 'flush ruleset; add table ip narrow
            add chain ip narrow through {{ type filter hook forward priority 0; }}
            add rule ip narrow through udp length > {udp_payload_bytes + 8} drop'""",
        )

    def status(self, host):
        return strict_json(self.run(host, f"{sys.executable} -m ofcd status --json"))

    def links(self, host):
        return {row["link"]: row for row in self.status(host)["links"]}
