"""`ofc forward` and `ofc expose`, with real programs at both ends."""

import getpass
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.processes import PATIENCE_S, free_ports, need, wait_for

DATA = random.Random(0).randbytes(2_000_000)


class Tunnel:
    def __init__(self, processes, pair, port, *flags):
        self.local, self.target = free_ports(2)
        self._expose = lambda: processes.client(
            pair[1], "expose", self.target, "--port", port, *flags, ready="exposing"
        )
        self.restart_expose()
        self.forward = processes.client(
            pair[0], "forward", f"127.0.0.1:{self.local}", f"b:{port}", *flags, ready="forwarding"
        )

    def restart_expose(self):
        self.expose = self._expose()

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.local), PATIENCE_S)

    def listen(self):
        server = socket.create_server(("127.0.0.1", self.target), backlog=200)
        server.settimeout(PATIENCE_S)
        return server

    def wait_for_target(self):
        listening = f"0100007F:{self.target:04X} 00000000:0000 0A"
        wait_for(lambda: listening in Path("/proc/net/tcp").read_text())


@pytest.fixture
def tunnel(processes, pair, port):
    return Tunnel(processes, pair, port)


def tool(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    need(path, f"{name} is not installed")
    return path


def read_all(sock):
    sock.settimeout(PATIENCE_S)
    with sock.makefile("rb") as file:
        return file.read()


def test_curl(processes, tunnel):
    (processes.folder / "data").write_bytes(DATA)
    processes.tool(sys.executable, "-m", "http.server", "-b", "127.0.0.1", tunnel.target)
    tunnel.wait_for_target()
    url = f"http://127.0.0.1:{tunnel.local}/data"
    curl = processes.tool(tool("curl"), "--silent", "--fail", "--noproxy", "*", url, url)
    assert curl.end() == 0
    assert curl.out_bytes == DATA * 2
    assert (tunnel.forward.end(signal.SIGINT), tunnel.expose.end(signal.SIGTERM)) == (0, 0)


@pytest.mark.parametrize("direction", [[], ["--reverse"]], ids=str)
def test_iperf3(processes, tunnel, direction):
    processes.tool(tool("iperf3"), "-s", "-1", "-B", "127.0.0.1", "-p", tunnel.target)
    tunnel.wait_for_target()
    flags = ["-c", "127.0.0.1", "-p", tunnel.local, "-t", 1, "-P", 4, "--json", *direction]
    client = processes.tool("iperf3", *flags)
    assert client.end() == 0
    assert 0 < json.loads(client.out)["end"]["sum_received"]["bits_per_second"] < 100e6


def test_rsync_over_ssh(processes, tunnel):
    folder, sshd, rsync = processes.folder, tool("sshd"), tool("rsync")
    subprocess.run(
        [tool("ssh-keygen"), "-qN", "", "-t", "ed25519", "-f", folder / "key"], check=True
    )
    if os.getuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    settings = [f"ListenAddress=127.0.0.1:{tunnel.target}", f"AuthorizedKeysFile={folder}/key.pub"]
    settings += ["StrictModes=no", "PidFile=none", "PasswordAuthentication=no"]
    options = [f"-o{setting}" for setting in settings]
    processes.tool(sshd, "-De", "-f", os.devnull, "-h", folder / "key", *options)
    tunnel.wait_for_target()
    (folder / "data").write_bytes(DATA)
    ssh = f"ssh -F none -p {tunnel.local} -i key -oBatchMode=yes -oStrictHostKeyChecking=no"
    copy = f"{getpass.getuser()}@127.0.0.1:{folder}/copy"
    client = processes.tool(rsync, "-e", f"{ssh} -oUserKnownHostsFile=known", "data", copy)
    assert client.end() == 0, client.err
    assert (folder / "copy").read_bytes() == DATA


def test_many_connections_with_half_closes_leave_no_socket_behind(tunnel):
    def descriptors():
        ends = (tunnel.forward, tunnel.expose)
        return [len(list(Path(f"/proc/{end.pid}/fd").iterdir())) for end in ends]

    def ask(number):
        with tunnel.connect() as sock:
            sock.sendall(b"%d" % number)
            sock.shutdown(socket.SHUT_WR)
            return read_all(sock)

    before = descriptors()
    with tunnel.listen() as server, ThreadPoolExecutor(20) as pool:
        answers = pool.map(ask, range(200))
        for _ in range(200):
            with server.accept()[0] as sock:
                sock.sendall(read_all(sock) + b"!")
        assert list(answers) == [b"%d!" % number for number in range(200)]
    # The event loop keeps one spare.
    wait_for(lambda: all(new <= old + 1 for new, old in zip(descriptors(), before, strict=True)))


def test_failures_reach_the_client_as_resets_and_the_forward_recovers(tunnel):
    with pytest.raises(ConnectionResetError), tunnel.connect() as sock:
        read_all(sock)
    wait_for(lambda: "Connection refused" in tunnel.forward.err)
    with tunnel.listen() as server:
        with tunnel.connect() as sock, server.accept()[0]:
            tunnel.expose.end(signal.SIGKILL)
            tunnel.restart_expose()
            with pytest.raises(ConnectionResetError):
                read_all(sock)
        with tunnel.connect() as sock:
            with server.accept()[0] as far:
                far.sendall(b"again")
            assert read_all(sock) == b"again"


def test_a_port_in_use_is_named(processes, pair):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        forward = processes.client(pair[0], "forward", taken.getsockname()[1], "b")
        assert forward.end() == 1
    assert "already in use" in forward.err


def test_udp_replies_reach_their_own_senders(processes, pair, port):
    def udp():
        sock = socket.socket(type=socket.SOCK_DGRAM)
        sock.settimeout(PATIENCE_S)
        return closing(sock)

    tunnel = Tunnel(processes, pair, port, "--udp")
    with udp() as server, udp() as first, udp() as second:
        server.bind(("127.0.0.1", tunnel.target))
        requests = {first: b"", second: DATA[:9000]}
        for sock, request in requests.items():
            sock.sendto(request, ("127.0.0.1", tunnel.local))
        for _ in requests:
            request, sender = server.recvfrom(65_535)
            server.sendto(request + b"!", sender)
        for sock, request in requests.items():
            assert sock.recv(65_535) == request + b"!"
