"""The documentation's examples, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ofc import lab
from tests.support.documents import GRADIENT, flow, line
from tests.support.processes import free_ports, strict_json, with_addresses, write_toml

ROOT = Path(__file__).parents[2]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("protocol/*.md"), *ROOT.glob("docs/*.md")])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_example_scenario():
    assert len(lab.solve(lab.parse(blocks("docs/network-file.md", "toml")[0]))) == 2


def test_the_readme_by_hand(tmp_path):
    network, script = blocks("README.md", "toml")[0], blocks("README.md", "sh")[1]
    for old, new in zip(("7401", "7402"), free_ports(2), strict=True):
        network, script = (text.replace(f":{old}", f":{new}") for text in (network, script))
    (tmp_path / "net.toml").write_text(network)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    guarded = "trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT\n" + script
    done = subprocess.run(
        ["bash", "-c", guarded], cwd=tmp_path, env=env, capture_output=True, text=True, timeout=60
    )
    # Three quarters of 18.45 Mbit/s, less the headroom.
    allowed = [
        float(rate) for rate in re.findall(r"^ +[\d.]+ s +([\d.]+) Mbit/s", done.stdout, re.M)
    ]
    assert sorted(allowed)[-2] == pytest.approx(13.53, rel=0.05)
    assert "backup" in done.stdout


def test_the_notebook_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], {})
    assert "'s3'" in capsys.readouterr().out
    assert lab.Result.load("results/auto").summary.algorithm == "auto"


@pytest.mark.parametrize(("index", "output"), [(0, "b'HELLO'"), (1, "1200 bytes from a")])
def test_the_library_examples(processes, pair, index, output):
    program = blocks("docs/library.md", "python")[index]
    for old, new in zip(("127.0.0.1:7401", "127.0.0.1:7402"), pair, strict=True):
        program = program.replace(old, new)
    example = processes.tool(sys.executable, "-W", "error", "-c", program)
    assert (example.end(), example.err) == (0, "")
    assert output in example.out


@pytest.fixture
def own_law(processes):
    (folder := processes.folder / "laws").mkdir()
    (folder / "mylaw.py").write_text(blocks("docs/python.md", "python")[1])
    control = {
        "algorithm": "mylaw:Scaled",
        "gain": 0.5,
        "interval": "50ms",
        "unit": GRADIENT["unit"],
    }
    flows = [flow("ab", weight=1e3), flow("ab", weight=3e3)]
    return folder, line("400pps", control=control, duration=3, sample=0.1, flows=flows)


@pytest.mark.parametrize("command", ["simulate", "replay"])
def test_a_law_of_ones_own_runs_unchanged_in_the_simulator_and_the_daemon(
    processes, own_law, command
):
    folder, document = own_law
    run = processes.start("ofc", command, write_toml(folder / "s.toml", document), "--out", "out")
    assert run.end() == 0
    (phase,) = strict_json((processes.folder / "out" / "summary.json").read_text())["phases"]
    assert phase["flows"]["flow1"]["measured_price"] == pytest.approx(10, rel=0.02)


def test_a_client_imports_no_law_that_its_user_did_not_name(processes, own_law):
    folder, document = own_law
    env = {"PYTHONPATH": str(folder)}
    document = with_addresses(document)
    processes.daemon(document, "a", env=env)
    source = processes.source(document["nodes"]["a"], "b", env=env)
    assert source.end() == 2
    assert "--algorithm mylaw:Scaled" in source.err
