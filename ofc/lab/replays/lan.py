"""Runs each node on a real host, through one ssh connection to an agent there."""

import importlib.metadata
import time
from collections import Counter
from collections.abc import Callable, Mapping

import msgspec

from ofc.agent import messages
from ofc.agent.messages import Checked, Cue, Event, Exit, Hello, Message, Output, Pong, Start
from ofc.agent.pipes import Pipes
from ofc.lab.replays.addressing import on_hosts
from ofc.lab.replays.host import CLOCK_SAMPLES, Host, ssh_command
from ofc.lab.replays.testbed import datagram_bytes
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.scenario import Scenario
from ofcproto.names import printable
from ofcproto.units import format_time

_LOGIN_S = 60.0
_PING_S = 0.5
# By default sshd, on a jump host say, starts to refuse at ten logins in progress.
_LOGINS_AT_ONCE = 8
# The share of a sample by which clocks may be out before a run says so.
_CLOCK_SHARE = 0.25
_MAX_FAULTS = 8


def check_logins(scenario: Scenario) -> None:
    if missing := [node for node in scenario.network.nodes if node not in scenario.ssh]:
        raise InputError(
            f"{scenario.name}, ssh: --on lan needs a host for {quote(missing)}. Add an [ssh] table "
            f'with a line for each node, like {quote(missing[0])} = "user@host". '
            "`ofc scenarios NAME` prints a shipped file to start from."
        )


