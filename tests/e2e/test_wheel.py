"""The package as users install it."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support.documents import line
from tests.support.processes import strict_json, wait_for, with_addresses, write_toml

ROOT = Path(__file__).parents[2]


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    tops = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert tops == {"ofc", "ofcd", "ofcproto"}

    def run(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=site, text=True)

    where = run("-c", "from ofc.lab.scenarios import locate; print(locate('three-sources'))")
    assert Path(where.strip()).is_relative_to(site.resolve())
    assert len(strict_json(run("-m", "ofc", "solve", "three-sources", "--json"))["phases"]) == 5


@pytest.mark.slow
def test_a_host_installation_is_small_and_carries_a_file(processes):
    venv = processes.folder / "a host"
    subprocess.run([ROOT / "scripts" / "install", "--host", venv], check=True)
    assert sum(path.lstat().st_blocks for path in venv.rglob("*")) * 512 <= 100e6
    ofc, ofcd = venv / "bin" / "ofc", venv / "bin" / "ofcd"

    assert processes.tool(ofcd, "keygen", "ofc.key").end() == 0
    document = with_addresses(line("10M", key_file="ofc.key"))
    network = write_toml(processes.folder / "net.toml", document)
    a, b = document["nodes"].values()
    daemons = [processes.tool(ofcd, "run", network, "--node", node) for node in "ab"]
    receiver = processes.tool(ofc, "receive", "inbox", "--once", "--daemon", b)
    wait_for(lambda: "listening" in receiver.err and all("is up" in each.err for each in daemons))
    assert processes.tool(ofc, "send", network, "b", "--daemon", a).end() == 0
    assert (processes.folder / "inbox" / "net.toml").read_text() == network.read_text()
    assert processes.tool(ofcd, "status", "--daemon", a).end() == 0

    solver = processes.tool(ofc, "solve", "three-sources")
    assert solver.end() != 0
    assert "install" in solver.err


@pytest.mark.parametrize("arguments", [[], ["--hots", "new"], ["one", "two"], ["."]])
def test_the_installer_touches_nothing_on_bad_input(processes, arguments):
    (processes.folder / "mine").touch()
    installer = processes.tool(ROOT / "scripts" / "install", *arguments)
    assert (installer.end(), bool(installer.err)) == (2, True)
    assert not any(path.is_dir() for path in processes.folder.iterdir())
