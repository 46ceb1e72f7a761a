"""Stands in for systemctl in a namespace that has no systemd.

It follows a unit's Type=notify, User, AmbientCapabilities and commands, and none of its sandboxing.
"""

import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path


class Unit:
    def __init__(self, name):
        self._text = Path(f"/etc/systemd/system/{name}.service").read_text()
        self._pid_file, self._log = Path(f"/run/{name}.pid"), Path(f"/run/{name}.log")
        self._notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notices.bind(f"\0{name}")
        self._notices.settimeout(60)
        self._env = os.environ | {"NOTIFY_SOCKET": f"@{name}"}
        assert self._settings("Type") == ["notify"]
        (user,) = self._settings("User")
        # The checkout and its Python may lie in a folder that only root can enter.
        wanted = " ".join(["CAP_DAC_READ_SEARCH", *self._settings("AmbientCapabilities")])
        caps = wanted.lower().replace("cap_", "+").replace(" ", ",")
        ids = f"--reuid={user}", f"--regid={user}", "--clear-groups"
        self._as_user = ["setpriv", *ids, f"--inh-caps={caps}", f"--ambient-caps={caps}"]

    def _settings(self, key):
        lines = self._text.splitlines()
        return [line.partition("=")[2] for line in lines if line.startswith(f"{key}=")]

    def _run(self, key, **env):
        for command in self._settings(key):
            user = [] if command.startswith(("+", "-+")) else self._as_user
            words = [*user, *shlex.split(command.lstrip("-+"))]
            if code := subprocess.call(words, env=os.environ | env, cwd="/"):
                sys.exit(code)

    def restart(self):
        self.disable()
        self._run("ExecStartPre")
        words = [*self._as_user, *shlex.split(*self._settings("ExecStart"))]
        with self._log.open("w") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(words, cwd="/", env=self._env, **streams)
        self._pid_file.write_text(str(process.pid))
        while not self._notices.recv(4096).startswith(b"READY=1"):
            pass

    def disable(self):
        if self._pid_file.exists():
            os.kill(pid := int(self._pid_file.read_text()), signal.SIGTERM)
            while Path(f"/proc/{pid}/cwd").exists():  # the namespace's first process reaps nothing
                time.sleep(0.02)
            self._pid_file.unlink()
            self._run("ExecStopPost")

    def reload(self):
        self._run("ExecReload", MAINPID=self._pid_file.read_text())
        assert self._notices.recv(4096).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert self._notices.recv(4096).startswith(b"READY=1")


verb, *names = [word for word in sys.argv[1:] if word != "--now"]
for unit in map(Unit, names):
    if verb != "enable":
        getattr(unit, verb)()
