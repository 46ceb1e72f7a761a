"""Programs for tunnels to lead to."""

import os
import shutil
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.processes import PATIENCE_S, free_ports, need, wait_for


class _TcpServer(socketserver.ThreadingTCPServer):
    daemon_threads = True


def _echo_stream(sock, *_):
    with suppress(ConnectionError):
        while data := sock.recv(65_536):
            sock.sendall(data)


def _echo_datagram(request, sender, _):
    data, sock = request
    sock.sendto(data, sender)


@contextmanager
def echo_server():
    """Yield a port on loopback that echoes both TCP and UDP."""
    address = ("127.0.0.1", *free_ports(1))
    with (
        _TcpServer(address, _echo_stream) as tcp,
        socketserver.UDPServer(address, _echo_datagram) as udp,
    ):
        for server in (tcp, udp):
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield address[1]
        finally:
            tcp.shutdown()
            udp.shutdown()


def exchange(sock, data):
    """Send a short message, and return the answer."""
    sock.settimeout(PATIENCE_S)
    sock.sendall(data)
    return sock.recv(65_536)


def tool(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    need(path, f"{name} is not installed")
    return path


def wait_for_listener(port):
    listening = f"0100007F:{port:04X} 00000000:0000 0A"
    wait_for(lambda: listening in Path("/proc/net/tcp").read_text())


def ssh_server(processes, port):
    """Start sshd on loopback, and return the options with which ssh can log in to it."""
    key, sshd = processes.folder / "key", tool("sshd")
    subprocess.run([tool("ssh-keygen"), "-qN", "", "-t", "ed25519", "-f", key], check=True)
    if os.getuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    settings = [f"ListenAddress=127.0.0.1:{port}", f"AuthorizedKeysFile={key}.pub"]
    settings += ["StrictModes=no", "PidFile=none", "PasswordAuthentication=no"]
    processes.tool(sshd, "-De", "-f", os.devnull, "-h", key, *(f"-o{each}" for each in settings))
    wait_for_listener(port)
    trusting = ["-oStrictHostKeyChecking=no", "-oUserKnownHostsFile=known"]
    return ["-F", "none", "-i", "key", "-oBatchMode=yes", *trusting]
