"""What users stored with a release opens whole. The key in `released/` protects nothing."""

import csv
import shutil

import msgspec
import pytest

from ofc import lab
from ofc.lab import calls
from tests.promises.outputs import printed
from tests.promises.record import RELEASED, RELEASES, REPORT
from tests.support.processes import free_ports, invoke, status, strict_json, wait_for


def is_within(old, new):
    """Whether `new` has every key and value of `old`."""
    if isinstance(old, dict):
        return all(key in new and is_within(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_within, old, new))
    return old == new


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_network_file_its_key_and_its_statistics_serve_two_daemons(processes):
    text = (RELEASED / "ofc.toml").read_text()
    ports = free_ports(2)
    for old, new in zip((7401, 7402), ports, strict=True):
        text = text.replace(f":{old}", f":{new}")
    (processes.folder / "ofc.toml").write_text(text)
    shutil.copy(RELEASED / "ofc.key", processes.folder)
    (processes.folder / "ofc.key").chmod(0o600)
    statistics = shutil.copy(RELEASED / "output" / "stats.jsonl", processes.folder)
    for node, flags in (("a", ("--stats", statistics)), ("b", ())):
        daemon = processes.start("ofcd", "run", "ofc.toml", "--node", node, *flags)
        wait_for(lambda daemon=daemon: "is up" in daemon.err or daemon.poll() is not None)
    wait_for(lambda: status(f"127.0.0.1:{ports[0]}")["links"][0]["state"] == "up")
    assert status(f"127.0.0.1:{ports[1]}")["links"][0]["key"]
    old = (RELEASED / "output" / "stats.jsonl").read_text()
    wait_for(lambda: len((processes.folder / "stats.jsonl").read_text()) > len(old))
    assert (processes.folder / "stats.jsonl").read_text().startswith(old)


def test_a_scenario_has_the_same_optimum():
    stored = strict_json((RELEASED / "output" / "solve.json").read_text())["phases"]
    for phase, optimum in zip(stored, lab.solve(RELEASED / "flows.toml"), strict=True):
        rates = {name: flow["rate_bps"] for name, flow in phase["flows"].items()}
        assert optimum.rates_bps == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(("kind", "result"), [("flows", lab.Result), ("calls", calls.CallResult)])
def test_a_result_folder_is_read_whole(kind, result, release, tmp_path):
    loaded = result.load(folder := RELEASES[release] / kind)
    summary = strict_json((folder / "summary.json").read_text())
    assert is_within(summary, strict_json(msgspec.json.encode(loaded.summary)))
    loaded.save(tmp_path)
    for table in folder.glob("*.csv"):
        assert is_within(rows(table), rows(tmp_path / table.name)), table.name


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flows", "calls"])
def test_a_result_folder_gives_its_report(kind, tmp_path):
    folder = shutil.copytree(RELEASED / kind, tmp_path / kind)
    printed("ofc", "report", folder)
    assert "<img" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_a_half_finished_sweep_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr("ofc.lab.report.write_sweep", lambda *_: None)  # drawing is slow
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(RELEASED / "sweep", tmp_path / "results" / "flows-sweep-88fe42ee")
    stored = rows(folder / "sweep.csv")
    vary = ("--vary", "algorithm=auto,proximal")
    # The second time reads the journal as this release has rewritten it.
    for finished in (2, 4):
        run = invoke("ofc", "sweep", RELEASED / "flows.toml", *vary, "--seeds", 2, "--jobs", 1)
        assert f"{finished} of 4 runs are already" in run.stderr
        assert "2 of the runs were made by an earlier release" in run.stderr
        table = rows(folder / "sweep.csv")
        assert is_within(stored, table[::2])
        assert [row["outcome"] for row in table[:3]] == ["settled", "settled", ""]
        assert table[3]["outcome"] in ("unsettled", "diverged")


def test_an_interrupted_transfer_resumes(processes, pair, port):
    inbox = shutil.copytree(RELEASED / "inbox", processes.folder / "inbox")
    (part,) = inbox.iterdir()
    stored_bytes = part.stat().st_size
    (processes.folder / "report.txt").write_bytes(REPORT)
    processes.client(pair[1], "receive", inbox, "--port", port, ready="listening")
    sender = processes.client(pair[0], "send", "report.txt", f"b:{port}")
    assert sender.end() == 0
    assert f"from byte {stored_bytes}" in sender.err
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {"report.txt": REPORT}
