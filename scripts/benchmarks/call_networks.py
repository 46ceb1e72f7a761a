"""Seeded scenarios of calls: links that hold 500 calls or more, and paths of up to three links."""

import math
import random
from itertools import combinations, pairwise

from ofcproto.config.reader import read_scenario
from ofcproto.model.calls import DISTRIBUTIONS
from ofcproto.model.network import hops_of
from ofcproto.model.routes import shortest_paths

MIN_CALLS = 500
MAX_LINKS = 3


def call_network(seed, holding_times=100):
    """A line, ring or mesh, offered 0.8 to 10 times what it holds. Half have the least links."""
    rng = random.Random(seed)

    def spread(most):
        return math.exp(rng.uniform(0, math.log(most)))

    nodes = [f"n{number}" for number in range(rng.randint(3, 8))]
    pairs = list(pairwise(nodes))
    shape = rng.choice(["line", "ring", "mesh", "mesh"])
    if shape != "line":
        pairs.append((nodes[0], nodes[-1]))
    if shape == "mesh":
        pairs += [
            pair for pair in combinations(nodes, 2) if pair not in pairs and rng.random() < 0.3
        ]
    widest_bps, longest_s = 1e4 * spread(1e5), spread(1e3)
    sizes = rng.choice([1, 4])
    links = [
        {"between": list(p), "capacity": MIN_CALLS * widest_bps * spread(sizes)} for p in pairs
    ]
    if rng.random() < 0.3:
        links.append(links[0] | {"name": "twin"})
    document = {"nodes": dict.fromkeys(nodes, ""), "links": links}
    network = read_scenario(document).network

    widths, holdings, worths = (
        rng.choice([1, 1, 8]),
        rng.choice([1, 10]),
        rng.choice([1, 3, 10, 100]),
    )
    classes, loads = [], {}
    for _ in range(rng.randint(2, 3 * len(nodes))):
        paths = []
        while not paths:
            ends = sorted(rng.sample(nodes, 2))
            found = shortest_paths(network, *ends, rng.randint(1, 4))
            paths = [path for path in found if len(path) <= MAX_LINKS]
        bandwidth_bps, load = widest_bps / spread(widths), spread(10)
        for link in paths[0]:
            loads[link] = loads.get(link, 0.0) + load
        classes.append(
            {
                "from": ends[0],
                "to": ends[1],
                "paths": [list(hops_of(path)) for path in paths],
                "bandwidth": bandwidth_bps,
                "holding": longest_s / spread(holdings),
                "distribution": rng.choice(DISTRIBUTIONS),
                "revenue": bandwidth_bps / 1e6 * len(paths[0]) ** rng.random() * spread(worths),
                "arrivals": load,
            }
        )
    scale = 0.8 * spread(12.5) * sum(link.capacity.value for link in loads) / sum(loads.values())
    for each in classes:
        each["arrivals"] *= scale / each["bandwidth"] / each["holding"]
    return document | {"calls": classes, "duration": holding_times * longest_s}


def _line(links, classes, holding_times):
    nodes = "abcd"[: links + 1]
    return {
        "duration": holding_times,
        "nodes": dict.fromkeys(nodes, ""),
        "links": [{"between": list(pair), "capacity": MIN_CALLS * 1e6} for pair in pairwise(nodes)],
        "calls": [
            {"from": a, "to": b, "arrivals": erlangs, "holding": 1, "bandwidth": 1e6}
            | {"revenue": revenue, **more}
            for (a, b), erlangs, revenue, more in classes
        ],
    }


def long_path(seed, holding_times=100):
    """Most revenue crosses three full links, each of which blocks on its own."""
    rng = random.Random(seed)
    through = ("ad", rng.uniform(100, 450), rng.choice([4, 10, 100]), {})
    across = [(ends, rng.uniform(400, 1500), 1, {}) for ends in ("ab", "bc", "cd")]
    return _line(3, [through, *across], holding_times)


def flood(seed, holding_times=100):
    """One link, offered up to 100 times what it holds, at revenues up to a million times apart."""
    rng = random.Random(seed)
    ratio = rng.choice([1.2, 10, 1000])
    classes = [("ab", rng.choice([200, 400, 1000]), ratio**rank, {}) for rank in (2, 1)]
    return _line(1, [*classes, ("ab", rng.choice([1e3, 1e4, 5e4]), 1, {})], holding_times)


def upheaval(seed, holding_times=100):
    """Dearer calls come once the steps have shrunk, and later go. Each phase is so long."""
    rng = random.Random(seed)
    stay = {"start": holding_times, "stop": 2 * holding_times}
    dear = ("ac", rng.choice([400, 700, 2000]), rng.choice([3, 10, 100, 1000]), stay)
    cheap = [(ends, rng.uniform(500, 1500), 1, {}) for ends in ("ab", "bc")]
    return _line(2, [dear, *cheap], 3 * holding_times)


FAMILIES = (call_network, long_path, flood, upheaval)
