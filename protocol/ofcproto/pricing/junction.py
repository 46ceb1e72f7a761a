"""Where a tree divides: each probe is copied onto the branches, and their echoes are made one.

The source therefore hears a tree as it would a path. Daemons and the simulator both use this.

- A branch is live while one of its receivers answers. Only live branches are paid for.
- A branch gets data once the source has heard its price. Until then its probes declare nothing.
- The echo of a probe waits for every live branch, so that each link knows which price was heard.
"""

import math
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import structs

from ofcproto.laws import Algorithm
from ofcproto.laws.base import combine
from ofcproto.wire.packets import Probe, Tally, TreeReceipt, pack, serial_gap, unpack

# A branch is cut off once _SILENT_PROBES have had no echo for _SILENT_S plus two round trips.
_SILENT_PROBES = 8
_SILENT_S = 1.0
# A source backs off after eight probes with no echo. So after this many, one goes back without the
# branches that are behind.
_PATIENT_PROBES = 3
# How often a branch that is not live is probed.
_ABSENT_GAP_S = 0.5
_MAX_IN_FLIGHT = 1024


class _Round(NamedTuple):
    """A probe as it reached the junction. `serial` counts them, and does not wrap."""

    serial: int
    time_s: float
    probe: Probe


class _Answer(NamedTuple):
    asked: _Round
    echo: Probe


@dataclass(slots=True, eq=False)
class Branch:
    """One way on from a junction."""

    receivers: Sequence[int]
    """The junction's number for each receiver that lies this way."""
    tallies: dict[int, Tally] = field(default_factory=dict)
    """Of the receivers that answer, by that number."""
    is_fed: bool = False
    """Whether data is copied onto it."""
    first_paid: int | None = None
    """The number of the first echo that had its price."""
    asked: dict[int, _Round] = field(default_factory=dict)
    answers: deque[_Answer] = field(default_factory=lambda: deque(maxlen=_MAX_IN_FLIGHT))
    revision: _Answer | None = None
    """Of its latest answer."""
    unanswered: int = 0
    rtt_s: float = 0.0
    heard_s: float = 0.0
    probed_s: float = -math.inf

    def lose(self, receivers: Collection[int]) -> None:
        """Take it that some receivers get nothing. The branch is cut off with its last."""
        had_any = bool(self.tallies)
        self.tallies = {key: each for key, each in self.tallies.items() if key not in receivers}
        if had_any and not self.tallies:
            self.is_fed, self.first_paid, self.probed_s = False, None, -math.inf
            self.answers.clear()
            self.revision = None

    def answer_to(self, serial: int) -> _Answer:
        """Its answer to that probe, or else the nearest. Earlier ones are forgotten."""
        answers = self.answers
        while len(answers) > 1 and answers[1].asked.serial <= serial:
            answers.popleft()
        return answers[0]


