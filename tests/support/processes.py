"""Real `ofc` and `ofcd` processes on loopback, all ended when their test is."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
import tomli_w
from click.testing import CliRunner

import ofc.cli
import ofcd.cli
from ofcd.status import fetch
from ofcproto.names import parse_address

PATIENCE_S = 60


def invoke(program, *arguments):
    """Run a command in this process."""
    main = {"ofc": ofc.cli.main, "ofcd": ofcd.cli.main}[program]
    handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    try:
        arguments = [str(argument) for argument in arguments]
        return CliRunner().invoke(main, arguments, prog_name=program, catch_exceptions=False)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def need(available, reason):
    """Skip for a user who lacks something; CI must have it."""
    if not available:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.02)
    return value


def free_ports(count):
    """Ports below the range from which the kernel gives clients theirs."""
    ports = []
    with ExitStack() as held:
        while len(ports) < count:
            port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
            try:
                for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                    held.enter_context(socket.socket(type=kind)).bind(("127.0.0.1", port))
            except OSError:
                continue
            ports.append(port)
    return ports


def with_addresses(document, host="127.0.0.1"):
    ports = free_ports(len(document["nodes"]))
    nodes = {name: f"{host}:{port}" for name, port in zip(document["nodes"], ports, strict=True)}
    return document | {"nodes": nodes}


def write_toml(path, document):
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return path


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def unique(pairs):
        assert len(dict(pairs)) == len(pairs)
        return dict(pairs)

    return json.loads(text, parse_constant=refuse, object_pairs_hook=unique)


def status(address):
    return fetch(parse_address(address))


def children_of(pid):
    stats = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            stats[int(path.parent.name)] = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
    return [child for child, fields in stats.items() if int(fields[1]) == pid]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


class Running(subprocess.Popen):
    def __init__(self, command, stem, stdin=subprocess.DEVNULL, **options):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        with self._out.open("w") as out, self._err.open("w") as err:
            super().__init__(command, stdin=stdin, stdout=out, stderr=err, **options)

    @property
    def out(self):
        return self._out.read_text()

    @property
    def out_bytes(self):
        return self._out.read_bytes()

    @property
    def err(self):
        return self._err.read_text()

    def rows(self, kind):
        rows = map(strict_json, self.out.split("\n")[:-1])
        return [row for row in rows if row["type"] == kind]

    def end(self, number=None):
        """Wait for the exit status, after a signal if one is given."""
        if number:
            self.send_signal(number)
        code = self.wait(PATIENCE_S)
        assert "Traceback" not in self.err
        return code


class Processes:
    def __init__(self, folder):
        self.folder = folder
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.kill()
            process.wait()

    def tool(self, *command, env=None, **options):
        stem = self.folder / f"process{len(self._started)}"
        env = os.environ | (env or {})
        process = Running(list(map(str, command)), stem, cwd=self.folder, env=env, **options)
        self._started.append(process)
        return process

    def start(self, program, *arguments, prefix=(), **options):
        return self.tool(*prefix, sys.executable, "-m", program, *arguments, **options)

    def client(self, address, *arguments, ready="", **options):
        """Start `ofc`, and wait until it logs the word `ready` or exits."""
        client = self.start("ofc", *arguments, "--daemon", address, **options)
        wait_for(lambda: ready in client.err or client.poll() is not None)
        return client

    def daemon(self, document, node, *arguments, env=None):
        file = write_toml(self.folder / f"network{len(self._started)}.toml", document)
        daemon = self.start("ofcd", "run", file, "--node", node, *arguments, env=env)
        wait_for(lambda: "is up" in daemon.err or daemon.poll() is not None)
        return daemon

    def daemons(self, document, env=None):
        return {node: self.daemon(document, node, env=env) for node in document["nodes"]}

    def sink(self, address, *arguments, env=None):
        return self.client(address, "sink", "--json", *arguments, ready="listening", env=env)

    def source(self, address, *arguments, env=None):
        return self.start("ofc", "source", "--daemon", address, "--json", *arguments, env=env)
