"""The documentation's examples, run as they are written."""

import os
import re
import sys
from pathlib import Path

import pytest

from ofc import lab
from tests.support.documents import GRADIENT, flow, line
from tests.support.processes import (
    free_ports,
    status,
    strict_json,
    wait_for,
    with_addresses,
    write_toml,
)

ROOT = Path(__file__).parents[2]


def blocks(page, language, after=""):
    text = (ROOT / page).read_text()
    return re.findall(rf"```{language}\n(.*?)```", text[text.index(after) :], re.S)


def test_the_example_scenario():
    assert len(lab.solve(lab.parse(blocks("docs/reference/network-file.md", "toml")[0]))) == 2


def test_the_readme_by_hand(processes):
    """Each command starts once the last is ready, and the sources run until they have settled."""
    network, script = (
        blocks("README.md", "toml")[0],
        blocks("README.md", "sh", after="# Run it by hand")[0],
    )
    for old, new in zip(("7401", "7402"), free_ports(2), strict=True):
        network, script = (text.replace(f":{old}", f":{new}") for text in (network, script))
    (processes.folder / "net.toml").write_text(network)
    env = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def start(command, ready=""):
        command = re.sub(r"(--duration) \d+s", r"\1 600s", command).removesuffix("&")
        process = processes.tool("bash", "-c", f"exec {command}", env=env)
        wait_for(lambda: ready in process.err or process.poll() is not None)
        assert not process.poll(), process.err
        return process

    a, b, sink, backup, replica, show_status, _ = script.splitlines()
    for command, ready in ((a, "is up"), (b, "is up"), (sink, "listening"), (backup, "")):
        start(command, ready)
    source = start(replica)

    def last_allowed_mbps():
        rates = re.findall(r"^ +[\d.]+ s +([\d.]+) Mbit/s", source.out, re.M)
        return [float(rate) for rate in rates[-2:]]

    # Three quarters of 18.45 Mbit/s, less the headroom.
    wait_for(lambda: last_allowed_mbps() == pytest.approx([13.53] * 2, rel=0.05))
    shown = start(show_status)
    assert (shown.end(), "backup" in shown.out) == (0, True)


def test_the_notebook_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/lab/sweeps.md", "python", after="# The lab in a notebook")[0], {})
    assert "'s3'" in capsys.readouterr().out
    assert lab.Result.load("results/auto").summary.algorithm == "auto"


@pytest.mark.parametrize(("index", "output"), [(0, "b'HELLO'"), (1, "1200 bytes from a")])
def test_the_library_examples(processes, pair, index, output):
    program = blocks("docs/reference/library.md", "python")[index]
    for old, new in zip(("127.0.0.1:7401", "127.0.0.1:7402"), pair, strict=True):
        program = program.replace(old, new)
    example = processes.tool(sys.executable, "-W", "error", "-c", program)
    assert (example.end(), example.err) == (0, "")
    assert output in example.out


@pytest.fixture
def own_law(processes):
    (folder := processes.folder / "laws").mkdir()
    law = blocks("docs/lab/sweeps.md", "python", after="# Your own law")[0]
    (folder / "mylaw.py").write_text(law)
    control = {
        "algorithm": "mylaw:Scaled",
        "gain": 0.5,
        "interval": "50ms",
        "unit": GRADIENT["unit"],
    }
    flows = [flow("ab", weight=1e3), flow("ab", weight=3e3)]
    return folder, line("400pps", control=control, duration=3, sample=0.1, flows=flows)


def run_in_the_lab(processes, own_law, command):
    folder, document = own_law
    run = processes.start("ofc", command, write_toml(folder / "s.toml", document), "--out", "out")
    assert run.end() == 0
    (phase,) = strict_json((processes.folder / "out" / "summary.json").read_text())["phases"]
    return phase["flows"]["flow1"]["measured_price"]


def test_a_law_of_ones_own_runs_in_the_simulator(processes, own_law):
    assert run_in_the_lab(processes, own_law, "simulate") == pytest.approx(10, rel=0.02)


def test_the_same_law_reaches_the_same_price_in_a_daemon(processes, own_law):
    folder, document = own_law
    env, document = {"PYTHONPATH": str(folder)}, with_addresses(document)
    processes.daemons(document, env=env)
    a, b = document["nodes"].values()
    processes.sink(b)
    for weight in (1e3, 3e3):
        processes.source(a, "b", "--weight", weight, "--algorithm", "mylaw:Scaled", env=env)
    prices = []

    def has_settled():
        prices.append(status(a)["links"][0]["price"])
        return prices[-25:] == pytest.approx([10] * 25, rel=0.02)

    wait_for(has_settled)


@pytest.mark.slow
def test_a_replay_gives_the_law_to_its_daemons(processes, own_law):
    """How near the price comes in a run of fixed length depends on the machine's speed."""
    assert run_in_the_lab(processes, own_law, "replay") > 0


def test_a_client_imports_no_law_that_its_user_did_not_name(processes, own_law):
    folder, document = own_law
    env = {"PYTHONPATH": str(folder)}
    document = with_addresses(document)
    processes.daemon(document, "a", env=env)
    source = processes.source(document["nodes"]["a"], "b", env=env)
    assert source.end() == 2
    assert "--algorithm mylaw:Scaled" in source.err
