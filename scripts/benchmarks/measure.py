"""How close `ofc measure` comes to emulated lines whose capacity the file does not give."""

import json
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

from tests.support.documents import line
from tests.support.processes import Processes, with_addresses, write_toml


def measure(down_mbps: float) -> None:
    up_mbps = max(down_mbps / 4, 1)
    emulate = {"rate": [f"{up_mbps}M", f"{down_mbps}M"], "delay": "20ms"}
    document = with_addresses(line("auto", emulate=emulate, packet_size=1400))
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        processes.daemons(document)
        processes.start("ofc", "up", write_toml(Path(folder, "ofc.toml"), document), "--node", "b")
        began_s = time.monotonic()
        run = processes.client(document["nodes"]["a"], "measure", "b", "--json")
        assert run.end() == 0, run.err
        report = json.loads(run.out)
    print(
        f"{down_mbps:g} and {up_mbps:g} Mbit/s: {report['down_bps'] / down_mbps / 1e6:.0%} and "
        f"{report['up_bps'] / up_mbps / 1e6:.0%} in {time.monotonic() - began_s:.0f} s. "
        f"Round trip {report['idle_rtt_ms']:.0f} ms, and {report['loaded_rtt_ms']:.0f} under load"
    )


if __name__ == "__main__":
    for each in sys.argv[1:] or (1, 20, 200):
        measure(float(each))
