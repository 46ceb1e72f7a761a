import json

import pytest

from ofc import lab
from ofcproto.model.network import hops_of
from tests.support.processes import invoke

# Like the Topology Zoo's files: labels repeat, data is missing, and parallel edges share a key.
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key attr.name="LinkSpeedRaw" for="edge" id="s"/><key attr.name="key" for="edge" id="k"/>
  <key attr.name="Latitude" for="node" id="y"/><key attr.name="Longitude" for="node" id="x"/>
  <key attr.name="label" for="node" id="l"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="l">Málaga</data><data key="y">0</data><data key="x">0</data></node>
    <node id="1"><data key="l">Hub: "1"</data><data key="y">0</data><data key="x">9</data></node>
    <node id="2"><data key="l">málaga</data></node>
    <node id="3"><data key="l">Island</data></node>
    <edge source="0" target="1"><data key="s">155000000.0</data><data key="k">0</data></edge>
    <edge source="0" target="1"><data key="s">1e10</data><data key="k">0</data></edge>
    <edge source="1" target="2"/>
    <edge source="2" target="2"/>
  </graph>
</graphml>
"""
NODE_LINK = {
    "directed": True,
    "graph": {"demands": {"0": {"1": 10, "2": 30}, "2": {"0": 0}}},
    "nodes": [{"id": number, "name": name} for number, name in enumerate("abc")],
    "edges": [
        {"source": 0, "target": 1, "dist": 400, "capacity": "10 Mbit/s"},
        {"source": 1, "target": 0, "dist": 400, "capacity": 5e6},
        {"source": 1, "target": 2, "delay": "7ms", "capacity": 2e7},
    ],
}


@pytest.fixture
def imported(tmp_path):
    def run(content, *options):
        file = tmp_path / "topology"
        raw = json.dumps(content) if isinstance(content, dict) else content
        file.write_bytes(raw.encode() if isinstance(raw, str) else raw)
        return invoke("ofc", "import", file, *options)

    return run


def test_graphml(imported):
    result = imported(GRAPHML, "--flows", 30)
    scenario = lab.parse(result.stdout)
    network = scenario.network
    assert list(network.nodes) == ["Málaga", 'Hub "1"', "málaga 2", "Island"]
    links = {
        label: link.capacity.value for label, link in network.links.items() if link.tail == "Málaga"
    }
    assert links == {'Málaga>Hub "1":1': 1e10, 'Málaga>Hub "1":2': 155e6}
    # Nine degrees of the equator are 1,001 km, at 200 km a millisecond.
    assert network.links['Málaga>Hub "1":1'].emulation.delay_s == pytest.approx(0.005, rel=0.002)
    assert "1 of 3 links have no speed, and got 155 Mbit/s" in result.stderr
    assert "1 of 3 links have no delay" in result.stderr
    assert "to itself" in result.stderr
    assert len(scenario.flows) == 30
    assert lab.simulate(scenario).summary.phases[0].outcome == "settled"


def test_defaults_can_be_set(imported):
    link = lab.parse(imported(GRAPHML, "--capacity", "7M", "--delay", "9ms").stdout).network.links[
        'málaga 2>Hub "1"'
    ]
    assert (link.capacity.value, link.emulation.delay_s) == (7e6, 0.009)


def test_a_seed_fixes_the_flows(imported):
    first, again, other = (imported(GRAPHML, "--seed", seed).stdout for seed in (1, 1, 2))
    assert first == again
    assert lab.parse(first).flows != lab.parse(other).flows


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-2"])
def test_encodings(imported, encoding):
    raw = GRAPHML.replace("utf-8", encoding.removesuffix("-sig")).encode(encoding)
    assert imported(raw).stdout == imported(GRAPHML).stdout


def test_node_link_json_with_demands(imported):
    scenario = lab.parse(imported(NODE_LINK).stdout)
    links = {k: (v.capacity.value, v.emulation.delay_s) for k, v in scenario.network.links.items()}
    assert links == {
        "a>b": (1e7, 0.002),
        "b>a": (5e6, 0.002),
        "b>c": (2e7, 0.007),
        "c>b": (2e7, 0.007),
    }
    flows = [("".join(hops_of(flow.path)), flow.preference.weight) for flow in scenario.flows]
    assert flows == [("abc", 1.5), ("ab", 0.5)]


def edge(**attributes):
    return {"nodes": [{"id": 0}, {"id": 1}], "links": [{"source": 0, "target": 1} | attributes]}


def test_a_bare_speed_takes_its_unit_from_an_option(imported):
    text = imported(edge(capacity=40), "--capacity-unit", "1mbit").stdout
    assert lab.parse(text).network.links["0>1"].capacity.value == 40e6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GRAPHML[:700], "not valid XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        ("<html/>", "no <graph>"),
        ("graph [", "neither GraphML nor"),
        ('{"nodes": [', "not valid JSON"),
        ({"nodes": 3}, "list of objects"),
        ({"nodes": [{"id": 0}], "links": []}, "there are none"),
        (edge(target=7), "no node has the id 7"),
        (edge(capacity=40), "--capacity-unit"),
        (edge(capacity=-1), "negative"),
        (edge(delay=5), "ambiguous"),
        (edge() | {"demands": [1]}, "demands: expected"),
        (GRAPHML.replace(">9<", ">9,5<"), "not a latitude and longitude"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_wrong_topology_is_explained(imported, content, message):
    result = imported(content)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_an_existing_file_is_kept(imported, tmp_path):
    out = tmp_path / "mine.toml"
    out.write_text("precious")
    assert imported(GRAPHML, "--out", out).exit_code == 2
    assert out.read_text() == "precious"
    assert imported(GRAPHML, "--out", out, "--overwrite").exit_code == 0
    assert len(lab.load(out).flows) == 20
