"""Many small files through `ofc send`. Takes about a minute, and needs rsync 3.2.4 or later.

Name loopback or distant to run only that part. The files go under TMPDIR, which should be a disk.
"""

import os
import statistics
import subprocess
import time
from pathlib import Path

from hosts import Hosts, link
from measuring import print_table, run_parts

FOLDERS, FILES_PER_FOLDER, FILE_BYTES = 50, 100, 1000
RUNS = 5
RTT_S = 0.2


def make_tree(top: Path) -> Path:
    for folder in range(FOLDERS):
        (top / str(folder)).mkdir(parents=True)
        for file in range(FILES_PER_FOLDER):
            (top / str(folder) / str(file)).write_bytes(os.urandom(FILE_BYTES))
    return top


def contents(top: Path) -> dict[Path, bytes]:
    return {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}


def send_s(hosts: Hosts, source: Path, name: str) -> float:
    """The time from the start of the process to its exit."""
    os.sync()
    start_s = time.monotonic()
    assert hosts.client("a", "send", source, "b", "--as", name).wait() == 0
    duration_s = time.monotonic() - start_s
    assert contents(hosts.folder / "inbox" / name) == contents(source)
    return duration_s


def rsync_s(source: Path, target: Path) -> float:
    os.sync()
    start_s = time.monotonic()
    subprocess.run(["rsync", "-a", "--fsync", source, target], check=True)
    return time.monotonic() - start_s


def spread(times_s: list[float]) -> str:
    return f"{statistics.median(times_s):.2f} s ({min(times_s):.2f} to {max(times_s):.2f})"


def loopback() -> None:
    ours_s, theirs_s = [], []
    with Hosts() as hosts:
        hosts.network([link("ab", 10e9)])
        hosts.client("b", "receive", "inbox", ready="listening")
        tree = make_tree(hosts.folder / "tree")
        for run in range(RUNS):
            theirs_s.append(rsync_s(tree, hosts.folder / f"rsync{run}"))
            ours_s.append(send_s(hosts, tree, f"ofc{run}"))
    difference_s = statistics.median(ours_s) - statistics.median(theirs_s)
    print_table(
        f"5,000 files of 1 kB in 50 folders, on loopback: the median of {RUNS} runs",
        ["ofc send", "rsync -a --fsync", "Difference (target: at most +0.5 s)"],
        [[spread(ours_s), spread(theirs_s), f"{difference_s:+.2f} s"]],
    )


def distant() -> None:
    with Hosts() as hosts:
        hosts.network([link("ab", 100e6, RTT_S)])
        hosts.client("b", "receive", "inbox", ready="listening")
        tree = make_tree(hosts.folder / "tree")
        file = hosts.make_file(FOLDERS * FILES_PER_FOLDER * FILE_BYTES)
        cases = [
            ("One file of 1 kB", tree / "0" / "0", "small"),
            ("One file of 5 MB", file, "large"),
            ("5,000 files of 1 kB in 50 folders", tree, "tree"),
            ("The same again, unchanged", tree, "tree"),
        ]
        times_s = ((title, send_s(hosts, source, name)) for title, source, name in cases)
        print_table(
            "ofc send over 100 Mbit/s with a round trip of 200 ms",
            ["Sent", "Time", "In round trips"],
            ([title, f"{time_s:.2f} s", f"{time_s / RTT_S:.0f}"] for title, time_s in times_s),
        )


if __name__ == "__main__":
    run_parts(loopback, distant)
