"""Whole-run totals, and the conservation of bytes that they rest on."""

import json
import random

import numpy as np
import pytest

from ofc import lab
from ofc.lab.replays.recorder import Recorder
from ofc.lab.results.summarise import summarise
from ofc.lab.results.traces import LOST_COLUMN
from ofc.lab.simulation import Simulation
from tests.support.documents import flow, line
from tests.support.processes import write_toml

AS_PACKETS = 500 / 542
# With capacities far above the flows' maximum rates, sources send at those rates throughout.
OPEN_LOOP = {"algorithm": "gradient", "step": 0.01, "interval": "100ms"}


def load(tmp_path, document, trace_ms=()):
    (tmp_path / "t").write_text("\n".join(map(str, trace_ms)))
    return lab.load(write_toml(tmp_path / "s.toml", document))


def simulate(tmp_path, document, trace_ms=()):
    return lab.simulate(load(tmp_path, document, trace_ms))


def chain(*emulations, capacity="1G", **top):
    document = line(*[capacity] * len(emulations), control=OPEN_LOOP) | top
    for link, emulate in zip(document["links"], emulations, strict=True):
        link["emulate"] = emulate
    return document


def total_bits(result, column):
    return np.nansum(result.traces.flows[column], axis=1) * result.summary.sample_s


