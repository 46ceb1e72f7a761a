"""Makes the kernel's state agree with a list of steps, over netlink. Everything here blocks."""

import errno
import ipaddress
import os
import socket
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

from ofc.apps.ip.steps import (
    FAMILIES,
    MAIN_TABLE,
    PROTOCOL,
    DeviceAddress,
    Link,
    Route,
    Rule,
    Step,
    jumps_past,
    priorities_of,
    table_of,
    tables_of,
)
from ofcproto.errors import RunError
from ofcproto.ip.routes import DEFAULTS
from ofcproto.model.ip import Subnet

if TYPE_CHECKING:
    from pyroute2 import IPRoute

_IFF_UP = 1
_NO_SUPPRESSION = 0xFFFF_FFFF
# The answers to a dump of a table that is still empty, or of a family that the kernel lacks.
_NOTHING_THERE = errno.ENOENT, errno.EOPNOTSUPP, errno.EAFNOSUPPORT
_GONE = errno.ENOENT, errno.ESRCH, errno.ENODEV, errno.EADDRNOTAVAIL
_IPV6_IS_OFF = "IPv6 seems to be off. Run: sudo sysctl -w net.ipv6.conf.all.disable_ipv6=0"


class Interface:
    """The device's table and rules are ours, whoever filled them. Others may add addresses."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._added: set[Step] = set()

    def apply(self, wanted: list[Step]) -> dict[str, int]:
        """Return the commands that failed, with their error numbers."""
        from pyroute2 import IPRoute, NetlinkError  # slow to load, and most nodes have no device

        indexes = {}
        for device in tables_of(self._name):
            with suppress(OSError):
                indexes[device] = socket.if_nametoindex(device)
        if any(step.device not in indexes for step in wanted if isinstance(step, Link)):
            raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))
        try:
            # A strict socket has the kernel filter each dump, however many routes the host has.
            with IPRoute(strict_check=True) as netlink:
                return self._apply(netlink, indexes, wanted)
        except NetlinkError as error:
            raise OSError(error.code, os.strerror(error.code)) from None

    def lacking(self, wanted: list[Step]) -> list[Step]:
        """The steps that a new device needs. An earlier one may have left its rules."""
        from pyroute2 import IPRoute

        with IPRoute(strict_check=True) as netlink:
            rules, _ = self._rules(netlink)
        return [step for step in wanted if step not in rules]

    def _apply(
        self, netlink: "IPRoute", indexes: dict[str, int], wanted: list[Step]
    ) -> dict[str, int]:
        from pyroute2 import NetlinkError

        rules, others = self._rules(netlink)
        wanted = [*wanted, *jumps_past(others, table_of(self._name), wanted)]
        present: set[Step] = set(rules)
        for device, index in indexes.items():
            present.update(self._of_device(netlink, device, index))
        ours = {step for step in present if isinstance(step, Route | Rule) or step in self._added}
        # New steps go first, so that no packet escapes by the default route meanwhile.
        changes = [(_verb(step), step) for step in wanted if step not in present]
        routed = {(step.table, step.to) for step in wanted if isinstance(step, Route)}
        for step in sorted(ours.difference(wanted), key=lambda step: step.kind != "route"):
            if not (isinstance(step, Route) and (step.table, step.to) in routed):
                changes.append(("del", step))
        failed = {}
        for verb, step in changes:
            index = 0 if isinstance(step, Rule) else indexes[step.device]
            try:
                getattr(netlink, step.kind)(verb, **step.request(index))
            except NetlinkError as error:
                if verb != "del" or error.code not in _GONE:
                    failed[step.command(verb)] = error.code
                continue
            if verb == "del":
                self._added.discard(step)
            elif isinstance(step, DeviceAddress):
                self._added.add(step)
        return failed

    def _of_device(self, netlink: "IPRoute", device: str, index: int) -> Iterator[Step]:
        for link in netlink.link("get", index=index):
            if link["flags"] & _IFF_UP:
                yield Link(device, link.get("IFLA_MTU"))
        for address in _dump(netlink.addr, index=index):
            ip = address.get("IFA_LOCAL") or address.get("IFA_ADDRESS")
            yield DeviceAddress(device, ipaddress.ip_address(ip))
        for version, table in product(FAMILIES, tables_of(self._name)[device]):
            for route in _dump(netlink.route, family=FAMILIES[version], table=table):
                to = _subnet(route, "RTA", "dst") or DEFAULTS[version]
                source = route.get("RTA_PREFSRC")
                if route["proto"] != PROTOCOL:
                    continue
                if route.get("RTA_OIF") == index:
                    yield Route(device, to, table, ipaddress.ip_address(source) if source else None)
                else:
                    self._refuse_shared_table(socket.if_indextoname(route.get("RTA_OIF")))

    def _refuse_shared_table(self, other: str) -> None:
        """Two devices with one table would keep deleting each other's rules."""
        if other != self._name and table_of(other) == table_of(self._name):
            raise RunError(
                f"its name gives it the routing table of {other}. Choose another --device."
            )

    def _rules(self, netlink: "IPRoute") -> tuple[list[Rule], list[Rule]]:
        """The device's rules, and those of other programs."""
        priorities, ours, others = priorities_of(self._name), [], []
        for version, family in FAMILIES.items():
            for message in _dump(netlink.rule, family=family):
                rule = _read_rule(version, message)
                if message.get("FRA_PROTOCOL") != PROTOCOL:
                    others.append(rule)
                elif (rule.goto or rule.priority) in priorities:
                    ours.append(rule)
        return ours, others


