"""`[classes]`, and classes in caps and flows."""

import pytest

from ofcproto.config.bare_rates import bare_rate_notes
from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError
from ofcproto.laws import Gradient
from ofcproto.laws.classes import ClassRule
from tests.support.documents import GRADIENT, flow, line

CLASSES = {
    "Office": {"weight": 2, "max_rate": "8mbit"},
    "calls": {"parent": "OFFICE", "min-rate": "250pps"},
    "HIGH": {"max_rate": "1mbit"},
    "bulk": 0.5,
}


def read(**top):
    return read_scenario(line("10M", "4M", duration=1, **top))


def test_classes_are_read_and_the_built_in_ones_keep_their_weights():
    assert read(classes=CLASSES).network.class_tree.rules == {
        "high": ClassRule(100, 0, 1),
        "default": ClassRule(1),
        "low": ClassRule(0.01),
        "Office": ClassRule(2, 0, 8),
        "calls": ClassRule(1, 1, parent="Office"),
        "bulk": ClassRule(0.5),
    }


def test_a_written_network_reads_back_the_same():
    caps = {"a": {"classes": ["office", "low"]}, "b": {"weight": 2, "min_rate": "1M"}}
    network = read(classes=CLASSES, caps=caps).network
    again = read_scenario(network_document(network)).network
    assert (again.classes, again.caps) == (network.classes, network.caps)
    faster = read_scenario(network_document(network, 4)).network
    assert faster.class_tree.rules == network.class_tree.rules


def test_redundancy_is_inherited_unless_a_child_says_otherwise():
    classes = {
        "high": {"redundant": True},
        "calls": {"parent": "high"},
        "video": {"parent": "calls", "redundant": False},
        "slides": {"parent": "video"},
    }
    network = read(classes=classes).network
    for each in (network, read_scenario(network_document(network)).network):
        assert set(filter(each.is_redundant, each.class_tree.rules)) == {"high", "calls"}
    assert str(network.classes["high"]) == "weight 100, redundant"
    with pytest.raises(InputError, match=r"^classes.high.redundant: "):
        read(classes={"high": {"redundant": 2}})


def test_a_cap_gives_its_first_class_and_allows_their_descendants():
    flows = [
        flow("ab"),
        flow("ab", **{"class": "Calls"}),
        flow("bc"),
        flow("cb", **{"class": "low"}),
    ]
    scenario = read(classes=CLASSES, caps={"a": {"classes": "office"}, "c": 4}, flows=flows)
    assert [each.traffic_class for each in scenario.flows] == ["Office", "calls", "default", "low"]


def chain(depth):
    return {"c0": {}} | {f"c{n}": {"parent": f"c{n - 1}"} for n in range(1, depth)}


@pytest.mark.parametrize(
    ("top", "message"),
    [
        ({"classes": ["gold"]}, r"^classes: expected tables such as \[classes.backup\]"),
        ({"classes": {"a": 1, "A": 2}}, "^classes.A: this class is given twice"),
        (
            {"classes": {"a": {"wieght": 1}}},
            '^classes.a.wieght: unknown key. Did you mean "weight"',
        ),
        ({"classes": {"a": {"weight": 0}}}, "^classes.a.weight: zero makes no sense"),
        ({"classes": {"a": {"max_rate": "2MB"}}}, "^classes.a.max_rate: .* is ambiguous"),
        ({"classes": {"a": {"parent": "hihg"}}}, '^classes.a.parent: .* Did you mean "high"'),
        ({"classes": {"a": {"parent": "a"}}}, "^classes.a.parent: the parents form a cycle: a > a"),
        (
            {"classes": {"x": {"parent": "a"}, "a": {"parent": "low"}, "low": {"parent": "a"}}},
            r"^classes.low.parent: the parents form a cycle: a > low > a\.",
        ),
        ({"classes": chain(9)}, "^classes.c8.parent: this class is 9 levels deep"),
        ({"classes": dict.fromkeys(map(str, range(257)), 1)}, "^classes: there are 257"),
        (
            {"classes": {"a": {"min_rate": "6M"}, "b": {"min_rate": "4M"}}},
            r'^classes.b.min_rate: the minimum rates of \["a", "b"\] need 10 Mbit/s, and the '
            'fastest link, "a>b", carries 9.225 Mbit/s',
        ),
        (
            {"classes": {"a": {"min_rate": "2M", "max_rate": "1M"}}},
            '^classes.a.min_rate: .* the max_rate of "a" is 1 Mbit/s',
        ),
        (
            {"classes": {"a": {"max_rate": "1M"}, "b": {"min_rate": "2M", "parent": "a"}}},
            '^classes.b.min_rate: .* the max_rate of "a" is 1 Mbit/s',
        ),
        ({"caps": {"a": {"classes": ["lwo"]}}}, '^caps.a.classes: .* Did you mean "low"'),
        ({"caps": {"a": {"classes": []}}}, "^caps.a.classes: .* would allow no flow"),
        ({"caps": {"a": {}}}, "^caps.a: weight is missing"),
        ({"flows": [flow("ab", **{"class": "hgih"})]}, r'^flows\[0\].class: .* mean "high"'),
        (
            {"flows": [flow("ab", **{"class": "high"})], "caps": {"a": 4}},
            r'^flows\[0\].class: node "a" allows only the classes \["default", "low"\]',
        ),
        ({"classes": {"a": 1}, "control": GRADIENT}, '^classes: classes need the algorithm "auto"'),
        ({"caps": {"a": {"classes": "low"}}, "control": GRADIENT}, "^caps.a.classes: classes need"),
        ({"flows": [flow("ab", **{"class": "low"})], "control": GRADIENT}, "class: classes need"),
    ],
)
def test_faults_are_refused_with_their_place(top, message):
    with pytest.raises(InputError, match=message):
        read(**top)


def test_only_a_scenario_without_classes_can_change_its_law():
    law = Gradient(step=0.01)
    assert read(flows=[flow("ab", **{"class": "default"})]).with_algorithm(law)
    with pytest.raises(InputError, match="classes need"):
        read(flows=[flow("ab", **{"class": "high"})]).with_algorithm(law)


def test_a_rate_without_a_unit_gets_a_warning():
    (note,) = bare_rate_notes(line("10M", classes={"guest": {"max_rate": 2}}))
    assert note.startswith("classes.guest.max_rate: 2 has no unit")
