"""Daemons and clients as a user starts them. Only counts and allowed rates are asserted, since a
busy machine can delay any packet."""

import select
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import pytest

import ofcd
from ofcd.runtime.udp import UdpSocket
from ofcproto.wire import trains
from tests.support.documents import GRADIENT, PACKET_BITS, line
from tests.support.processes import (
    free_ports,
    invoke,
    need,
    status,
    strict_json,
    wait_for,
    with_addresses,
)


def has_ipv6():
    try:
        UdpSocket(socket.AF_INET6, ("::1", 0)).close()
    except OSError:
        return False
    return True


def network(*capacities, host="127.0.0.1", **top):
    document = with_addresses(line(*capacities, sample="100ms", **top), host)
    return document, *document["nodes"].values()


def wait_for_data(sink):
    seen = len(sink.rows("interval"))
    wait_for(lambda: any(row["received_bps"] for row in sink.rows("interval")[seen + 1 :]))


@pytest.mark.parametrize(
    ("host", "offload"),
    [("127.0.0.1", "1"), ("127.0.0.1", "0"), ("[::1]", "1"), ("localhost", "1")],
)
def test_two_flows_share_by_weight(processes, host, offload):
    need("[" not in host or has_ipv6(), "this host has no IPv6 loopback")
    env = {"OFC_OFFLOAD": offload}
    document, a, b, c = network("50M", "2000pps", host=host)
    processes.daemons(document, env)
    sink = processes.sink(c, "--port", 9, env=env)
    light = processes.source(a, "c:9", "--name", "light", env=env)
    heavy = processes.source(b, "C:9", "--name", "heavy", "--weight", 3, env=env)

    def allowed_pps():
        return [
            [0, *(row["allowed_bps"] / PACKET_BITS for row in each.rows("interval"))][-1]
            for each in (light, heavy)
        ]

    wait_for(lambda: allowed_pps() == pytest.approx([489, 1467], rel=0.01))
    seen = strict_json(invoke("ofcd", "status", "--daemon", b, "--json").stdout)
    assert {(row["flow"], row["weight"]) for row in seen["flows"]} == {
        ("light", None),
        ("heavy", 3),
    }
    assert [(row["link"], row["price"] > 0) for row in seen["links"]] == [
        ("b>a", False),
        ("b>c", True),
    ]
    assert "heavy" in invoke("ofcd", "status", "--daemon", b).stdout

    assert [each.end(signal.SIGINT) for each in (light, heavy, sink)] == [0, 0, 0]
    sent = {row["flow"]: row["sent"] for each in (light, heavy) for row in each.rows("summary")}
    assert {row["flow"]: row["received"] for row in sink.rows("summary")} == sent


