"""Flows with several receivers, through real routers on the virtual clock."""

import random
import statistics

import msgpack
import pytest
from msgspec import structs

from ofcproto.client.gate import AllowList
from ofcproto.client.sink import Sink
from ofcproto.client.tree_source import TreeSource
from ofcproto.errors import PacketError
from ofcproto.laws.utilities import Preference
from ofcproto.model.trees import pack_tree, unpack_tree
from ofcproto.node import circuit_setup
from ofcproto.wire.messages import Open, Refusal
from ofcproto.wire.packets import DATA, NOTICE, PROBE, Probe
from ofcproto.wire.trains import Train
from tests.support.virtual import Net

KBIT = 1e3
GRADIENT = {"algorithm": "gradient", "interval": "50ms", "step": 0.01, "unit": "100kbit"}


def star(**extra):
    """a - r, and from r to each of b, c and d. The way to c is the narrowest."""
    rates = {"a": "2mbit", "b": "800kbit", "c": "400kbit", "d": "2mbit"}
    links = [{"between": ["r", k], "capacity": rate, "overhead": 0} for k, rate in rates.items()]
    return {"nodes": {name: {} for name in "arbcd"}, "links": links, **extra}


def send(net, receivers, origin="a", weight=1.0, kind=TreeSource, **fields):
    request = Open(77, "tree", ",".join(receivers), 1, "log", weight, receivers=tuple(receivers))
    request = structs.replace(request, **fields)
    source = net._attach(kind((0, net.address(origin)), request, 15.0, net.now))
    net.run(0.001)
    if source.welcome:
        preference = source.within_cap(Preference(weight=weight))
        source.announce(preference)
        source.start(
            net.network.control.algorithm, preference.demand(net.network.unit_bps), net.now
        )
    return source


def rates(net, sinks, duration_s=1.0):
    """What each sink gets of each flow, as `node flow`."""
    for sink in sinks.values():
        sink.take_interval(net.now)
    net.run(duration_s)
    return {
        f"{node} {row['flow']}": row["received_bps"]
        for node, sink in sinks.items()
        for row in sink.take_interval(net.now)[0]
        if row["received_bps"]
    }


def near(**kbits):
    return pytest.approx({k.replace("_", " "): x * KBIT for k, x in kbits.items()}, rel=0.05)


def neighbour(net, label):
    return next(k for k in net.routers[label[0]].neighbours.values() if k.link.label == label)


def problems(source):
    return {row["to"]: row["problem"] for row in source.receiver_rows() if row["problem"]}


@pytest.mark.parametrize("extra", [{"key_file": "key"}, {"control": GRADIENT}])
def test_a_tree_pays_each_link_once_and_each_link_carries_it_once(extra):
    document = star(**extra)
    for link in document["links"]:
        link["capacity"] = "600kbit"
    net = Net(document)
    net.run(0.5)
    sinks = {node: net.sink(node) for node in "bcr"}
    tree = send(net, "bc")
    for ends in ("ar", "rb", "rc"):
        net.source(ends, name="u")
    net.run(4)
    # It pays three equal prices, so it gets a third of what each other flow does.
    room = (
        net.network.line(net.network.links["a>r"]).bps / KBIT * (0.95 if "key_file" in extra else 1)
    )
    got = rates(net, sinks)
    assert got["b tree"] == pytest.approx(got["c tree"], rel=0.04)
    assert [got[f"{node} u"] / got["b tree"] for node in "bcr"] == pytest.approx([3] * 3, rel=0.05)
    assert got["b tree"] + got["r u"] == pytest.approx(room * KBIT, rel=0.07)
    prices = [neighbour(net, label).pricer.price for label in ("a>r", "r>b", "r>c")]
    assert tree.multipath.price == pytest.approx(sum(prices), rel=0.03)
    summary = net.finish(tree)
    assert (summary["received"], summary["lost"]) == (summary["sent"], 0)


