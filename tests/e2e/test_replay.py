import csv
import functools
import os
import signal
import socket
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from ofc import lab
from ofc.lab.replays import runner
from ofc.lab.replays.namespaces import Namespaces
from ofc.lab.replays.testbed import Loopback
from tests.support.documents import PACKET_BITS, PAPER, flow, line
from tests.support.processes import children_of, is_running, need, strict_json, wait_for, write_toml

FILES = {"flows.csv", "links.csv", "summary.json", "report.html", "rates.png", "prices.png"}
LONG = line("2M", "2M", duration=600, sample="100ms", flows=[flow("ac")])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@functools.cache
def namespace_trouble():
    try:
        Namespaces(lab.parse(LONG).network).close()
    except lab.RunError as error:
        return str(error)
    return None


def need_testbed(on):
    need(on == "loopback" or not namespace_trouble(), namespace_trouble())


def replay(processes, document, *arguments, **options):
    file = write_toml(processes.folder / "scenario.toml", document)
    return processes.start("ofc", "replay", file, "--out", "out", *arguments, **options)


def summary_of(processes):
    folder = processes.folder / "out"
    assert {path.name for path in folder.iterdir()} >= FILES
    return strict_json((folder / "summary.json").read_text())


def settled(processes, phase, name, column, quartile=2):
    """A quartile of a phase's last quarter, which a stall of the machine does not move."""
    with (processes.folder / "out" / "flows.csv").open(newline="") as file:
        since_s = phase["end_s"] - (phase["end_s"] - phase["start_s"]) / 4
        rows = [r for r in csv.DictReader(file) if since_s < float(r["time_s"]) <= phase["end_s"]]
    values = [float(row[column]) for row in rows if row["flow"].removeprefix("'") == name]
    return statistics.quantiles(values)[quartile - 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "on"), [("three-sources", "loopback"), ("three-sources-weighted", "netns")]
)
def test_the_papers_experiments(processes, name, on):
    need_testbed(on)
    run = processes.start("ofc", "replay", name, "--on", on, "--speed", 10, "--out", "out")
    assert run.end() == 0
    check_against_the_paper(processes, summary_of(processes), PAPER[name])
    assert "80-120 s" in run.out