class LanBackend:
    """Runs each node's processes on its own host, through an agent started by ssh."""

    def __init__(self, scenario: Scenario, check_interrupt: Callable[[], None]) -> None:
        """Log in and check every host. One error names all the hosts that fail the same step."""
        self.failure: RunError | None = None
        self._check_interrupt = check_interrupt
        self._hosts: list[Host] = []
        self._pipes = Pipes()
        try:
            self._log_in(scenario)
            hellos = {host.node: host.hello for host in self._hosts if host.hello}
            self.network = on_hosts(scenario.network, hellos)
            self._check_links()
        except BaseException:
            self.close()
            raise

    def _log_in(self, scenario: Scenario) -> None:
        for number, node in enumerate(scenario.network.nodes):
            self._wait(lambda host: host.hello, but=_LOGINS_AT_ONCE - 1)
            host = Host(number, node, scenario.ssh[node], deadline_s=time.monotonic() + _LOGIN_S)
            command = ssh_command(host.login)
            try:
                self._pipes.start(number, command)
            except OSError as error:
                raise RunError(
                    f"cannot run {command[0]}: {error.strerror}. --on lan needs OpenSSH's client."
                ) from None
            self._hosts.append(host)
        self._wait(lambda host: len(host.clock.samples) >= CLOCK_SAMPLES)
        self._raise_faults()

    def _check_links(self) -> None:
        network = self.network
        for host in self._hosts:
            wires = []
            for link in network.outgoing[host.node]:
                near, far = network.ends(link)
                assert near
                assert far
                wires.append(messages.Wire(link.label, link.reverse_label, near, far))
            own = network.nodes[host.node]
            assert own
            self._send(host, messages.Listen(wires, own.port))
        self._wait(lambda host: host.checked)
        self._raise_faults()

        for host in self._hosts:
            host.checked = None
            self._send(host, messages.Knock(datagram_bytes(network)))
        self._wait(lambda host: host.checked)
        for host in self._hosts:
            if host.checked and host.checked.unheard:
                links = [network.links[label] for label in host.checked.unheard]
                ways = "; ".join("from {} to {}".format(*network.ends(link)) for link in links)
                host.fault = (
                    f"no UDP arrives {ways}. Check the routes, open the port, and check that the "
                    f"path carries datagrams of {datagram_bytes(network)} bytes."
                )
        self._raise_faults()

    def _wait(self, is_done: Callable[[Host], object], but: int = 0) -> None:
        while sum(not (host.fault or is_done(host)) for host in self._hosts) > but:
            self.poll(0.05)
            self._check_interrupt()

    def _raise_faults(self) -> None:
        if lines := [f"{host}: {host.fault}" for host in self._hosts if host.fault]:
            more = [f"and {len(lines) - _MAX_FAULTS} more."] if lines[_MAX_FAULTS:] else []
            count = "a host is" if len(lines) == 1 else f"{len(lines)} hosts are"
            heading = f"{count} not ready, so nothing was started."
            raise RunError("\n  ".join([heading, *lines[:_MAX_FAULTS], *more]))

    @property
    def delay_s(self) -> float:
        return max(max(host.clock.samples)[0] for host in self._hosts)

    def distribute(self, files: Mapping[str, bytes]) -> None:
        for host in self._hosts:
            self._send(host, messages.Files(dict(files)))

    def send(self, node: str, order: messages.Order) -> None:
        host = next(host for host in self._hosts if host.node == node)
        if isinstance(order, Start):
            host.children.add(order.child)
        elif isinstance(order, Cue):
            zero_s = host.clock.theirs(order.plan.zero_s)
            order = Cue(order.child, msgspec.structs.replace(order.plan, zero_s=zero_s))
        self._send(host, order)

    def _send(self, host: Host, message: Message) -> None:
        self._pipes.write(host.number, message.line())

    def poll(self, timeout_s: float) -> list[Event]:
        events: list[Event] = []
        for event in self._pipes.poll(timeout_s):
            host = self._hosts[event.child]
            if isinstance(event, Exit):
                self._fail_host(host, host.explain_exit(event.code))
            elif event.on_stdout and event.text.startswith('{"agent"'):
                events += self._on_reply(host, event.text)
            elif event.text and not event.on_stdout:
                host.last_message = printable(event.text)
        now = time.monotonic()
        for host in self._hosts:
            if now > host.deadline_s:
                self._fail_host(host, host.explain_silence())
                self._pipes.kill(host.number)
            if host.fault:
                events += [Exit(child, 1) for child in host.children]
                host.children.clear()
            elif host.hello and now > host.pinged_s + _PING_S:
                self._ping(host)
        return events

    def _on_reply(self, host: Host, line: str) -> list[Event]:
        if host.fault:
            return []
        now = time.monotonic()
        host.deadline_s = now + messages.SILENCE_S
        try:
            reply = msgspec.json.decode(line, type=messages.Reply)
        except msgspec.DecodeError as error:
            self._fail_host(host, f"its agent cannot be understood: {error}. Is it this version?")
            return []
        if isinstance(reply, Hello):
            host.hello, host.last_message = reply, ""
            version = importlib.metadata.version("ofc-net")
            if (reply.format, reply.version) != (messages.FORMAT, version):
                theirs = printable(reply.version)
                self._fail_host(
                    host, f"it has ofc {theirs}, and this is {version}. Install the same."
                )
        elif isinstance(reply, Pong):
            host.clock.add(reply, now)
            if len(host.clock.samples) < CLOCK_SAMPLES:
                self._ping(host)
        elif isinstance(reply, Checked):
            host.checked = reply
        elif reply.child in host.children:
            assert isinstance(reply, Output | Exit)
            if isinstance(reply, Exit):
                host.children.remove(reply.child)
            return [reply]
        return []

    def _ping(self, host: Host) -> None:
        host.pinged_s = time.monotonic()
        self._send(host, messages.Ping(host.pinged_s))

    def _fail_host(self, host: Host, fault: str) -> None:
        host.fault = host.fault or fault
        self.failure = self.failure or RunError(f"the host of {host}: {host.fault}")
        self._pipes.dismiss(host.number)

    def machine(self) -> str:
        kinds = Counter({h.hello.host: h.hello.machine for h in self._hosts if h.hello}.values())
        hosts = "; ".join(f"{n} host{'s' if n > 1 else ''}: {kind}" for kind, n in kinds.items())
        error_s = max(host.clock.error_s for host in self._hosts)
        return f"{hosts}; clocks matched to {format_time(float(f'{error_s:.2g}'))}"

    def warnings(self, sample_s: float) -> list[str]:
        host = max(self._hosts, key=lambda host: host.clock.error_s)
        if host.clock.error_s < _CLOCK_SHARE * sample_s:
            return []
        return [
            f"The clock of {host} may be out by {format_time(host.clock.error_s)}, where a sample "
            f"lasts {format_time(sample_s)}, so the edges of phases are blurred. "
            "Lower --speed, or raise sample."
        ]

    def close(self) -> None:
        self._pipes.close()