def test_a_receiver_that_is_absent_joins_and_leaves_costs_only_while_it_is_there():
    net = Net(star())
    sinks = {"b": net.sink("b")}
    tree = send(net, "cb")
    net.run(2.2)
    assert rates(net, sinks) == near(b_tree=782)
    (warning,) = tree.warnings
    assert warning.text.startswith('"c" gets nothing: no sink listens on port 1 of node "c"')
    assert neighbour(net, "r>c").load.load_bps < 3 * KBIT

    sinks["c"] = net.sink("c")
    net.run(1.5)
    assert rates(net, sinks) == near(b_tree=391, c_tree=391)
    assert [(row["lost"], row["problem"]) for row in tree.receiver_rows()] == [(0, None)] * 2

    net.kill(sinks.pop("c"))
    assert rates(net, sinks, 0.8)["b tree"] > 350 * KBIT
    net.run(2)
    assert rates(net, sinks) == near(b_tree=782)
    assert neighbour(net, "r>c").pricer.price == 0
    assert neighbour(net, "r>c").load.load_bps < 3 * KBIT
    assert list(problems(tree)) == ["c"]


def test_a_dead_link_cuts_off_its_branch_until_it_heals():
    net = Net(star())
    sinks = {node: net.sink(node) for node in "bc"}
    tree = send(net, "bc")
    net.run(1)
    net.tamper = lambda sender, receiver, _: [] if "c" in (sender, receiver) else None
    net.run(1.5)
    assert rates(net, sinks) == near(b_tree=782)
    assert '"c" does not answer "r"' in problems(tree)["c"]
    net.tamper = None
    net.run(2)
    assert rates(net, sinks) == near(b_tree=391, c_tree=391)


def test_a_far_and_lossy_receiver_does_not_make_the_source_back_off():
    document = star()
    document["links"][3]["emulate"] = {"delay": "250ms"}
    net, rng = Net(document), random.Random(1)
    sinks = {"c": net.sink("c")}
    send(net, "cd")
    net.run(1.5)
    net.tamper = lambda sender, _, packet: (
        [] if sender == "d" and packet[0] == PROBE and rng.random() < 0.3 else None
    )
    sinks["d"] = net.sink("d")
    assert min(rates(net, sinks, 0.5)["c tree"] for _ in range(6)) > 360 * KBIT
    assert rates(net, sinks) == near(c_tree=391, d_tree=391)


@pytest.mark.parametrize("narrow", ["r>c", "c>e"])
def test_a_change_of_learnt_capacity_is_told_with_the_whole_trees_price(narrow):
    document = star()
    document["nodes"]["e"] = {}
    document["links"].append({"between": ["c", "e"], "capacity": "400kbit", "overhead": 0})
    link = document["links"][2 if narrow == "r>c" else 4]
    link |= {"capacity": "auto", "emulate": {"rate": "400kbit"}}
    document["links"][4 if narrow == "r>c" else 2]["capacity"] = "2mbit"
    document["links"][1]["capacity"] = "400kbit"
    net, revisions = Net(document), []

    class Watching(TreeSource):
        def _packet(self, run, now):
            if run.kind == PROBE and (echo := Probe.decode(run.data)).revised:
                own = sum(neighbour(net, label).pricer.price for label in (narrow, "r>b"))
                revisions.append(echo.price / own if own else 1.0)
            super()._packet(run, now)

    for node in "be":
        net.sink(node)
    send(net, "be", kind=Watching)
    net.source("rb", name="u")
    net.run(3)
    assert len(revisions) > 5
    assert statistics.median(revisions) == pytest.approx(1, rel=0.1)


def test_a_receiver_may_relay_and_the_source_may_be_where_the_tree_divides():
    net = Net(star())
    sinks = {node: net.sink(node) for node in "rb"}
    tree = send(net, "rb")
    net.run(1)
    assert rates(net, sinks) == near(r_tree=782, b_tree=782)
    net.finish(tree)
    net.kill(tree)
    sinks = {"b": sinks["b"], "c": net.sink("c")}
    send(net, "bc", origin="r", circuit=78)
    net.run(1)
    assert rates(net, sinks) == near(b_tree=391, c_tree=391)


def test_an_uplink_carries_a_copy_for_each_branch():
    document = star()
    document["nodes"]["r"] = {"uplink": "600kbit"}
    net = Net(document)
    sinks = {node: net.sink(node) for node in "bd"}
    send(net, "bd")
    net.source("rd", name="u")
    net.run(2)
    assert rates(net, sinks) == near(b_tree=146, d_tree=146, d_u=293)


