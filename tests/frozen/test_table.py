"""Every seed of every row is within the row's bounds."""

import pytest

from tests.frozen import flows, programs, table  # noqa: F401

QUICK = {"radio", "policer", "beside-reno-first", "declared-uplink", "tcp-fetch-after-silence"}
STORED = table.read()
RUNS = [
    pytest.param(name, seed, marks=() if name in QUICK and not seed else pytest.mark.slow)
    for name in table.ROWS
    for seed in range(table.SEEDS)
]


def test_the_file_has_exactly_the_rows():
    assert STORED.keys() == table.ROWS.keys() >= QUICK


@pytest.mark.parametrize(("name", "seed"), RUNS)
def test_no_figure_is_worse(name, seed):
    figures = table.ROWS[name](seed)
    assert figures.keys() == STORED[name].keys()
    assert not {
        figure: (value, STORED[name][figure])
        for figure, value in figures.items()
        if not table.is_within(figure, value, STORED[name][figure], seed)
    }
