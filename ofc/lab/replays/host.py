"""The lab's view of one host: the command that reaches its agent, and its clock."""

import math
import os
import shlex
import sys
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from ofc.agent.messages import SILENCE_S, Checked, Hello, Pong
from ofcproto.errors import InputError, quote
from ofcproto.model.login import Login

# A clock's offset is taken from the ping with the shortest round trip among this many.
CLOCK_SAMPLES = 8

_NOT_FOUND = 127
_SSH_FAILED = 255
_OPTIONS = {
    # Nobody is there to type a password.
    "BatchMode": "yes",
    "ConnectTimeout": "15",
    # Keep-alives end an ssh process that is left behind when the lab is killed and the connection
    # is down.
    "ServerAliveInterval": "5",
    "ServerAliveCountMax": "3",
    # A shared connection is used if there is one, but none is left behind.
    "ControlMaster": "no",
    "ClearAllForwardings": "yes",
    "RemoteCommand": "none",
}


def ssh_command(login: Login) -> list[str]:
    try:
        ssh = shlex.split(os.environ.get("OFC_SSH", "")) or ["ssh"]
    except ValueError as error:
        raise InputError(f'OFC_SSH: {error}. Write it like "ssh -i KEY".') from None
    # A command starts in the home directory, and with a PATH that often lacks pip's folder.
    places = ["ofc", ".local/bin/ofc", str(Path(sys.executable).with_name("ofc"))]
    if login.program:
        places = ["./" + login.program[2:] if login.program.startswith("~/") else login.program]
    script = (
        f'for p in {shlex.join(places)}; do command -v "$p" >/dev/null && exec "$p" agent; done; '
        f"exit {_NOT_FOUND}"
    )
    options = [f"-o{key}={value}" for key, value in _OPTIONS.items()]
    remote = shlex.join(["sh", "-c", script])  # the login shell may be of any kind
    return [*ssh, "-T", *options, *login.options, "--", login.target, remote]


@dataclass
class Clock:
    """How far a host's monotonic clock is ahead of ours, to within half a round trip."""

    samples: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=CLOCK_SAMPLES))
    """Round trip and offset."""
    _agreed: tuple[float, float] | None = None

    def add(self, pong: Pong, now: float) -> None:
        self.samples.append((now - pong.sent_s, pong.clock_s - (pong.sent_s + now) / 2))

    def theirs(self, time_s: float) -> float:
        """Convert our time to the host's. The first call fixes the offset for good."""
        self._agreed = self._agreed or min(self.samples)
        return time_s + self._agreed[1]

    @property
    def error_s(self) -> float:
        """The larger of the fixed offset's uncertainty and the drift that is certain since."""
        if self._agreed is None:
            return 0.0
        (first_trip_s, first_s), (trip_s, offset_s) = self._agreed, min(self.samples)
        return max(first_trip_s / 2, abs(offset_s - first_s) - trip_s / 2)


@dataclass
class Host:
    """The state of the ssh connection to one node's agent."""

    number: int
    node: str
    login: Login
    hello: Hello | None = None
    checked: Checked | None = None
    clock: Clock = field(default_factory=Clock)
    children: set[int] = field(default_factory=set)
    last_message: str = ""
    fault: str = ""
    pinged_s: float = -math.inf
    deadline_s: float = math.inf
    """The time by which the agent's next message must arrive."""

    def __str__(self) -> str:
        return f"{quote(self.node)} ({self.login})"

    @property
    def _advice(self) -> str:
        command = shlex.join(["ssh", *self.login.options, self.login.target, "true"])
        return f"Make `{command}` work without a question."

    def explain_exit(self, code: int) -> str:
        message = self.last_message.removeprefix("ofc: ").removeprefix("ssh: ").rstrip(".")
        if self.hello:
            if code in (1, 2) and message:
                return f"{message}."
            return f"the connection was lost{f': {message}' if message else ''}."
        if code == _SSH_FAILED:
            return f"ssh failed: {message or 'it gave no reason'}. {self._advice}"
        if code == _NOT_FOUND:
            return (
                f"{self.login.program or 'ofc'} was not found. Install it there, or give its path "
                f'in [ssh]: {{ target = "{self.login}", ofc = "/path/to/ofc" }}.'
            )
        return f"ofc did not start: {message or f'exit status {code}'}. Is it this version?"

    def explain_silence(self) -> str:
        if self.hello:
            return f"the connection was lost: nothing came for {SILENCE_S:g} s."
        return f"ssh gave no answer. {self._advice}"
