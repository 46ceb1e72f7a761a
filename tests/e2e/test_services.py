"""`ofc up`, `ofc connect` and `--allow`, on real processes."""

import getpass
import os
import shlex
import signal
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import closing

import pytest

import ofc
from tests.support.documents import line
from tests.support.processes import (
    PATIENCE_S,
    free_ports,
    status,
    wait_for,
    with_addresses,
    write_toml,
)
from tests.support.servers import echo_server, exchange, ssh_server, tool


class Site:
    """Nodes a, b and c in a row, that all read one file."""

    def __init__(self, processes, services):
        self.processes = processes
        self.document = with_addresses(line("100mbit", "100mbit")) | {"services": services}
        self.address = self.document["nodes"]
        self.file = write_toml(processes.folder / "net.toml", self.document)
        self.daemons = []

    def start_daemons(self):
        for node in self.address:
            self.daemons.append(self.processes.start("ofcd", "run", self.file, "--node", node))
        wait_for(lambda: all("is up" in daemon.err for daemon in self.daemons))

    def up(self, node):
        return self.processes.start("ofc", "up", self.file, "--node", node)

    def reload(self):
        """Write the document as it now is. Only the daemons get a signal."""
        counts = [daemon.err.count("reloaded") for daemon in self.daemons]
        write_toml(self.file, self.document)
        for daemon, count in zip(self.daemons, counts, strict=True):
            daemon.send_signal(signal.SIGHUP)
            wait_for(lambda: daemon.err.count("reloaded") > count)  # noqa: B023


def logged(process, *texts):
    wait_for(lambda: all(text in process.err for text in texts) or process.poll() is not None)
    assert process.poll() is None, process.err


def connect(port):
    return socket.create_connection(("127.0.0.1", port), PATIENCE_S)


@pytest.mark.slow
def test_every_kind_of_service_starts_before_its_daemon_and_one_that_cannot_is_retried(processes):
    db, voice, busy = free_ports(3)
    with echo_server() as target, socket.create_server(("127.0.0.1", busy)) as squatter:
        services = {
            "db": {"node": "c", "connect": target, "listen": {"a": db}, "class": "high"},
            "voice": {"node": "c", "connect": target, "udp": True, "listen": {"a": voice}},
            "late": {"node": "c", "connect": target, "listen": {"a": busy}},
            "inbox": {"node": "c", "receive": "in", "allow": ["a"], "class": "low"},
        }
        site = Site(processes, services)
        near, far = site.up("a"), site.up("c")
        logged(near, 'service "late" cannot start', f"{busy}: Address already in use")
        logged(far, 'service "db" cannot start', "no daemon answers")
        site.start_daemons()
        logged(near, 'to service "db"', 'to service "voice"')

        with connect(db) as sock:
            assert exchange(sock, b"query") == b"query"
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.connect(("127.0.0.1", voice))
            assert exchange(sock, b"hello") == b"hello"
        sender = processes.client(site.address["a"], "send", __file__, "c:Inbox", "--class", "high")
        assert sender.end() == 0
        assert 'decides the class of its flows, which is "low"' in sender.err
        assert (processes.folder / "in" / "test_services.py").is_file()
        flows = {row["flow"]: row for row in status(site.address["b"])["flows"]}
        assert (flows["db"]["port"], flows["voice"]["port"]) == ("db", "voice")

        squatter.close()
        logged(near, 'to service "late"')
        with connect(busy) as sock:
            assert exchange(sock, b"at last") == b"at last"
    assert (near.end(signal.SIGTERM), far.end(signal.SIGINT)) == (0, 0)
    assert near.err.count('"late" cannot start') == 1
    for what in ("a connection", "db"), ("a UDP session", "voice"), ("a transfer", "inbox"):
        assert far.err.count('{} from node "a" to service "{}"'.format(*what)) == 1


