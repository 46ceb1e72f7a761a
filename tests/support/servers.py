"""A program for tunnels to lead to."""

import socketserver
import threading
from contextlib import contextmanager, suppress

from tests.support.processes import PATIENCE_S, free_ports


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