def test_utilisation_is_what_arrived_and_not_what_was_offered(tmp_path):
    # 2 and 18 Mbit/s, for 120 ms each. The flow gets 2 and then its own 9.98 on the wire, and
    # 20 ms of the mean rate waits in the queue for each fast turn.
    trace_ms = [*range(6, 121, 6), *(121 + n * 2 // 3 for n in range(180))]
    emulate = {"trace": ["t", ""], "queue": "20ms"}
    document = chain(emulate, duration=12, flows=[flow("ab", max_rate="9.2M")])
    summary = simulate(tmp_path, document, trace_ms).summary
    link, sink = summary.totals.links["a>b"], summary.totals.flows["flow1"]
    assert link.utilisation == pytest.approx((2 + 9.98) / 20 + 20 / 240, abs=0.03)
    assert link.utilisation == pytest.approx(sink.delivered_bps / (10e6 * AS_PACKETS))
    assert link.loss == pytest.approx(sink.loss)
    assert summary.phases[0].links["a>b"].utilisation == pytest.approx(link.utilisation, abs=0.03)
    assert summary.totals.links["b>a"].utilisation == 0


def test_loss_is_placed_on_the_link_that_caused_it(tmp_path):
    emulations = ({"loss": ["10%", 0]}, {}, {"loss": ["20%", 0]})
    document = chain(*emulations, capacity="20M", duration=20, flows=[flow("ad", max_rate="5M")])
    totals = simulate(tmp_path, document).summary.totals
    links = [totals.links[label] for label in ("a>b", "b>c", "c>d")]
    assert totals.flows["flow1"].loss == pytest.approx(0.28, abs=0.002)
    assert [link.loss for link in links] == pytest.approx([0.1, 0, 0.2], abs=0.005)
    assert [link.utilisation * 20 * AS_PACKETS for link in links] == pytest.approx(
        [4.5, 4.5, 3.6], rel=0.02
    )


def test_queue_percentiles_are_over_packets_and_not_over_time(tmp_path):
    # The queue is full for a fifth of the time, in which 95% of the data crosses.
    flows = [flow("ab", max_rate="100k"), flow("ab", max_rate="20M", start=8)]
    document = chain({"rate": "10M", "queue": "80ms"}, duration=10, flows=flows)
    link = simulate(tmp_path, document).summary.totals.links["a>b"]
    assert (link.queue_p50_ms, link.queue_p95_ms) == pytest.approx((80, 80), abs=1)


def test_fairness_is_judged_against_each_flows_own_optimum():
    flows = [flow("ab"), flow("ab", weight=9), flow("ab", start=5.2, stop=9)]
    totals = lab.simulate(lab.parse(line("10M", duration=10, flows=flows))).summary.totals
    assert totals.jain > 0.995
    assert totals.flows["flow3"].delivered_bps == pytest.approx(10e6 * AS_PACKETS / 11, rel=0.06)
    assert totals.flows["flow3"].completion_s is None


def test_a_replays_totals_come_from_its_sinks_rows():
    scenario = lab.parse(line("500pps", duration=2, sample=1, flows=[flow("ab"), flow("ab")]))
    recorder = Recorder(scenario, speed=2)
    for time_s, queue_ms, share in ((0.5, 5, 1), (1.0, 40, 0.5)):
        rows = [
            {"type": "link", "link": "a>b", "load_bps": 4e6, "queue_ms": queue_ms, "dropped": 30},
            {"flow": "flow1", "allowed_bps": 2e6, "received_bps": 1.6e6 * share, "lost": 50},
            {"flow": "flow2", "allowed_bps": 2e6, "received_bps": 0.8e6 * share, "lost": 0},
        ]
        for row in rows:
            recorder.add("", {"type": "interval", "time_s": time_s} | row)
    totals = summarise(scenario, lab.solve(scenario), recorder.finish(2), "loopback").totals
    assert totals.jain == pytest.approx(0.9)
    first, link = totals.flows["flow1"], totals.links["a>b"]
    assert (first.delivered_bps, first.loss) == pytest.approx((0.6e6, 100 / 400))
    assert (link.utilisation, link.loss) == pytest.approx((0.45, 100 / 550))
    assert (link.queue_p50_ms, link.queue_p95_ms) == (10, 80)


def test_a_run_with_no_samples_has_empty_totals():
    scenario = lab.parse(line("1M", duration=2, flows=[flow("ab")]))
    traces = Recorder(scenario, speed=1).finish(0)
    totals = summarise(scenario, lab.solve(scenario), traces, "loopback").totals
    assert (totals.jain, totals.links["a>b"].utilisation) == (None, None)


def test_a_folder_without_totals_still_loads(tmp_path):
    lab.simulate(lab.parse(line("1M", duration=1, flows=[flow("ab")]))).save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["totals"]
    for link in summary["phases"][0]["links"].values():
        del link["utilisation"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert lab.Result.load(tmp_path).summary.totals is None


def test_control_packets_in_a_slow_queue_are_not_delivered_as_data(tmp_path):
    emulate = {"trace": ["t", ""], "queue": "2s"}
    document = line("100k", emulate=emulate, duration=60, flows=[flow("ab", max_rate="20k")])
    result = simulate(tmp_path, document, [120])
    assert 0.99 < total_bits(result, "received_bps") / total_bits(result, "allowed_bps") <= 1


@pytest.mark.parametrize("seed", range(20))
def test_bytes_are_conserved(tmp_path, seed):
    """By every moment, no more has arrived or been lost than was sent; the rest is in flight."""
    rng = random.Random(seed)
    scale_bps = rng.choice([1e5, 1e6])
    period_ms = rng.choice([120, 600])
    lines = round(scale_bps * period_ms / 12e6)
    trace_ms = [*sorted(rng.randrange(period_ms) for _ in range(lines - 1)), period_ms]
    limits = [{}, {"trace": ["t", ""], "queue": "300ms"}, {"rate": scale_bps, "queue": "500ms"}]
    emulations = [
        rng.choice(limits)
        | {"delay": rng.choice([0, 0.03]), "jitter": rng.choice([0, 0.01])}
        | {"loss": rng.choice([0, 0, 0.05])}
        for _ in range(3)
    ]
    flows = [
        flow(ends, max_rate=scale_bps * rng.uniform(0.1, 2), start=rng.randrange(3))
        for ends in rng.choices(["ab", "ac", "ad", "bd", "db"], k=3)
    ]
    events = [{"at": 5, "link": "a>b", "rate": scale_bps / 2}] * ("rate" in emulations[0])
    document = chain(*emulations, capacity=3 * scale_bps, flows=flows, events=events, duration=12)
    document["control"] = rng.choice([{}, OPEN_LOOP])
    simulation = Simulation(load(tmp_path, document, trace_ms), seed)
    # A flow is recorded only while it is active, so silence them early and let the queues drain.
    for state in simulation._engine._flows.values():
        simulation._engine._at(7.0, simulation._engine._stop, state)
    result = simulation.run()
    series = result.traces.flows
    sent, received, lost = (
        np.nancumsum(series[key], axis=1) for key in ("allowed_bps", "received_bps", LOST_COLUMN)
    )
    # A source takes up to 4 ms to apply a new rate, which is allowed for here.
    slack = 0.005 * sent[:, -1:]
    assert (received + lost <= sent + slack).all()
    assert (received + lost)[:, -1] == pytest.approx(sent[:, -1], rel=0.005)


def test_each_link_of_a_multipath_flow_has_its_own_totals():
    lossy = line("10M", emulate={"loss": ["10%", 0]})["links"][0] | {"name": "lte", "adapt": False}
    flows = [flow("ab", paths=2), flow("ba", max_rate="1M")]
    document = line("4M", duration=20, flows=flows)
    document["links"].append(lossy)
    totals = lab.simulate(lab.parse(document)).summary.totals
    wired, radio, back = (totals.links[label] for label in ("a>b", "a>b:lte", "b>a"))
    assert (wired.loss, radio.loss) == pytest.approx((0, 0.1), abs=1e-3)
    assert (4e6 * wired.utilisation + 10e6 * radio.utilisation) * AS_PACKETS == pytest.approx(
        totals.flows["flow1"].delivered_bps, rel=0.01
    )
    assert back.utilisation == pytest.approx(1 / 4 / AS_PACKETS, rel=0.02)
