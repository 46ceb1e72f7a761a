import random
from itertools import pairwise, product

import pytest

from ofcproto import limits
from ofcproto.config.reader import read_scenario
from ofcproto.model.network import hops_of
from ofcproto.model.routes import shortest_paths


def network_of(nodes, pairs):
    links = [{"between": list(p), "capacity": 1, "name": f"l{n}"} for n, p in enumerate(pairs)]
    return read_scenario({"nodes": dict.fromkeys(nodes, ""), "links": links}).network


def every_path(network, node, to, dead, path=()):
    """In the order of the file."""
    if node == to:
        yield path
        return
    for link in network.outgoing[node]:
        if (
            link.head not in {step.tail for step in path}
            and not {link.label, link.reverse_label} & dead
        ):
            yield from every_path(network, link.head, to, dead, (*path, link))


@pytest.mark.parametrize("dead_links", [0, 2])
def test_the_paths_are_the_first_of_all_paths_by_length(dead_links):
    rng = random.Random(dead_links)
    for _ in range(300):
        nodes = "abcdefg"[: rng.randint(2, 7)]
        network = network_of(nodes, [rng.sample(nodes, 2) for _ in range(rng.randint(1, 13))])
        dead = set(rng.sample(list(network.links), dead_links))
        count = rng.randint(1, 16)
        found = shortest_paths(network, "a", "b", count, dead)
        assert found == sorted(every_path(network, "a", "b", dead), key=len)[:count]
        if found and not dead:
            assert found[0] == network.path("a", "b")


def test_parallel_links_are_paths_of_their_own():
    network = network_of("abc", ["ab", "ab", "bc"])
    found = shortest_paths(network, "A", "c", 5, {"gone>away"})
    assert [hops_of(path) for path in found] == [("a", "b:l0", "c:l2"), ("a", "b:l1", "c:l2")]
    assert shortest_paths(network, "a", "a", 5) == []


def test_a_detour_beyond_the_hop_limit_is_no_path():
    for hops, paths in ((limits.HOPS, 2), (limits.HOPS + 1, 1)):
        nodes = [f"n{number}" for number in range(hops + 1)]
        ring = network_of(nodes, [*pairwise(nodes), (nodes[0], nodes[-1])])
        assert len(shortest_paths(ring, nodes[0], nodes[-1], 5)) == paths


def test_a_grid_with_countless_equal_paths():
    cells = list(product(range(30), repeat=2))
    pairs = [(f"{x},{y}", f"{x + 1},{y}") for x, y in cells if x < 29]
    pairs += [(f"{x},{y}", f"{x},{y + 1}") for x, y in cells if y < 29]
    found = shortest_paths(network_of([f"{x},{y}" for x, y in cells], pairs), "0,0", "29,29", 16)
    assert len(set(found)) == 16
    assert {len(path) for path in found} == {58}
