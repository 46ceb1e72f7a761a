"""The kernel's TCP, or an OFC flow, alone on each of some traces in the lab.

Usage: tcp.py NAME[,NAME...] TRACE... A NAME is a congestion control such as bbr, or ofc. Each run
takes 60 s, with a round trip of 40 ms and 500 ms of buffer.
"""

import sys
import tempfile
from pathlib import Path

from measuring import print_table
from ofc import lab
from ofc.lab.replays import Replay


def run(name: str, trace: Path) -> list[str]:
    emulate = {"trace": [str(trace.resolve()), ""], "delay": "20ms", "queue": "500ms"}
    document = {
        "duration": "60s",
        "nodes": {"a": "", "b": ""},
        "links": [{"between": ["a", "b"], "capacity": "auto", "emulate": emulate}],
        "flows": [{"from": "a", "to": "b", "tcp": "" if name == "ofc" else name}],
    }
    with tempfile.TemporaryDirectory() as folder:
        summary = Replay(lab.parse(document), "netns").run(Path(folder)).summary
    if summary.status != "complete":
        sys.exit(summary.error)
    link = summary.totals.links["a>b"]
    figures = [f"{link.utilisation:.1%}", f"{link.queue_p95_ms:.0f} ms", f"{link.loss:.1%}"]
    return [trace.name, name, *figures, "yes" if summary.kept_up else "no"]


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    print_table(
        "One flow on a trace",
        ["Trace", "Flow", "Used", "Queue, 95th percentile", "Lost", "Machine kept up"],
        (run(name, Path(trace)) for trace in sys.argv[2:] for name in sys.argv[1].split(",")),
    )
