"""Flushes and names many parts together.

A flush costs about the same for one small file as for a hundred whose writes have all been started.
"""

import resource
import threading
from collections.abc import Callable
from contextlib import ExitStack

from ofc.apps.transfer import disk
from ofc.apps.transfer.part import Part
from ofc.apps.transfer.store import EntryError, Outcome

_MAX_PARTS = 128
_MAX_WAITING_PARTS = 1024


def descriptor_slots() -> threading.Semaphore:
    """Limit the parts that wait in all batches. Each holds two descriptors."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit == resource.RLIM_INFINITY:
        return threading.Semaphore(_MAX_WAITING_PARTS)
    return threading.Semaphore(min(limit // 8, _MAX_WAITING_PARTS))


class Batch:
    """The parts of one transfer that are whole, and still open and locked."""

    def __init__(self, slots: threading.Semaphore) -> None:
        self.is_full = False
        self._slots = slots
        self._parts: list[Part] = []
        self._held = ExitStack()

    def add(self, part: Part, descriptors: ExitStack) -> None:
        """Take over a part and its descriptors, until the commit."""
        self._parts.append(part)
        self._held.push(descriptors)
        if has_slot := self._slots.acquire(blocking=False):
            self._held.callback(self._slots.release)
        self.is_full = not has_slot or len(self._parts) >= _MAX_PARTS

    def commit(self, check_folder: Callable[[Part], None]) -> list[Outcome]:
        """No part gets its name before its data is on the disk. One that fails stops no other."""
        commit = _Commit(self._parts)
        self._parts, self.is_full = [], False
        with self._held:
            commit.each_part(lambda part: disk.start_writing(part.file))
            commit.each_part(Part.write_out)
            commit.each_folder(lambda part: disk.empty_drive_cache(part.file))
            commit.each_folder(check_folder)
            commit.each_part(Part.publish)
            commit.each_part(Part.write_out_mode)
            commit.each_folder(lambda part: disk.flush_if_supported(part.folder.descriptor))
        return commit.outcomes


class _Commit:
    """Applies each step to the parts that have not failed an earlier one."""

    def __init__(self, parts: list[Part]) -> None:
        self.outcomes = [Outcome(part.path) for part in parts]
        self._pairs = list(zip(self.outcomes, parts, strict=True))

    def each_part(self, step: Callable[[Part], None]) -> None:
        for outcome, part in self._pairs:
            outcome.error = outcome.error or _error_of(step, part)

    def each_folder(self, step: Callable[[Part], None]) -> None:
        """Take the step for one part in each folder. Its error is that of them all."""
        errors: dict[tuple[int, int], EntryError | OSError | None] = {}
        for outcome, part in self._pairs:
            if not outcome.error:
                if (key := part.folder.identity) not in errors:
                    errors[key] = _error_of(step, part)
                outcome.error = errors[key]


def _error_of(step: Callable[[Part], None], part: Part) -> EntryError | OSError | None:
    try:
        step(part)
    except (EntryError, OSError) as error:
        return error
    return None
