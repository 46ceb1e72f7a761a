import csv
import json
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

from ofc import lab
from ofc.lab.replays.recorder import Recorder
from ofc.lab.results.summarise import summarise
from ofc.lab.results.traces import SWING_COLUMN, Traces
from ofcproto.laws import Gradient, RenoRed
from tests.support.documents import flow, line
from tests.support.processes import invoke

pytestmark = pytest.mark.usefixtures("png_only")


NAMES = ["<script>alert(1)</script>", "=1+1", "'x", 'a,"b"', "$\\oops{$", "_[/bold]", "東京"]
ONE_FLOW = lab.parse(line("250pps", duration=8, sample=1, flows=[flow("ab", name="s")]))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    flows = [flow("ab", name=name) for name in NAMES]
    result = lab.simulate(lab.parse(line("9M", duration=2, description="<b>&", flows=flows)))
    lab.save(result, folder)
    return result, folder


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.texts, self.sources = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.sources += [value for key, value in attributes if key == "src"]

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text(saved):
    _, folder = saved
    page = Page((folder / "report.html").read_text())
    assert {*NAMES, "<b>&"} <= set(page.texts)
    assert NAMES[0] not in (folder / "report.html").read_text()
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 3
    with (folder / "flows.csv").open(newline="") as file:
        names = {row["flow"] for row in csv.DictReader(file)}
    assert names == {*NAMES[3:], NAMES[0], "'=1+1", "''x"}


def test_report_reads_back_what_was_saved(saved):
    result, folder = saved
    again = lab.Result.load(folder)
    assert again.summary == result.summary
    for name in NAMES:
        for key, values in result.flow(name).items():
            assert again.flow(name)[key] == pytest.approx(values)
    (folder / "rates.png").unlink()
    printed = invoke("ofc", "report", folder).stdout
    assert all(name in printed for name in NAMES)
    assert (folder / "rates.png").exists()


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("summary.json", '"format": 1', '"format": 2', "newer than this program"),
        ("summary.json", '"phases"', '"fases"', "phases"),
        ("summary.json", "{", "", "summary.json"),
        ("flows.csv", "received_bps", "rate", "column received_bps is missing"),
        ("links.csv", "\n1,a>b", "\n1,a>x", "line 4"),
        ("links.csv", "\n1,a>b,", "\n1,a>b,x", "line 4"),
    ],
)
def test_damaged_results_are_explained(saved, tmp_path, name, old, new, message):
    saved[0].save(tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new, 1))
    result = invoke("ofc", "report", tmp_path)
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.slow
def test_hundreds_of_flows_give_a_short_report(tmp_path):
    flows = [flow("ac" if n % 3 else "bc", weight=1 + n % 7) for n in range(300)]
    lab.save(lab.simulate(lab.parse(line("1G", "1G", duration=3, flows=flows))), tmp_path)
    assert "280 closer flows" in Page((tmp_path / "report.html").read_text()).texts
    assert len(invoke("ofc", "report", tmp_path).stdout.splitlines()) < 20
    assert len(json.loads((tmp_path / "summary.json").read_text())["phases"][0]["flows"]) == 300


@pytest.mark.parametrize(
    ("allowed", "settle_s", "outcome"),
    [
        ([1] * 8, 0, "settled"),
        ([2, 1, 1.11, 1.09, 0.91, 1, 1, 1], 3, "settled"),
        ([2, 1.9, 1.8, 1.7, 1.6, 1.5, 1.4, 1.3], None, "unsettled"),
        ([2, 0, 2, 0, 2, 0, 2, 1], None, "diverged"),
    ],
)
def test_settling_and_measuring_follow_their_definitions(allowed, settle_s, outcome):
    traces = Traces.of(ONE_FLOW)
    traces.flows["allowed_bps"][0] = np.array(allowed) * 1e6
    traces.flows["received_bps"][0] = range(8)
    traces.flows[SWING_COLUMN][0] = 0
    (phase,) = summarise(ONE_FLOW, lab.solve(ONE_FLOW), traces, "test").phases
    assert (phase.settle_s, phase.outcome) == (settle_s, outcome)
    assert phase.flows["s"].measured_bps == 6.5


@pytest.mark.parametrize(
    ("allowed", "settle_s", "outcome"),
    [
        ([1.5, 0.5] * 4, 0, "settled"),
        ([0, 0, 1.5, 0.5, 1.5, 0.5, 1.5, 0.5], 2, "settled"),
        ([1.0, 0.5] * 4, None, "unsettled"),
    ],
)
def test_a_sawtooth_is_judged_by_its_mean(allowed, settle_s, outcome):
    scenario = ONE_FLOW.with_algorithm(RenoRed(feedback="marks"))
    traces = Traces.of(scenario)
    traces.flows["allowed_bps"][0] = np.array(allowed) * 1e6
    (phase,) = summarise(scenario, lab.solve(scenario), traces, "test").phases
    assert (phase.settle_s, phase.outcome) == (settle_s, outcome)