class Junction:
    """Copies one flow's probes, and merges their echoes."""

    def __init__(self, receivers: Sequence[Sequence[int]], algorithm: Algorithm) -> None:
        """`receivers` has those of each branch."""
        self.branches = [Branch(each) for each in receivers]
        self._along_path = algorithm.along_path
        self._tick_scale = algorithm.tick_scale
        self._serial = self._unanswered = self._basis = 0
        self._last: _Round | None = None
        """The probe that was last echoed."""

    def spread(self, probe: Probe, now: float) -> Iterator[tuple[int, Probe]]:
        """Yield a copy for each branch that is due one, with the branch's index."""
        is_opening = not self._basis
        self._serial, self._basis = self._serial + 1, probe.basis
        self._unanswered += 1
        asked = _Round(self._serial, now, probe)
        for index, branch in enumerate(self.branches):
            silent_s = now - branch.heard_s - 2 * branch.rtt_s
            if branch.unanswered >= _SILENT_PROBES and silent_s > _SILENT_S * self._tick_scale:
                branch.lose(branch.receivers)
            if branch.first_paid is not None and probe.basis and not branch.is_fed:
                branch.is_fed = serial_gap(probe.basis, branch.first_paid, 16) >= 0
            is_due = now - branch.probed_s >= _ABSENT_GAP_S * self._tick_scale
            if not (branch.tallies or is_due or probe.closing or is_opening):
                continue
            branch.probed_s, branch.unanswered = now, branch.unanswered + 1
            branch.asked.pop(probe.number, None)  # a probe is repeated when its route changes
            branch.asked[probe.number] = asked
            if len(branch.asked) > _MAX_IN_FLIGHT:
                del branch.asked[next(iter(branch.asked))]
            copy = structs.replace(probe)
            if not branch.is_fed:
                copy.rate_bps, copy.hints = 0.0, ()
            yield index, copy

    def merge(self, index: int, echo: Probe, now: float) -> list[Probe]:
        """Take a branch's echo, and return those to send on."""
        branch = self.branches[index]
        if echo.revised:
            if not (branch.answers and branch.answers[-1].echo.number == echo.number):
                return []
            branch.revision = branch.answers[-1]._replace(echo=echo)
            return self._revised()
        if echo.number not in branch.asked or not (ready := self._take(branch, echo, now)):
            return []
        self._last, self._unanswered = ready, 0
        live = [each for each in self.branches if each.tallies]
        for each in live:
            if each.first_paid is None:
                # A source that has yet to hear an echo starts on this one, and not on a probe.
                each.first_paid, each.is_fed = ready.probe.number, not self._basis
        answers = {each: each.answer_to(ready.serial) for each in live}
        return [self._echo(ready.probe, answers), *self._revised()]

    def _revised(self) -> list[Probe]:
        """The last echo again, if any branch that is paid for has been revised since."""
        paid = [each for each in self.branches if each.first_paid is not None]
        if not (self._last and any(each.revision for each in paid)):
            return []
        answers = {each: each.revision or each.answers[-1] for each in paid}
        return [structs.replace(self._echo(self._last.probe, answers), revised=True)]

    def _take(self, branch: Branch, echo: Probe, now: float) -> _Round | None:
        """Note an answer, and return the probe that can now be echoed, if one can."""
        merged = self._last.serial if self._last else 0
        branch.tallies = _tallies(echo, branch.receivers)
        while (oldest := next(iter(branch.asked))) != echo.number:
            del branch.asked[oldest]
        asked = branch.asked.pop(echo.number)
        branch.answers.append(_Answer(asked, echo))
        branch.revision = None
        branch.unanswered, branch.heard_s, branch.rtt_s = 0, now, now - asked.time_s
        live = [each for each in self.branches if each.tallies]
        is_patient = self._unanswered < _PATIENT_PROBES
        if is_patient and not merged and len(live) < len(self.branches):
            return None  # receivers that are there from the start all get the first packet
        ready = min([each.answers[-1].asked for each in live], key=lambda each: each.serial)
        if ready.serial > merged:
            return ready
        if is_patient:
            return None
        return next((each.asked for each in branch.answers if each.asked.serial > merged), None)

    def _echo(self, asked: Probe, answers: Mapping[Branch, _Answer]) -> Probe:
        tallies = [tally for branch in answers for tally in branch.tallies.values()]
        merged = asked.echoed(pack(TreeReceipt(0, 0, 0, 0, tallies)))
        for (_, _, probe), echo in answers.values():
            if (congested := echo.congested - probe.congested) > 0:
                # The echo began with the price of the way here, which is paid only once.
                shared = probe.price if self._along_path == "sum" else 0.0
                merged.price = combine(self._along_path, merged.price, max(echo.price - shared, 0))
                merged.congested += congested
            merged.bottleneck_bps = min(merged.bottleneck_bps, echo.bottleneck_bps)
            merged.share_bps = min(merged.share_bps, echo.share_bps)
            merged.load_percent = max(merged.load_percent, echo.load_percent)
            merged.moving |= echo.moving
            merged.limited |= echo.limited
        return merged


def _tallies(echo: Probe, receivers: Sequence[int]) -> dict[int, Tally]:
    """An echo's counts, renumbered. A sink's own receipt is that of the first receiver."""
    receipt: TreeReceipt = unpack(echo.body, TreeReceipt) if echo.body else TreeReceipt(0, 0, 0, 0)
    known = [tally for tally in receipt.tallies if tally.receiver < len(receivers)]
    known = known or [Tally(0, receipt.first, receipt.received, receipt.lost)]
    renumbered = (structs.replace(each, receiver=receivers[each.receiver]) for each in known)
    return {tally.receiver: tally for tally in renumbered}
