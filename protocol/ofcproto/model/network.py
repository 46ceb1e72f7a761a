"""The network model: a graph, with the control, classes and services that its nodes share."""

import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

from ofcproto import limits
from ofcproto.errors import InputError, quote, suggest
from ofcproto.laws import Algorithm
from ofcproto.laws.base import AlongPath
from ofcproto.laws.classes import DEFAULT_CLASS, ClassTree
from ofcproto.laws.registry import parameters_of
from ofcproto.laws.speed import at_speed
from ofcproto.model.classes import BUILT_IN_CLASSES, Cap, TrafficClass
from ofcproto.model.graph import Graph
from ofcproto.model.ip import MatchRule
from ofcproto.model.links import Emulation as Emulation
from ofcproto.model.links import LineRate as LineRate
from ofcproto.model.links import Link as Link
from ofcproto.model.links import Overrides as Overrides
from ofcproto.model.links import Path as Path
from ofcproto.model.links import encode_route as encode_route
from ofcproto.model.links import hops_of as hops_of
from ofcproto.model.links import route_body as route_body
from ofcproto.model.nodes import AUTO_CAPACITY as AUTO_CAPACITY
from ofcproto.model.services import Service
from ofcproto.names import EVERYONE as EVERYONE
from ofcproto.names import Address, fold
from ofcproto.units import Rate, format_time
from ofcproto.wire.messages import Setting, Settings
from ofcproto.wire.packets import SEAL_BYTES

# Ethernet 14, IP 20 or 40, UDP 8.
IPV4_OVERHEAD = 42
IPV6_OVERHEAD = 62


def describe_parameters(parameters: Mapping[str, Setting]) -> list[str]:
    return [
        f"{key[:-2]} {format_time(value)}"
        if key.endswith("_s") and isinstance(value, float)
        else f"{key} {value}"
        for key, value in parameters.items()
    ]


@dataclass(frozen=True)
class Control:
    """The `[control]` table: the law, its name in the file, and the unit of its rates."""

    name: str
    algorithm: Algorithm
    unit: Rate
    has_default_interval: bool = field(default=False, compare=False)
    """Whether the file leaves `interval` out, so that the simulator may choose a shorter one."""

    def __post_init__(self) -> None:
        if (along_path := self.algorithm.along_path) not in get_args(AlongPath):
            raise InputError(
                f"the algorithm {quote(self.name)} has the along_path {quote(along_path)}. "
                'Use "sum", "least" or "greatest".'
            )

    def __str__(self) -> str:
        parameters = describe_parameters(parameters_of(self.algorithm))
        return ", ".join([self.name, *parameters, f"unit {self.unit}"])

    def check_classes(self) -> None:
        if not self.algorithm.has_classes:
            raise InputError(
                f'classes need the algorithm "auto", and this network uses {quote(self.name)}. '
                "Leave the classes out, or change the algorithm."
            )


