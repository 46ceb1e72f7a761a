"""Real daemons behind NAT, on changing addresses and devices, and over a narrow path."""

import os
import signal
import sys

import pytest

from ofcd.runtime.keys import write_new
from tests.support.documents import line
from tests.support.nat import Internet
from tests.support.processes import invoke, status, wait_for, with_addresses, write_toml

pytestmark = pytest.mark.slow


@pytest.fixture
def internet(processes):
    return Internet(processes)


def link(ends, **keys):
    return {"between": ends.split(), "capacity": "20mbit"} | keys


def run_with_node_keys(internet, nodes, links, **top):
    files = {node: internet.processes.folder / f"{node}.toml" for node in nodes}
    for node, table in nodes.items():
        table["public_key"] = invoke("ofcd", "nodekey", files[node]).stdout.strip()
    for file in files.values():
        write_toml(file, {"nodes": nodes, "links": links} | top)
    return started({node: internet.start(node, "ofcd", "run", files[node]) for node in nodes})


def run_as(internet, documents, **options):
    folder, daemons = internet.processes.folder, {}
    for node, document in documents.items():
        file = write_toml(folder / f"{node}.toml", document)
        daemons[node] = internet.start(node, "ofcd", "run", file, "--node", node, **options)
    return started(daemons)


def started(daemons):
    wait_for(lambda: all("is up" in d.err or d.poll() is not None for d in daemons.values()))
    assert [each.err for each in daemons.values() if each.poll() is not None] == []
    return daemons


def wait_until_up(internet, label, at=""):
    def is_up():
        row = internet.links(label.partition(">")[0])[label]
        return row["state"] == "up" and row["address"].startswith(at) and row

    return wait_for(is_up)


def start_transfer(internet, origin, to, size):
    """Return a function that waits for the end, and one that says how much has arrived."""
    folder = internet.processes.folder
    inbox, content = folder / f"inbox-{to}", os.urandom(size)
    (folder / origin).write_bytes(content)
    receiver = internet.start(to, "ofc", "receive", inbox)
    wait_for(lambda: "port" in receiver.err)
    sender = internet.start(origin, "ofc", "send", origin, to)

    def finish():
        assert sender.end() == 0, sender.err
        assert (inbox / origin).read_bytes() == content

    return finish, lambda: internet.status(to)["counters"]["delivered"]


def test_hosts_behind_two_nats_send_each_other_files_while_both_addresses_change(internet):
    nodes = {"hub": {"address": internet.connect("hub")}, "a": {}, "b": {"relay": False}}
    publics = {node: internet.connect_behind_nat(node) for node in "ab"}
    run_with_node_keys(internet, nodes, [link("a hub"), link("b hub")])
    transfers = [start_transfer(internet, *ends, 8_000_000) for ends in ("ab", "ba")]
    wait_for(lambda: all(arrived() > 100 for _, arrived in transfers))
    for node, public in publics.items():
        internet.lease(f"{node}-nat", public + "0")
    assert transfers[0][1]() < 16_000
    for finish, _ in transfers:
        finish()
    for node, public in publics.items():
        row = wait_until_up(internet, f"hub>{node}", public + "0:")
        assert row["key_kind"] == "node"


def test_a_hub_answers_from_the_address_that_was_forwarded_to_it(internet):
    """Its public address is on no interface, and leads to the second of its own."""
    own = internet.connect("hub")
    internet.connect_behind_nat("a")
    internet.run("hub", f"ip address add {own}0/24 dev wan")
    internet.run(
        "router",
        f"""nft 'add table ip nat; add chain ip nat in {{ type nat hook prerouting priority -100; }}
        add rule ip nat in ip daddr 203.0.113.5 dnat to {own}0'""",
    )
    daemons = run_with_node_keys(
        internet, {"hub": {"address": "203.0.113.5"}, "a": {}}, [link("a hub")]
    )
    start_transfer(internet, "hub", "a", 300_000)[0]()
    assert "listens on all of them" in daemons["hub"].err


def test_a_wildcard_follows_a_new_lease_and_a_nat_may_change_a_port(internet):
    write_new(internet.processes.folder / "k")
    nodes = {"a": internet.connect("a"), "b": internet.connect("b")}
    nodes["c"] = internet.connect_behind_nat("c")
    document = {"nodes": nodes, "links": [link("a b"), link("c b")], "key_file": "k"}
    own = {node: document | {"nodes": nodes | {node: "0.0.0.0"}} for node in "ac"}
    run_as(internet, own | {"b": document})
    wait_until_up(internet, "b>a")
    first = wait_until_up(internet, "b>c")["address"]
    internet.lease("a", nodes["a"] + "0")
    internet.run("c-nat", "conntrack -F 2>/dev/null")
    wait_until_up(internet, "b>a", nodes["a"] + "0:")
    wait_for(lambda: wait_until_up(internet, "b>c")["address"] != first)
    wait_until_up(internet, "a>b")


