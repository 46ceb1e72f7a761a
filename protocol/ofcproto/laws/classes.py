"""Divides one link between classes of traffic. Rates are in the network's `unit`.

Among siblings, each class gets a rate in proportion to its weight, but at least its minimum, and no
more than its maximum or than it wants. A class then divides its rate between its children likewise.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

DEFAULT_CLASS = "default"

# Minimum rates leave this share to the other classes. No price would hold a flow to zero.
_LEAST_SHARE = 1e-7


@dataclass(frozen=True, slots=True)
class ClassRule:
    """What one class is due at every link. A class at the top has no parent."""

    weight: float
    min_rate: float = 0.0
    max_rate: float = math.inf
    parent: str = ""


class Share(NamedTuple):
    """The rate that a class's own flows get, without those of its children."""

    rate: float
    capped_by: str
    """The nearest class, from this one up, that is at its maximum rate. Empty if none is."""


class Claim(NamedTuple):
    """One party to a division."""

    weight: float
    least: float
    most: float


def fill(total: float, claims: Sequence[Claim]) -> list[float]:
    """Weighted max-min fair shares. Minimums that do not fit are all cut by one factor."""
    if sum([claim.most for claim in claims]) <= total:
        return [claim.most for claim in claims]
    reserved, reservable = sum([claim.least for claim in claims]), (1 - _LEAST_SHARE) * total
    if reserved > reservable:
        claims = [claim._replace(least=claim.least * reservable / reserved) for claim in claims]
    rates = [0.0] * len(claims)
    free = dict(enumerate(claims))
    while free:
        level = max(total, 0.0) / sum([claim.weight for claim in free.values()])
        for index, claim in free.items():
            rates[index] = min(max(claim.weight * level, claim.least), claim.most)
        # If the bounds leave a surplus, the level will rise, so those at their most stay there.
        # If they leave a deficit it will fall, and those at their least stay.
        gaps = {index: claim.weight * level - rates[index] for index, claim in free.items()}
        surplus = sum(gaps.values())
        settled = [index for index, gap in gaps.items() if gap and (gap > 0) == (surplus > 0)]
        for index in settled or list(free):
            total -= rates[index]
            del free[index]
    return rates


class _Branch(NamedTuple):
    name: str
    claim: Claim
    children: Sequence["_Branch"]
    """Empty for the leaf that stands for a class's own flows."""


class ClassTree:
    """A network's classes. Every parent must be among them, and none its own ancestor."""

    def __init__(self, rules: Mapping[str, ClassRule]) -> None:
        self.rules = rules
        self.lineage: dict[str, tuple[str, ...]] = {}
        """Each class, followed by its ancestors."""
        for name in rules:
            names = [name]
            while parent := rules[names[-1]].parent:
                names.append(parent)
            self.lineage[name] = tuple(names)

    def ceiling(self, name: str) -> float:
        """The most that a class can get at any link."""
        return min([self.rules[each].max_rate for each in self.lineage[name]])

    def without_maximums(self) -> "ClassTree":
        rules = self.rules.items()
        return ClassTree({k: dataclasses.replace(rule, max_rate=math.inf) for k, rule in rules})

    def divide(self, capacity: float, wants: Mapping[str, float]) -> dict[str, Share]:
        """Share a capacity between the classes in `wants`. A want may be infinite."""
        children: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for name in wants:
            for each in self.lineage[name]:
                children[self.rules[each].parent][each] = None

        def grow(name: str) -> _Branch:
            rule, parts = self.rules[name], [grow(child) for child in children[name]]
            if name in wants:  # a class's own flows count as one more child, of weight 1
                parts.append(_Branch(name, Claim(1.0, 0.0, wants[name]), ()))
            most = min(rule.max_rate, sum([part.claim.most for part in parts]))
            least = max(rule.min_rate, sum([part.claim.least for part in parts]))
            return _Branch(name, Claim(rule.weight, min(least, most), most), parts)

        shares: dict[str, Share] = {}

        def hand_out(total: float, branches: Sequence[_Branch], capped_by: str) -> None:
            rates = fill(total, [branch.claim for branch in branches])
            for (name, _, parts), rate in zip(branches, rates, strict=True):
                if parts:
                    hand_out(rate, parts, name if rate >= self.rules[name].max_rate else capped_by)
                else:
                    shares[name] = Share(rate, capped_by)

        hand_out(capacity, [grow(name) for name in list(children[""])], "")
        return shares

    def entitlement(self, capacity: float, wants: Mapping[str, float], name: str) -> float:
        """What a class would get if it wanted all that it could have."""
        return self.divide(capacity, {**wants, name: math.inf})[name].rate
