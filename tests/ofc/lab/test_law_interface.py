"""A user's law sees the same things in lock-step, in the simulator and on daemons."""

import copy
import dataclasses
import functools
from dataclasses import dataclass
from typing import Literal

import pytest

from ofc import lab
from ofcproto.laws import Declaration, LinkSample, PathSample, Periodic, SourceLaw
from tests.support.documents import flow, line
from tests.support.virtual import Net

ENGINES = ["lock-step", "simulator", "daemons"]
# Each link's price is its capacity over 100: 4 on the first, and 3 on the second.
CAPACITIES, RATE, DECLARED, TRIP_S, INTERVAL_S = (400, 300), 100, 120, 0.04, 0.2
SEEN = {}


class SpyingLink:
    def __init__(self):
        self.price = 0.0

    def update(self, link):
        flows = [copy.copy(each) for each in link.flows]
        SEEN.setdefault(link.capacity, []).append(dataclasses.replace(link, flows=flows))
        self.price = link.capacity / 100


class SpyingSource(SourceLaw):
    def update(self, path):
        SEEN.setdefault("source", []).append(path)
        self.rate, self.declared, self.hints = RATE, DECLARED, (1.5, 2.5)


@dataclass(frozen=True, kw_only=True)
class Spy(Periodic):
    takes: Literal["sum", "greatest", "least"] = "sum"

    def link(self):
        return SpyingLink()

    def source(self, demand):
        return SpyingSource(demand)

    @property
    def along_path(self):
        return self.takes

    @property
    def marks(self):
        return "even"

    def mark_probability(self, price):
        return 0.25 if price == 4 else 0.0


@functools.cache
def watch(engine, takes="sum", delay_s=TRIP_S / 4, own=None):
    """All that the laws saw in 3 s. `own` is the second link's own interval."""
    control = {"algorithm": f"{__name__}:Spy", "interval": INTERVAL_S, "unit": "1pps"}
    rates = (f"{capacity}pps" for capacity in CAPACITIES)
    document = line(*rates, emulate={"delay": delay_s}, control=control | {"takes": takes})
    document["links"][1] |= {"control": {"interval": own}} if own else {}
    SEEN.clear()
    if engine == "daemons":
        net = Net(document)
        net.sink("c")
        net.source("ac")
        net.run(3)
    else:
        top = {"duration": 3, "flows": [flow("ac")], "lock_step": engine == "lock-step"}
        lab.simulate(document | top)
    return dict(SEEN)


def last(engine, key, **options):
    return [each for each in watch(engine, **options)[key] if getattr(each, "flows", True)][-1]


def assert_fields(found, kind, expected):
    """A field that is added to the interface must be added here."""
    assert {field.name for field in dataclasses.fields(kind)} == set(expected)
    assert {name: getattr(found, name) for name in expected} == expected


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("capacity", CAPACITIES)
def test_what_a_link_sees(engine, capacity):
    link = last(engine, capacity)
    sample = {
        "load": DECLARED,
        "capacity": capacity,
        "backlog": 0,
        "elapsed_s": pytest.approx(INTERVAL_S),
        "flows": link.flows,
        "unit_pps": 1,
        "is_learnt": False,
        "drain_s": 0,
        "tick_scale": 1,
    }
    assert_fields(link, LinkSample, sample)
    (declaration,) = link.flows
    assert TRIP_S <= declaration.loop_s <= TRIP_S + INTERVAL_S
    expected = {
        "rate": DECLARED,
        "hints": (1.5, 2.5),
        "seen_price": capacity / 100,
        "upstream_rise": 0,
        "loop_s": declaration.loop_s,
    }
    assert_fields(declaration, Declaration, expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_what_a_source_sees(engine):
    later = watch(engine)["source"][-8:]
    path, trip_s = later[-1], pytest.approx(TRIP_S, abs=0.002)
    assert 0 < path.elapsed_s <= INTERVAL_S
    expected = {
        "price": 7,
        "congested": 2,
        "bottleneck": 300,
        "rtt_s": trip_s,
        "least_rtt_s": trip_s,
        "last_rtt_s": trip_s,
        "elapsed_s": path.elapsed_s,
        "declared": DECLARED,
        "fullness": pytest.approx(DECLARED / 300),
        "unit_pps": 1,
        "received": pytest.approx(RATE * path.elapsed_s, abs=2),
        "marked": pytest.approx(path.received / 4, abs=1),
        "lost": 0,
    }
    assert_fields(path, PathSample, expected)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("takes", "price"), [("greatest", 4), ("least", 3)])
def test_a_path_can_take_its_greatest_or_least_price(engine, takes, price):
    assert last(engine, "source", takes=takes).price == price


@pytest.mark.parametrize("engine", ENGINES)
def test_a_round_trip_is_never_zero(engine):
    path, (declaration,) = last(engine, "source", delay_s=0), last(engine, 400, delay_s=0).flows
    assert min(path.rtt_s, path.least_rtt_s, path.last_rtt_s, declaration.loop_s) > 0


@pytest.mark.parametrize("engine", ENGINES)
def test_a_link_can_have_its_own_interval(engine):
    found = [last(engine, capacity, own=0.6).elapsed_s for capacity in CAPACITIES]
    assert found == pytest.approx([INTERVAL_S, 0.6])


def test_a_round_trip_sample_is_not_smoothed():
    control = {"algorithm": f"{__name__}:Spy", "interval": INTERVAL_S, "unit": "1pps"}
    events = [{"at": 1, "link": "a>b", "delay": "30ms"}]
    SEEN.clear()
    lab.simulate(line("400pps", control=control, duration=2, flows=[flow("ab")], events=events))
    first = next(path for path in SEEN["source"] if path.last_rtt_s > 0.001)
    assert (first.last_rtt_s, first.rtt_s) == pytest.approx((0.03, 0.0075), abs=0.001)
