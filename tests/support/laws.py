"""Laws as a user might write them."""

from dataclasses import dataclass

from ofcproto.laws import Gradient
from ofcproto.laws.base import BestResponse


@dataclass(frozen=True, kw_only=True)
class OwnSource(Gradient):
    step: float = 0.004

    def source(self, demand):
        return BestResponse(demand)


class _FailsWhenShared:
    def __init__(self, law):
        self._law, self.price = law, 0.0

    def update(self, link):
        self._law.update(link)
        self.price = self._law.price / (len(link.flows) < 2)


@dataclass(frozen=True, kw_only=True)
class Faulty(Gradient):
    """Divides by zero on a link that has two flows."""

    step: float = 0.004

    def link(self):
        return _FailsWhenShared(super().link())
