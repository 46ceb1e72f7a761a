"""Prints each row's worst figures now, beside the frozen ones."""

import argparse
import re
import sys
import time
import traceback
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "scripts" / "benchmarks"))

from tests.frozen import flows, programs, table  # noqa: F401

COLUMNS = ("frozen", "bound", "goal")


def report(name, seeds, freezes):
    """Return whether the row is within its bounds."""
    start_s = time.process_time()
    results = {seed: table.ROWS[name](seed) for seed in seeds}
    worst = table.worst_of(list(results.values()))
    if freezes:
        table.freeze(name, worst)
    print(f"{name} ({time.process_time() - start_s:.1f} s)")
    stored, verdicts = table.read().get(name, {}), []
    for figure, value in worst.items():
        entry = stored.get(figure, {})
        checks = (table.is_within(figure, results[k][figure], entry, k) for k in seeds)
        verdicts.append("bound" in entry and all(checks))
        cells = [table.show(figure, entry[key]) if key in entry else "" for key in COLUMNS]
        cells = "".join(f"{cell:>9}" for cell in (table.show(figure, value), *cells))
        each = " ".join(table.show(figure, result[figure]) for result in results.values())
        print(f"  {figure:20}{cells}  {'' if verdicts[-1] else 'WORSE':5}  {each}", flush=True)
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser("python -m tests.frozen", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="regular expressions for the rows' names")
    parser.add_argument("--seeds", type=int, default=table.SEEDS, help="how many")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--freeze", action="store_true", help="store figures, and tighten bounds")
    parser.add_argument("--list", action="store_true", help="only name the rows")
    options = parser.parse_args()
    names = [name for name in table.ROWS if re.search("|".join(options.patterns), name)]
    if options.list or not names:
        print(*names or ["No row has such a name."], sep="\n")
        return not names
    print(" " * 22 + "".join(f"{each:>9}" for each in ("now", *COLUMNS)) + " " * 9 + "by seed")
    seeds, worse = range(options.first, options.first + options.seeds), []
    for name in names:
        try:
            if not report(name, seeds, options.freeze):
                worse.append(name)
        except Exception:
            print(f"{name} FAILED\n{traceback.format_exc(-3)}")
            worse.append(name)
    print(f"{len(worse)} of {len(names)} rows are worse, in {time.process_time():.0f} s:", *worse)
    return bool(worse)


sys.exit(main())