def test_a_relay_between_daemons_sees_500_byte_datagrams_at_capacity(processes):
    document, a, b = network("400pps", control=GRADIENT | {"interval": "50ms"})
    with socket.socket(type=socket.SOCK_DGRAM) as relay:
        relay.bind(("127.0.0.1", 0))
        via = f"127.0.0.1:{relay.getsockname()[1]}"
        processes.daemon(document | {"nodes": {"a": a, "b": via}}, "a")
        processes.daemon(document | {"nodes": {"a": via, "b": b}}, "b")
        processes.sink(b)
        source = processes.source(a, "b", "--weight", 1e4, "--duration", 4)
        ends = [("127.0.0.1", int(address.rpartition(":")[2])) for address in (a, b)]
        sizes, deadline_s = Counter(), time.monotonic() + 60
        while source.poll() is None and time.monotonic() < deadline_s:
            if select.select([relay], [], [], 0.05)[0]:
                packet, sender = relay.recvfrom(65_536)
                sizes[len(packet)] += packet[0] == 0x10
                relay.sendto(packet, ends[sender == ends[0]])
    (summary,) = source.rows("summary")
    assert +sizes == {500: summary["sent"]}
    allowed = summary["allowed_bps"] * summary["duration_s"] / PACKET_BITS
    # Up to 0.2 s may still be owed at the end.
    assert allowed - 85 < summary["sent"] + summary["unsent"] < allowed + 2
    settled = sorted(row["allowed_bps"] / PACKET_BITS for row in source.rows("interval")[20:])
    assert settled[len(settled) // 2] == pytest.approx(400, rel=0.03)


@pytest.mark.parametrize("node", "abc")
def test_a_killed_daemon_is_restarted_and_no_client_is(processes, node):
    document, a, _, c = network("2M", "2M")
    daemons = processes.daemons(document)
    sink, source = processes.sink(c), processes.source(a, "c")
    wait_for_data(sink)
    daemons[node].end(signal.SIGKILL)
    wait_for(lambda: "warning" in source.err)
    processes.daemon(document, node)
    wait_for_data(sink)
    assert [source.end(signal.SIGINT), sink.end(signal.SIGTERM)] == [0, 0]
    assert source.rows("summary")[0]["lost"] > 0


def test_killed_clients_free_their_price_and_port(processes):
    document, a, b = network("2M")
    processes.daemons(document)
    sink, source = processes.sink(b), processes.source(a, "b")
    wait_for_data(sink)
    second = processes.sink(b)
    assert second.end() == 1
    assert 'port 1 of node "b" is in use' in second.err
    sink.end(signal.SIGKILL)
    wait_for_data(processes.sink(b))
    assert status(a)["links"][0]["price"] > 0
    source.end(signal.SIGKILL)
    wait_for(lambda: (seen := status(a))["flows"] == [] and seen["links"][0]["price"] == 0)


def test_a_suspended_source_goes_on_without_a_burst(processes):
    document, a, b = network("4M")
    processes.daemons(document)
    sink, source = processes.sink(b), processes.source(a, "b", "--timeout", "2s")
    wait_for_data(sink)
    source.send_signal(signal.SIGSTOP)
    wait_for(lambda: sink.rows("summary"))
    source.send_signal(signal.SIGCONT)
    wait_for_data(sink)
    assert source.end(signal.SIGINT) == 0
    assert source.rows("summary")[0]["unsent"] > 2000


def test_what_is_missing_is_named(processes):
    document, a, _, _ = network("2M", "2M")
    processes.daemon(document, "a")
    processes.daemon(document, "b")
    nowhere = f"127.0.0.1:{free_ports(1)[0]}"
    cases = [
        (processes.source(a, "b"), 1, 'no sink listens on port 1 of node "b"'),
        (processes.source(a, "c"), 1, 'node "c" does not answer'),
        (processes.source(a, "d"), 2, 'no node is called "d"'),
        (processes.source(nowhere, "b"), 1, f"no daemon answers at {nowhere}"),
        (processes.start("ofc", "sink", env={"OFC_DAEMON": nowhere}), 1, "no daemon answers"),
        (processes.start("ofcd", "status", "--daemon", nowhere), 1, "no daemon answers"),
    ]
    for process, code, message in cases:
        assert process.end() == code
        assert message in process.err
    (summary,) = cases[0][0].rows("summary")
    assert (summary["price"], summary["rtt_ms"], summary["sent"]) == (None, None, 0)
    assert "no sink" in summary["error"]


def test_junk_is_counted_and_the_daemon_carries_on(processes):
    document, a, b = network("2M")
    processes.daemon(document, "a")
    target = ("127.0.0.1", int(a.rpartition(":")[2]))
    junk = [b"", b"\x10", bytes(65_507), trains.data_packet(1, 1, b"")[:-1]]
    for port in (0, int(b.rpartition(":")[2])):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.1", port))
            for packet in junk:
                sender.sendto(packet, target)
    counters = status(a)["counters"]
    assert (counters["stranger"], counters["malformed"]) == (4, 4)


def test_status_lists_more_rows_than_one_datagram_holds(processes):
    ports = free_ports(41)
    nodes = {f"n{index}": f"127.0.0.1:{port}" for index, port in enumerate(ports)}
    links = [{"between": ["n0", name], "capacity": "1M"} for name in list(nodes)[1:]]
    processes.daemon({"nodes": nodes, "links": links}, "n0")
    assert [row["link"] for row in status(nodes["n0"])["links"]] == [
        f"n0>n{n}" for n in range(1, 41)
    ]


def test_text_output_and_statistics(processes):
    document, a, b = network("2M")
    stats = processes.folder / "stats.jsonl"
    daemon = processes.daemon(document, "a", "--stats", stats)
    processes.daemon(document, "b")
    sink = processes.start("ofc", "sink", "--daemon", b)
    source = processes.start(
        "ofc", "source", "b", "--daemon", a, "--max-rate", "1M", "--duration", 2
    )
    assert [source.end(), sink.end(signal.SIGINT), daemon.end(signal.SIGTERM)] == [0, 0, 0]
    assert "at most 1 Mbit/s" in source.err
    assert all("lost 0 of" in each.out for each in (source, sink))
    assert "round trip" in source.out
    start, *samples, end = map(strict_json, stats.read_text().splitlines())
    assert (start["format"], end["type"]) == (1, "summary")
    assert sum(row["load_bps"] for row in samples) * 0.1 == pytest.approx(
        end["forwarded"] * PACKET_BITS, rel=0.15
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_disk_does_not_stop_the_daemon(processes):
    document, a, _ = network("2M")
    daemon = processes.daemon(document, "a", "--stats", "/dev/full")
    wait_for(lambda: status(a)["uptime_s"] > 0.5)
    assert daemon.end(signal.SIGTERM) == 0
    assert daemon.err.count("No space left") == 1


def test_an_idle_sink_still_ends_with_a_summary(processes):
    document, a, _ = network("2M")
    processes.daemon(document, "a")
    sink = processes.sink(a)
    assert sink.end(signal.SIGINT) == 0
    assert [row["flow"] for row in sink.rows("summary")] == [None]
    assert status(a)["listeners"] == []


@pytest.mark.parametrize(
    ("modules", "unused"),
    [
        ("ofc.apps.source, ofc.apps.sink, ofcd.daemon", "cryptography"),
        ("ofcd.daemon, ofcd.membership.service", "tomlkit ofcproto.ip.tunnel"),
        ("ofc.apps.up.runner", "cryptography blake3 ofc.apps.tunnel.tcp ofcproto.node.router"),
    ],
)
def test_the_daemon_and_clients_load_nothing_heavy(modules, unused):
    code = f"import sys, ofc.cli, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"numpy", "scipy", "matplotlib", "clarabel", "rich", "importlib.metadata"}
    assert not heavy.union(unused.split()) & set(loaded)


def test_the_daemon_tells_the_version_of_its_package():
    assert version("ofc-net") == ofcd.VERSION