def test_a_receiver_that_does_not_allow_the_source_is_left_out():
    net = Net(star())
    sinks = {"b": net.sink("b")}
    sinks["c"] = net._attach(Sink((0, net.address("c")), 1, 15.0, net.now, AllowList(["d"])))
    tree = send(net, "bc")
    net.run(1)
    assert rates(net, sinks) == near(b_tree=782)
    assert '"a"' in problems(tree)["c"]


def test_the_strictest_cap_of_any_receiver_holds_the_flow():
    net = Net(star(caps={"d": {"weight": 2}, "b": {"weight": 4}}))
    sinks = {node: net.sink(node) for node in "bd"}
    tree = send(net, "bd", weight=8)
    net.source("rb", name="u")
    net.run(1.5)
    assert rates(net, sinks) == near(b_tree=521, d_tree=521, b_u=261)
    assert 'node "d" allows only weights up to 2' in tree.warnings[0].text


def test_a_tree_takes_its_class_on_every_branch_within_the_receivers_caps():
    classes = {"video": {"weight": 3}, "guest": {"weight": 1}}
    for caps, kbit in (({}, 293), ({"b": {"classes": ["guest"]}}, 196)):
        net = Net(star(classes=classes, caps=caps))
        sinks = {node: net.sink(node) for node in "bc"}
        send(net, "cb", traffic_class="video")
        net.source("rc", name="u")
        net.run(2)
        assert rates(net, sinks) == near(b_tree=kbit, c_tree=kbit, c_u=391 - kbit)


@pytest.mark.parametrize("node", "arc")
def test_a_tree_outlasts_the_restart_of_any_daemon(node):
    net = Net(star())
    sinks = {node: net.sink(node) for node in "bc"}
    send(net, "bc")
    net.run(0.5)
    net.start_router(node)
    net.run(2)
    assert rates(net, sinks) == near(b_tree=391, c_tree=391)


