"""A stream over two links, beside the better link alone. Virtual clock; three minutes.

Run it from the checkout's root, since it borrows the tests' network.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from measuring import print_table
from queues import Queue, radio, slots

sys.path.append(str(Path(__file__).resolve().parents[2]))
from tests.support.lanes import Lines, LossyQueue

SEEDS, LENGTH_S = range(5), 12


def flapping(up_s: float, down_s: float, seed: int) -> Queue:
    return Queue(4e6, 0.5, slots([(4e6, 1 + seed / 3), *[(0, down_s), (4e6, up_s)] * 99]))


# The second link, beside a steady one of 4 Mbit/s, unless both are given.
CASES: dict[str, Callable[[int], list[Queue]]] = {
    "Two radios": lambda seed: [
        Queue(rate_bps, 0.5, radio(rate_bps, 99, 2 * seed + n))
        for n, rate_bps in enumerate((2.5e6, 4e6))
    ],
    "One loses 5%": lambda seed: [LossyQueue(4e6, 0.05, seed), Queue(4e6)],
    "One loses 15%": lambda seed: [LossyQueue(4e6, 0.15, seed), Queue(4e6)],
    "One stalls for good": lambda seed: [flapping(1, 60, seed), Queue(4e6)],
    "One is out for 2 s in 4": lambda seed: [flapping(2, 2, seed), Queue(4e6)],
    "One is out for 0.5 s in 0.7": lambda seed: [flapping(0.2, 0.5, seed), Queue(4e6)],
    "One has a twentieth of the rate": lambda seed: [Queue(2e5, 0.5), Queue(4e6)],
}


def rows() -> Iterator[list[str]]:
    for title, queues in CASES.items():
        if sys.argv[1:] and not any(word in title for word in sys.argv[1:]):
            continue
        ratios = []
        for seed in SEEDS:
            alone = queues(seed) if "radios" in title else queues(seed)[1:]
            better_bps = max(Lines([queue], seed).goodput_bps(LENGTH_S) for queue in alone)
            ratios.append(Lines(queues(seed), seed).goodput_bps(LENGTH_S) / better_bps)
        yield [title, f"{min(ratios):.2f}", f"{max(ratios):.2f}"]


if __name__ == "__main__":
    print_table("Goodput over that of the better link", ["Links", "Worst seed", "Best"], rows())
