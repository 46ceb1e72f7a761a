"""The text of the device's two nftables tables. Only addresses and numbers of the file go into it.

One translates addresses, at an exit or at a node that uses one. The other is the block.
"""

import ipaddress
from collections.abc import Iterable, Iterator
from itertools import chain

from ofcproto.ip.routes import Routing, without
from ofcproto.model.ip import NOT_INTERNET, ON_LINK, PRIVATE, Subnet, collapsed
from ofcproto.model.network import Network
from ofcproto.wire.packets import VERSION

# Bits of a connection's mark. Tailscale, mwan3 and Kubernetes use lower ones.
FROM_USER, TO_EXIT, IS_OPEN_TCP = 1 << 25, 1 << 26, 1 << 27
_WORDS = {4: "ip", 6: "ip6"}
# In a DNS query, the name follows UDP's header and its own.
_NAME_AT = 8 + 12
# A rule has room for only so many comparisons.
_NAME_BYTES = 128
# The block outlasts the daemon, whose ports the kernel then gives to other programs. OFC's packets
# begin with its version, as some of DNS and NTP do too.
_IS_OFC = f"udp dport != {{ 53, 123 }} @th,64,4 {VERSION}"


def _chain(name: str, hook: str, rules: Iterable[str]) -> str:
    return "\n".join([f"chain {name} {{", hook, *rules, "}\n"])


def _each_family(rule: str, subnets: Iterable[Subnet]) -> Iterator[str]:
    """`rule` has <IP> for the family's word, and <SET> for the subnets of that family."""
    subnets = collapsed(subnets)
    for version, word in _WORDS.items():
        if members := ", ".join(str(each) for each in subnets if each.version == version):
            yield rule.replace("<IP>", word).replace("<SET>", f"{{ {members} }}")


def translation(network: Network, node: str, device: str) -> str:
    options, nodes = network.options(node), network.node_options.values()
    inside = [*NOT_INTERNET, *(prefix for each in nodes for prefix in each.prefixes)]
    marking: list[str] = []
    forward: list[str] = []
    nat: list[str] = []
    if options.is_exit:
        arrives = f'iifname "{device}" <IP> daddr != <SET>'
        forward += _each_family(f"{arrives} ct state invalid drop", inside)
        forward += _each_family(f"{arrives} ct state new ct mark set ct mark | {FROM_USER}", inside)
        # The exit's neighbours may not open connections to its users, unless it forwards a port.
        unasked = "ct state new ct status & dnat == 0 drop"
        leaves = f'iifname != "{device}" oifname "{device}"'
        forward += _each_family(f"{leaves} <IP> saddr != <SET> {unasked}", inside)
        # After a kill, replies would follow the default route with their true addresses.
        forward.append(f'{_has(FROM_USER)} ct direction reply oifname != "{device}" drop')
        nat.append(f"{_has(FROM_USER)} masquerade")
    if options.internet_via:
        to_exit = f'oifname "{device}" <IP> daddr != <SET> ct mark set ct mark | {TO_EXIT}'
        marking += _each_family(f"ct state new {to_exit}", inside)
        is_open = f"{_has(TO_EXIT)} meta l4proto tcp ct state established"
        marking.append(f"{is_open} ct mark set ct mark | {IS_OPEN_TCP}")
        # From another address, a connection would be reset. It waits for the exit instead.
        marking.append(f'{_has(TO_EXIT)} ct direction original oifname != "{device}" drop')
        own = [each for each in options.prefixes if is_inside(each, PRIVATE)]
        nat += _each_family("<IP> daddr <SET> return", inside)
        nat += _each_family(f'oifname != "{device}" <IP> saddr <SET> masquerade', own)
    # The host's own translation comes first, and wins where it applies.
    chains = (
        ("marking", "type filter hook postrouting priority 0;", marking),
        ("through", "type filter hook forward priority 0;", forward),
        ("sources", "type nat hook postrouting priority 110;", nat),
    )
    return "".join(_chain(*each) for each in chains if each[2])


def _has(bit: int) -> str:
    return f"ct mark & {bit} != 0"


def is_inside(subnet: Subnet, others: Iterable[Subnet]) -> bool:
    return any(subnet[0] in each and subnet[-1] in each for each in others)


def block(
    network: Network, node: str, device: str, routing: Routing, local: Iterable[Subnet]
) -> str:
    """Refuse whatever would leave by another way than the device. `local` needs no router."""
    assert routing.internet
    options = network.options(node)
    direct = [*ON_LINK, *options.internet_bypass, *options.subnets, *local]
    open_ways = chain.from_iterable(without(each, routing.routes) for each in direct)
    rules = [
        f'oifname {{ "lo", "{device}" }} accept',
        *_each_family("<IP> daddr <SET> accept", open_ways),
    ]
    for ip, port in sorted(routing.internet.daemon_destinations, key=str):
        assert ip
        rules += _each_family(
            f"<IP> daddr <SET> udp dport {port} accept", [ipaddress.ip_network(ip)]
        )
    rules.append("reject with icmpx type admin-prohibited")
    ports = sorted({port for _, port in routing.daemon_sources})
    own = [
        *(f"udp sport {port} {_IS_OFC} accept" for port in ports),
        "udp sport 68 udp dport 67 accept",
        "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept",
    ]
    ends = (network.ends(link)[1] for link in network.outgoing[node])
    own += map(_query_for, sorted({end.host for end in ends if end and not end.ip}))
    return (
        _chain("leaving", "", rules)
        + _chain("own", "type filter hook output priority 200;", [*own, "goto leaving"])
        + _chain("through", "type filter hook forward priority 200;", ["goto leaving"])
    )


def _query_for(host: str) -> str:
    """A rule that lets out DNS queries for one name, in any letter case, whoever asks."""
    try:
        labels = host.encode("idna").strip(b".").split(b".")
    except UnicodeError:  # no resolver would ask for it
        return ""
    # A name with no dot gets the host's search domain after it.
    name = b"".join(bytes([len(each)]) + each for each in labels) + (b"\0" if labels[1:] else b"")
    tests = []
    for at in range(0, min(len(name), _NAME_BYTES), 4):
        part = name[at : at + 4].upper()
        mask = bytes(0xDF if bytes([each]).isalpha() else 0xFF for each in part)
        tests.append(
            f"@th,{8 * (_NAME_AT + at)},{8 * len(part)} & 0x{mask.hex()} == 0x{part.hex()}"
        )
    return f"udp dport 53 {' '.join(tests)} accept"
