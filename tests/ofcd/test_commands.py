import socket
from pathlib import Path

import pytest

from ofcd.status import _describe_file
from tests.support.documents import flow, line
from tests.support.processes import invoke, with_addresses, write_toml

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))


@pytest.mark.parametrize("file", CONFIGS, ids=lambda path: path.stem)
def test_shipped_files_are_valid_and_scenarios_are_listed(file):
    assert "is valid" in invoke("ofcd", "check", file).stdout
    listed = [
        row.split()[0] for row in invoke("ofc", "scenarios").stdout.splitlines() if row.strip()
    ]
    assert (file.stem in listed) == any(f"[[{x}]]" in file.read_text() for x in ("flows", "calls"))
    assert invoke("ofc", "scenarios", file.stem).stdout == file.read_text()


def test_check_prints_rates_as_understood(tmp_path):
    printed = invoke("ofcd", "check", write_toml(tmp_path / "n.toml", line("2.5MB/s"))).stdout
    assert "20 Mbit/s" in printed
    assert "18.45 Mbit/s" in printed


@pytest.mark.parametrize(
    "command", ["ofcd check", "ofcd run --node a", "ofc solve", "ofc simulate", "ofc replay"]
)
def test_a_wrong_file_is_one_message_and_exit_2(tmp_path, command):
    file = write_toml(tmp_path / "office.toml", line("1M", duration=1, flows=[flow(("a", "bb"))]))
    result = invoke(*command.split(), file)
    assert (result.exit_code, result.stdout) == (2, "")
    message = f'{file}, flows[0].to: no node is called "bb". Did you mean "b"?'
    assert result.stderr == f"{command.split()[0]}: {message}\n"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("ofcd check absent.toml", "No such file"),
        ("ofcd check .", "Is a directory"),
        ("ofcd check /dev/zero", "over the limit"),
        ("ofcd status --daemon 192.0.2.1:7400", "not on loopback"),
        ("ofc solve three-sorces", 'Did you mean "three-sources"'),
        ("ofc solve lan", "a network and not a scenario"),
        ("ofc replay --speed 0", "zero"),
        ("ofc replay --speed 9999", "at --speed 9999, sample"),
        ("ofc replay --out /dev/null/x", "cannot write results"),
        ("ofc report .", "summary.json"),
        ("ofc source b --max-rate 20MB", "bits or bytes"),
        ("ofc source b --weight nan", "finite"),
        ("ofc source b:0", "1 to 65535"),
        ("ofc source b --utility lgo", "no utility"),
        ("ofc source b --route a", "a path has 2 to 64 nodes"),
    ],
)
def test_bad_arguments(command, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = invoke(*command.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_run_names_an_unknown_node_an_empty_address_and_a_port_in_use(tmp_path):
    def run(document, node):
        return invoke("ofcd", "run", write_toml(tmp_path / "n.toml", document), "--node", node)

    assert 'no node is called "x"' in run(line("1M"), "x").stderr
    assert "nodes.a: the address is empty" in run(line("1M"), "a").stderr
    document = with_addresses(line("1M"))
    port = int(document["nodes"]["a"].rpartition(":")[2])
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port))
        result = run(document, "a")
    assert result.exit_code == 1
    assert f"port {port} is in use" in result.stderr


def test_check_says_how_a_node_reaches_the_internet_and_who_reaches_it(tmp_path):
    nodes = {
        "a": {"ip": "10.77.0.1", "exit": True, "allow": []},
        "b": {"ip": "10.77.0.2", "internet_via": "A", "allow": {"from": "a", "port": 22}},
    }
    nodes["a"]["address"] = "192.0.2.1"
    link = {"between": ["a", "b"], "capacity": "1M", "quota": "9GB/month", "quota_day": 15}
    document = {"domain": ".Lan", "nodes": nodes, "links": [link | {"standby": True}]}
    shown = invoke("ofcd", "check", write_toml(tmp_path / "n.toml", document)).output
    assert "Names: NAME.lan.\nIP at a: 10.77.0.1, and it is an exit." in shown
    assert "Link b>a: standby, quota of 9 GB a month from day 15." in shown
    assert "Internet at b: via a, or else direct.\nAllowed at b: from a, port 22." in shown
    assert "Allowed at a: nothing." in shown


@pytest.mark.parametrize("release", [None, "0.3.0"])
def test_status_says_why_an_old_neighbour_may_lack_the_newest_file(release):
    link = {"link": "a>b", "state": "up", "file_version": 3, "version": release}
    file = {"file_version": 4, "file_digest": "", "file_edited": False, "file_trouble": None}
    (shown,) = _describe_file(file | {"links": [link]})
    assert ("has version 3" in shown, "older OFC" in shown) == (True, release is None)
