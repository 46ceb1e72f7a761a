"""Calls: users who come at random and need a fixed bandwidth, or nothing, for a while."""

from dataclasses import dataclass

from ofcproto.model.network import Path

DISTRIBUTIONS = ("exponential", "fixed", "lognormal")


@dataclass(frozen=True)
class CallClass:
    name: str
    paths: tuple[Path, ...]
    arrivals_per_s: float
    bandwidth_bps: float
    holding_s: float
    """The mean."""
    distribution: str
    revenue_per_s: float
    """What one call earns while it lasts."""
    start_s: float
    stop_s: float

    @property
    def erlangs(self) -> float:
        """The mean number of calls in progress, were all admitted."""
        return self.arrivals_per_s * self.holding_s


@dataclass(frozen=True)
class Admission:
    """The constants of the learning. Only the window has a unit, so the rest suit any network."""

    window_s: float
    step: float = 0.5
    beta: float = 0.1
    proximal: float = 0.5
    floor: float = 0.1
    """The share of `step` and `beta` to which they shrink."""
    reserve: float = 4.0
    """The calls' room that a link keeps from a call worth 1/e of its mean."""


@dataclass(frozen=True)
class Calls:
    classes: tuple[CallClass, ...]
    admission: Admission
    sample_s: float
