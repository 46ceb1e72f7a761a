"""Steps that shrink while a link's load is only noisy, and grow again when it has changed."""

import numpy as np

from ofc.lab.optimum.problem import Floats

# Windows after which a step has halved.
_HALVING = 40
# The weight of the newest window in the running means.
_WEIGHT = 0.05
# A mean excess of this many standard errors counts as a real change of load.
_SURPRISE = 3.0
_REJUVENATION = 0.8


class AdaptiveSteps:
    """Tracks each link's excess load, and scales its step by whether that is noise or a change."""

    def __init__(self, links: int, floor: float) -> None:
        self._floor = floor
        self._ages = np.zeros(links)
        self._mean = np.zeros(links)
        self._variance = np.zeros(links)
        self._last = np.zeros(links)

    def update(self, excess: Floats, prices: Floats) -> Floats:
        """Return the share of its first step that each link takes now."""
        # Differences leave the trend out of the variance.
        self._variance += _WEIGHT * ((excess - self._last) ** 2 / 2 - self._variance)
        self._last = excess
        self._mean += _WEIGHT * (excess - self._mean)
        # Spare capacity on a link with no price is normal, and not a change.
        self._mean[(prices == 0) & (self._mean < 0)] = 0.0
        surprised = self._mean**2 > _SURPRISE**2 * self._variance * _WEIGHT / (2 - _WEIGHT)
        self._ages = np.where(surprised, self._ages * _REJUVENATION, self._ages + 1)
        shares: Floats = np.maximum(self._floor, 1 / (1 + self._ages / _HALVING))
        return shares
