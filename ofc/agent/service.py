"""Serves the lab over standard input and output, until the lab disconnects or falls silent.

A broken ssh connection may never close our descriptors. So a watchdog alarm, which all input from
the lab restarts, ends the agent whatever it is doing.
"""

import importlib.metadata
import os
import platform
import select
import signal
import sys
import time
from collections.abc import Iterable
from contextlib import closing, suppress

import msgspec

from ofc.agent import messages
from ofc.agent.link_check import LinkChecker, free_ports
from ofc.agent.messages import Checked, Files, Hello, Knock, Listen, Message, Ping, Pong, Request
from ofc.agent.supervisor import Supervisor, describe_machine
from ofcd.runtime import linux, output
from ofcproto.errors import InputError, RunError

_SIGNALS = (signal.SIGALRM, signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
# With more than this waiting for the lab, the agent stops reading its children. They then queue
# their own output, so no reply or exit status is ever dropped here.
_MAX_BACKLOG_BYTES = 1024 * 1024
_BACKLOG_POLL_S = 0.02


def serve() -> None:
    def give_up(number: int, _: object) -> None:
        _ignore_signals()
        if number == signal.SIGALRM:
            raise RunError(f"it heard nothing from the lab for {messages.SILENCE_S:g} s.")
        raise RunError(f"its agent was stopped by {signal.Signals(number).name}.")

    for number in _SIGNALS:
        signal.signal(number, give_up)
    output.start()
    with closing(Supervisor()) as supervisor, suppress(ConnectionError):
        try:
            _Service(supervisor).run()
        finally:
            _ignore_signals()
            output.request_stop()


def _ignore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


class _Service:
    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor = supervisor
        self._checker: LinkChecker | None = None

    def run(self) -> None:
        stdin, unread = sys.stdin.fileno(), b""
        self._supervisor.pipes.wake_on(stdin)
        signal.setitimer(signal.ITIMER_REAL, messages.SILENCE_S)
        # A login script may have left a line unfinished.
        print()
        _send([_hello()])
        while True:
            is_behind = output.backlog_bytes() > _MAX_BACKLOG_BYTES
            if not is_behind:
                _send(self._supervisor.pipes.poll(messages.SILENCE_S))
            if not select.select([stdin], [], [], _BACKLOG_POLL_S if is_behind else 0)[0]:
                continue
            if not (chunk := os.read(stdin, 1 << 16)):
                return
            signal.setitimer(signal.ITIMER_REAL, messages.SILENCE_S)
            *lines, unread = (unread + chunk).split(b"\n")
            if not lines:  # pings are stuck behind a large file, so show that it is arriving
                _send([Checked()])
            for line in lines:
                try:
                    self._answer(msgspec.json.decode(line, type=Request))
                except msgspec.DecodeError as error:
                    raise InputError(f"only ofc replay talks to an agent: {error}") from None

    def _answer(self, request: Request) -> None:
        if isinstance(request, Ping):
            _send([Pong(request.sent_s, time.monotonic())])
        elif isinstance(request, Listen):
            self._checker = LinkChecker(request.wires, request.port)
            _send([Checked()])
        elif isinstance(request, Knock):
            _send([Checked(self._checker.check(request.packet_size) if self._checker else ())])
        elif isinstance(request, Files):
            self._supervisor.hand_out(request.contents)
        else:
            self._supervisor.obey(request)


def _send(replies: Iterable[Message]) -> None:
    sys.stdout.buffer.write(b"".join(reply.line() for reply in replies))


def _hello() -> Hello:
    connection = os.environ.get("SSH_CONNECTION", "").split()
    return Hello(
        format=messages.FORMAT,
        version=importlib.metadata.version("ofc-net"),
        machine=describe_machine(),
        host=platform.node() + linux.network_stack_id(),
        address=connection[2] if len(connection) == 4 else "",
        free_ports=free_ports(),
    )