def test_a_fast_replay_is_recorded_in_the_scenarios_terms():
    recorder = Recorder(ONE_FLOW, speed=10)
    recorder.add(
        "",
        {"type": "link", "time_s": 0.2, "link": "a>b", "load_bps": 50, "price": 3, "queue_ms": 2},
    )
    assert [
        recorder.traces.links.of("a>b")[key][1] for key in ("load_bps", "price", "queue_ms")
    ] == [5, 3, 20]


@pytest.mark.parametrize(
    ("trouble", "cause"),
    [({}, None), ({"worst_lateness_ms": 200}, "stalled"), ({"unsent": 50}, "too slow"),
     ({"missed_updates": 9}, "missed"), ({"socket_drops": 1}, "overflowed")],
)  # fmt: skip
def test_a_process_that_could_not_keep_up_is_noticed(trouble, cause):
    recorder = Recorder(ONE_FLOW, speed=1)
    healthy = {
        "type": "summary",
        "worst_lateness_ms": 9,
        "socket_drops": 0,
        "sent": 1000,
        "updates": 100,
    }
    recorder.add("it", healthy | trouble)
    causes = recorder.shortfalls.causes
    assert cause in causes["it"] if cause else not causes


@pytest.mark.parametrize(
    ("received_bps", "lost", "kept_up"), [(9.9e6, 0, True), (9.3e6, 0, False), (9.3e6, 5, True)]
)
def test_a_flow_that_trails_its_allowed_rate_means_a_slow_machine(received_bps, lost, kept_up):
    recorder = Recorder(lab.parse(line("10M", duration=10, flows=[flow("ab", name="s")])), speed=1)
    for sample in range(1, 21):
        row = {"type": "interval", "time_s": sample / 2, "flow": "s", "lost": lost}
        recorder.add("", row | {"allowed_bps": 1e7, "received_bps": received_bps})
    recorder.finish(10)
    assert (not recorder.shortfalls.causes) == kept_up


def test_numpy_numbers_give_the_result_of_pythons_own(tmp_path):
    def run(whole, real):
        document = line(whole(5e6), emulate={"loss": "1%"}, duration=whole(2), flows=[flow("ab")])
        algorithm = Gradient(step=real(0.125), average_rates=whole(2))
        return lab.simulate(document, algorithm=algorithm, seed=whole(3))

    run(np.int64, np.float32).save(tmp_path)
    assert lab.Result.load(tmp_path).summary == run(int, float).summary
    (score,) = lab.compare(ONE_FLOW, [Gradient(step=np.float64(0.5))], seed=np.int64(1)).scores
    assert score.steps == {"step": 0.5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "gradient"}, 'an object such as .*, not "gradient"'),
        ({"algorithm": Gradient}, "not the class Gradient"),
        ({"seed": 1.5}, "the seed is 1.5"),
    ],
)
def test_a_wrong_kind_of_argument_is_explained(arguments, message):
    with pytest.raises(lab.InputError, match=message):
        lab.simulate(ONE_FLOW, **arguments)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_folder_keeps_the_optimum_of_each_path(tmp_path, is_old):
    document = line("500pps", "500pps", duration=2, flows=[flow("ac", name="s", paths=2)])
    document["links"].append({"between": ["a", "c"], "capacity": "200pps"})
    lab.simulate(document).save(tmp_path)
    if is_old:
        (tmp_path / "path_optimum.csv").unlink()
    loaded = lab.Result.load(tmp_path)
    for lane, rate_bps in enumerate((8e5, 2e6)):
        assert loaded.path("s", lane)["optimal_bps"] == pytest.approx([rate_bps] * 4)


@pytest.mark.parametrize(
    "name",
    [
        "results.Result",
        "summary.Summary",
        "class_summary.ClassSummary",
        "completions.WorkloadTotals",
        "totals.Totals",
        "traces.Traces",
        "response.Response",
        "theory.convergence.Convergence",
        "theory.stability.Stability",
    ],
)
def test_a_pickle_of_an_earlier_release_finds_its_classes(name):
    module, _, kind = name.rpartition(".")
    assert pickle.loads(f"cofc.lab.{module}\n{kind}\n.".encode()).__name__ == kind
