"""`uplink` and `downlink` in a network file."""

import pytest

from ofcproto.config.bare_rates import bare_rate_notes
from ofcproto.config.classes import slow_line_notes
from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document
from ofcproto.errors import InputError
from tests.support.documents import GRADIENT


def office(**keys):
    links = [
        {"between": ["office", far], "capacity": "auto", "name": name}
        for far, name in (("b", "lte"), ("b", "dsl"), ("c", "dsl"))
    ]
    return {"nodes": {"office": keys, "b": "", "c": ""}, "links": links}


def test_each_link_knows_its_lines_also_after_writing():
    document = office(uplink="8mbit", downlink={"LTE": "auto", "dsl": "16mbit"})
    network = read_scenario(document).network
    for each in (network, read_scenario(network_document(network)).network):
        assert {link: [line.label for line in lines] for link, lines in each.lines_of.items()} == {
            "office>b:lte": ["office>*"],
            "office>b:dsl": ["office>*"],
            "office>c:dsl": ["office>*"],
            "b>office:lte": ["*>office:LTE"],
            "b>office:dsl": ["*>office:dsl"],
            "c>office:dsl": ["*>office:dsl"],
        }
        assert each.line(each.shared_lines["office>*"]).bps == pytest.approx(8e6 * 500 / 542)
        assert each.shared_lines["*>office:LTE"].is_auto


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"uplink": {"dls": "1M"}}, r'nodes.office.uplink.dls: no link of "office".* "dsl"'),
        ({"downlink": {"dsl": "fast"}}, 'nodes.office.downlink: the line "dsl"'),
        ({"downlink": {"dsl": "1M", "DSL": "2M"}}, "given twice"),
        ({"uplink": 0}, "nodes.office.uplink"),
        ({"uplnk": "1M"}, 'Did you mean "uplink"'),
    ],
)
def test_a_bad_line_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        read_scenario(office(**keys))


def test_only_a_law_that_adapts_learns_a_line():
    document = office(uplink="auto") | {"control": GRADIENT}
    for link in document["links"]:
        link["capacity"] = "1M"
    with pytest.raises(InputError, match=r'nodes\.office\.uplink: "auto" must be learnt'):
        read_scenario(document)


def test_a_line_slower_than_the_minimum_rates_is_named():
    classes = {"voice": {"min_rate": "1.5M"}}
    network = read_scenario(office(uplink="1M", downlink="8M") | {"classes": classes}).network
    (note,) = slow_line_notes(network)
    assert 'the line "office>*"' in note


def test_a_line_without_a_unit_is_warned_of():
    notes = bare_rate_notes(office(uplink=8, downlink={"dsl": 16, "lte": "auto"}))
    assert [note.split(":")[0] for note in notes] == [
        "nodes.office.uplink",
        "nodes.office.downlink",
    ]
