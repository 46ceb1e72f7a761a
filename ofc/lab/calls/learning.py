"""Lin and Shroff's algorithm A for calls, with one price update in each window.

Nothing here is told a class's arrival rate or holding time: both are seen only through the calls
that come. Prices are revenue a second for each bit/s.
"""

from functools import partial

import numpy as np

from ofc.lab.calls.bound import CallPhase
from ofc.lab.calls.routing import Routes
from ofc.lab.calls.steps import AdaptiveSteps
from ofc.lab.optimum.problem import Floats
from ofcproto.laws.best_split import split
from ofcproto.model.calls import Admission

# The weight of the newest window in a class's own estimate of what it offers.
_SMOOTHING = 0.1
# The share of its last demand slope that a link keeps, so that a path that drops in and out of use
# does not make the step jump.
_MEMORY = 0.8


def _marginal_revenue(worth: float, has_fee: bool, admitted: float) -> float:
    """To win one more caller, a fee must fall for all of them."""
    return worth * (1 - 2 * admitted) if has_fee else worth


class AdmissionLearner:
    """Learns link prices and each class's routing probabilities from the calls that arrive."""

    def __init__(self, routes: Routes, rules: Admission) -> None:
        self._routes = routes
        self._rules = rules
        self._stiffness = rules.proximal * routes.worths
        classes, links = len(routes.classes), len(routes.labels)
        self.prices: Floats = np.zeros(links)
        self.probabilities: Floats = np.zeros(len(routes.pairs))
        # Until prices say otherwise, every call takes its first path.
        self._anchors = np.zeros(len(routes.pairs))
        self._anchors[np.searchsorted(routes.class_of, range(classes))] = 1.0
        self._offered_bps = np.zeros(classes)
        self._ages = np.zeros(classes)
        self._response = np.zeros(links)
        self._shrinking = AdaptiveSteps(links, rules.floor)
        self._capacities_bps = np.zeros(links)
        self._usable: list[list[int]] = []

    def begin(self, phase: CallPhase) -> None:
        """Give the links their capacities for a new phase, but not the new arrival rates."""
        routes = self._routes
        self._capacities_bps = np.array([phase.capacities_bps[label] for label in routes.labels])
        self._usable = [[] for _ in routes.classes]
        active = {each.name for each in phase.classes}
        for route, (each, path) in enumerate(routes.pairs):
            if each.name in active and phase.fits(each, path):
                self._usable[routes.class_of[route]].append(route)
        self.probabilities = self._choose()

    def update(self, route_loads_bps: Floats, class_loads_bps: Floats) -> None:
        """The loads are the paper's estimator: bandwidth times holding time, over the window."""
        routes, rules = self._routes, self._rules
        self._ages = np.where([bool(usable) for usable in self._usable], self._ages + 1, 0.0)
        weights = np.maximum(_SMOOTHING, 1 / np.maximum(self._ages, 1))
        self._offered_bps += weights * (class_loads_bps - self._offered_bps)

        excess_bps = routes.at_links(route_loads_bps[routes.hop_routes]) - self._capacities_bps
        shares = self._shrinking.update(excess_bps, self.prices)
        steps = shares * rules.step / self._responses()
        self.prices = np.maximum(0.0, self.prices + steps * excess_bps)
        # Beta must shrink with the price step, or rates swing as widely as before (section 6).
        paces = np.zeros(len(routes.classes))
        np.maximum.at(paces, routes.class_of[routes.hop_routes], shares[routes.hop_links])
        self._anchors += paces[routes.class_of] * rules.beta * (self._choose() - self._anchors)
        self.probabilities = self._choose()

    def _responses(self) -> Floats:
        """How fast each link's load falls as its price rises, by what the classes declare.

        Dividing by it is our addition. It frees `step` from the network's sizes and revenues.
        """
        routes = self._routes
        priced = np.maximum(1.0, routes.along(np.sign(self.prices)))
        slopes = (self._offered_bps / self._stiffness)[routes.class_of] * priced
        response = routes.at_links(np.where(self.probabilities > 0, slopes, 0.0)[routes.hop_routes])
        self._response = np.maximum(response, _MEMORY * self._response)
        # A link that nothing uses any more must still come down from its price.
        minimum = self._capacities_bps / np.maximum(self.prices, self._stiffness.max())
        return np.asarray(np.maximum(self._response, minimum))

    def _choose(self) -> Floats:
        prices, anchors = self._routes.along(self.prices).tolist(), self._anchors.tolist()
        chosen = [0.0] * len(anchors)
        routes = self._routes
        for usable, worth, has_fee, stiffness in zip(
            self._usable,
            routes.worths.tolist(),
            routes.has_fees.tolist(),
            self._stiffness.tolist(),
            strict=True,
        ):
            shares = split(
                partial(_marginal_revenue, worth, has_fee),
                [prices[route] for route in usable],
                [anchors[route] for route in usable],
                stiffness,
                high=1.0,
            )
            for route, share in zip(usable, shares, strict=True):
                chosen[route] = share
        return np.array(chosen)

    def reserves_bps(self) -> Floats:
        """By hop, the room that a call must leave for better ones: trunk reservation.

        The paper has none. But a link that is priced to be just full blocks a few percent of all
        calls, and a valuable call that crosses three such links is blocked three times as often.
        """
        routes, tiny = self._routes, np.finfo(float).tiny
        hops, links = routes.hop_routes, routes.hop_links
        worths = routes.worths[routes.class_of] * routes.fee_shares(self.probabilities)
        # What a call is worth to one link, once it has paid the others.
        gains = np.maximum(worths - routes.along(self.prices), 0.0)[hops] + self.prices[links]
        loads_bps = (self._offered_bps[routes.class_of] * self.probabilities)[hops]
        totals_bps = routes.at_links(loads_bps) + tiny
        mean_gains = routes.at_links(loads_bps * gains) / totals_bps
        sizes_bps = routes.at_links(loads_bps * routes.bandwidths_bps[hops]) / totals_bps
        # Each call's room that is kept cuts the better calls' blocking by a constant factor.
        shortfalls = np.log(mean_gains[links] + tiny) - np.log(gains + tiny)
        # A full link's load swings by the root of the calls that it holds.
        maximum = np.sqrt(self._capacities_bps) / np.sqrt(sizes_bps + tiny) / 2
        calls = np.floor(np.clip(self._rules.reserve * shortfalls, 0.0, maximum[links]))
        return np.asarray(calls * sizes_bps[links])
