"""What a program can see and change of its flow."""

import asyncio
import dataclasses
import math
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from ofcd.runtime.driver import Driver
from ofcproto.channel.channel import Channel
from ofcproto.client.registration import Opener
from ofcproto.errors import InputError
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.names import parse_name
from ofcproto.units import parse_weight

# `watch` reports a change of this share or more.
_NOTABLE = 0.01


class Allowance(NamedTuple):
    """The rate that a flow may send at, and the price that sets it."""

    allowed_bps: float
    price: float


class Flow:
    """A flow's rate, price and weight. The figures are for this end's sending direction."""

    def __init__(
        self, channel: Channel, driver: Driver, wake: Callable[[], None], name: str, peer: str
    ) -> None:
        self.name = name
        self.peer = peer
        """The node at the other end."""
        self._channel = channel
        self._driver = driver
        self._wake = wake
        self._opener: Opener | None = None
        """At the end that opened the flow."""
        self._watchers: dict[asyncio.Event, Allowance] = {}

    @property
    def allowed_bps(self) -> float:
        """The rate that the price allows, in whole packets, whether or not it is in use."""
        return self._channel.budget.entitled_bps

    @property
    def price(self) -> float:
        return self._channel.budget.multipath.price or 0.0

    @property
    def rtt_s(self) -> float:
        return self._channel.rtt_s

    @property
    def received_packets(self) -> int:
        """The data packets that have come from the peer, in any order."""
        return sum(subflow.tracker.received for subflow in self._channel.subflows.values())

    @property
    def weight(self) -> float:
        return self._channel.preference.weight

    def set_weight(self, weight: float) -> None:
        """Change the weight of both directions."""
        preference = dataclasses.replace(self._channel.preference, weight=parse_weight(weight))
        self._channel.prefer(preference, self._driver.now)
        self._wake()

    @property
    def class_(self) -> str | None:
        """The class that the daemon has put the flow in. None at a server."""
        welcome = self._opener and self._opener.welcome
        return welcome.traffic_class or DEFAULT_CLASS if welcome else None

    def set_class(self, name: str) -> None:
        """Ask for another class, for both directions. A refusal is logged as a warning."""
        if self._opener is None:
            raise InputError("only the end that opened a flow can change its class.")
        self._opener.set_class(parse_name(name))
        self._wake()

    async def watch(self) -> AsyncIterator[Allowance]:
        """Yield the allowance now and after each change of 1%, until the flow closes."""
        changed = asyncio.Event()
        try:
            while self._channel.close_reason is None:
                self._watchers[changed] = allowance = Allowance(self.allowed_bps, self.price)
                changed.clear()
                yield allowance
                await changed.wait()
        finally:
            self._watchers.pop(changed, None)

    def _refresh(self) -> None:
        for changed, (allowed_bps, price) in self._watchers.items():
            if not (
                self._channel.close_reason is None
                and math.isclose(allowed_bps, self.allowed_bps, rel_tol=_NOTABLE)
                and math.isclose(price, self.price, rel_tol=_NOTABLE)
            ):
                changed.set()
