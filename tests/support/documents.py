"""Small networks for tests, as the tables of a network file."""

import itertools
import string

from ofcproto.config.reader import read_scenario

GRADIENT = {"algorithm": "gradient", "step": 0.015, "interval": "500ms", "unit": "1pps"}

# Low and Lapsley's experiments, worked out apart from the product: for each phase, the packets a
# second of each flow, and the path price.
PAPER = {
    "three-sources": [
        ({"s1": 400}, 24.94),
        ({"s1": 200, "s2": 200}, 49.75),
        ({"s1": 133.33, "s2": 133.33, "s3": 133.33}, 74.44),
        ({"s2": 200, "s3": 200}, 49.75),
        ({"s3": 400}, 24.94),
    ],
    "three-sources-weighted": [
        ({"s1": 400}, 24.94),
        ({"s1": 200, "s2": 200}, 49.75),
        ({"s1": 99.75, "s2": 99.75, "s3": 200.5}, 99.26),
        ({"s2": 133, "s3": 267}, 74.63),
        ({"s3": 400}, 49.88),
    ],
}
PACKET_BITS = 4000


def line(*capacities, emulate=None, **top):
    """Nodes a, b, c and so on in a row, with a link of each capacity."""
    names = string.ascii_lowercase[: len(capacities) + 1]
    links = [
        {"between": list(pair), "capacity": capacity, "emulate": emulate or {}}
        for pair, capacity in zip(itertools.pairwise(names), capacities, strict=True)
    ]
    return {"nodes": dict.fromkeys(names, ""), "links": links} | top


def flow(ends, **keys):
    """`flow("ac")` goes from a to c."""
    return {"from": ends[0], "to": ends[1]} | keys


def network(document):
    return read_scenario(document).network
