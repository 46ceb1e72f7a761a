"""Divides one link between classes of traffic. Rates are in the network's `unit`.

Among siblings, each class gets a rate in proportion to its weight, but at least its minimum, and no
more than its maximum or than it wants. A class then divides its rate between its children likewise.
"""

import bisect
import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

DEFAULT_CLASS = "default"

# Minimum rates leave this share to the other classes. No price would hold a flow to zero.
_MIN_SHARE = 1e-7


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
    minimum: float
    maximum: float


def fill(total: float, claims: Sequence[Claim]) -> list[float]:
    """Weighted max-min fair shares. Minimums that do not fit are all cut by one factor."""
    if sum([claim.maximum for claim in claims]) <= total:
        return [claim.maximum for claim in claims]
    reserved, reservable = sum([claim.minimum for claim in claims]), (1 - _MIN_SHARE) * total
    if reserved > reservable:
        claims = [claim._replace(minimum=claim.minimum * reservable / reserved) for claim in claims]
    rates = [0.0] * len(claims)
    free = dict(enumerate(claims))
    while free:
        level = max(total, 0.0) / sum([claim.weight for claim in free.values()])
        for index, claim in free.items():
            rates[index] = min(max(claim.weight * level, claim.minimum), claim.maximum)
        # If the bounds leave a surplus, the level will rise, so those at their most stay there.
        # If they leave a deficit it will fall, and those at their least stay.
        gaps = {index: claim.weight * level - rates[index] for index, claim in free.items()}
        surplus = sum(gaps.values())
        settled = [index for index, gap in gaps.items() if gap and (gap > 0) == (surplus > 0)]
        for index in settled or list(free):
            total -= rates[index]
            del free[index]
    return rates


# A class's own flows count as one more child, of weight 1. This is their name among its children.
_OWN = ""
_NO_CLAIM = Claim(1.0, 0.0, 0.0)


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

    def has_limit(self, name: str) -> bool:
        """Whether a minimum or a maximum rate bears on a class, as weights cannot show."""
        rules = [self.rules[each] for each in self.lineage.get(name, ())]
        return any(rule.min_rate or rule.max_rate < math.inf for rule in rules)

    def without_maximums(self) -> "ClassTree":
        rules = self.rules.items()
        return ClassTree({k: dataclasses.replace(rule, max_rate=math.inf) for k, rule in rules})

    def claim(self, name: str, minimum: float, maximum: float) -> Claim:
        """A class's claim on its parent, given the sums of its children's bounds."""
        rule = self.rules[name]
        maximum = min(rule.max_rate, maximum)
        return Claim(rule.weight, min(max(rule.min_rate, minimum), maximum), maximum)

    def claims(self, wants: Mapping[str, float]) -> dict[str, dict[str, Claim]]:
        """By parent, the claims of its children that have flows. The link itself is ""."""
        families: defaultdict[str, dict[str, Claim]] = defaultdict(dict)
        for name in wants:
            for each in self.lineage[name]:
                families[self.rules[each].parent][each] = _NO_CLAIM

        def add_up(name: str) -> Claim:
            if name not in families:
                return self.claim(name, 0.0, wants[name])
            family = families[name] = {child: add_up(child) for child in families[name]}
            if name in wants:
                family[_OWN] = Claim(1.0, 0.0, wants[name])
            _, minimums, maximums = zip(*family.values(), strict=True)
            return self.claim(name, sum(minimums), sum(maximums))

        families[""] = {name: add_up(name) for name in families[""]}
        return dict(families)

    def divide(self, capacity: float, wants: Mapping[str, float]) -> dict[str, Share]:
        """Share a capacity between the classes in `wants`. A want may be infinite."""
        families, shares = self.claims(wants), dict[str, Share]()

        def hand_out(parent: str, total: float, capped_by: str) -> None:
            family = families[parent]
            for name, rate in zip(family, fill(total, list(family.values())), strict=True):
                if name == _OWN:
                    shares[parent] = Share(rate, capped_by)
                    continue
                cap = name if rate >= self.rules[name].max_rate else capped_by
                if name in families:
                    hand_out(name, rate, cap)
                else:
                    shares[name] = Share(rate, cap)

        hand_out("", capacity, "")
        return shares

    def entitlement(self, capacity: float, wants: Mapping[str, float], name: str) -> float:
        """What a class would get if it wanted all that it could have. See also `Entitlements`."""
        return self.divide(capacity, {**wants, name: math.inf})[name].rate