def test_an_uplink_with_no_address_yet_keeps_only_its_own_link_down(internet):
    nodes = {"a": internet.connect("a"), "b": internet.connect("b")}
    second = internet.connect("a", "lte", metric=10)
    internet.run("a", "ip -4 address flush dev lte")
    links = [link("a b"), link("a b", name="lte", addresses=[second, nodes["b"]])]
    daemons = run_as(internet, {node: {"nodes": nodes, "links": links} for node in "ab"})
    wait_until_up(internet, "a>b")
    assert f"{second} is not an address of this host" in daemons["a"].err
    internet.lease("a", second, "lte", metric=10)
    assert wait_until_up(internet, "a>b:lte")["problem"] is None


@pytest.mark.parametrize("has_address", [False, True])
def test_a_link_keeps_to_its_interface_as_that_comes_and_goes(internet, has_address):
    nodes = {"hub": {"address": internet.connect("hub")}, "a": {}}
    main = internet.connect("a")
    nodes["a"] = {"address": main} if has_address else {}
    links = [link("a hub"), link("a hub", name="lte", interfaces=["wwan0", ""])]
    run_with_node_keys(internet, nodes, links)
    wait_until_up(internet, "hub>a", main)
    assert 'no interface called "wwan0"' in internet.links("a")["a>hub:lte"]["problem"]
    for _ in range(2):
        wait_until_up(internet, "hub>a:lte", internet.connect("a", "wwan0", metric=10))
        wait_until_up(internet, "a>hub:lte")
        internet.run("a", "ip link delete wwan0")
    wait_until_up(internet, "hub>a", main)


@pytest.mark.parametrize("key", [{}, {"key_file": "k"}], ids=str)
def test_a_file_crosses_a_path_that_silently_drops_full_packets(internet, key):
    write_new(internet.processes.folder / "k")
    nodes = {"a": internet.connect("a"), "b": internet.connect("b")}
    internet.drop_over(1252)
    document = {"nodes": nodes, "links": [link("a b")], "packet_size": 1400} | key
    # A veth passes a train whole, where a wire would carry its packets.
    daemons = run_as(internet, dict.fromkeys("ab", document), env={"OFC_OFFLOAD": "0"})
    start_transfer(internet, "a", "b", 1_000_000)[0]()
    wait_for(lambda: "drops packets of over 1252 bytes" in daemons["a"].err)
    shown = internet.run("a", f"{sys.executable} -m ofcd status")
    assert f"With packet_size = {1252 - 28 * bool(key)}, data would fit" in shown


def test_the_documented_way_from_a_shared_key_to_node_keys_loses_nothing(processes):
    write_new(processes.folder / "ofc.key")
    shared = with_addresses(line("500pps", key_file="ofc.key"))
    a, b = shared["nodes"].values()
    files = {node: write_toml(processes.folder / f"{node}.toml", shared) for node in "ab"}
    daemons = started({n: processes.start("ofcd", "run", files[n], "--node", n) for n in "ab"})
    wait_for(lambda: status(a)["links"][0]["state"] == "up")
    processes.sink(b)
    source = processes.source(a, "b")

    def flow_for(packets):
        wanted = status(b)["counters"]["delivered"] + packets
        wait_for(lambda: status(b)["counters"]["delivered"] > wanted)

    nodes = {
        node: {"address": at, "public_key": invoke("ofcd", "nodekey", files[node]).stdout.strip()}
        for node, at in shared["nodes"].items()
    }
    for document in (shared | {"nodes": nodes}, line("500pps") | {"nodes": nodes}):
        for node, daemon in daemons.items():
            flow_for(200)
            write_toml(files[node], document)
            assert invoke("ofcd", "reload", daemon.pid).exit_code == 0
        wait_for(lambda: ": auto, node keys, up" in invoke("ofcd", "status", "--daemon", b).stdout)
    flow_for(1600)  # until the sessions of the shared key have ended
    assert source.end(signal.SIGINT) == 0
    (summary,) = source.rows("summary")
    assert summary["sent"] > 2000 > summary["lost"] == 0