def check_against_the_paper(processes, summary, reference):
    for phase, (rates, price) in zip(summary["phases"], reference, strict=True):
        assert set(phase["flows"]) == set(rates)
        for flow_name, rate_pps in rates.items():
            expected_bps = pytest.approx(rate_pps * PACKET_BITS, rel=0.03)
            assert settled(processes, phase, flow_name, "allowed_bps") == expected_bps
            # A run that says it could not keep up makes no claim about what was received.
            if summary["kept_up"]:
                assert phase["flows"][flow_name]["measured_bps"] == expected_bps
            assert settled(processes, phase, flow_name, "price") == pytest.approx(price, rel=0.03)
    assert summary["phases"][2]["links"]["a>b"]["measured_price"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("on", ["loopback", "netns"])
def test_events_a_key_parallel_links_and_odd_names_match_the_simulator(processes, on):
    need_testbed(on)
    ends = ["-zürich", "b c"]
    document = {
        "duration": 6,
        "key_file": "not-needed.key",
        "sample": "50ms",
        "nodes": dict.fromkeys(ends, ""),
        "links": [
            # A busy machine's delays would be learnt as queues.
            {"between": ends, "capacity": "4M", "adapt": False, "emulate": {"delay": "10ms"}},
            {"between": ends, "capacity": "2M", "adapt": False, "name": "lte"},
        ],
        "flows": [
            flow(ends, name="--x"),
            flow(ends, name="y"),
            flow(ends[::-1], name="z", paths=[["b c", "-zürich:lte"]]),
        ],
        "events": [
            {"at": 3, "flow": "y", "weight": 3},
            {"at": 3, "link": "b c>-zürich:lte", "capacity": "3M"},
        ],
    }
    assert replay(processes, document, "--on", on).end() == 0
    assert_sealed_with_no_key_left(processes)
    twins = lab.simulate(lab.parse(document)).summary.phases
    for phase, twin in zip(summary_of(processes)["phases"], twins, strict=True):
        for name, simulated in twin.flows.items():
            allowed_bps = settled(processes, phase, name, "allowed_bps", quartile=3)
            assert allowed_bps == pytest.approx(simulated.measured_bps, rel=0.05)
            assert allowed_bps == pytest.approx(simulated.optimal_bps, rel=0.05)


@pytest.mark.slow
def test_a_replays_totals_agree_with_the_simulators(processes):
    """A source that ignores the real rate sends twice what the link carries."""
    document = line("50M", emulate={"rate": ["500pps", ""], "queue": "100ms"}) | {
        "duration": 6,  # long enough that a slow start on a busy machine counts for little
        "sample": "100ms",
        "control": {"algorithm": "gradient", "step": 0.01},
        "flows": [flow("ab", max_rate="1000pps")],
    }
    assert replay(processes, document).end() == 0
    summary = lab.Result.load(processes.folder / "out").summary
    link, sink = summary.totals.links["a>b"], summary.totals.flows["flow1"]
    assert link.utilisation == pytest.approx(sink.delivered_bps / (500 * PACKET_BITS))
    assert link.loss == pytest.approx(sink.loss)
    assert sink.delivered_bps > 0
    if summary.kept_up:
        twin = lab.simulate(lab.parse(document)).summary.totals.links["a>b"]
        assert (link.utilisation, link.loss) == pytest.approx(
            (twin.utilisation, twin.loss), abs=0.1
        )
        assert link.queue_p50_ms == pytest.approx(twin.queue_p50_ms, rel=0.25)


def test_a_daemon_whose_port_was_taken_is_started_again_on_another(monkeypatch, tmp_path):
    scenario = lab.parse(LONG | {"duration": 0.2})
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        testbeds = []

        def robbed_once(network):
            testbeds.append(Loopback(network))
            if len(testbeds) == 1:
                holder.bind(("127.0.0.1", testbeds[0].network.nodes["a"].port))
            return testbeds[-1]

        monkeypatch.setitem(runner.TESTBEDS, "loopback", robbed_once)
        assert runner.Replay(scenario).run(tmp_path).summary.status == "complete"
    assert len(testbeds) == 2


@pytest.mark.slow
def test_a_namespaces_mtu_has_room_for_the_key(processes):
    need_testbed("netns")
    testbed = Namespaces(lab.parse(LONG | {"packet_size": 1472, "key_file": "k"}).network)
    try:
        command = [*testbed.prefix("a"), testbed._ip, "link", "show", "ofc0"]
        assert "mtu 1528" in subprocess.run(command, capture_output=True, text=True).stdout
    finally:
        testbed.close()


def assert_sealed_with_no_key_left(processes):
    run = processes.folder / "out" / "run"
    assert {path.name for path in run.iterdir()} == {"log.txt", "network.toml"}
    assert ", key " in (run / "log.txt").read_text()


def under_way(run):
    wait_for(lambda: "0-600 s" in run.err)
    return children_of(run.pid)


def daemon_among(pids, node):
    return next(p for p in pids if f"--node={node}\0" in Path(f"/proc/{p}/cmdline").read_text())


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("on", ["loopback", "netns"])
@pytest.mark.parametrize("ending", ["ctrl-c", "child dies", "lab is killed"])
def test_nothing_is_left_however_a_run_ends(processes, on, ending):
    need_testbed(on)
    run = replay(processes, LONG, "--on", on, "--speed", 4)
    children = under_way(run)
    assert len(children) >= 5
    if ending == "lab is killed":
        run.end(signal.SIGKILL)
        wait_for(lambda: not any(map(is_running, children)))
        return
    log = processes.folder / "out" / "run" / "log.txt"
    assert "is up" in log.read_text()
    with pytest.raises(subprocess.TimeoutExpired):
        run.wait(1)
    if ending == "child dies":
        os.kill(daemon_among(children, "b"), signal.SIGKILL)
    assert run.end(signal.SIGINT if ending == "ctrl-c" else None) == 1
    assert not any(map(is_running, children))
    summary = summary_of(processes)
    assert 0 < summary["completed_s"] < 600
    assert summary["phases"][0]["flows"]["flow1"]["measured_bps"] is None
    assert lab.Result.load(processes.folder / "out").flow("flow1")["received_bps"].max() > 0
    if ending == "child dies":
        assert 'the daemon of "b" was killed by SIGKILL' in run.err
    assert summary["status"] == {"ctrl-c": "interrupted", "child dies": "failed"}[ending]


@pytest.mark.slow
def test_a_run_that_the_machine_cannot_keep_up_with_says_so(processes):
    run = replay(processes, line("500G", duration=1, flows=[flow("ab")]))
    assert run.end() == 0
    assert "could not keep up" in run.err
    assert "--speed" in run.err
    assert summary_of(processes)["kept_up"] is False
    assert "could not keep up" in (processes.folder / "out" / "report.html").read_text()


@pytest.mark.slow
def test_namespaces_need_no_root(processes):
    """The lab runs as an ordinary user of a user namespace, with no capabilities."""
    prefix = ["unshare", "--user", "--map-user=1000", "--map-group=1000"]
    need_testbed("netns")
    need(subprocess.run([*prefix, "true"], check=False).returncode == 0, "no user namespaces")
    run = replay(processes, LONG | {"duration": 1}, "--on", "netns", prefix=prefix)
    assert run.end() == 0
    assert summary_of(processes)["phases"][0]["flows"]["flow1"]["measured_bps"] > 0


@pytest.mark.slow
@on_linux
def test_a_system_that_refuses_links_is_explained(processes):
    need_testbed("netns")
    fake = processes.folder / "ip"
    fake.write_text("#!/bin/sh\necho 'RTNETLINK answers: Operation not permitted' >&2\nexit 1\n")
    fake.chmod(0o755)
    run = replay(
        processes, LONG, "--on", "netns", env={"PATH": f"{fake.parent}:{os.environ['PATH']}"}
    )
    assert run.end() == 1
    assert "Operation not permitted" in run.err
    assert "--on loopback" in run.err
