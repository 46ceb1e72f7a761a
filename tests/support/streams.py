"""Three ways to connect two asyncio programs, behind one interface."""

import asyncio
import datetime
import socket
import ssl
import struct
from contextlib import AsyncExitStack, suppress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import ofc
from ofc.apps.tunnel import tcp
from ofc.client.options import read_access, read_call
from ofcproto.names import Address
from tests.support.processes import PATIENCE_S, free_ports

KINDS = ("tcp", "library", "tunnel")
"""asyncio's own TCP; our library; and TCP through `forward` and `expose`, run on the same loop."""


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def reset(writer):
    """End a connection abortively. Over TCP, `abort` alone is an ordinary close."""
    if sock := writer.get_extra_info("socket"):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


class Streams(AsyncExitStack):
    """One server and its clients, of one of the KINDS. It closes them all at the end."""

    def __init__(self, kind, daemons, port):
        super().__init__()
        self.kind, self._daemons, self._port = kind, daemons, port

    async def serve(self, handler):
        def remember(reader, writer):
            self.callback(writer.transport.abort)
            return handler(reader, writer)

        near, far = self._daemons
        if self.kind == "library":
            server = await ofc.start_server(remember, self._port, daemon=far)
            self.push_async_callback(server.wait_closed)
            self.callback(server.abort)
            return
        server = await asyncio.start_server(remember, "127.0.0.1")
        self.callback(server.close)
        self._address = target = Address(*server.sockets[0].getsockname())
        if self.kind == "tunnel":
            self._address = Address("127.0.0.1", free_ports(1)[0])
            self._run(tcp.expose(target, read_access({"daemon": far}), self._port))
            self._run(tcp.forward(self._address, read_call("b", self._port, {"daemon": near})))
            await asyncio.sleep(0)  # forward listens before it first waits

    def _run(self, work):
        task = asyncio.create_task(work)
        self.push_async_callback(asyncio.wait, [task])
        self.callback(task.cancel)

    async def connect(self):
        if self.kind == "library":
            reader, writer = await ofc.open_connection("b", self._port, daemon=self._daemons[0])
        else:
            reader, writer = await asyncio.open_connection(*self._address)
        self.callback(writer.transport.abort)
        return reader, writer

    async def both_ends(self):
        """The client's and the server's reader and writer."""
        accepted = asyncio.Queue()
        await self.serve(lambda *pair: accepted.put_nowait(pair))
        return await self.connect(), await accepted.get()


def tls_contexts(folder):
    """A server's and a client's, with a new certificate for the name b."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=b"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("b")]), False)
    pem = serialization.Encoding.PEM
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(pem)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "b.pem").write_bytes(secret + certificate)
    server, client = (
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
    )
    server.load_cert_chain(folder / "b.pem")
    client.load_verify_locations(cadata=certificate.decode())
    return server, client
