"""Flows with several receivers in scenarios: the file, the solver and the simulator."""

import pytest

from ofc import lab
from ofc.lab.replays.launch_plan import sink_title
from ofc.lab.replays.recorder import Recorder
from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError

PPS = 4000
GRADIENT = {"algorithm": "gradient", "interval": "100ms", "step": 0.05, "unit": "100pps"}


def star(*flows, to=("b", "c"), link=(), **extra):
    """a - r, and from r to b and c. `link` has keys for the one to c."""
    links = [{"between": ["r", node], "capacity": "400pps"} for node in "abc"]
    links[2].update(link)
    tree = {"name": "tree", "from": "a", "to": list(to)}
    others = [{"name": ends, "from": ends[0], "to": ends[1]} for ends in flows]
    nodes = {name: {} for name in "arbc"}
    return {"duration": "12s", "nodes": nodes, "links": links, "flows": [tree, *others], **extra}


def optimal(phase):
    return {name: flow.optimal_bps / PPS for name, flow in phase.flows.items()}


def assert_measured(phase, rel=0.03):
    measured = {name: flow.measured_bps / PPS for name, flow in phase.flows.items()}
    assert measured == pytest.approx(optimal(phase), rel=rel)


@pytest.mark.parametrize(
    "extra",
    [
        {},
        {"control": GRADIENT},
        {"control": GRADIENT, "lock_step": True},
        {"link": {"emulate": {"delay": "40ms", "rate": "400pps"}}},
    ],
)
def test_a_tree_pays_for_each_of_its_links_once(extra):
    phase = lab.simulate(star("ar", "rb", "rc", **extra)).summary.phases[0]
    assert optimal(phase) == pytest.approx({"tree": 100, "ar": 300, "rb": 300, "rc": 300})
    assert_measured(phase)
    prices = [phase.links[label].measured_price for label in ("a>r", "r>b", "r>c")]
    assert phase.flows["tree"].measured_price == pytest.approx(sum(prices), rel=0.01)
    assert phase.links["a>r"].measured_load_bps == pytest.approx(400 * PPS, rel=0.03)


@pytest.mark.parametrize("extra", [{}, {"control": GRADIENT, "lock_step": True}])
def test_an_uplink_carries_a_copy_for_each_branch(extra):
    document = star("rb", **extra)
    document["nodes"]["r"] = {"uplink": "400pps"}
    phase = lab.simulate(document).summary.phases[0]
    assert optimal(phase) == pytest.approx({"tree": 100, "rb": 200})
    assert_measured(phase)


def test_a_branch_behind_a_dead_link_is_neither_carried_nor_paid_for():
    states = [("4s", "down"), ("10s", "up")]
    events = [{"at": at, "link": "r>c", "state": state} for at, state in states]
    document = star(to="rbc", link={"capacity": "100pps"}, events=events, duration="15s")
    phases = lab.simulate(document).summary.phases
    assert [optimal(phase)["tree"] for phase in phases] == pytest.approx([100, 400, 100])
    for phase in phases:
        assert_measured(phase)
    assert phases[1].flows["tree"].receivers == {"r": True, "b": True, "c": False}
    assert phases[1].links["r>c"].measured_load_bps < 2 * PPS


def test_the_measured_rate_is_the_least_and_each_link_has_its_own_loss():
    summary = lab.simulate(star(link={"emulate": {"loss": "10%"}}, control=GRADIENT)).summary
    links, tree = summary.phases[0].links, summary.phases[0].flows["tree"]
    assert tree.measured_bps == pytest.approx(0.9 * links["a>r"].utilisation * 400 * PPS, rel=0.01)
    shares = [links[label].utilisation for label in ("a>r", "r>b", "r>c")]
    assert [share / shares[0] for share in shares] == pytest.approx([1, 1, 0.9], abs=0.025)


def test_a_replay_records_the_receiver_that_got_least():
    events = [{"at": "2s", "link": "r>c", "state": "down"}]
    recorder = Recorder(read_scenario(star(duration="3s", sample="1s", events=events)), 1.0)
    for time_s, received in {1: {"b": 9, "c": 7}, 2: {"b": 9}, 3: {"b": 9, "c": 0}}.items():
        row = {"type": "interval", "time_s": time_s, "flow": "tree", "lost": 0}
        recorder.add("the source", row | {"allowed_bps": 9})
        for node, rate_bps in received.items():
            recorder.add(sink_title(node), row | {"received_bps": rate_bps})
    assert recorder.finish(3.0).flows.of("tree")["received_bps"].tolist() == [7, 0, 9]


def diamond(**flow):
    pairs = ("ax", "ay", "xm", "ym", "mb", "mc")
    return {
        "duration": "1s",
        "nodes": {name: {} for name in "axymbci"},
        "links": [{"between": list(pair), "capacity": "1mbit"} for pair in pairs],
        "flows": [{"from": "a", "to": ["b", "c"], **flow}],
    }


def test_paths_may_be_written_out_in_any_order():
    (flow,) = read_scenario(diamond(paths=[list("aymc"), list("aymb")])).flows
    assert (flow.labels, flow.receivers) == (["a>y", "y>m", "m>b", "m>c"], ["b", "c"])


def test_hashed_paths_make_a_tree():
    for number in range(20):
        (flow,) = read_scenario(diamond(name=f"f{number}") | {"routing": "ecmp"}).flows
        assert len(flow.labels) == 4


def test_a_list_of_one_is_unicast():
    assert read_scenario(diamond(to=["b"])).flows == read_scenario(diamond(to="b")).flows


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"to": []}, "to: the list is empty"),
        ({"to": ["b", "i"]}, 'to: there is no route from "a" to "i"'),
        ({"to": ["b", "z"]}, 'to: no node is called "z"'),
        ({"to": ["b", "B"]}, 'to: the receiver "b" is given twice'),
        ({"to": ["b", "a"]}, 'to: the receiver "a" is the flow\'s source'),
        ({"to": ["b", ["c"]]}, "to: expected a name"),
        ({"size": "1MB"}, "size: nothing is sent again"),
        ({"tcp": "cubic"}, "tcp: the kernel's TCP has one receiver"),
        ({"paths": 2}, "paths: a flow with several receivers takes one path to each"),
        ({"paths": [list("axmb")]}, 'no path ends at the receiver "c"'),
        ({"paths": [list("axmb"), list("aymc")]}, 'both x>m and y>m lead to "m"'),
    ],
)
def test_what_cannot_be_a_tree_is_named(flow, message):
    with pytest.raises(InputError) as error:
        read_scenario(diamond(**flow))
    assert message in str(error.value)


@pytest.mark.parametrize("name", ["rem", "reno+red"])
def test_a_law_that_reads_one_path_is_refused(name):
    with pytest.raises(InputError, match="cannot pay for a tree"):
        read_scenario(diamond() | {"control": {"algorithm": name}})
    law = read_scenario(diamond(to="b") | {"control": {"algorithm": name}}).network.control
    with pytest.raises(InputError, match="cannot pay for a tree"):
        read_scenario(diamond()).with_algorithm(law.algorithm)


def test_the_figure_of_a_link_that_is_taken_down_has_room_for_its_load():
    result = lab.simulate(star(events=[{"at": "6s", "link": "r>c", "state": "down"}]))
    axes = result.plot("capacity").axes[0]
    assert (axes.get_ylabel(), axes.get_ylim()[1]) == ("Mbit/s", pytest.approx(1.3 * 1.6))
