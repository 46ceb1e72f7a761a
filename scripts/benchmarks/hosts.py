"""Daemons and clients on loopback, for the length of a `with` block. Linux only."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import tomli_w

_START_S = 20


def free_port() -> int:
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def cpu_s(process: subprocess.Popen[bytes]) -> float:
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def peak_mb(process: subprocess.Popen[bytes]) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class Hosts:
    def __init__(self, env: dict[str, str] | None = None) -> None:
        self._stack = ExitStack()
        self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory()))
        self.addresses: dict[str, str] = {}
        self.daemons: dict[str, subprocess.Popen[bytes]] = {}
        self.env = os.environ | (env or {})
        self._count = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(
        self, *command: object, ready: str = "", prefix: Sequence[str] = (), **options: Any
    ) -> subprocess.Popen[bytes]:
        """Wait until the process logs `ready`. `ofc` and `ofcd` are this Python's."""
        words = [str(word) for word in command]
        if words[0] in ("ofc", "ofcd"):
            words = [sys.executable, "-m", *words]
        self._count += 1
        log = self.folder / f"log{self._count}"
        with log.open("wb") as file:
            usual = {"stdout": file, "stderr": file, "cwd": self.folder, "env": self.env}
            options = usual | options
            process = self._stack.enter_context(subprocess.Popen([*prefix, *words], **options))
        self._stack.callback(process.kill)
        deadline_s = time.monotonic() + _START_S
        while ready not in log.read_text(errors="replace"):
            if process.poll() is not None or time.monotonic() > deadline_s:
                raise SystemExit(f"{' '.join(words)} did not start: {log.read_text()}")
            time.sleep(0.002)
        return process

    def network(self, links: list[dict[str, Any]], only: str | None = None, **top: Any) -> None:
        """Start a daemon for each node that the links name, or for those in `only`."""
        for link in links:
            for node in link["between"]:
                self.addresses.setdefault(node, f"127.0.0.1:{free_port()}")
        self.document = {"nodes": self.addresses, "links": links} | top
        (self.folder / "network.toml").write_text(tomli_w.dumps(self.document))
        for node in self.addresses if only is None else only:
            command = ("ofcd", "run", "network.toml", "--node", node, "--stats", f"{node}.stats")
            self.daemons[node] = self.start(*command, ready="is up")

    def client(self, node: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
        return self.start("ofc", *arguments, "--daemon", self.addresses[node], **options)

    def make_file(self, size: int) -> Path:
        block = os.urandom(1_000_000)
        with (path := self.folder / "file").open("wb") as file:
            for start in range(0, size, len(block)):
                file.write(block[: size - start])
            os.fsync(file.fileno())
        return path

    def inbox_bytes(self) -> int:
        return sum(path.stat().st_size for path in (self.folder / "inbox").iterdir())

    def received_bps(self, warm_up_s: float, duration_s: float) -> float:
        """How fast the file in `inbox` grows."""
        time.sleep(warm_up_s)
        before, start_s = self.inbox_bytes(), time.monotonic()
        time.sleep(duration_s)
        return (self.inbox_bytes() - before) * 8 / (time.monotonic() - start_s)


def link(ends: str, capacity_bps: float, rtt_s: float = 0.0, **emulate: Any) -> dict[str, Any]:
    """With a round trip, the link has a real limit and a queue of 100 ms."""
    if rtt_s:
        emulate = {"delay": rtt_s / 2, "rate": capacity_bps} | emulate
    return {"between": list(ends), "capacity": capacity_bps, "emulate": emulate}
