"""Finds what on this host would stop a node's packets. Each problem ends with its remedy."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ofc.apps.ip.netfilter import FORWARDING, SYSCTLS, find_tool, run_tool, sysctl
from ofcproto.errors import RunError
from ofcproto.model.network import Network
from ofcproto.model.nodes import NodeOptions

_HEARS_ROUTERS = (
    ". That makes Linux ignore router advertisements, so if the uplink needs them, first run: "
    "sudo sysctl -w net.ipv6.conf.UPLINK.accept_ra=2"
)
_LEGACY_TABLES = {"iptables-legacy": "ip_tables_names", "ip6tables-legacy": "ip6_tables_names"}


def host_problems(network: Network, node: str, device: str = "ofc0") -> list[str]:
    """It changes nothing, and needs no device. Only with privilege can it see the firewall."""
    options, problems = network.options(node), list[str]()
    has_internet = bool(options.is_exit or options.internet_via)
    if has_internet and not find_tool("nft"):
        # Forwarding is off too, but ofc up will see to that.
        return [
            "this host has no nft, which an exit, a block and a LAN's direct way to the internet "
            "need. Run: sudo apt install nftables"
        ]
    if versions := forwarded_versions(options):
        problems += _dropping_firewalls(device, versions)
    # ofc up turns it on at either end of an exit, so it is no fault until the device is there.
    if not has_internet or sysctl(f"ipv4/conf/{device}/forwarding"):
        problems += _not_forwarding(versions)
    if has_internet or any(link.interface for link in network.outgoing[node]):
        problems += _strict_rp_filter()
    return problems


def has_ipv6() -> bool:
    return all(sysctl(f"ipv6/conf/{each}/disable_ipv6") == "0" for each in ("all", "default"))


def forwarded_versions(options: NodeOptions) -> set[int]:
    if options.is_exit:
        return {4, 6} if has_ipv6() else {4}
    return {each.version for each in options.subnets}


def _not_forwarding(versions: set[int]) -> Iterator[str]:
    for version in sorted(versions):
        if sysctl(name := FORWARDING[version]) == "0":
            yield (
                "this host does not forward packets, so hosts beyond it cannot be reached. Run: "
                f"sudo sysctl -w net.{name.replace('/', '.')}=1"
                + (_HEARS_ROUTERS if version == 6 else "")
            )


def _strict_rp_filter() -> Iterator[str]:
    # The kernel takes the greater of an interface's value and that of "all".
    values = {sysctl(str(path)) for path in SYSCTLS.glob("ipv4/conf/*/rp_filter")}
    if "1" in values and sysctl("ipv4/conf/all/rp_filter") != "2":
        yield (
            "rp_filter is strict, which drops packets that arrive by a second uplink, or as a "
            "route changes. Run: sudo sysctl -w net.ipv4.conf.all.rp_filter=2"
        )


def _dropping_firewalls(device: str, versions: set[int]) -> Iterator[str]:
    """An accept in a table of ours would not overrule a drop in another."""
    what = "drops forwarded packets, as Docker's does. Run: sudo"
    families = {"inet", *("ip" if version == 4 else "ip6" for version in versions)}
    for place in _dropping_chains("forward", families, f"'{device}'"):
        ways = (f'insert rule {place} {way}ifname "{device}" accept' for way in "io")
        mend = f"nft '{'; '.join(ways)}'"
        if " firewalld " in place:
            mend = f"firewall-cmd --zone=trusted --add-interface={device}"
        yield f"the firewall's chain {place} {what} {mend}"
    for tool in _dropping_tools("FORWARD", f" {device} "):
        ways = (f"{tool} -I FORWARD -{way} {device} -j ACCEPT" for way in "io")
        yield f"the firewall of {tool} {what} {' && sudo '.join(ways)}"


def closed_ports(port: int) -> Iterator[str]:
    """The firewalls that drop what comes in, and have no rule that names the daemon's port."""
    what = f"drops packets for UDP port {port}. Run: sudo"
    for place in _dropping_chains("input", {"inet", "ip", "ip6"}, str(port)):
        mend = f"nft insert rule {place} udp dport {port} accept"
        if " firewalld " in place:
            mend = f"firewall-cmd --add-port={port}/udp"
        yield f"the firewall's chain {place} {what} {mend}"
    for tool in _dropping_tools("INPUT", str(port)):
        yield f"the firewall of {tool} {what} {tool} -I INPUT -p udp --dport {port} -j ACCEPT"


def _dropping_chains(hook: str, families: set[str], exception: str) -> Iterator[str]:
    """Those that end by dropping, in tables whose rules do not mention `exception`."""
    for chain in _listed("chain", "chains"):
        family, table, name = chain["family"], chain["table"], chain["name"]
        if chain.get("hook") != hook or family not in families or table.startswith("ofc-"):
            continue
        rules = _listed("rule", "table", family, table)
        last = [rule["expr"] for rule in rules if rule["chain"] == name][-1:]
        ends_in_drop = any(_always_drops(each) for each in last)
        if (chain["policy"] == "drop" or ends_in_drop) and exception not in str(rules):
            yield f"{family} {table} {name}"


def _dropping_tools(chain: str, exception: str) -> Iterator[str]:
    for tool, names in _LEGACY_TABLES.items():
        with suppress(OSError, RunError):
            # To list a table that is not in use would load it.
            if "filter" in Path("/proc/net", names).read_text():
                listed = run_tool(tool, "-S")
                if f"-P {chain} DROP" in listed and exception not in listed:
                    yield tool


def _listed(kind: str, *words: str) -> list[Any]:
    with suppress(RunError, ValueError):
        items = json.loads(run_tool("nft", "--json", "--terse", "list", *words))["nftables"]
        return [item[kind] for item in items if kind in item]
    return []


def _always_drops(statements: list[dict[str, Any]]) -> bool:
    words = {word for each in statements for word in each} - {"counter", "log"}
    is_reject = words == {"xt"} and "REJECT" in str(statements)
    return is_reject or words in ({"drop"}, {"reject"})