@pytest.mark.slow
def test_a_reload_breaks_only_the_connections_that_it_must(processes):
    kept, dropped, added = free_ports(3)
    with echo_server() as target:
        services = {
            "kept": {"node": "c", "connect": target, "listen": {"a": kept}, "allow": ["b"]},
            "dropped": {"node": "c", "connect": target, "listen": {"a": dropped}},
        }
        site = Site(processes, services)
        site.start_daemons()
        near, far = site.up("a"), site.up("c")
        logged(near, 'to service "kept"', 'to service "dropped"')
        guest = processes.client(site.address["b"], "connect", "c:kept", stdin=subprocess.PIPE)
        logged(far, 'a connection from node "b"')
        with connect(kept) as staying, connect(dropped) as going, guest.stdin:
            assert exchange(staying, b"1") == exchange(going, b"1") == b"1"

            site.file.write_text("[services.oops")
            logged(near, "not reloaded, so nothing has changed")
            assert exchange(going, b"2") == b"2"

            services["kept"] |= {"allow": [], "class": "high"}
            services["added"] = services.pop("dropped") | {"listen": {"a": added}}
            site.reload()
            logged(near, 'to service "added"', 'service "dropped" is stopped')
            with pytest.raises(ConnectionResetError):
                going.recv(1)
            assert guest.end() == 1
            assert 'does not admit node "b"' in guest.err
            assert exchange(staying, b"3") == b"3"
        with connect(added) as sock:
            assert exchange(sock, b"4") == b"4"
        with pytest.raises(ConnectionRefusedError):
            connect(dropped)
        far.send_signal(signal.SIGHUP)
        wait_for(lambda: far.err.count("ofc: reloaded") >= 2)
    assert (near.end(signal.SIGTERM), far.end(signal.SIGTERM)) == (0, 0)


@pytest.mark.slow
def test_a_listener_opens_its_flow_when_it_is_used_and_few_stay_open(processes):
    *ports, voice = free_ports(9)
    with echo_server() as target:
        service = {"node": "c", "connect": target}
        services = {f"s{n}": service | {"listen": {"a": port}} for n, port in enumerate(ports)}
        services["voice"] = service | {"udp": True, "listen": {"a": voice}}
        site = Site(processes, services)
        site.start_daemons()
        near, far = site.up("a"), site.up("c")
        logged(far, *(f'as service "{name}"' for name in services))
        logged(near, *(f'to service "{name}"' for name in services))

        def open_flows():
            return {row["flow"] for row in status(site.address["a"])["flows"]}

        assert not open_flows() & {"s7", "voice"}
        for _ in range(2):
            for port in ports:
                with connect(port) as sock:
                    assert exchange(sock, b"query") == b"query"
            wait_for(lambda: len(open_flows()) <= 4)
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.settimeout(PATIENCE_S)
            sock.sendto(b"first", ("127.0.0.1", voice))
            assert sock.recv(9) == b"first"
    assert (near.end(signal.SIGTERM), far.end(signal.SIGTERM)) == (0, 0)
    assert "is down" not in near.err


@pytest.mark.slow
def test_a_forward_waits_only_when_told_to(processes):
    document, (local, other) = with_addresses(line("100mbit")), free_ports(2)
    a, b = document["nodes"].values()
    impatient = processes.client(a, "forward", other, "b")
    waiting = processes.client(a, "forward", local, "b", "--wait", ready="no daemon answers")
    assert impatient.end() == 1
    processes.daemons(document)
    with echo_server() as target:
        processes.client(b, "expose", target, ready="exposing")
        with connect(local) as sock:
            assert exchange(sock, b"hello") == b"hello"
    assert waiting.end(signal.SIGTERM) == 0


@pytest.mark.slow
def test_every_command_that_listens_takes_allow(processes):
    document, (local, udp_local) = with_addresses(line("100mbit", "100mbit")), free_ports(2)
    a, b, c = document["nodes"].values()
    processes.daemons(document)
    cases = [
        (["expose", 9], ["forward", local]),
        (["expose", 9, "--udp"], ["forward", "--udp", udp_local]),
        (["receive", "in"], ["send", __file__]),
        (["sink"], ["source", "--duration", "0.1"]),
    ]
    listeners, callers = [], []
    for port, (listener, caller) in enumerate(cases, start=1):
        listeners.append(
            processes.client(c, *listener, "--port", port, "--allow", "B", ready="port")
        )
        callers.append(processes.client(a, *caller, f"c:{port}"))
    for listener, caller in zip(listeners, callers, strict=True):
        assert caller.end() == 1
        assert 'does not admit node "a"' in caller.err
        assert listener.err.count('refused node "a"') == 1
    assert processes.client(b, "send", __file__, "c:3").end() == 0
    mistaken = processes.client(c, "sink", "--port", 9, "--allow", "bb")
    assert mistaken.end() == 2
    assert 'no node is called "bb". Did you mean "b"?' in mistaken.err