def test_damaged_and_late_packets_break_no_daemon_on_a_tree():
    net, rng = Net(star()), random.Random(2)

    def damage(_, __, packet):
        if packet[0] in (PROBE, NOTICE) and rng.random() < 0.5:
            at = rng.randrange(len(packet) // 2, len(packet))
            changed = packet[:at] + bytes([rng.randrange(256)]) + packet[at + 1 :]
            return [(0, changed), (rng.random() / 10, packet)]
        return None

    sinks = {node: net.sink(node) for node in "bcr"}
    send(net, "rdcb")
    net.tamper = damage
    net.run(4)
    net.tamper = None
    net.run(3)
    assert rates(net, sinks) == near(b_tree=391, c_tree=391, r_tree=391)


def test_a_source_that_ignores_the_price_of_its_tree_is_policed():
    class Greedy(TreeSource):
        def _send_data(self, count):
            super()._send_data(3 * count)

    document = star()
    document["links"][1]["capacity"] = "400kbit"
    net = Net(document)
    sinks = {node: net.sink(node) for node in "bc"}
    send(net, "bc", kind=Greedy)
    net.source("rb", name="u")
    net.source("rc", name="u")
    net.run(6)
    assert rates(net, sinks)["b tree"] < 1.15 * 133 * KBIT


def test_a_changed_weight_or_file_does_not_interrupt_the_tree():
    net = Net(star())
    sinks = {node: net.sink(node) for node in "bc"}
    tree = send(net, "cb")
    net.run(0.5)
    tree.announce(Preference(weight=2))
    net.reload("r")
    net.run(0.5)
    assert tree.lost == 0
    smaller = star()
    del smaller["nodes"]["c"], smaller["links"][2]
    for node in "ar":
        net.reload(node, smaller)
    net.run(1)
    assert rates(net, sinks) == near(b_tree=782)
    assert 'has no link to "c"' in problems(tree)["c"]


@pytest.mark.parametrize("present", ["bc", "c"])
def test_a_daemon_that_cannot_divide_a_tree_is_named(present, monkeypatch):
    net = Net(star())
    build = circuit_setup.CircuitSetup._build

    def released(self, probe, *rest):
        """It reads no branches, and passes the probe's body on as it came."""
        body = probe.body
        if self._node == "r":
            probe.body = msgpack.packb(msgpack.unpackb(body)[:8])
        circuit = build(self, probe, *rest)
        probe.body = circuit.body = body
        return circuit

    monkeypatch.setattr(circuit_setup.CircuitSetup, "_build", released)
    for node in present:
        net.sink(node)
    tree = send(net, "bc")
    net.run(0.6)
    assert problems(tree)["c"] == 'the daemon of "r" is too old to divide a tree. Upgrade it.'
    assert ("b" in problems(tree)) == ("b" not in present)


def test_with_no_receiver_nothing_is_sent_and_each_reason_is_given():
    net = Net(star())
    kinds = set()
    net.tamper = lambda _, __, packet: kinds.add(packet[0])
    tree = send(net, "bc")
    net.run(4.5)
    text = str(net.failures[tree][1])
    assert all(f'no sink listens on port 1 of node "{node}"' in text for node in "bc")
    assert DATA not in kinds


@pytest.mark.parametrize(
    ("receivers", "fields", "control", "message"),
    [
        ("bz", {}, {}, 'no node is called "z"'),
        ("bi", {}, {}, 'no route from "a" to "i"'),
        ("bB", {}, {}, '"b" is given twice'),
        ("ba", {}, {}, '"a" is the flow\'s source'),
        ("bc", {"paths": 2}, {}, "one path to each"),
        ("bc", {"routes": (("a", "r", "b"),)}, {}, 'no path ends at the receiver "c"'),
        ("bc", {"payload_kind": "stream"}, {}, "only a sink's port"),
        ("bc", {}, {"algorithm": "rem"}, 'under "rem"'),
    ],
)
def test_what_cannot_be_a_tree_is_refused(receivers, fields, control, message):
    document = star(control=control)
    document["nodes"]["i"] = {}
    net = Net(document)
    tree = send(net, receivers, **fields)
    assert message in str(net.failures[tree][1])


def test_a_name_with_a_comma_is_still_one_node():
    document = star()
    document["nodes"]["b,c"] = {}
    document["links"].append({"between": ["a", "b,c"], "capacity": "200kbit"})
    net = Net(document)
    net.sink("b,c")
    source = send(net, "bc")
    net.run(0.5)
    assert source.received
    assert not source.receiver_rows()


def test_a_released_first_daemon_is_named():
    net = Net(star())
    tree = send(net, "bc")
    refusal = Refusal("bad_request", 'no node is called "b,c". Did you mean "b"?')
    with pytest.raises(Exception, match="the daemon is too old"):
        tree.receive(Train.single(refusal.encode()), (0, net.address("a")), net.now)


def test_any_tree_survives_packing_and_nothing_else_unpacks():
    rng = random.Random(0)
    for _ in range(200):
        ways = [("n0",)]
        for number in range(1, 12):
            ways.append((*rng.choice(ways), f"n{number}{rng.choice(['', ':x'])}"))
        paths = rng.sample(ways[1:], rng.randint(1, 8))
        assert unpack_tree(*pack_tree(paths)) == paths
    for branches in ([("x", "c")], [("a", "b")], [("b",)], [("a",)], [("r", "c", "R")]):
        with pytest.raises(PacketError):
            unpack_tree(("a", "r", "b"), branches)


@pytest.mark.parametrize("receivers", ["c", "bc"])
def test_a_flow_outlives_a_damaged_closing_bit(receivers):
    net = Net(star())
    sinks = {node: net.sink(node) for node in receivers}
    source = send(net, "bc") if len(receivers) > 1 else net.source("ac")
    net.run(1.0)
    before = rates(net, sinks)
    (controller,) = source.multipath.controllers

    def damaged(now, closing):
        del controller.probe
        return structs.replace(controller.probe(now, closing), closing=True)

    controller.probe = damaged
    net.run(1.0)
    assert "probe" not in vars(controller)
    rates(net, sinks)
    assert rates(net, sinks) == pytest.approx(before, rel=0.05)
    circuits = [each for node in "arc" for each in net.routers[node].circuits.values()]
    assert [each.closed for each in circuits] == [False] * 3
