"""Daemons on loopback whose neighbours dial in, or have names that do not resolve."""

import asyncio
import io
import socket
import sys
import threading
from contextlib import redirect_stdout

import pytest

from ofcd import bindings, daemon, name_cache, reloader
from ofcd.configuration import Configuration
from ofcd.runtime import resolver
from ofcd.runtime.process import Process
from ofcd.runtime.udp import UdpSocket
from ofcd.status import show
from ofcproto.errors import InputError, RunError
from ofcproto.names import Address, parse_address
from ofcproto.wire.trains import Train
from tests.ofcd.test_daemon import until
from tests.support.documents import line
from tests.support.processes import (
    free_ports,
    invoke,
    need,
    status,
    wait_for,
    with_addresses,
    write_toml,
)

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs all of 127.0.0.0/8")


@pytest.fixture(autouse=True)
def hosts(monkeypatch):
    """Stands in for the resolver. A name's entry is its address, or an event that it waits for."""
    entries, real = {}, socket.getaddrinfo

    def look_up(host, port, **options):
        if not Address(host, port).ip:
            if isinstance(entries.get(host), threading.Event):
                entries[host].wait(60)
            if not isinstance(host := entries.get(host), str):
                raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(host, port, **options)

    monkeypatch.setattr(resolver.socket, "getaddrinfo", look_up)
    monkeypatch.setattr(bindings, "_RESOLVE_GAP_S", 0.05)
    monkeypatch.setattr(bindings, "_RESOLVER_WAIT_S", 0.1)
    monkeypatch.setattr(reloader, "_RETRY_GAP_S", 0.05)
    return entries


@pytest.fixture
async def start(tmp_path, monkeypatch):
    # These daemons share a process, and so could not each have its control socket.
    monkeypatch.setattr(daemon.control_socket, "serving", lambda *_: asyncio.Lock())
    running = []

    async def run(document, name, node=None, client_address=None):
        file = write_toml(tmp_path / f"{name}.toml", document)
        configuration = Configuration.read(file, node, client_address=client_address)
        process = Process(supervised=False)
        task = asyncio.create_task(daemon.serve(configuration, None, None, process))
        running.append((process, task))
        await until(lambda: process.plan)
        return str(configuration.bindings.client_address)

    yield run
    for process, task in running:
        process.stop()
        await asyncio.wait_for(task, 60)


def states(address):
    return [row["state"] for row in status(address)["links"]]


async def shown(address):
    state = await asyncio.to_thread(status, address)
    with redirect_stdout(io.StringIO()) as text:
        show(state, as_json=False)
    return text.getvalue()


@pytest.mark.parametrize("hangs", [False, True])
async def test_a_name_that_does_not_resolve_is_one_links_trouble(start, hosts, caplog, hangs):
    document = with_addresses(line("1M", "1M"))
    nodes = document["nodes"]
    named = document | {"nodes": nodes | {"c": nodes["c"].replace("127.0.0.1", "branch.invalid")}}
    released = threading.Event()
    hosts["branch.invalid"] = released if hangs else None
    await start(named, "b", "b")
    for node in "ac":
        await start(document, node, node)
    await until(lambda: states(nodes["b"])[0] == "up" != states(nodes["b"])[1])
    await until(lambda: status(nodes["b"])["strangers"])
    text = await shown(nodes["b"])
    assert ('"branch.invalid"' in text, f"came from {nodes['c']}" in text) == (True, True)
    assert any('link "b>c"' in line and "branch.invalid" in line for line in caplog.messages)
    hosts["branch.invalid"] = "127.0.0.1"
    released.set()
    await until(lambda: states(nodes["b"]) == ["up", "up"])


@needs_linux
async def test_a_name_is_followed_to_its_new_address(start, hosts):
    document = with_addresses(line("1M"))
    a, b = document["nodes"].values()
    hosts["b.invalid"] = "127.0.0.2"
    await start(document | {"nodes": {"a": a, "b": b.replace("127.0.0.1", "b.invalid")}}, "a", "a")
    await start(document, "b", "b")
    hosts["b.invalid"] = "127.0.0.1"
    await until(lambda: states(a) == ["up"])


def test_the_last_good_answer_outlives_the_resolver(hosts):
    cache, name = name_cache.NameCache(), Address("b.invalid", 1)
    for hosts["b.invalid"] in ("127.0.0.9", None):
        cache.refresh([name])
        cache.wait(60)
        assert [each.plain for each in cache.get(name)] == [Address("127.0.0.9", 1)]


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]"])
def test_either_wildcard_stands_for_both_families(tmp_path, host):
    need(resolver.is_own_address(resolver.resolve(Address("::1", 1))[0]), "it needs IPv6")
    document, (port,) = keyed_pair(tmp_path), free_ports(1)
    document["nodes"]["b"]["address"] = f"{host}:{port}"
    sockets = Configuration.read(write_toml(tmp_path / "b.toml", document), "b").bindings.sockets
    bound = {sock.address[:2] for sock in sockets}
    for sock in sockets:
        sock.close()
    assert {("0.0.0.0", port), ("::", port)} <= bound