@pytest.mark.slow
def test_ssh_and_rsync_use_connect_as_their_proxy_command(processes):
    (target,) = free_ports(1)
    options = ssh_server(processes, target)
    site = Site(processes, {"ssh": {"node": "c", "connect": target, "allow": ["a"]}})
    site.start_daemons()
    logged(site.up("c"), "exposing")
    proxy = f"{shlex.quote(sys.executable)} -m ofc connect %h:ssh --daemon {site.address['a']}"
    ssh = ["ssh", *options, "-o", f"ProxyCommand={proxy}"]
    host = f"{getpass.getuser()}@c"

    login = processes.tool(*ssh, host, "echo hello; exit 7")
    assert (login.end(), login.out, "ofc:" in login.err) == (7, "hello\n", False)
    (processes.folder / "data").write_bytes(data := os.urandom(2_000_000))
    remote = f"{host}:{processes.folder}/there"
    for source, destination in (("data", remote), (remote, "back")):
        copy = processes.tool(tool("rsync"), "-e", shlex.join(ssh), source, destination)
        assert (copy.end(), "ofc:" in copy.err) == (0, False), copy.err
    assert (processes.folder / "back").read_bytes() == data


async def test_a_server_of_the_library_takes_allow(pair, port):
    async with await ofc.start_server(print, port, daemon=pair[1], allow=["b"]):
        with pytest.raises(ConnectionRefusedError, match='does not admit node "a"'):
            await ofc.open_connection("b", port, daemon=pair[0])


class TestConnect:
    @pytest.fixture
    def serve(self, processes, pair, port):
        """Expose a TCP server whose connections are handled by a function."""
        servers = []

        def serve(handle):
            servers.append(socketserver.TCPServer(("127.0.0.1", 0), lambda sock, *_: handle(sock)))
            threading.Thread(target=servers[-1].handle_request, daemon=True).start()
            target = servers[-1].server_address[1]
            processes.client(pair[1], "expose", target, "--port", port, ready="exposing")
            return ["connect", f"b:{port}", "--daemon", pair[0]]

        yield serve
        for server in servers:
            server.server_close()

    def test_files_at_both_ends_and_a_reply_that_follows_the_end_of_input(self, processes, serve):
        data = os.urandom(1_000_000)
        (source := processes.folder / "source").write_bytes(data)
        command = serve(lambda sock: sock.sendall(sock.makefile("rb").read()[::-1]))
        with source.open("rb") as stdin:
            client = processes.start("ofc", *command, stdin=stdin)
        assert (client.end(), client.err, client.out_bytes) == (0, "", data[::-1])

    def test_output_ends_while_input_goes_on(self, serve):
        received = []

        def handle(sock):
            sock.sendall(b"go ahead")
            sock.shutdown(socket.SHUT_WR)
            received.append(sock.makefile("rb").read())

        ours, theirs = socket.socketpair()
        ours.settimeout(PATIENCE_S)
        theirs.setblocking(False)
        command = [sys.executable, "-m", "ofc", *serve(handle)]
        with subprocess.Popen(command, stdin=theirs, stdout=theirs) as client, closing(ours):
            theirs.close()
            with ours.makefile("rb") as output:
                assert output.read() == b"go ahead"
            ours.sendall(b"upload")
        assert (client.returncode, wait_for(lambda: received)) == (0, [b"upload"])

    def test_a_target_that_is_down_is_named(self, processes, pair, port):
        (target,) = free_ports(1)
        processes.client(pair[1], "expose", target, "--port", port, ready="exposing")
        client = processes.client(pair[0], "connect", f"b:{port}", stdin=subprocess.PIPE)
        with client.stdin:
            assert client.end() == 1
        assert client.err == f"ofc: cannot connect to 127.0.0.1:{target}: Connection refused.\n"
