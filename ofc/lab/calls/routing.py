"""The routes of a scenario of calls as arrays. A route is one path of one class."""

from collections.abc import Sequence

import numpy as np

from ofc.lab.optimum.problem import Floats
from ofcproto.model.calls import CallClass


class Routes:
    """Classes, routes and their hops are numbered in the order of the file."""

    def __init__(self, classes: Sequence[CallClass], labels: Sequence[str]) -> None:
        self.classes = classes
        self.labels = labels
        self.pairs = [(each, path) for each in classes for path in each.paths]
        rows = {label: row for row, label in enumerate(labels)}
        self.links_of = [tuple(rows[link.label] for link in path) for _, path in self.pairs]
        self.class_of = np.repeat(range(len(classes)), [len(each.paths) for each in classes])
        self.hop_routes = np.repeat(range(len(self.pairs)), [len(x) for x in self.links_of])
        self.hop_links = np.concatenate(self.links_of)
        self.bandwidths_bps: Floats = np.array([each.bandwidth_bps for each, _ in self.pairs])
        self.worths: Floats = np.array([c.revenue_per_s / c.bandwidth_bps for c in classes])
        """By class, revenue a second for each bit/s. Prices are in the same unit."""
        self.has_fees = np.array([each.has_fee for each in classes])

    def fee_shares(self, probabilities: Floats) -> Floats:
        """By route, what a call pays as a share of its class's `revenue_per_s`."""
        admitted = np.bincount(self.class_of, probabilities)
        return np.asarray(np.where(self.has_fees, 1 - admitted, 1.0)[self.class_of])

    def along(self, by_link: Floats) -> Floats:
        """Sum over each route's links."""
        return np.asarray(np.bincount(self.hop_routes, by_link[self.hop_links]), float)

    def at_links(self, by_hop: Floats) -> Floats:
        """Sum over the hops that use each link."""
        sums = np.zeros((len(self.labels), *by_hop.shape[1:]))
        np.add.at(sums, self.hop_links, by_hop)
        return sums

    def revenues_per_s(self, calls: Floats) -> Floats:
        """By class, from rows of each route's calls in progress, each counted by its fee share."""
        sums = np.zeros((len(self.classes), calls.shape[1]))
        np.add.at(sums, self.class_of, calls)
        sums *= [[each.revenue_per_s] for each in self.classes]
        return sums

    def loads_bps(self, calls: Floats) -> Floats:
        """By link, from the same."""
        return self.at_links((calls * self.bandwidths_bps[:, None])[self.hop_routes])
