"""One replay, from a scenario to its result."""

import dataclasses
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import tomli_w

from ofc.agent.supervisor import NETWORK_FILE
from ofc.agent.tcp.layout import LAYOUT_FILE, LINKS_FILE
from ofc.lab import optimum
from ofc.lab.replays.backend import Backend, LocalBackend
from ofc.lab.replays.children import Child, Children, DaemonStartError
from ofc.lab.replays.lan import LanBackend, check_logins
from ofc.lab.replays.launch_plan import LaunchPlan, ProcessSpec, sink_nodes, source_groups
from ofc.lab.replays.law import law_import
from ofc.lab.replays.namespaces import Namespaces
from ofc.lab.replays.recorder import Recorder
from ofc.lab.replays.shortfall import MAX_SPEED, MIN_SPEED
from ofc.lab.replays.tcp import ShapedNamespaces, add_devices, check_tcp, without_emulation
from ofc.lab.replays.testbed import Loopback, Testbed
from ofc.lab.results.folder import make_folder, replacing, save_bytes
from ofc.lab.results.result import Result
from ofc.lab.results.summarise import summarise
from ofc.lab.scenarios.physical import with_physical_rates
from ofcd.runtime.keys import new_key_text
from ofcproto.config.reader import read_scenario
from ofcproto.config.writer import network_document, trace_files
from ofcproto.errors import InputError, RunError, prefixed, quote, suggest
from ofcproto.model.network import Network
from ofcproto.model.scenario import Scenario
from ofcproto.units import parse_number

TESTBEDS: dict[str, Callable[..., Testbed]] = {"loopback": Loopback, "netns": Namespaces}
# Each process takes three pipes, and 1,024 open files is a common limit.
MAX_PROCESSES = 300

_KEY_FILE = "replay.key"
_START_S = 30.0
# The time between sending the processes their timetables and the scenario's time zero.
_LEAD_S = 0.2
# Another program can take a free port before the daemon binds it, so a failed start is tried again
# with fresh ports.
_ATTEMPTS = 3


class _Interrupted(Exception):
    """The user interrupted the replay while its processes were starting."""


