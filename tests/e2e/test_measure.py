"""`ofc measure` between real daemons, and its verdicts."""

import tomllib

import pytest

from ofc.apps.measure import run
from ofc.apps.measure.load import callers
from ofc.apps.measure.verdict import judge
from ofc.client.options import Access
from ofcproto.errors import InputError, RunError
from ofcproto.names import parse_address
from tests.support.documents import line, network
from tests.support.processes import (
    free_ports,
    status,
    wait_for,
    with_addresses,
    write_toml,
)


def start(processes, document):
    processes.daemons(document)
    file = write_toml(processes.folder / "ofc.toml", document)
    processes.start("ofc", "up", file, "--node", "b", "--no-device")
    a, b = (x if isinstance(x, str) else x["address"] for x in document["nodes"].values())
    wait_for(lambda: status(b)["listeners"])
    return Access(parse_address(a))


@pytest.mark.slow
@pytest.mark.usefixtures("watchful_loop")
async def test_each_link_is_measured_and_then_all(processes, monkeypatch):
    monkeypatch.setattr(run, "_LONGEST_S", 1.5)
    monkeypatch.setattr(run, "_waited_s", lambda: 0.0)
    document = with_addresses(line("auto", emulate={"rate": ["1M", "4M"], "delay": "10ms"}))
    addresses = [f"127.0.0.1:{port}" for port in free_ports(2)]
    dsl = {"between": ["b", "a"], "name": "dsl", "addresses": addresses, "capacity": ["2M", "1M"]}
    document["links"][0]["name"] = "lte"
    document["links"].append(dsl)
    report = await run.measure(start(processes, document), "B", False)
    lte, dsl = report["links"]
    assert (report["node"], lte["link"], dsl["link"]) == ("b", "a>b:lte", "a>b:dsl")
    for row, down_bps, up_bps in (lte, 4e6, 1e6), (dsl, 2e6, 1e6), (report, 6e6, 2e6):
        # A busy machine can only lower a rate.
        assert 0.3 * down_bps < row["down_bps"] < 1.3 * down_bps
        assert 0.3 * up_bps < row["up_bps"] < 1.3 * up_bps
    assert min(lte["idle_rtt_ms"], lte["loaded_rtt_ms"]) >= 20
    tables = tomllib.loads(report["file_lines"])["links"]
    assert [(x["name"], x["between"]) for x in tables] == [("lte", ["a", "b"]), ("dsl", ["b", "a"])]


@pytest.mark.slow
async def test_a_limit_that_is_not_the_line_is_named_and_gives_no_capacity(processes, monkeypatch):
    monkeypatch.setattr(run, "_LONGEST_S", 1.5)
    document = with_addresses(line("auto", classes={"default": {"max_rate": "500k"}}))
    report = await run.measure(start(processes, document), "b", False)
    assert "the load was held by default's max_rate" in report["verdict"]
    assert report["file_lines"] == ""
    assert report["other_bps"] < 20e3, "its own echoes are no other traffic"


@pytest.mark.slow
async def test_a_node_that_is_shut_out_or_unknown_is_told(processes):
    document = with_addresses(line("1M"))
    allow = [{"protocol": "icmp"}]
    document["nodes"]["b"] = {"address": document["nodes"]["b"], "ip": "10.77.0.2", "allow": allow}
    access = start(processes, document)
    with pytest.raises(InputError, match='no node is called "c"'):
        await run.measure(access, "c", False)
    with pytest.raises(RunError, match=r"does not admit node .* the node's allow"):
        await run.measure(access, "b", False)


@pytest.mark.slow
async def test_a_quota_anywhere_on_the_path_is_spent_only_on_request(processes):
    document = with_addresses(line("1M", "1M"))
    document["links"][1]["quota"] = "1GB/month"
    processes.daemon(document, "a")
    access = Access(parse_address(document["nodes"]["a"]))
    with pytest.raises(RunError, match=r"b>c has a quota.*--spend-quota"):
        await run.measure(access, "c", False)
    assert run._obstacle(("a", "b"), status(document["nodes"]["a"]) | {"links": []}, False) == ""
    assert "quota" not in run._obstacle(("a", "b", "c"), status(document["nodes"]["a"]), True)


@pytest.mark.parametrize(
    ("allow", "admitted"),
    [
        (None, ["*"]),
        ([], []),
        ([{"protocol": "icmp"}], []),
        ([{"from": "a", "protocol": "tcp", "port": 22}, {"protocol": "icmp"}], ["a"]),
    ],
)
def test_allow_decides_who_may_measure(allow, admitted):
    document = line("1M")
    document["nodes"]["b"] = {"ip": "10.77.0.2"} | ({} if allow is None else {"allow": allow})
    assert callers(network(document), "b") == admitted


def verdict(line_bps=None, **keys):
    row = {"link": "a>b", "path": ("a", "b"), "down_bps": 19.52e6, "up_bps": 980e3, "other_bps": 0}
    row |= {"idle_rtt_ms": 40, "loaded_rtt_ms": 50, "held_by": None} | keys
    written = [{"link": "b>a", "line_bps": line_bps}, {"link": "a>b", "line_bps": None}]
    return judge(row | {"node": "b", "links": [row]}, written)


def test_the_lines_for_the_file_can_be_pasted():
    links = network(tomllib.loads(verdict()["file_lines"]) | {"nodes": {"a": "", "b": ""}}).links
    assert {label: x.capacity.value for label, x in links.items()} == {"b>a": 19.5e6, "a>b": 980e3}


def test_a_capacity_that_is_the_limit_is_not_lowered():
    found = verdict(20e6)
    assert "The file's capacity is what limits b>a." in found["verdict"]
    assert '["20 Mbit/s", "980 kbit/s"]' in found["file_lines"]


@pytest.mark.parametrize(("held_by", "times"), [(None, 1), ("other work on this host", 0)])
def test_only_full_lines_show_their_queue_and_a_shared_bottleneck(held_by, times):
    row = {"link": "a>b", "path": ("a", "b"), "down_bps": 2e6, "up_bps": 1e6, "other_bps": 0}
    row |= {"idle_rtt_ms": 40, "loaded_rtt_ms": 50, "held_by": held_by}
    words = judge(row | {"node": "b", "links": [row, row]}, [])["verdict"]
    assert (words.count("calls will"), words.count("share a bottleneck")) == (times, times)


def test_a_busy_line_gives_no_capacity():
    found = verdict(other_bps=5e6)
    assert ("5 Mbit/s of other traffic" in found["verdict"], found["file_lines"]) == (True, "")


@pytest.mark.parametrize(
    ("ms", "words"), [(35, "adds 0 ms"), (100, "class high"), (400, "too long")]
)
def test_the_verdict_follows_the_added_delay(ms, words):
    assert words in verdict(loaded_rtt_ms=ms)["verdict"]