@dataclass(frozen=True)
class Network(Graph):
    """All that a network file says of nodes and links. Every host holds the same one."""

    control: Control
    packet_size: int = 500
    sample_s: float = 0.5
    key_file: str | None = None
    """As written: a relative path starts at the network file's folder."""
    caps: dict[str, Cap] = field(default_factory=dict)
    signing_key: bytes | None = None
    """The public half of the key that must have signed the file's next version."""
    classes: dict[str, TrafficClass] = field(default_factory=dict)
    """Only those that the file defines. `class_tree` has the built-in ones too."""
    services: dict[str, Service] = field(default_factory=dict)
    """By the folded form of their names."""
    speed: float = 1.0
    """The seconds that pass for the law in each of the host's."""
    domain: str = ""
    """Each node with an `ip` is NAME.DOMAIN on the others."""
    direct: bool = False
    """Whether nodes may make links that the file lacks."""

    @cached_property
    def is_keyed(self) -> bool:
        """Whether links are sealed, with the shared key or the nodes' own. All are, or none."""
        return bool(self.key_file) or any(each.public_key for each in self.node_options.values())

    @property
    def unit_bps(self) -> float:
        return self.control.unit.bps(self.packet_size)

    @property
    def running_algorithm(self) -> Algorithm:
        """The algorithm as a daemon runs it: on the host's clock."""
        return at_speed(self.control.algorithm, self.speed)

    def algorithm_at(self, link: Link) -> Algorithm:
        """The running algorithm, with the parameters that a link has of its own."""
        return at_speed(self.control.algorithm.changed(link.control), self.speed)

    @cached_property
    def settings(self) -> Settings:
        parameters = parameters_of(self.control.algorithm)
        return Settings(
            self.packet_size,
            max(self.sample_s, limits.MIN_SAMPLE_S),
            self.unit_bps,
            self.control.name,
            parameters,
            self.speed,
        )

    @cached_property
    def terms(self) -> int:
        """A digest of what daemons must agree on before their prices can be added."""
        law = self.control.name + self.control.algorithm.terms
        agreed = struct.pack("!Hf", self.packet_size, self.unit_bps) + law.encode()
        return zlib.crc32(agreed) & 0xFFFF

    def ends(self, link: Link) -> tuple[Address | None, Address | None]:
        return link.addresses or (self.nodes[link.tail], self.nodes[link.head])

    def needs_introduction(self, link: Link) -> bool:
        """Whether neither end can dial the other until a third node has told it where to."""
        return self.is_keyed and not any(self.ends(link)) and self._has_addresses

    @cached_property
    def _has_addresses(self) -> bool:
        """A scenario has none until the lab gives it some."""
        return any(self.nodes.values()) or any(link.addresses for link in self.links.values())

    def adapts(self, link: Link) -> bool:
        """Whether the link's capacity is only a ceiling, below which the daemon learns it."""
        return link.adapt and self.control.algorithm.adapts

    def line(self, link: Link, rate: Rate | None = None) -> LineRate:
        """The link's capacity, or another rate on the same wire."""
        overhead = link.overhead
        if overhead is None:
            is_ipv6 = any(end and ":" in end.host for end in self.ends(link))
            overhead = IPV6_OVERHEAD if is_ipv6 else IPV4_OVERHEAD
        seal_bytes = SEAL_BYTES if self.is_keyed else 0
        return LineRate(rate or link.capacity, self.packet_size, overhead, seal_bytes)

    def shared_line(self, link: Link, is_uplink: bool, name: str, capacity: Rate) -> Link:
        """A line at one end of a link, described as a link to or from everyone."""
        ends = (link.tail, EVERYONE) if is_uplink else (EVERYONE, link.head)
        return Link(*ends, capacity, name, self.line(link).overhead)

    @cached_property
    def lines_of(self) -> dict[str, tuple[Link, ...]]:
        """The uplink and the downlink that the file gives each link, if it gives any."""
        lines: dict[str, Link] = {}
        found: dict[str, tuple[Link, ...]] = dict.fromkeys(self.links, ())
        for link in self.links.values() if self.node_options else ():
            ways = (True, self.options(link.tail).uplink), (False, self.options(link.head).downlink)
            for is_uplink, rates in ways:
                for name, rate in rates.items():
                    if fold(name) in ("", fold(link.name)):
                        line = self.shared_line(link, is_uplink, name, rate)
                        found[link.label] += (lines.setdefault(line.label, line),)
        return found

    @cached_property
    def shared_lines(self) -> dict[str, Link]:
        """The file's uplinks and downlinks, by label."""
        return {line.label: line for lines in self.lines_of.values() for line in lines}

    @cached_property
    def class_tree(self) -> ClassTree:
        classes = (BUILT_IN_CLASSES | self.classes).items()
        return ClassTree({k: each.rule(self.packet_size, self.unit_bps) for k, each in classes})

    def is_redundant(self, traffic_class: str) -> bool:
        """Whether each packet of a class goes on two paths."""
        return traffic_class in self._redundant_classes

    @cached_property
    def _redundant_classes(self) -> set[str]:
        said = {k: each.redundant for k, each in self.classes.items() if each.redundant is not None}
        lineages = self.class_tree.lineage.items()
        return {k for k, up in lineages if next((said[each] for each in up if each in said), False)}

    @cached_property
    def match_rules(self) -> list[tuple[str, MatchRule]]:
        """Each rule with its class, in the order of the file."""
        return [(name, rule) for name, each in self.classes.items() for rule in each.match]

    @cached_property
    def _classes_by_fold(self) -> dict[str, str]:
        return {fold(name): name for name in self.class_tree.rules}

    def traffic_class(self, name: str) -> str:
        if (found := self._classes_by_fold.get(fold(name))) != DEFAULT_CLASS:
            self.control.check_classes()
        if found is None:
            known = self.class_tree.rules
            raise InputError(f"no class is called {quote(name)}. {suggest(name, known)}")
        return found

    def _allows(self, node: str, name: str) -> bool:
        if (cap := self.caps.get(node)) is None or name in cap.allowed_classes:
            return True
        # Listing a class allows its descendants. A cap that lists none allows no more than it did.
        return any(each in cap.classes for each in self.class_tree.lineage[name])

    def class_at(self, node: str, asked: str) -> str:
        """The class of a flow that starts at a node, if its cap allows. "" asks for none."""
        name = self.traffic_class(asked) if asked else DEFAULT_CLASS
        if self._allows(node, name):
            return name
        allowed = self.caps[node].allowed_classes
        if not asked:
            return allowed[0]
        raise InputError(
            f"node {quote(node)} allows only the classes {quote(allowed)}. "
            f"Choose one of those, or add {quote(name)} to its classes in [caps]."
        )

    def class_between(self, origin: str, to: str, asked: str) -> str:
        """The class of a flow under the caps of both its ends.

        The far end's cap refuses nothing: the flow goes in that node's default class instead. If
        the origin's cap forbids that one, the more limited of the two classes is taken.
        """
        near = self.class_at(origin, asked)
        if self._allows(to, near):
            return near
        far = self.class_at(to, "")
        return far if self._allows(origin, far) else min(near, far, key=self._class_limits)

    def strictest(self, origin: str, receivers: Sequence[str], asked: str) -> str:
        """The receiver whose cap decides the class of a flow to all of them."""
        near = self.class_at(origin, asked)
        return min(
            (to for to in receivers if not self._allows(to, near)),
            key=lambda to: self._class_limits(self.class_between(origin, to, asked)),
            default=receivers[0],
        )

    def _class_limits(self, name: str) -> tuple[float, float]:
        rules = [self.class_tree.rules[each] for each in self.class_tree.lineage[name]]
        return min(rule.max_rate for rule in rules), math.prod(rule.weight for rule in rules)

    def service(self, node: str, name: str) -> Service:
        node, found = self.node(node), self.services.get(fold(name))
        if found is None:
            offered = (each.name for each in self.services.values() if each.node == node)
            raise InputError(
                f"node {quote(node)} has no service called {quote(name)}. {suggest(name, offered)}"
            )
        if found.node != node:
            raise InputError(
                f"the service {quote(found.name)} is on node {quote(found.node)}, "
                f"and not on {quote(node)}."
            )
        return found

    def service_class(self, service: Service, caller: str) -> str:
        """The class of a flow to a service. A node that is not admitted gains nothing by trying."""
        if service.traffic_class and service.admits(caller):
            return service.traffic_class
        return self.class_between(caller, service.node, "")
