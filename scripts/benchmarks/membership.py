"""How soon a removed node is shut out, on a line of real daemons on loopback.

Usage: python scripts/benchmarks/membership.py [RELAYS] [RUNS]

The node is at the far end from the signing key. The time runs from the start of `ofcd remove`
until its neighbour has dropped the link.
"""

import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ofcd.status import fetch
from ofcproto.errors import RunError
from ofcproto.names import parse_address

OFCD = [sys.executable, "-m", "ofcd"]
PATIENCE_S = 60


def ofcd(*arguments):
    return subprocess.run([*OFCD, *arguments], check=True, capture_output=True, text=True).stdout


def free_address():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{sock.getsockname()[1]}"


def wait_for_state(address, link, state):
    """A state of None waits until the link has gone."""
    deadline_s = time.monotonic() + PATIENCE_S
    while time.monotonic() < deadline_s:
        try:
            links = {row["link"]: row["state"] for row in fetch(parse_address(address))["links"]}
        except RunError:
            continue
        if links.get(link) == state:
            return
        time.sleep(0.01)
    sys.exit(f"{link} never became {state}")


def main(relays=8, runs=5):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        addresses = {"n0": free_address()}

        def file(name):
            return str(Path(folder) / name / "ofc.toml")

        def start(name):
            daemon = subprocess.Popen([*OFCD, "run", file(name)], stderr=subprocess.DEVNULL)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        def add(name, via):
            addresses[name] = free_address()
            token = ofcd("invite", file("n0"), name, "--via", via, "--address", addresses[name])
            ofcd("join", token, "--out", file(name))
            start(name)
            wait_for_state(addresses[via], f"{via}>{name}", "up")

        ofcd("init", f"n0={addresses['n0']}", "--out", file("n0"))
        start("n0")
        for number in range(relays):
            add(f"n{number + 1}", f"n{number}")
        last = f"n{relays}"
        for name in (f"x{run}" for run in range(runs)):
            add(name, last)
            start_s = time.monotonic()
            ofcd("remove", file("n0"), name)
            wait_for_state(addresses[last], f"{last}>{name}", None)
            print(f"shut out {relays} hops away after {time.monotonic() - start_s:.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
