"""`ofc up` as systemd starts and reloads it."""

import shutil
import signal
import socket
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from ofc.apps.up.host import Host
from ofc.apps.up.unit import unit
from tests.support.documents import line
from tests.support.ip_packets import with_ips
from tests.support.processes import (
    PATIENCE_S,
    Processes,
    free_ports,
    invoke,
    need,
    wait_for,
    with_addresses,
    write_toml,
)


@pytest.mark.slow
def test_a_reload_straight_after_the_start_is_survived(tmp_path, monkeypatch):
    file = write_toml(tmp_path / "n.toml", with_addresses(line("1M")))
    assert "\nType=notify\n" in invoke("ofc", "up", file, "--node", "a", "--unit").stdout
    monkeypatch.chdir(tmp_path)  # the whole path may be too long for a socket
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices, Processes(tmp_path) as run:
        notices.bind("notices")
        notices.settimeout(PATIENCE_S)
        up = run.start("ofc", "up", file, "--node", "a", env={"NOTIFY_SOCKET": "notices"})
        assert notices.recv(99) == b"READY=1"
        up.send_signal(signal.SIGHUP)
        wait_for(lambda: "reloaded" in up.err)
        assert up.end(signal.SIGTERM) == 0


@pytest.mark.slow
def test_a_node_with_an_exit_starts_before_even_an_early_network(tmp_path):
    need(shutil.which("systemd-analyze"), "it needs systemd")
    document = with_ips()
    document["nodes"]["a"]["internet_via"], document["nodes"]["b"]["exit"] = "b", True
    file = write_toml(tmp_path / "n.toml", document)
    text = invoke("ofc", "up", file, "--node", "a", "--unit").stdout
    assert "\nBefore=network-pre.target" in text
    (tmp_path / "ofc-up.service").write_text(text)
    (early := tmp_path / "early.service").write_text(
        "[Unit]\nDefaultDependencies=no\nAfter=network-pre.target\nBefore=sysinit.target\n"
        "Wants=ofc-up.service sysinit.target\n[Service]\nExecStart=/bin/true\n"
    )
    done = subprocess.run(["systemd-analyze", "verify", early], capture_output=True, text=True)
    assert (done.returncode, "cycle" in done.stderr) == (0, False), done.stderr


@pytest.mark.parametrize(("top", "protection"), [({}, "full"), ({"domain": "ofc"}, "yes")])
def test_names_stay_writable_after_an_editor_has_replaced_the_hosts_file(tmp_path, top, protection):
    host = Host.read(write_toml(tmp_path / "n.toml", with_ips(**top)), "a")
    rows = unit(replace(host, file=Path("/etc/ofc/n.toml")), [], has_device=True).splitlines()
    assert [row for row in rows if row.startswith(("ProtectSystem", "Read"))] == [
        "ReadWritePaths=/proc/sys/net",
        f"ProtectSystem={protection}",
        "ReadOnlyPaths=/etc/ofc",
    ]


@pytest.mark.slow
def test_the_first_node_says_how_to_add_the_next(tmp_path):
    invoke("ofcd", "init", f"hub=127.0.0.1:{free_ports(1)[0]}", "--out", tmp_path / "n.toml")
    with Processes(tmp_path) as run:
        up = run.start("ofc", "up", "n.toml", "--no-device")
        wait_for(lambda: "ofcd invite n.toml NAME" in up.err)
