"""The tables `[[calls]]`, `[admission]` and `[ssh]`."""

import pytest

from ofcproto.config.reader import read_scenario
from ofcproto.errors import InputError
from ofcproto.model.login import Login
from ofcproto.model.network import hops_of

CALL = {"from": "a", "to": "b", "arrivals": 5, "bandwidth": "64k", "holding": "3min"}
TRIANGLE = {
    "duration": "1h",
    "nodes": dict.fromkeys("abcz", ""),
    "links": [{"between": list(pair), "capacity": "10M"} for pair in ("ab", "ac", "cb")],
}


def one_class(**keys):
    return read_scenario(TRIANGLE | {"calls": [CALL | keys]}).calls.classes[0]


@pytest.mark.parametrize("written", [5, "5", "5/s", "5 Hz", "300/min", "18000 calls per hour"])
def test_arrivals_as_people_write_them(written):
    assert one_class(arrivals=written).erlangs == pytest.approx(900)


def test_defaults_and_paths():
    assert (one_class().revenue_per_s, one_class(revenue="6/min").revenue_per_s) == (1, 0.1)
    assert [hops_of(path) for path in one_class().paths] == [("a", "b")]
    assert [hops_of(path) for path in one_class(paths=9).paths] == [("a", "b"), ("a", "c", "b")]
    assert one_class(paths=[["a", "c", "b"], ["A", "b"]]).paths == one_class(paths=2).paths[::-1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"paths": [["a", "z", "b"]]}, 'paths: in the path ["a", "z", "b"], no link is called'),
        ({"paths": [["a", "c", "a", "b"]]}, '["a", "c", "a", "b"] has a loop'),
        ({"paths": [["a", "b"], ["a", "B"]]}, '["a", "b"] is given twice'),
        ({"paths": [["a", "c"]]}, '["a", "c"] does not join'),
        ({"paths": ["a", "b"]}, "lists of nodes"),
        ({"paths": 0}, "from 1 to 16"),
        ({"to": "z", "paths": 2}, "there is no route"),
        ({"to": "z"}, "to: there is no route"),
        ({"to": "a"}, "start and end"),
        ({"arrivals": "5/m"}, "no clear time"),
        ({"arrivals": "5s"}, "not an amount for each time"),
        ({"arrivals": 0}, "zero"),
        ({"revenue": -1}, "negative"),
        ({"holding": float("nan")}, "finite"),
        ({"distribution": "exponental"}, 'Did you mean "exponential"'),
        ({"start": "2h"}, "not before the end"),
        ({"bandwith": 1}, 'Did you mean "bandwidth"'),
    ],
)
def test_a_wrong_class_is_refused_by_name(keys, words):
    with pytest.raises(InputError, match=r"^calls\[0\]\.") as caught:
        one_class(**keys)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"calls": [CALL], "flows": [{"from": "a", "to": "b"}]}, "not both"),
        ({"calls": [CALL | {"name": "x"}, CALL | {"name": "X"}]}, "another class"),
        ({"calls": [CALL], "admission": {"beta": 2}}, "admission.beta"),
        ({"admission": {}}, "no calls"),
        ({"ssh": "host"}, "an [ssh] table"),
        ({"ssh": {"aa": "host"}}, "ssh.aa: no node"),
        ({"ssh": {"a": "x", "A": "y"}}, "twice"),
        ({"ssh": {"a": {"ofc": "/bin/ofc"}}}, "target is missing"),
        *(({"ssh": {"a": bad}}, "not a target") for bad in ("", 7, "-v", "u@-v", "x -p 2", "x;y")),
        *(({"ssh": {"a": bad}}, "not a target") for bad in ("[-v]", "[::1", "x:y", "x:1:2", "u@")),
        *(({"ssh": {"a": bad}}, "no valid port") for bad in ("x:0", "[::1]:65536")),
    ],
)
def test_a_wrong_table_is_refused(tables, words):
    with pytest.raises(InputError) as caught:
        read_scenario(TRIANGLE | tables)
    assert words in str(caught.value)


def test_ssh_targets():
    ssh = {"A": " me@host ", "b": "me@host:22", "c": {"target": "2001:db8::1", "ofc": "~/o f/ofc"}}
    assert read_scenario(TRIANGLE | {"ssh": ssh}).ssh == {
        "a": Login("me@host"),
        "b": Login("me@host", port=22),
        "c": Login("2001:db8::1", "~/o f/ofc"),
    }
