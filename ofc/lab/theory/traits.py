"""What the lab must know of the papers' laws to judge a run. Any other law gets the defaults."""

import math

from ofcproto.laws import Algorithm, Count, Inexact, Poljak, Rcp, Rem
from ofcproto.laws.kelly import MAX_LOG_PENALTY, KellyDual, KellyPrimal
from ofcproto.laws.tcp import Reno, Tcp


def has_prices(law: Algorithm) -> bool:
    """Whether what the links signal can be compared with the optimal prices."""
    return law.along_path != "least" and not isinstance(law, Count | Poljak)


def oscillates(law: Algorithm) -> bool:
    """Whether rates swing by design, as in a sawtooth, so that a run is judged by its means."""
    if isinstance(law, Count):
        # Rates fall for as long as the backlog or the summed excess is high, and then climb again.
        return law.backlog_target > 0 or law.measures_load or law.mark_share > 0
    return isinstance(law, Reno) and law.feedback == "marks"


def watches_queue(law: Algorithm) -> bool:
    """Whether a run's report plots the backlog."""
    return isinstance(law, Count | Rcp | Rem | Tcp)


def price_range(law: Algorithm) -> tuple[float, float]:
    """The lowest and highest optimal path price for which the law's parameters work."""
    match law:
        case Count():
            # Beyond this a rate rises faster than it falls, and links are overloaded on average.
            return 0.0, law.step_down / law.step_up
        case Inexact():
            return 0.0, 1.0
        case KellyDual():
            return max(20 * law.softness, law.min_stable_price), math.inf
        case KellyPrimal():
            # The load is then within 5% of capacity, and the loop's gain is below 1.
            spread = math.exp(min(0.05 * law.steepness, MAX_LOG_PENALTY))
            highest = min(law.full_price * spread, 1 / law.step / law.steepness)
            return law.full_price / spread, highest
        case Rem():
            # The estimate needs a few marked and a few unmarked packets in each window.
            scale = 1 / math.log(law.base)
            return 4 / law.window * scale, math.log1p(law.window / 2) * scale
    return 0.0, math.inf
