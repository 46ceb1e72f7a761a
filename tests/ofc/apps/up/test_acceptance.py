"""Which services of a pushed file may run, and `ofc accept`."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ofc.apps.up.acceptance import openings, record_beside
from ofc.apps.up.runner import HostReader
from ofc.apps.up.services import Services
from ofc.client.options import Access
from ofc.commands.up import accept
from ofcd.runtime.received import mark_beside
from ofcproto.crypto.keys import VERIFYING, format_key
from ofcproto.errors import InputError
from ofcproto.names import Address
from tests.support.documents import line
from tests.support.processes import invoke, need, write_toml
from tests.support.virtual import with_node_keys

DB = {"node": "c", "connect": 5432, "allow": ["a"]}
WEB = {"node": "a", "connect": 80, "listen": {"c": 8080}}


class NodeC:
    def __init__(self, folder):
        self.file = folder / "ofc.toml"
        self._reader, self._services = HostReader(self.file, "c"), Services()

    def write(self, services, **top):
        top["signing_key"] = format_key(bytes(32), VERIFYING)
        write_toml(self.file, with_node_keys(line("1M", "1M", services=services, **top)))

    def push(self, services, **top):
        mark_beside(self.file).touch()
        self.write(services, **top)

    def accept(self, *arguments):
        return invoke("ofc", "accept", self.file, "--node", "c", *arguments)

    def running(self):
        """The callers of each service that would run."""
        jobs = self._services.jobs(self._reader.read(), Access(Address("127.0.0.1", 1)))
        names = [job.name.split('"')[1] for job in jobs]
        return {name: "".join(self._services._allowed[name].nodes) for name in names}


@pytest.fixture
def host(tmp_path):
    return NodeC(tmp_path)


def test_pushed_services_run_only_while_they_are_accepted(host):
    host.push({"db": DB, "web": WEB})
    listing = host.accept().stdout
    assert 'lets "a" reach TCP 127.0.0.1:5432' in listing
    assert "listens on TCP 127.0.0.1:8080" in listing
    assert host.running() == {}
    host.accept("DB")
    assert host.running() == {"db": "a"}
    host.accept("web")
    host.accept("db", "--revoke")
    assert host.running() == {"web": ""}


@pytest.mark.parametrize(
    ("changed", "running"),
    [
        (DB | {"class": "high"}, {"db": "a"}),
        (DB | {"allow": []}, {"db": ""}),
        (DB | {"allow": ["a", "b"]}, {"db": "a"}),
        (DB | {"listen": {"b": 1}}, {"db": "a"}),
        (DB | {"allow": ["*"]}, {"db": "a"}),
        (DB | {"connect": 22}, {}),
        (DB | {"udp": True}, {}),
        ({"node": "c", "receive": "/", "allow": ["a"]}, {}),
        (WEB, {}),
    ],
)
def test_a_later_version_cannot_widen_what_was_accepted(host, changed, running):
    host.push({"db": DB})
    host.accept("db")
    host.push({"db": changed})
    assert host.running() == running


def test_accepting_all_covers_later_versions(host):
    host.push({})
    host.accept("--all")
    host.push({"db": DB | {"allow": ["*"]}})
    assert host.running() == {"db": "*"}
    assert host.accept("db", "--revoke").exit_code == 2
    host.accept("--all", "--revoke")
    assert host.running() == {}


@pytest.mark.parametrize("can_write", [True, False])
def test_the_owners_own_services_need_no_step_and_outlast_a_push(host, monkeypatch, can_write):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    if not can_write:
        monkeypatch.setattr("ofc.apps.up.acceptance.write_file", refuse)
    host.write({"db": DB})
    assert host.running() == {"db": "a"}
    host.push({"db": DB, "web": WEB})
    assert host.running() == {"db": "a"}
    monkeypatch.undo()
    host.accept("web")
    assert host.running() == {"db": "a", "web": ""}
    host.accept("db", "--revoke")
    assert host.running() == {"web": ""}


def test_revocations_at_the_same_time_all_hold(host):
    names = [f"s{number}" for number in range(9)]
    host.push({name: DB | {"connect": 5000 + at} for at, name in enumerate(names)})
    host.accept(*names)
    with ThreadPoolExecutor(8) as pool:
        list(
            pool.map(lambda name: accept.callback(host.file, (name,), False, True, "c"), names[1:])
        )
    assert host.running() == {"s0": "a"}


def test_ofc_up_does_not_undo_a_revocation_that_came_while_it_read(host, monkeypatch):
    host.write({"db": DB})
    host.accept("db")
    host.write({"web": WEB})

    def revoke_first(*arguments):
        monkeypatch.undo()
        assert host.accept("db", "--revoke").exit_code == 0
        return openings(*arguments)

    monkeypatch.setattr("ofc.apps.up.runner.all_openings", revoke_first)
    host.running()
    host.push({"db": DB, "web": WEB})
    assert host.running() == {"web": ""}


def test_a_pushed_file_imports_no_code(host):
    host.push({}, control={"algorithm": "nowhere:Law"})
    with pytest.raises(InputError, match="cannot make daemons import"):
        host.running()


@pytest.mark.parametrize(
    ("record", "arguments", "message"),
    [
        (None, ["dbb"], 'Did you mean "db"?'),
        (None, ["db", "--all"], "either"),
        (b"{", [], "is damaged"),
        (b"\xff", [], "is damaged"),
        (b'{"format": 2, "all": 7}', ["db"], "newer than this program"),
    ],
)
def test_bad_input_changes_nothing(host, record, arguments, message):
    host.push({"db": DB})
    path = record_beside(host.file)
    if record:
        path.write_bytes(record)
    result = host.accept(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert (path.read_bytes() if path.exists() else None) == record


def test_the_unit_passes_systemds_checks(tmp_path):
    need(shutil.which("systemd-analyze"), "systemd-analyze, from the package systemd, is missing")
    file = write_toml(tmp_path / "my $net.toml", line("1M"))
    unit = invoke("ofc", "up", file, "--node", "A", "--daemon", "127.0.0.1:7", "--unit").stdout
    assert 'my $$net.toml" --node a --timeout 15s --daemon 127.0.0.1:7\n' in unit
    Path(tmp_path / "ofc-up.service").write_text(unit)
    for check in (["verify"], ["security", "--offline=true", "--threshold=25"]):
        command = ["systemd-analyze", *check, "./ofc-up.service"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert (done.returncode, "ofc-up" in done.stderr) == (0, False), done.stdout + done.stderr
