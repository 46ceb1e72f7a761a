"""docs/guide/office.md, run as it is written. Each host has its own folder and address."""

import os
import re
import socket
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support.processes import free_ports, status, wait_for
from tests.support.servers import echo_server, exchange

PAGE = Path(__file__).parents[2] / "docs/guide/office.md"
LOOPBACK = {"office": "127.0.0.1", "north": "127.0.0.2", "south": "127.0.0.3"}
# A here-document is one command.
COMMAND = re.compile(r"^[^#\n].*<<'END'\n(?s:.*?)^END$|^[^#\n].*", re.M)


class Office:
    def __init__(self, processes, server_port):
        self._processes = processes
        ports = free_ports(len(LOOPBACK))
        self.daemons = {host: f"127.0.0.1:{n}" for host, n in zip(LOOPBACK, ports, strict=True)}
        self.ups = {}
        self._tokens = {}
        self._server_port = server_port
        for host in LOOPBACK:
            (processes.folder / host).mkdir()

    def start(self, host, command):
        command = command.replace("203.0.113.5", self.daemons["office"])
        command = command.replace("TOKEN", self._tokens.get(host, ""))
        command = re.sub(r":(64738|5432)\b", f":{self._server_port}", command)
        for name, address in LOOPBACK.items():
            command = command.replace(f'{name} = "127.0.0.1', f'{name} = "{address}')
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        script = f"cd {host}; {'exec ' * command.endswith('&')}{command.removesuffix('&')}"
        env = {"PATH": path, "OFC_DAEMON": self.daemons[host]}
        return self._processes.tool("bash", "-eo", "pipefail", "-c", script, env=env)

    def run(self, host, command):
        """Run a command, and wait as a reader would before typing the next."""
        process = self.start(host, command)
        if command.endswith("&"):
            wait_for(lambda: re.search("is up|read ofc.toml", process.err) or process.poll())
            assert process.poll() is None, process.err
            if command.startswith("ofc up"):
                self.ups[host] = process
            return
        assert process.end() == 0, process.err
        if command.startswith("ofcd invite"):
            self._tokens[command.split()[-1]] = process.out.strip()
        elif command.startswith("ofcd push"):
            for branch in ("north", "south"):
                self.wait_for_log(branch, 'service "db" waits to be accepted')
                with pytest.raises(ConnectionRefusedError):
                    socket.create_connection((LOOPBACK[branch], self._server_port))
        elif command.endswith("--all"):
            self.wait_for_log(host, "listening for files")

    def wait_for_log(self, host, text):
        wait_for(lambda: text in self.ups[host].err)


@pytest.mark.slow
def test_the_office_and_its_branches(processes):
    with echo_server() as port:
        office = Office(processes, port)
        (processes.folder / "office" / "documents").write_bytes(data := os.urandom(1_000_000))
        for place, script in re.findall(r"```sh\n# on (.*?)\n(.*?)```", PAGE.read_text(), re.S):
            for host in ("north", "south") if place == "each branch" else [place]:
                for command in COMMAND.findall(script):
                    office.run(host, command)

        for branch in ("north", "south"):
            for name, kind in (("calls", socket.SOCK_DGRAM), ("db", socket.SOCK_STREAM)):
                office.wait_for_log(branch, f'to service "{name}"')
                with socket.socket(type=kind) as sock:
                    sock.connect((LOOPBACK[branch], port))
                    assert exchange(sock, b"hello") == b"hello"
    with tarfile.open(processes.folder / "south" / "backups" / "documents.tar") as backup:
        assert backup.extractfile("documents").read() == data
    flows = status(office.daemons["office"])["flows"]
    assert {(row["port"], row["class"]) for row in flows} >= {("calls", "high"), ("db", "default")}
    intruder = office.start("north", "ofc send ofc.toml south:backups")
    assert (intruder.end(), 'does not admit node "north"' in intruder.err) == (1, True)
    assert 'uplink = "20mbit"' in (processes.folder / "south" / "ofc.toml").read_text()