class Entitlements(dict[str, float]):
    """`ClassTree.entitlement` of any class that is looked up, for one capacity and set of wants.

    All of them together cost about as much as one division, where each would cost one by itself.
    Where minimum rates do not fit, it is short by up to `_MIN_SHARE` for each level of the tree.
    """

    def __init__(self, tree: ClassTree, capacity: float, wants: Mapping[str, float]) -> None:
        self._tree, self._capacity, self._wants = tree, capacity, wants

    @cached_property
    def _families(self) -> dict[str, tuple[dict[str, Claim], "_Siblings"]]:
        families = self._tree.claims(self._wants).items()
        return {parent: (family, _Siblings(family.values())) for parent, family in families}

    def __missing__(self, name: str) -> float:
        # Only the claims from this class up to the link change, and each of them rises.
        child, new, steps = _OWN, Claim(1.0, 0.0, math.inf), []
        for parent in (*self._tree.lineage[name], ""):
            minimum, maximum = new.minimum, new.maximum
            if child != _OWN and parent in self._wants and parent not in self._families:
                own = {_OWN: Claim(1.0, 0.0, self._wants[parent])}
                self._families[parent] = own, _Siblings(own.values())
            if parent in self._families:
                family, siblings = self._families[parent]
                steps.append((siblings, old := family.get(child, _NO_CLAIM), new))
                minimum, maximum = siblings.bounds(old, new)
            if parent:
                child, new = parent, self._tree.claim(parent, minimum, maximum)
        rate = self._capacity
        for siblings, old, new in reversed(steps):
            rate = siblings.share(rate, old, new)
        self[name] = rate
        return rate


class _Siblings:
    """What `fill` would give one of some claims if it rose, found by binary search.

    At a level, each claim takes its weight times that level, within its bounds. The sum of those
    is linear between the levels at which some claim meets a bound.
    """

    def __init__(self, claims: Collection[Claim]) -> None:
        self._claims = claims
        self._min = sum([claim.minimum for claim in claims])
        self._max = sum([claim.maximum for claim in claims])

    def bounds(self, old: Claim, new: Claim) -> tuple[float, float]:
        """The sums of all the bounds, with `new` in the place of `old`."""
        maximum = self._max + (new.maximum - old.maximum) if old.maximum < math.inf else math.inf
        return self._min + (new.minimum - old.minimum), maximum

    @cached_property
    def _curve(self) -> tuple[list[float], list[float], float]:
        """The levels of the corners, the sums there, and the slope after the last."""
        corners = sorted(
            [(maximum / weight, weight) for weight, _, maximum in self._claims]
            + [(minimum / weight, -weight) for weight, minimum, _ in self._claims if minimum]
        )
        # Summed from the top, so that no small weight is lost in the rounding of a large one.
        slopes = [*accumulate([weight for _, weight in reversed(corners)], initial=0.0)]
        levels, sums = [0.0], [self._min]
        for level, _ in corners:
            if level == math.inf:
                break
            sums.append(sums[-1] + max(slopes.pop(), 0.0) * (level - levels[-1]))
            levels.append(level)
        return levels, sums, slopes[-1]

    @cached_property
    def _unreserved(self) -> "_Siblings":
        return _Siblings([claim for claim in self._claims if not claim.minimum])

    def share(self, total: float, old: Claim, new: Claim) -> float:
        minimum, maximum = self.bounds(old, new)
        if maximum <= total:
            return new.maximum
        if minimum > (reservable := (1 - _MIN_SHARE) * total):
            if new.minimum:
                return new.minimum * reservable / minimum
            return self._unreserved.share(total - reservable, old, new)
        levels, sums, last_slope = self._curve

        def taken(corner: int) -> float:
            """The sum at a corner, if the claim that rises had no bounds."""
            own = new.weight * levels[corner]
            return sums[corner] + (own - min(max(own, old.minimum), old.maximum))

        if (left := total - taken(-1)) >= 0:
            level = levels[-1] + left / (
                last_slope + (new.weight if old.maximum < math.inf else 0.0)
            )
        elif above := bisect.bisect(range(len(levels)), total, key=taken):
            low, high = taken(above - 1), taken(above)
            level = levels[above - 1]
            level += (total - low) / (high - low) * (levels[above] - level)
        else:
            level = 0.0
        return min(max(new.weight * level, new.minimum), new.maximum)
