"""What the solver finds for one phase."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ofcproto.model.scenario import Phase


class ClassShare(NamedTuple):
    """One class at one link."""

    load_bps: float
    price: float
    capped_by: str
    """The class whose maximum rate holds this one. Empty if none does."""
    price_is_unique: bool


@dataclass(frozen=True)
class Optimum:
    """The optimal rates and prices of one phase."""

    phase: Phase
    rates_bps: dict[str, float]
    """By flow name, as is `path_prices`. A flow's path price is that of its cheapest path."""
    path_prices: dict[str, float]
    link_prices: dict[str, float]
    """By link, as are `loads_bps`."""
    loads_bps: dict[str, float]
    shared_prices: frozenset[str]
    """Links whose optimal prices are not unique, because only their sum is determined."""
    safe_step: float | None
    """Low and Lapsley's Theorem 1: `gradient` converges with any step below this."""
    violation: float
    shared_rates: frozenset[str] = frozenset()
    """Flows whose optimal rates are not unique, because their linear pieces have equal slopes."""
    splits_bps: dict[str, list[float]] = field(default_factory=dict)
    """For each flow, the rate of each of its paths; `split_prices` has their prices."""
    split_prices: dict[str, list[float]] = field(default_factory=dict)
    shared_splits: frozenset[str] = frozenset()
    """Flows whose optimal split between paths is not unique."""
    crowding: int = 0
    """The links on the longest path, times the paths through the busiest link."""
    classes: dict[str, dict[str, ClassShare]] = field(default_factory=dict)
    """By link, and then by class. Empty unless links are divided between classes."""
