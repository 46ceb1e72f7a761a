"""Holds a class to a `max_rate` that is for all of a node's links together.

Each direction is priced like one more link, on which nothing is scarce but those maximums.
"""

import math
import random
from dataclasses import replace

from ofcproto.laws.classes import ClassTree
from ofcproto.model.network import AUTO_CAPACITY, EVERYONE, Link, Network
from ofcproto.pricing.pricer import Pricer
from ofcproto.wire.packets import Probe


class NodeLimits:
    """One node's prices for what enters and what leaves. Only probes read them: no timer runs."""

    def __init__(self, network: Network) -> None:
        link = Link(EVERYONE, EVERYONE, AUTO_CAPACITY, overhead=0)
        self._pricers = [Pricer(network, link, random.Random(0)) for _ in ("in", "out")]
        self._classes: set[str] = set()
        """Those that have such a maximum, or are below one that has."""

    @classmethod
    def of(cls, network: Network, old: "NodeLimits | None") -> "NodeLimits | None":
        """Follow a file, keeping the old prices. None if it has no such maximum."""
        limited = {name for name, each in network.classes.items() if each.max_rate_per == "node"}
        if not limited:
            return None
        limits, tree = old or cls(network), network.class_tree
        limits._classes = {name for name, up in tree.lineage.items() if limited.intersection(up)}
        rules = {
            name: rule if name in limited else replace(rule, max_rate=math.inf)
            for name, rule in tree.rules.items()
        }
        for pricer in limits._pricers:
            pricer.set_classes(ClassTree(rules))
        return limits

    def stamp(self, probe: Probe, number: int, is_leaving: bool, now: float) -> None:
        """`number` tells the flow from the other direction of its circuit."""
        pricer = self._pricers[is_leaving]
        # A flow that has moved to another class must give up its part.
        if self._classes.isdisjoint((probe.traffic_class, pricer.class_of(number))):
            return
        circuit, probe.circuit = probe.circuit, number
        if pricer.declare(probe, now) or now >= pricer.deadline_s:
            pricer.update(now)
        pricer.stamp(probe, now)
        probe.circuit = circuit
