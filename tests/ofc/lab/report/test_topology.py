import itertools

import numpy as np
import pytest

from ofc.lab.report.topology import Topology


def both_ways(*pairs):
    return [label for a, b in pairs for label in (f"{a}>{b}", f"{b}>{a}")]


@pytest.mark.parametrize(
    "pairs", [["ab"], ["ab", "bc", "cd", "da"], ["ha", "hb", "hc", "hd", "he"], ["ab", "cd"]]
)
def test_nodes_stay_apart_and_neighbours_are_about_a_hop_away(pairs):
    nodes = Topology.of(both_ways(*pairs)).nodes
    assert min(np.hypot(*(p - q)) for p, q in itertools.combinations(nodes.values(), 2)) > 0.7
    assert max(np.hypot(*(nodes[a] - nodes[b])) for a, b in pairs) < 1.3


def test_parallel_links_and_shared_lines_each_get_their_own_curve():
    labels = [*both_ways("ab"), "a>b:lte", "b>a:lte", "a>*", "*>a", "a>*:lte", "*>b:dsl"]
    topology = Topology.of(labels)
    assert list(topology.nodes) == ["a", "b"]
    assert list(topology.stubs) == ["a>*, *>a, a>*:lte", "*>b:dsl"]
    assert topology.curves["a>*:lte"][0] == pytest.approx(topology.nodes["a"])
    assert topology.curves["*>b:dsl"][-1] == pytest.approx(topology.nodes["b"])
    middles = [curve[len(curve) // 2] for curve in topology.curves.values()]
    assert min(np.hypot(*(p - q)) for p, q in itertools.combinations(middles, 2)) > 0.15
