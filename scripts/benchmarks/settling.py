"""How many round trips `auto` takes to settle on seeded random networks, beside `gradient`.

Usage: settling.py [NETWORKS [TOPOLOGY]]. TOPOLOGY is a file for `ofc import`, such as the
Internet Topology Zoo's Rediris.graphml, which is then run with 100 flows and five seeds.
"""

import math
import sys
import tomllib
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from measuring import percentile, print_table, worst_error
from networks import Document, join_and_leave, random_network
from ofc import lab
from ofc.lab.importer import ImportOptions, import_topology
from ofc.lab.optimum import safe_step
from ofcproto.laws import Gradient

PHASE_TRIPS = 60
# Where a round trip is long only because one flow is very slow, phases need not be as long.
MAX_PHASE_S = 20.0
MIN_PHASE_TRIPS = 12

Figures = tuple[float, float, float, float]
"""Round trips to settle after the start, a join and a leave, and the worst error."""


def figures(result: lab.Result, trip_s: float) -> Figures:
    cold, join, leave = (
        math.inf if phase.settle_s is None else phase.settle_s / trip_s
        for phase in result.summary.phases
    )
    return cold, join, leave, worst_error(result)


def run(law: str, alpha: float, document: Document) -> Figures:
    shape = {} if alpha == 1 else {"utility": "alpha", "alpha": alpha}
    document = document | {"flows": [flow | shape for flow in document["flows"]]}
    scenario, trip_s = join_and_leave(document, PHASE_TRIPS)
    if law == "auto":
        trips = min(PHASE_TRIPS, max(MIN_PHASE_TRIPS, round(MAX_PHASE_S / trip_s)))
        return figures(lab.simulate(join_and_leave(document, trips)[0]), trip_s)
    bound = safe_step(lab.solve(scenario)) or 0
    # The best step is picked for each network afterwards, which no operator could do.
    steps = [bound] if law == "gradient, safe step" else [bound * 2.5**n for n in range(11)]
    tries = (
        lab.simulate(scenario, algorithm=Gradient(step=step, interval_s=trip_s)) for step in steps
    )
    return min(
        (figures(result, trip_s) for result in tries),
        key=lambda found: (sum(min(trips, PHASE_TRIPS + 1) for trips in found[:3]), found[3]),
    )


def rows(documents: list[Document]) -> Iterator[list[str]]:
    def shown(trips: float) -> str:
        return f"{trips:.3g}" if trips < math.inf else f"over {PHASE_TRIPS}"

    cases = [
        ("auto", 1),
        ("auto", 0.5),
        ("auto", 2),
        ("gradient, safe step", 1),
        ("gradient, best step", 1),
    ]
    with ProcessPoolExecutor() as pool:
        for law, alpha in cases:
            colds, joins, leaves, errors = zip(
                *pool.map(partial(run, law, alpha), documents), strict=True
            )
            changes = joins + leaves
            yield [
                law,
                f"{alpha:g}",
                *(shown(percentile(changes, rank)) for rank in (50, 90, 100)),
                shown(percentile(colds, 90)),
                f"{(colds + changes).count(math.inf)} of {len(colds + changes)}",
                f"{max(errors):.1%}",
            ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 100
    sets = {
        f"{count} random networks": [random_network(seed) for seed in range(1000, 1000 + count)]
    }
    for path in map(Path, sys.argv[2:]):
        texts = (import_topology(path, ImportOptions(flows=100, seed=seed))[0] for seed in range(5))
        sets[f"{path.stem} with 100 flows"] = [tomllib.loads(text) for text in texts]
    headers = ["Law", "Alpha", "Change, median", "90th percentile", "Worst",
               "Cold start, 90th percentile", "Phases not settled", "Worst error"]  # fmt: skip
    for title, documents in sets.items():
        if documents:
            print_table(f"Round trips to settle: {title}", headers, rows(documents))
