"""The circuit table."""

import random

from ofcproto.node.circuits import Circuit, CircuitTable
from ofcproto.wire.packets import Route

ROUTE = Route(("a", "b", "c"), 1, "flow")


def test_the_index_agrees_with_the_circuits_as_they_come_move_and_go():
    rng, table, answers = random.Random(1), CircuitTable(), []
    left, right, other = object(), object(), object()
    for now in range(2000):
        number, onward = rng.randrange(5), rng.choice([right] * 4 + [other])
        circuit = Circuit(number, ROUTE, b"", rng.choice([1] * 4 + [2]), left, onward)
        circuit.keep_until(now + rng.randrange(1, 30))
        if (old := table.get(number)) and rng.random() < 0.2:
            circuit.route = Route(("a", "b", "d"), 1, "flow")
            circuit.inherit(old, now)
        table[number] = circuit
        table.expire(now)
        if now % 7 == 0:
            table.remove_through({other})
        numbers = rng.sample(range(5), 2)
        first, second = map(table.get, numbers)
        is_relayed = first and second and first.is_relayed and second.is_relayed
        answers.append(table.are_relayed_alike(numbers))
        assert answers[-1] == bool(is_relayed and first.treatment == second.treatment)
    assert 100 < sum(answers) < 1900
    table.remove_relayed()
    assert not table._relayed