class Replay:
    """Starts the daemons, sinks and sources of a scenario, and collects their measurements."""

    def __init__(
        self, scenario: Scenario, on: str = "loopback", speed: float = 1.0, seed: int = 0
    ) -> None:
        """Check everything that can be checked before a process starts. `seed` draws workloads."""
        if on not in (places := [*TESTBEDS, "lan"]):
            raise InputError(f"on: {quote(on)} is not known. {suggest(str(on), places)}")
        with prefixed("speed: "):
            speed = parse_number(speed, MIN_SPEED, MAX_SPEED)
        if scenario.lock_step:
            raise InputError(
                f"{scenario.name}: real daemons cannot move in lock-step. "
                "Use ofc simulate, or remove lock_step."
            )
        check_tcp(scenario := scenario.with_seed(seed), on)
        if any(flow.is_kernels for flow in scenario.flows):
            scenario = with_physical_rates(scenario)  # TCP heeds no price
        self.scenario = scenario
        self._seed = seed
        self._ideal = optimum.play_ideal(scenario)
        self.optima = optimum.solve_phases(scenario.with_ends(self._ideal.ends_s))
        self.recorder = Recorder(scenario, speed)
        self.traces = self.recorder.traces
        self._law = law_import(scenario.network.control, is_remote=on == "lan")
        self._on = on
        self._speed = speed
        self._interrupted = False
        self._zero_s: float | None = None
        if on == "lan":
            check_logins(scenario)
        processes = len(scenario.network.nodes) + len(sink_nodes(scenario))
        processes += len(source_groups(scenario))
        if processes > MAX_PROCESSES:
            raise InputError(
                f"{scenario.name} needs {processes} processes, and the limit is {MAX_PROCESSES}. "
                "Use fewer nodes or flows, or [[workloads]], each of which takes one."
            )
        with prefixed(f"at --speed {speed:g}, "):
            opener = trace_files(scenario.network).__getitem__
            read_scenario(network_document(scenario.network, speed), opener=opener)

    @property
    def time_s(self) -> float:
        """The scenario's time."""
        if self._zero_s is None:
            return 0.0
        return min(
            max(0.0, time.monotonic() - self._zero_s) * self._speed, self.scenario.duration_s
        )

    def interrupt(self) -> None:
        """End the run early. Safe in a signal handler."""
        self._interrupted = True

    def run(self, folder: Path, on_progress: Callable[[], None] = lambda: None) -> Result:
        """Once time has started, a failure is noted in the result rather than raised."""
        try:
            for _ in range(_ATTEMPTS - 1):
                with suppress(DaemonStartError):
                    return self._attempt(folder / "run", on_progress)
            return self._attempt(folder / "run", on_progress)
        except _Interrupted:
            raise RunError("interrupted before the run began.") from None

    def _attempt(self, folder: Path, on_progress: Callable[[], None]) -> Result:
        with ExitStack() as stack:
            backend, layout = self._backend()
            stack.callback(backend.close)
            files = self._files(self._with_law(backend.network), layout)
            make_folder(folder, self.scenario.name)
            with replacing(folder / NETWORK_FILE) as draft:
                draft.write_bytes(files[NETWORK_FILE])
                log = stack.enter_context((folder / "log.txt").open("w", encoding="utf-8"))
            for name, text in trace_files(backend.network).items():
                save_bytes(folder / name, text)
            backend.distribute(files)
            scenario = dataclasses.replace(
                self.scenario, network=self._with_law(self.scenario.network)
            )
            launch_plan = LaunchPlan(scenario, backend.network, self._speed, self._on != "lan")
            children = Children(backend, log, self.recorder.add)
            shapers = self._start(children, launch_plan.shapers())
            daemons = self._start(children, launch_plan.daemons())
            sinks = self._start(children, launch_plan.sinks())
            sources = self._start(children, launch_plan.sources())

            self._zero_s = time.monotonic() + _LEAD_S + backend.delay_s
            children.set_time_zero(self._zero_s)
            duration_s = self.scenario.duration_s
            while self.time_s < duration_s and not (self._interrupted or children.failure):
                children.poll(0.05)
                on_progress()
            completed_s = self.time_s
            for group in (sources, sinks, daemons, shapers):
                children.stop(group)
            if backend.failure:  # what a lost host had yet to report is unknown, not zero
                completed_s = min(completed_s, self.recorder.reported_s())
            return self._result(backend, completed_s, children.failure)

    def _backend(self) -> tuple[Backend, bytes | None]:
        """The backend, and the shaper's layout if there are TCP flows."""
        if self._on == "lan":
            return LanBackend(self.scenario, self._check_interrupt), None
        paths = self._law.paths
        if any(flow.is_kernels for flow in self.scenario.flows):
            shaped = ShapedNamespaces(self.scenario)
            return LocalBackend(shaped, paths), shaped.layout(self._speed)
        return LocalBackend(TESTBEDS[self._on](self.scenario.network), paths), None

    def _files(self, network: Network, layout: bytes | None) -> dict[str, bytes]:
        files = trace_files(network)
        if layout:
            links = network_document(network, self._speed)
            if network.is_keyed:  # the shaper reads no key, but allows for the seals
                links["key_file"] = _KEY_FILE
            files |= {LAYOUT_FILE: layout, LINKS_FILE: tomli_w.dumps(links).encode()}
            network = without_emulation(network)
        document = network_document(network, self._speed)
        add_devices(document, self.scenario)
        if network.is_keyed:
            # Any key costs the same, so the user's own need not go anywhere.
            document["key_file"] = _KEY_FILE
            files[_KEY_FILE] = new_key_text().encode()
        return files | self._law.files | {NETWORK_FILE: tomli_w.dumps(document).encode()}

    def _with_law(self, network: Network) -> Network:
        """The network, with the name under which the processes find its law."""
        control = dataclasses.replace(network.control, name=self._law.name)
        return dataclasses.replace(network, control=control)

    def _check_interrupt(self) -> None:
        if self._interrupted:
            raise _Interrupted

    def _start(self, children: Children, specs: list[ProcessSpec]) -> list[Child]:
        """Start a few at a time, so that none waits long for the processor."""
        started: list[Child] = []

        def wait_until_starting(maximum: int) -> None:
            deadline_s = time.monotonic() + _START_S
            while len(starting := [child for child in started if not child.ready]) > maximum:
                children.poll(0.05)
                self._check_interrupt()
                if children.failure:
                    raise children.failure
                if time.monotonic() > deadline_s:
                    raise RunError(f"{starting[0].spec.title} did not start in {_START_S:g} s.")

        for spec in specs:
            wait_until_starting(os.cpu_count() or 1)
            started.append(children.start(spec))
        wait_until_starting(0)
        return started

    def _result(self, backend: Backend, completed_s: float, failure: RunError | None) -> Result:
        traces = self.recorder.finish(completed_s)
        queue_delays, ends_s = self.recorder.queue_delays, self.recorder.ends_s
        summary = summarise(
            self.scenario, self.optima, traces, self._on, queue_delays, ends_s, self._ideal
        )
        summary.seed = self._seed if self.scenario.workloads else None
        if self._speed != 1 and any(flow.is_kernels for flow in self.scenario.flows):
            summary.warnings.append("TCP and voice do not follow --speed. Judge them at speed 1.")
        summary.speed = self._speed
        summary.machine = backend.machine()
        summary.warnings += backend.warnings(self.scenario.network.sample_s / self._speed)
        if failure:
            summary.status, summary.error = "failed", str(failure)
        elif completed_s < self.scenario.duration_s:
            summary.status = "interrupted"
        if self.recorder.shortfalls.causes:
            summary.kept_up = False
            summary.warnings.insert(0, self.recorder.shortfalls.warning(summary))
        return Result(summary, traces)