async def test_a_wildcard_node_serves_its_clients_and_a_neighbour_on_loopback(start, tmp_path):
    document = with_addresses(line("1M"))
    a, b = document["nodes"].values()
    wild = document | {"nodes": {"a": a.replace("127.0.0.1", "0.0.0.0"), "b": b}}
    await start(wild, "a", "a")
    await start(document, "b", "b")
    await until(lambda: states(a) == states(b) == ["up"])
    with pytest.raises(RunError, match="is in use"):
        Configuration.read(tmp_path / "a.toml", "a")


def keyed_pair(folder):
    nodes = {
        node: {"public_key": invoke("ofcd", "nodekey", folder / f"{node}.toml").stdout.strip()}
        for node in "ab"
    }
    nodes["b"]["address"] = f"127.0.0.1:{free_ports(1)[0]}"
    return line("1M") | {"nodes": nodes}


async def test_a_node_is_known_by_its_key_and_dials_from_any_port(start, tmp_path):
    document = keyed_pair(tmp_path)
    hub = await start(document, "b")
    await until(lambda: states(hub) == ["down"])
    assert 'node "a" has no address, and is not dialling "b"' in await shown(hub)
    chosen = parse_address(f"127.0.0.1:{free_ports(1)[0]}")
    assert await start(document, "a", client_address=chosen) == str(chosen)
    await until(lambda: states(hub) == states(str(chosen)) == ["up"])
    text = await shown(hub)
    assert ("node keys" in text, "127.0.0.1:" in text) == (True, True)


async def test_the_status_lists_the_port_that_a_node_dials_from(start, tmp_path):
    document = keyed_pair(tmp_path)
    hub = await start(document, "b")
    own = await start(document, "a", client_address=Address("127.0.0.1", free_ports(1)[0]))
    await until(lambda: states(hub) == ["up"])
    seen = parse_address((await asyncio.to_thread(status, hub))["links"][0]["address"])
    assert {own, f"0.0.0.0:{seen.port}"} <= set((await asyncio.to_thread(status, own))["sockets"])


def test_a_missing_or_foreign_private_key_is_named(tmp_path):
    document = keyed_pair(tmp_path)
    invoke("ofcd", "nodekey", tmp_path / "other.toml")
    for name, node, message in [
        ("none", None, "Give --node NAME, since there is no .*none.node.key"),
        ("none", "a", "none.node.key, which is missing"),
        ("other", None, "no node has the public key of .*, which is ofcpub1-"),
        ("b", "a", "b.node.key, which holds another key"),
    ]:
        with pytest.raises(InputError, match=message):
            Configuration.read(write_toml(tmp_path / f"{name}.toml", document), node)


def test_nodekey_keeps_adds_and_retires_a_private_key(tmp_path):
    def nodekey(*flags):
        return invoke("ofcd", "nodekey", tmp_path / "n.toml", *flags).stdout

    first, path = nodekey(), tmp_path / "n.node.key"
    assert (nodekey(), path.stat().st_mode & 0o777) == (first, 0o600)
    second = nodekey("--add")
    assert (second != first, path.read_text().count("ofcnode1-")) == (True, 2)
    assert (nodekey("--retire"), path.read_text().count("ofcnode1-")) == (second, 1)


@needs_linux
@pytest.mark.parametrize("has_sender", [False, True])
@pytest.mark.parametrize("packets", [1, 3])
def test_a_wildcard_socket_answers_from_the_address_asked(packets, has_sender):
    (port,) = free_ports(1)
    server = UdpSocket(socket.AF_INET, ("0.0.0.0", port))
    with socket.socket(type=socket.SOCK_DGRAM) as asker:
        asker.bind(("127.0.0.1", 0))
        asker.settimeout(60)
        assert not has_sender or server._add_sender(asker.getsockname())
        for host in range(1, 20):
            asker.sendto(b"?", asked := (f"127.0.0.{host}", port))
            (arrival,) = wait_for(lambda: list(server.arrivals()))
            server.send(Train(b"!" * 20 * packets, 20), arrival.sender)
            assert [asker.recvfrom(99)[1] for _ in range(packets)] == [asked] * packets
    server.close()
