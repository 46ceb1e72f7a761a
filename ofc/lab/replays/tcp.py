"""The testbed for a scenario with the kernel's TCP, in which a shaper stands for all the links.

Each node's namespace has one TUN device. Each link, and each path that TCP takes, has a pair of
addresses, so a packet's destination tells the shaper its way.
"""

import dataclasses
import errno
import ipaddress
import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from ofc.agent.tcp.layout import DEVICE, FIRST_PORT, Layout, Route, TcpFlow
from ofc.lab.replays.namespaces import Namespaces, address_pair
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.capacities import resources_of
from ofcproto.model.network import Emulation, Network
from ofcproto.model.network import Path as LinkPath
from ofcproto.model.scenario import Scenario

_AVAILABLE = Path("/proc/sys/net/ipv4/tcp_available_congestion_control")
# Packets wait here while the shaper is not running. The emulated queue must be the one that drops.
_DEVICE_QUEUE_PACKETS = 20_000
_FIRST_INNER_ADDRESS = ipaddress.IPv4Address("10.77.0.1")


def check_tcp(scenario: Scenario, on: str) -> None:
    """Refuse TCP flows that cannot run here."""
    for name, flow in {flow.tcp: flow for flow in scenario.flows if flow.is_kernels}.items():
        who = f"{scenario.name}: {quote(flow.workload or flow.name)}"
        kind = "the kernel's TCP" if name else "a real call"
        if on != "netns":
            raise InputError(f"{who} is {kind}, which needs namespaces. Add --on netns.")
        if name and not _kernel_has(name):
            known = ", ".join(_AVAILABLE.read_text().split()) if _AVAILABLE.exists() else "others"
            raise InputError(
                f"{who} asks for the congestion control {quote(name)}, which this kernel lacks. "
                f"It has {known}. Choose one of those, or run sudo modprobe tcp_{name}."
            )
        if not os.access("/dev/net/tun", os.R_OK | os.W_OK):
            raise RunError(
                f"{who} is {kind}, which needs /dev/net/tun. Use sudo, and in a "
                "container add --device /dev/net/tun."
            )


def _kernel_has(name: str) -> bool:
    """Asking for a congestion control loads its module, if this user may."""
    # Other systems have no such option, and are refused when the namespaces are made.
    with socket.socket() as sock, suppress(AttributeError):
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        except OSError as error:
            # One that is not allowed here will be allowed in the lab's own namespaces.
            return error.errno != errno.ENOENT
    return True


def without_emulation(network: Network) -> Network:
    """The daemons' view of a network whose links the shaper emulates."""
    links = {
        label: dataclasses.replace(
            link,
            emulation=Emulation(noise=link.emulation.noise, path_noise=link.emulation.path_noise),
        )
        for label, link in network.links.items()
    }
    return dataclasses.replace(network, links=links)


def _inner_addresses(scenario: Scenario) -> dict[str, str]:
    """Those of the nodes that need an IP device."""
    ends = {end for f in scenario.flows if f.by_device for end in (f.origin, *f.receivers)}
    return {node: str(_FIRST_INNER_ADDRESS + number) for number, node in enumerate(sorted(ends))}


def add_devices(document: dict[str, Any], scenario: Scenario) -> None:
    """Give the daemons' file the devices' addresses, and a rule for each flow's port."""
    for node, address in _inner_addresses(scenario).items():
        old = document["nodes"][node]
        document["nodes"][node] = (old if isinstance(old, dict) else {"address": old}) | {
            "ip": address
        }
    for port, flow in enumerate((each for each in scenario.flows if each.is_kernels), FIRST_PORT):
        if flow.by_device:
            table = document.setdefault("classes", {}).setdefault(flow.traffic_class, {})
            table.setdefault("match", []).append({"port": port})


class ShapedNamespaces(Namespaces):
    """One network namespace for each node, with a TUN device for the shaper to attach to."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._routes: dict[str, Route] = {}
        self._addresses: dict[LinkPath, tuple[str, str]] = {}
        super().__init__(scenario.network)

    def _connect(self, network: Network, mtu: int) -> None:
        inside = {
            node: [
                "link set lo up",
                f"tuntap add dev {DEVICE} mode tun",
                f"link set {DEVICE} mtu {mtu} txqueuelen {_DEVICE_QUEUE_PACKETS} up",
            ]
            for node in network.nodes
        }
        links = [(link,) for link, _ in network.two_way_links()]
        bare = {f.path: None for f in self._scenario.flows if f.is_kernels and not f.by_device}
        for number, path in enumerate([*links, *bare]):
            near, far = self._addresses[path] = address_pair(number)
            back = tuple(network.links[link.reverse_label] for link in reversed(path))
            for way, own, peer in ((path, near, far), (back, far, near)):
                inside[way[0].tail].append(f"address add {own} peer {peer} dev {DEVICE}")
                labels = [each.label for each in resources_of(way, network.lines_of)]
                self._routes[peer] = Route(labels, way[-1].head)
        for node, commands in inside.items():
            self._configure(self._pids[node], commands)

    def layout(self, speed: float) -> bytes:
        """The file that tells the shaper and the TCP endpoints what to do."""
        inner = _inner_addresses(self._scenario)
        flows = [
            TcpFlow(
                flow.name,
                flow.tcp,
                *(
                    (inner[flow.origin], inner[flow.receivers[0]])
                    if flow.by_device
                    else self._addresses[flow.path]
                ),
                flow.start_s / speed,
                flow.stop_s / speed,
                flow.size_bytes,
            )
            for flow in self._scenario.flows
            if flow.is_kernels
        ]
        devices = {address: node for node, address in inner.items()}
        sample_s = self._scenario.network.sample_s / speed
        return msgspec.json.encode(Layout(self._pids, self._routes, flows, sample_s, devices))