def main_routes() -> list[Subnet]:
    """Where the host's own routes lead, apart from the default ones."""
    from pyroute2 import IPRoute

    with IPRoute(strict_check=True) as netlink:
        dumps = [_dump(netlink.route, family=each, table=MAIN_TABLE) for each in FAMILIES.values()]
    return [to for dump in dumps for route in dump if (to := _subnet(route, "RTA", "dst"))]


def _verb(step: Step) -> str:
    return {"link": "set", "route": "replace"}.get(step.kind, "add")


def _dump(request: Any, **keys: int) -> list[Any]:
    from pyroute2 import NetlinkError

    try:
        # With no filter of its own, pyroute2 passes the keys to the kernel.
        return list(request("dump", dump_filter=None, **keys))
    except NetlinkError as error:
        if error.code in _NOTHING_THERE:
            return []
        raise


def _subnet(message: Any, prefix: str, end: str) -> Subnet | None:
    address = message.get(f"{prefix}_{end.upper()}")
    return ipaddress.ip_network((address, message[f"{end}_len"]), False) if address else None


def _read_rule(version: int, rule: Any) -> Rule:
    def port(attribute: str) -> int:
        return int(rule.get(attribute, "0").partition(":")[0])

    suppressed = rule.get("FRA_SUPPRESS_PREFIXLEN", _NO_SUPPRESSION)
    return Rule(
        version,
        rule.get("FRA_PRIORITY", 0),
        source=_subnet(rule, "FRA", "src"),
        to=_subnet(rule, "FRA", "dst"),
        source_port=port("FRA_SPORT_RANGE"),
        port=port("FRA_DPORT_RANGE"),
        goto=rule.get("FRA_GOTO", 0),
        is_local=rule.get("FRA_IIFNAME") == "lo",
        table=rule.get("FRA_TABLE", 0),
        min_prefix=0 if suppressed == _NO_SUPPRESSION else suppressed + 1,
    )


def describe_failures(failed: dict[str, int]) -> list[str]:
    """One warning for each cause. That for a lack of privilege has all that root must run."""
    by_cause = defaultdict[int, list[str]](list)
    for command, code in failed.items():
        by_cause[code].append(command)
    warnings = []
    for code, commands in by_cause.items():
        if code == errno.EPERM:
            warnings.append(
                "the IP device is not set up as the file says, and that takes CAP_NET_ADMIN. "
                f"Run: {' && '.join(f'sudo {command}' for command in commands)}"
            )
        else:
            more = f", and {len(commands) - 1} more" if commands[1:] else ""
            cause = _IPV6_IS_OFF if code == errno.EACCES else f"{os.strerror(code)}."
            warnings.append(f"the IP device cannot do {commands[0]}{more}: {cause}")
    return warnings
