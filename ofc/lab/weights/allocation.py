"""How closely a wanted allocation must fit, and the reasons why no weights may give it."""

from typing import Self

from ofcproto.errors import RunError, quote
from ofcproto.model.scenario import Flow, Phase
from ofcproto.units import format_rate

# A rate that is typed to three or four digits still counts as filling its link.
NEAR = 1e-3


def is_at_maximum(flow: Flow, rate_bps: float) -> bool:
    return rate_bps >= flow.preference.max_rate_bps * (1 - NEAR)


class Unattainable(RunError):
    """No weights make the allocation optimal."""

    @classmethod
    def because(cls, phase: Phase, reason: str) -> Self:
        span = f"{phase.start_s:g}-{phase.end_s:g} s"
        return cls(f"no weights give this allocation in {span}: {reason}")

    @classmethod
    def overload(cls, phase: Phase, label: str, load_bps: float, how: str = "") -> Self:
        return cls.because(
            phase,
            f"{how}it puts {format_rate(load_bps)} on {quote(label)}, which carries "
            f"{format_rate(phase.capacities_bps[label])} of packets. Lower the rates, or give "
            'them as shares, as in "40%".',
        )

    @classmethod
    def spare(cls, phase: Phase, flow: Flow, finding: str, spare_bps: float) -> Self:
        return cls.because(
            phase,
            f"{quote(flow.name)} {finding} and is below its maximum, so with any weight it would "
            f"take more. Give it {format_rate(spare_bps)} more, or set its max_rate.",
        )
