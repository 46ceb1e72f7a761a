"""Seeded random scenarios, with phases measured in round trips."""

import math
import random
from typing import Any

from ofc.lab import optimum
from ofcproto.config.reader import read_scenario
from ofcproto.model.scenario import Scenario

Document = dict[str, Any]


def random_network(seed: int, links: int | None = None, flows: int | None = None) -> Document:
    """2 to 30 links whose capacities spread tenfold, at a scale from 100 kbit/s to 10 Gbit/s."""
    rng = random.Random(seed)
    links = links or rng.randint(2, 30)
    min_nodes = math.ceil((1 + math.sqrt(1 + 8 * links)) / 2)
    nodes = rng.randint(max(min_nodes, links // 2), links + 1)
    # A tree that is anything from a line to a star, and then shortcuts.
    reach = rng.choice([1, 3, nodes])
    pairs = {(rng.randrange(max(0, node - reach), node), node) for node in range(1, nodes)}
    while len(pairs) < links:
        low, high = sorted(rng.sample(range(nodes), 2))
        pairs.add((low, high))
    scale_bps = 10 ** rng.uniform(5, 10)
    longest_delay_s = 10 ** rng.uniform(-3, -1.3)
    return {
        "nodes": {f"n{node}": "" for node in range(nodes)},
        "links": [
            {
                "between": [f"n{low}", f"n{high}"],
                "capacity": scale_bps * 10 ** rng.random(),
                "emulate": {"delay": longest_delay_s * 10 ** rng.uniform(-2, 0)},
            }
            for low, high in sorted(pairs)
        ],
        "flows": [
            {"from": f"n{origin}", "to": f"n{to}", "weight": rng.uniform(1, 20)}
            for _ in range(flows or rng.randint(3, 2 * links + 2))
            for origin, to in [rng.sample(range(nodes), 2)]
        ],
        "duration": 1,
    }


def random_mesh(seed: int) -> Document:
    """The same, with more links than a tree has, and two to four paths for most flows."""
    rng = random.Random(-seed - 1)
    while True:
        document = random_network(rng.getrandbits(32), links=rng.randint(5, 20))
        if len(document["links"]) >= 1.3 * len(document["nodes"]):
            break
    flows = [flow | {"paths": rng.choice([1, 2, 2, 3, 3, 4])} for flow in document["flows"]]
    return document | {"flows": flows}


def round_trip_s(scenario: Scenario) -> float:
    """The longest, but at least 20 ms, or the time for ten packets of the slowest flow."""
    links = scenario.network.links
    longest_s = max(
        sum(link.emulation.delay_s + links[link.reverse_label].emulation.delay_s for link in path)
        for flow in scenario.flows
        for path in flow.paths
    )
    rates_bps = [rate for phase in optimum.solve(scenario) for rate in phase.rates_bps.values()]
    slowest_bps = min(rate for rate in rates_bps if rate > 0)
    return max(longest_s, 0.02, 10 * 8 * scenario.network.packet_size / slowest_bps)


def join_and_leave(document: Document, phase_trips: int) -> tuple[Scenario, float]:
    """All flows but the last start cold; the last joins; then the first leaves.

    Return the scenario and its round trip.
    """

    def timed(phase_s: float, sample_s: float) -> Scenario:
        first, *others, last = document["flows"]
        flows = [first | {"stop": 2 * phase_s}, *others, last | {"start": phase_s}]
        return read_scenario(
            document | {"flows": flows, "duration": 3 * phase_s, "sample": sample_s}
        )

    trip_s = float(f"{round_trip_s(timed(1, 1)):.3g}")
    return timed(phase_trips * trip_s, trip_s / 2), trip_s
