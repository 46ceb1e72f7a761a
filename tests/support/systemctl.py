"""Stands in for systemctl in a namespace that has no systemd.

It follows a unit's Type=notify, User, ExecStart and ExecReload, and none of its sandboxing.
"""

import os
import shlex
import socket
import subprocess
import sys
from pathlib import Path

*verb, name = sys.argv[1:]
unit = Path(f"/etc/systemd/system/{name}.service").read_text()
pid_file = Path(f"/run/{name}.pid")


def settings(key):
    return [line.partition("=")[2] for line in unit.splitlines() if line.startswith(f"{key}=")]


(user,) = settings("User")
# The checkout and its Python may lie in a folder that only root can enter.
reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
as_user = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups", *reading]
assert settings("Type") == ["notify"]

with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
    notices.bind("\0notify")
    notices.settimeout(60)
    if verb == ["enable", "--now"]:
        with Path(f"/run/{name}.log").open("w") as log:
            daemon = subprocess.Popen(
                [*as_user, *shlex.split(*settings("ExecStart"))],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/",
                env={"NOTIFY_SOCKET": "@notify"} | os.environ,
            )  # fmt: skip
        pid_file.write_text(str(daemon.pid))
    else:
        assert verb == ["reload"]
        for command in settings("ExecReload"):
            env = os.environ | {"MAINPID": pid_file.read_text()}
            if code := subprocess.call([*as_user, *shlex.split(command)], env=env, cwd="/"):
                sys.exit(code)
        assert notices.recv(4096).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
    assert notices.recv(4096).startswith(b"READY=1")
