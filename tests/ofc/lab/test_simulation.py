import csv
from dataclasses import dataclass

import numpy as np
import pytest

from ofc import lab
from ofc.lab.simulation.engine import Engine
from ofcproto.laws import Gradient, Periodic
from tests.support.documents import GRADIENT, PACKET_BITS, PAPER, flow, line
from tests.support.processes import invoke, strict_json, write_toml
from tests.support.virtual import Net

NOISY = line(
    "5M",
    emulate={"delay": "10ms", "jitter": "3ms", "loss": "5%", "noise": "2%"},
    duration=4,
    sample=0.1,
    flows=[flow("ab"), flow("ab", start=1.05)],
)


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_experiments(name):
    summary = lab.simulate(name).summary
    for phase, (rates, price) in zip(summary.phases, PAPER[name], strict=True):
        measured = {key: each.measured_bps / PACKET_BITS for key, each in phase.flows.items()}
        assert measured == pytest.approx(rates, rel=0.01)
        assert [f.measured_price for f in phase.flows.values()] == pytest.approx(
            [price] * len(rates), rel=0.01
        )
    assert summary.warnings == []


def test_prices_follow_the_bare_recurrence():
    price, prices = 0.0, []
    for _ in range(20):
        rate = min(500, 1e4 / (2 * price) - 1) if price else 500
        prices.append(price := max(0, price + 0.015 * (rate - 400)))
    # The links first update just after the first sample.
    assert lab.simulate("three-sources").link("a>b")["price"][1:21] == pytest.approx(prices)


def test_the_fluid_agrees_with_packets_behind_an_overloaded_queue():
    emulate = {"delay": "30ms", "rate": "2M", "queue": "40ms", "loss": "3%"}
    document = line("10M", emulate=emulate)
    document["links"][0]["adapt"] = False
    net = Net(document)
    sink, source = net.sink("b"), net.source("ab", max_rate_bps=2.2e6)
    net.run(2)
    result = lab.simulate(
        lab.parse(document | {"duration": 8, "flows": [flow("ab", name="s", max_rate=2.2e6)]})
    )
    assert result.summary.phases[0].flows["s"].measured_bps == pytest.approx(
        net.received_bps(sink, 6)["s"], rel=0.03
    )
    link = result.link("a>b")
    assert link["queue_ms"][-1] + 60 == pytest.approx(source.controller.rtt_s * 1e3, rel=0.05)
    # The daemon's own count includes what it sends to its neighbour, which is not simulated.
    assert link["dropped"].sum() == pytest.approx(net.finish(source)["lost"], rel=0.1)


def test_data_arrives_after_its_paths_delay():
    document = line("1G", "1G", emulate={"delay": "100ms"}, duration=2, sample=0.01)
    series = lab.simulate(lab.parse(document | {"flows": [flow("ac", name="s")]})).flow("s")
    sent_s, came_s = (
        series["time_s"][np.argmax(series[key] > 0)] for key in ("allowed_bps", "received_bps")
    )
    assert came_s - sent_s == pytest.approx(0.2, abs=0.011)


def test_the_work_does_not_grow_with_link_speed():
    def events(capacity):
        engine = Engine(lab.parse(line(capacity, duration=5, flows=[flow("ab")] * 3)), 0, {})
        for _ in engine.traces.times_s:
            engine.run_sample()
        return next(engine._order)

    assert events("100G") == pytest.approx(events("100M"), rel=0.1)


def test_a_seed_fixes_every_file(tmp_path):
    file = write_toml(tmp_path / "noisy.toml", NOISY)

    def files(seed, out):
        assert (
            invoke("ofc", "simulate", file, "--seed", seed, "--out", tmp_path / out).exit_code == 0
        )
        return {path.name: path.read_bytes() for path in (tmp_path / out).iterdir()}

    first = files(1, "first")
    assert set(first) == {
        "flows.csv",
        "links.csv",
        "optimum.csv",
        "capacity.csv",
        "duality.csv",
        "summary.json",
        "report.html",
        *(f"{n}.{kind}" for n in ("rates", "prices", "network") for kind in ("png", "svg", "pdf")),
    }
    assert files(1, "again") == first
    lab.simulate(file, seed=2).save(tmp_path)
    assert (tmp_path / "flows.csv").read_bytes() != first["flows.csv"]
    rows = list(csv.reader(first["flows.csv"].decode().splitlines()))
    assert rows[0] == ["time_s", "flow", "allowed_bps", "received_bps", "price"]
    assert [row[0] for row in rows if row[1] == "flow2"] == [f"{n / 10:g}" for n in range(11, 41)]
    assert first["links.csv"].startswith(b"time_s,link,load_bps,price,queue_ms,dropped\n")


@pytest.mark.parametrize(("step", "interval_s", "bound"), [(1, 0.5, 0.0133), (0.4, 0.01, 0.00443)])
def test_divergence_is_reported_even_if_it_is_faster_than_the_samples(step, interval_s, bound):
    """At 10 ms the price arrives an interval late, which leaves a third of the paper's bound."""
    summary = lab.simulate(
        "three-sources", algorithm=Gradient(step=step, interval_s=interval_s)
    ).summary
    assert (summary.phases[0].outcome, summary.phases[0].settle_s) == ("diverged", None)
    assert "diverged" in summary.warnings[0]
    assert f"above the safe bound of {bound}" in summary.warnings[-1]


def test_a_step_that_is_too_small_is_unsettled_and_not_diverged():
    (warning,) = lab.simulate("three-sources", algorithm=Gradient(step=1e-4)).summary.warnings
    assert warning.startswith("Rates did not settle")


@pytest.mark.slow
def test_an_absurd_step_still_gives_valid_files(tmp_path):
    document = line("1M", control=GRADIENT | {"step": 1e300}, duration=10, flows=[flow("ab")])
    result = invoke("ofc", "simulate", write_toml(tmp_path / "s.toml", document), "--out", tmp_path)
    assert result.exit_code == 0
    assert "above the safe bound" in result.stderr
    assert strict_json((tmp_path / "summary.json").read_text())["phases"][0]["settle_s"] is None
    assert invoke("ofc", "report", tmp_path).exit_code == 0


@pytest.mark.parametrize("price", [float("nan"), -1.0, float("inf")])
def test_a_broken_law_puts_no_nonsense_in_the_results(price):
    @dataclass
    class Broken:
        price: float = 0.0

        def update(self, link):
            self.price = price

    class Algorithm(Periodic):
        def link(self):
            return Broken()

    prices = lab.simulate(lab.parse(NOISY), algorithm=Algorithm()).link("a>b")["price"]
    assert np.all((prices >= 0) & np.isfinite(prices))


@pytest.mark.parametrize(
    ("top", "limit"),
    [
        ({"duration": "9999h", "sample": "99h"}, "200,000,000"),
        ({"duration": "1h", "sample": "1ms"}, "10000000"),
    ],
)
def test_a_hopeless_simulation_is_refused_with_the_limit(tmp_path, top, limit):
    file = write_toml(tmp_path / "s.toml", line("1G", flows=[flow("ab")] * 9, **top))
    result = invoke("ofc", "simulate", file, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert f"limit is {limit}" in result.stderr
    assert not (tmp_path / "out").exists()
