"""What the real ssh makes of each `[ssh]` target. `ssh -G` connects to nothing."""

import shutil
import subprocess

import pytest

from ofc.lab.replays.host import ssh_command
from ofcproto.config.reader import read_scenario
from tests.support.documents import line
from tests.support.processes import need


def login_for(target):
    return read_scenario(line("1M", ssh={"a": target})).ssh["a"]


@pytest.mark.parametrize("scheme", ["", "ssh://"])
@pytest.mark.parametrize(
    ("target", "user", "host", "port"),
    [
        ("me@host", "me", "host", 22),
        ("me@host:2222", "me", "host", 2222),
        ("me@[::1]:2222", "me", "::1", 2222),
        ("me@[::1]", "me", "::1", 22),
        ("me@2001:db8::22", "me", "2001:db8::22", 22),
        ("me@[fe80::1%lo]:2222", "me", "fe80::1%lo", 2222),
        ("me@[192.0.2.1]:2222", "me", "192.0.2.1", 2222),
        ("me@corp@host:2222", "me@corp", "host", 2222),
        ("me+x@corp.example@[::1]:2222", "me+x@corp.example", "::1", 2222),
        ("me@corp@host", "me@corp", "host", 22),
        ("_lab_1:2222", "nobody", "_lab_1", 2222),
    ],
)
def test_ssh_understands_the_target(monkeypatch, tmp_path, scheme, target, user, host, port):
    need(shutil.which("ssh"), "OpenSSH's client is not installed")
    (tmp_path / "config").write_text("User nobody\n")
    monkeypatch.setenv("OFC_SSH", f"ssh -G -F {tmp_path / 'config'}")
    login = login_for(scheme + target)
    printed = subprocess.run(ssh_command(login), capture_output=True, text=True, check=True).stdout
    assert {f"user {user}", f"hostname {host}", f"port {port}"} <= set(printed.splitlines())
    assert login_for(str(login)) == login
