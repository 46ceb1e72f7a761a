"""Replays three-sources over ssh, on hosts in namespaces whose clocks are hours apart."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

from measuring import print_table
from ofc.lab.scenarios import locate
from ssh_hosts import SshHosts, trouble

# By phase: each flow's packets a second, and its path's price. See docs/lab/algorithms.md.
REFERENCE = [(400, 24.94), (200, 49.75), (400 / 3, 74.44), (200, 49.75), (400, 24.94)]


def row(speed: str) -> list[str]:
    with tempfile.TemporaryDirectory() as name, SshHosts(Path(name, "lan"), "abc") as hosts:
        file = Path(name, "three-sources.toml")
        file.write_text(locate("three-sources").read_text() + tomli_w.dumps({"ssh": hosts.targets}))
        replay = [sys.executable, "-m", "ofc", "replay", file, "--on=lan", f"--speed={speed}"]
        command = [*hosts.prefix(), *replay, f"--out={name}"]
        subprocess.run(command, env=os.environ | hosts.env, stdout=subprocess.DEVNULL, check=True)
        summary = json.loads(Path(name, "summary.json").read_text())
    errors = [
        (flow["measured_bps"] / 4000 / rate_pps - 1, flow["measured_price"] / price - 1)
        for phase, (rate_pps, price) in zip(summary["phases"], REFERENCE, strict=True)
        for flow in phase["flows"].values()
    ]
    worst = (f"{max(map(abs, column)):.2%}" for column in zip(*errors, strict=True))
    clocks = summary["machine"].rpartition(" to ")[2]
    return [speed, *worst, clocks, "yes" if summary["kept_up"] else "no"]


if __name__ == "__main__":
    if reason := trouble():
        raise SystemExit(reason)
    print_table(
        "three-sources over ssh",
        ["Speed", "Rate error", "Price error", "Clocks matched to", "Kept up"],
        map(row, sys.argv[1:] or ["10", "2"]),
    )
