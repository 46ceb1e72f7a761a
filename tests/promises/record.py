"""Writes what the tests here compare with: `python -m tests.promises.record DOCS`.

`released/` came from version 0.1.0, and is never written again. To hold a later release to its
promises too, run this with that release installed and its `docs` folder, and keep both sets.
`packets.txt` and `transfer.txt` hold bytes that the release sent; they are not written here.

`released/0.2.0/` is that version's set, from the same scenarios. Its `interface.txt` has only what
was new. Its `packets.txt` and `pings.txt` hold bytes that it sent. `signed/`, `invited/` and
`sweep/`, which has the first of two seeds, are from that version too.
"""

import re
import signal
import sys
import tempfile
from pathlib import Path

from tests.promises import interface, outputs
from tests.support.documents import line
from tests.support.processes import Processes, wait_for, with_addresses

RELEASED = Path(__file__).parent / "released"
RELEASES = {"0.1.0": RELEASED, "0.2.0": RELEASED / "0.2.0"}
# The file whose transfer was interrupted.
REPORT = b"".join(b"line %d\n" % number for number in range(20_000))


def record_interface(docs):
    text = "".join((docs / f"{page}.md").read_text() for page in ("python", "library", "calls"))
    code = " ".join(re.findall(r"```.*?```|`.*?`", text, re.S))
    words = set(re.findall(r"\w+", code))
    facts = [*interface.library_facts(words.__contains__), *interface.all_command_facts()]
    (RELEASED / "interface.txt").write_text("\n".join(facts) + "\n")


def record_part(processes):
    document = with_addresses(line("1M"))
    processes.daemons(document)
    a, b = document["nodes"].values()
    (processes.folder / "report.txt").write_bytes(REPORT)
    inbox = RELEASED / "inbox"
    receiver = processes.client(b, "receive", inbox, ready="listening")
    processes.client(a, "send", "report.txt", "b", "--max-rate", "50k")
    wait_for(lambda: any(part.stat().st_size for part in inbox.iterdir()))
    receiver.end(signal.SIGKILL)


def main(docs):
    record_interface(docs)
    hosts = ("a=127.0.0.1:7401", "b=127.0.0.1:7402")
    outputs.printed("ofcd", "init", *hosts, "--capacity", "20mbit", "--out", RELEASED / "ofc.toml")
    for kind in ("flows", "calls"):
        outputs.printed("ofc", "simulate", RELEASED / f"{kind}.toml", "--out", RELEASED / kind)
        for drawn in list((RELEASED / kind).iterdir()):
            if drawn.suffix not in (".csv", ".json"):
                drawn.unlink()
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        texts = outputs.solver_outputs(RELEASED) | outputs.comparison_outputs(RELEASED, folder)
        texts |= outputs.network_outputs(processes)
        record_part(processes)
    (RELEASED / "output").mkdir()
    for name, text in texts.items():
        (RELEASED / "output" / name).write_text(text)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
