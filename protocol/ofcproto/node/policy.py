"""Applies a node's cap to its flows, and gives each local end of a circuit its meter."""

import math
from collections.abc import Hashable

import msgspec

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.laws.utilities import Demand, Preference
from ofcproto.node.circuits import Circuit
from ofcproto.node.policing import CircuitPolicer, FlowPolicer
from ofcproto.node.state import NodeState
from ofcproto.units import format_rate
from ofcproto.wire.messages import Open
from ofcproto.wire.packets import Wish

# Under these a rate is at most weight / price. Others could make any weight worth any rate.
_CAPPED_UTILITIES = ("log", "log1p")


class Policy:
    def __init__(self, site: NodeState) -> None:
        self.active = site.network.control.algorithm.follows_price
        self._site = site
        self._accounts: dict[Hashable, FlowPolicer] = {}

    def grant(self, request: Open, running: bool, now: float) -> Wish:
        """Refuse a new flow that asks for too much. One that is running is held to the cap."""
        site, wish = self._site, request.wish
        if (cap := site.network.caps.get(site.node)) is None:
            return wish
        min_rate_bps = cap.min_rate.bps(site.network.packet_size) if cap.min_rate else 0.0
        if wish.weight > cap.weight:
            rule = f"weights up to {cap.weight:g}"
        elif wish.min_rate_bps > min_rate_bps:
            rule = f"minimum rates up to {format_rate(min_rate_bps)}"
        elif wish.utility not in _CAPPED_UTILITIES:
            rule = "the utilities log and log1p"
        else:
            return wish
        text = f"node {quote(site.node)} allows only {rule}"
        if not running:
            raise InputError(f"{text}. Ask for less, or change [caps] in its file.")
        site.warn("cap", f"{text}, so the flow {quote(request.flow)} is held to that.", now)
        return msgspec.structs.replace(
            wish,
            weight=min(wish.weight, cap.weight),
            utility=wish.utility if wish.utility in _CAPPED_UTILITIES else "log",
            min_rate_bps=min(wish.min_rate_bps, min_rate_bps),
            alpha=None,
        )

    def enrol(self, circuit: Circuit, flow: Hashable, wish: Wish, now: float) -> None:
        """Call it when a circuit with a local client is new or has changed."""
        if not self.active:
            return
        demand = self._demand(wish)
        if (account := self._accounts.get(flow)) is None:
            account = self._accounts[flow] = FlowPolicer(self._site.network, demand, now)
        if (old := circuit.meter) is None or old.account is not account:
            circuit.meter = CircuitPolicer(account, len(circuit.body), now)
            if old:
                old.account.meters.remove(old)
        account.change_demand(demand, now)

    def _demand(self, wish: Wish) -> Demand:
        weight = min(max(wish.weight, limits.MIN_WEIGHT), limits.MAX_WEIGHT)
        alpha = wish.alpha and min(max(wish.alpha, limits.MIN_ALPHA), limits.MAX_ALPHA)
        low_bps = min(wish.min_rate_bps, limits.MAX_RATE_BPS)
        high_bps = min(wish.max_rate_bps, limits.MAX_RATE_BPS) if wish.max_rate_bps else math.inf
        unit_bps = self._site.network.unit_bps
        try:
            return Preference(wish.utility, weight, alpha, low_bps, high_bps).demand(unit_bps)
        except InputError:
            # A client's first request may lack what depends on the daemon's welcome.
            return Preference("log", weight).demand(unit_bps)

    def sweep(self) -> None:
        """Forget the meters of circuits that have gone."""
        live = {circuit.meter for circuit in self._site.tables.circuits.values()}
        for account in self._accounts.values():
            account.meters = [meter for meter in account.meters if meter in live]
        self._accounts = {flow: each for flow, each in self._accounts.items() if each.meters}
