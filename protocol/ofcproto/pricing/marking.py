"""Chooses the data packets that carry a link's mark."""

import math
import random

from ofcproto.wire.packets import MARK
from ofcproto.wire.trains import Train

# With this many marks expected, their number is as good as normally distributed.
_MANY = 64


class Marker:
    """For one flow on one link. Either way, each packet is marked with the given probability.

    Even marks start at a random place and keep their distance, so a source needs far fewer packets
    to read the probability than if each were drawn by itself.
    """

    __slots__ = ("_due", "_even", "_rng")

    def __init__(self, even: bool, rng: random.Random) -> None:
        self._even, self._rng = even, rng
        self._due = rng.random()

    def count(self, packets: int, probability: float) -> int:
        if not self._even:
            return binomial(packets, probability, self._rng)
        marks, self._due = divmod(self._due + packets * probability, 1.0)
        return min(int(marks), packets)


def binomial(trials: int, probability: float, rng: random.Random) -> int:
    if probability > 0.5:
        return trials - binomial(trials, 1 - probability, rng)
    if probability <= 0:
        return 0
    if (mean := trials * probability) > _MANY:
        drawn = round(rng.gauss(mean, math.sqrt(mean * (1 - probability))))
        return min(max(drawn, 0), trials)
    # Jump from one success to the next.
    successes, place, miss = 0, 0.0, math.log1p(-probability)
    while (place := place + math.log(1 - rng.random()) // miss + 1) <= trials:
        successes += 1
    return successes


def with_marks(train: Train, count: int) -> Train:
    """Mark the first packets of a train, so that the next hop reads it as two trains at most."""
    if not count:
        return train
    data = bytearray(train.data)
    data[1 : count * train.size : train.size] = bytes([data[1] | MARK]) * count
    return Train(bytes(data), train.size)
