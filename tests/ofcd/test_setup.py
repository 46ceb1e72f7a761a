"""`ofcd init`, `keygen` and `unit`, and what a daemon checks before it starts."""

import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from ofcd.bindings import SocketBindings
from ofcd.configuration import Configuration
from ofcd.runtime import loader
from ofcd.runtime.keys import read_keys
from ofcproto.names import Address
from tests.support.documents import line
from tests.support.processes import invoke, need, with_addresses, write_toml


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("shape", "links"), [("mesh", 6), ("line", 3), ("star", 3)])
def test_init_writes_a_valid_file_and_a_private_key(shape, links):
    hosts = ["zürich=[2001:db8::1]:7500", "db.example", 'a "b".c=host', "[2001:db8::2]"]
    assert invoke("ofcd", "init", *hosts, "--shape", shape, "--out", "new/n.toml").exit_code == 0
    assert f"4 nodes, {links} links" in invoke("ofcd", "check", "new/n.toml").stdout
    assert list(loader.load(Path("new/n.toml")).network.nodes) == [
        "zürich",
        "db",
        'a "b".c',
        "node4",
    ]
    assert Path("new/n.key").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("init a=x A=y", 'two hosts are called "A"'),
        ("init a=x b=x", "already the address"),
        ("init a=x b=", "not an address"),
        ("init x y --capacity 20MB", "bits or bytes"),
        ("init x y --out .", "cannot be the network file"),
        ("init x y --out kept.toml", "kept.key exists"),
        ("init x y --out /dev/null/n.toml", "cannot write"),
        ("keygen kept.key", "exists, and is kept"),
        ("keygen absent/k", "cannot write a key"),
        ("keygen --add kept.key", "line 1 is not a key"),
        ("keygen --retire absent", "No such file"),
    ],
)
def test_a_refused_command_changes_nothing(command, message):
    Path("kept.key").write_text("mine")
    result = invoke("ofcd", *command.split())
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"kept.key": "mine"}


def test_keygen_adds_and_retires():
    invoke("ofcd", "keygen", key := Path("k"))
    (old,) = read_keys(key)
    assert [invoke("ofcd", "keygen", "--add", key).exit_code for _ in range(4)] == [0, 0, 0, 2]
    keys = read_keys(key)
    invoke("ofcd", "keygen", "--retire", key)
    assert (len(keys), keys[-1], read_keys(key)) == (4, old, keys[:1])
    assert key.stat().st_mode & 0o777 == 0o600


def test_an_open_key_and_an_exposed_daemon_are_warned_of(monkeypatch, caplog):
    monkeypatch.setattr(SocketBindings, "exposed_address", Address("192.0.2.1", 7400))
    invoke("ofcd", "keygen", "k")
    Path("k").chmod(0o644)
    for top, warning in (({}, "there is no key"), ({"key_file": "k"}, "chmod 600 k")):
        caplog.clear()
        file = write_toml(Path("n.toml"), with_addresses(line("1M", **top)))
        for sock in Configuration.read(file, "a").bindings.sockets:
            sock.close()
        assert [warning in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("stats", "port"),
    [("-", 443), ("/etc/ofc/a b:100%.jsonl", 7400), ("s:1", 7400), ("/var/log/ofc/new/s", 7400)],
)
def test_the_unit_passes_systemds_checks(stats, port):
    need(shutil.which("systemd-analyze"), "systemd-analyze, from the package systemd, is missing")
    invoke("ofcd", "init", f"a 100%=x:{port}", "y", "--out", "my $net.toml")
    options = ["--node", "A 100%", "--metrics", "[::1]:9740", "--stats", stats]
    unit = invoke("ofcd", "unit", "my $net.toml", *options)
    assert 'my $$net.toml" --node "a 100%%" --metrics [::1]:9740 --stats' in unit.stdout
    Path("ofcd.service").write_text(unit.stdout)
    threshold = 20 if port < 1024 else 15  # the capability, and doing without PrivateUsers
    for check in (["verify"], ["security", "--offline=true", f"--threshold={threshold}"]):
        command = ["systemd-analyze", *check, "./ofcd.service"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert (done.returncode, "ofcd" in done.stderr) == (0, False), done.stderr


def unit_settings(*options):
    result = invoke("ofcd", "unit", write_toml(Path("n.toml"), line("1M")), "--node", "a", *options)
    pairs = (row.partition("=") for row in result.stdout.splitlines())
    return {key: shlex.split(value.replace("$$", "$")) for key, equals, value in pairs if equals}


@pytest.mark.parametrize(
    ("address", "link", "options", "is_low"),
    [
        ("x:443", {}, [], True),
        ("x:1024", {"addresses": ["x:443", "y:7400"]}, [], True),
        ("x:1024", {}, ["--metrics", "127.0.0.1:80"], True),
        ("", {}, ["--daemon", "127.0.0.1:1023"], True),
        ("x:1024", {"addresses": ["x:7400", "y:443"]}, [], False),
    ],
)
def test_only_a_unit_that_needs_a_low_port_may_bind_one(address, link, options, is_low):
    links = [{"between": ["a", "b"], "capacity": "1M"} | link]
    file = write_toml(Path("n.toml"), {"nodes": {"a": address, "b": "y:443"}, "links": links})
    rows = invoke("ofcd", "unit", file, "--node", "a", *options).stdout.splitlines()
    expected = ["CapabilityBoundingSet=", "PrivateUsers=yes"]
    if is_low:
        names = ("AmbientCapabilities", "CapabilityBoundingSet")
        expected = [f"{name}=CAP_NET_BIND_SERVICE" for name in names]
    assert [row for row in rows if row.startswith(("Ambient", "Capab", "PrivateU"))] == expected


def test_the_unit_creates_its_statistics_file_and_may_write_only_that(tmp_path):
    stats = tmp_path / "new folder" / "s.jsonl"
    settings = unit_settings("--stats", stats)
    assert settings["ReadWritePaths"] == settings["ExecStart"][-1:] == [str(stats)]
    shell, *arguments = settings["ExecStartPre"]
    assert shell == "+/bin/sh"
    arguments[1] = arguments[1].replace(" ofc ", f" {tmp_path.stat().st_uid} ")
    for content in ("", "kept"):
        subprocess.run([shell[1:], *arguments], check=True)
        assert stats.read_text() == content
        stats.write_text("kept")
    assert unit_settings("--stats", "/tmp/s.jsonl")["BindPaths"] == ["/tmp/s.jsonl"]
    assert "ExecStartPre" not in unit_settings("--stats", "/var/log/ofc/s.jsonl")


@pytest.mark.parametrize("stats", ["/etc", "/var/log/ofc", "/dev/tty", "n.toml/s", "/etc/a\rb"])
def test_no_unit_is_written_for_statistics_that_it_could_not_write(stats):
    file = write_toml(Path("n.toml"), line("1M"))
    result = invoke("ofcd", "unit", file, "--node", "a", "--stats", stats)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "/var/log/ofc/stats.jsonl" in result.stderr


def test_control_characters_in_a_path_are_escaped_in_the_unit():
    file = write_toml(Path("a\r\x9b\n.toml"), line("1M"))
    unit = invoke("ofcd", "unit", file, "--node", "a").stdout_bytes
    assert rb'/a\x0d\xc2\x9b\x0a.toml" --node a' in unit
