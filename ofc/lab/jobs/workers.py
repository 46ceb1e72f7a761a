"""Runs simulations in other processes, so that they use every core and a crash ends only one."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import chain, islice
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Self, TypeVar

import cloudpickle
from threadpoolctl import threadpool_limits

from ofc.lab.scenarios.documents import importing_from
from ofcproto.errors import InputError, OfcError

log = logging.getLogger(__name__)

K = TypeVar("K")

# Tasks that wait in a user's executor. It is enough for a large cluster, and bounds memory.
_MAX_SUBMITTED = 2048


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of a value if it raises an error, or its process dies."""

    message: str
    is_bad_input: bool = False


class Task:
    """A call, packed so that any process can make it.

    cloudpickle carries a law that was defined in a script or notebook. A law in a module is
    imported again, from `folder` if need be.
    """

    def __init__(self, folder: Path | None, function: Callable[..., Any], *arguments: Any) -> None:
        self._folder = folder
        self._call: bytes = cloudpickle.dumps((function, arguments))

    def perform(self) -> Any:
        """Return the call's value, or a Failure."""
        try:
            with importing_from(self._folder):
                function, arguments = cloudpickle.loads(self._call)
                return function(*arguments)
        except OfcError as error:
            return Failure(str(error), isinstance(error, InputError))
        except (Exception, SystemExit) as error:  # a user's law can raise anything
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            return Failure(f"{type(error).__name__}: {error} ({place})")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


class _Worker:
    """One process, which performs one task at a time."""

    def __init__(self) -> None:
        # Forking saves each worker a second of imports, and asks nothing of the user's script.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else None)
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self.process.start()
        far_end.close()

    def stop(self) -> int:
        """End the process if it still runs, and return its exit code."""
        self.process.kill()
        self.process.join()
        self.pipe.close()
        return int(self.process.exitcode)


def _serve(pipe: Connection) -> None:
    # Ctrl-C reaches the whole process group. The parent handles it, and ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            value = pipe.recv().perform()
            sys.stdout.flush()  # a law may print, and this process is ended by a signal
            pipe.send(value)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class WorkerPool:
    """Processes that perform tasks. Unlike ProcessPoolExecutor, it knows which task a dead process
    had and carries on with the others, and it can stop a task that is under way."""

    def __init__(self, jobs: int | None = None) -> None:
        if jobs is not None and jobs < 1:
            raise InputError(f"jobs is {jobs}. Use 1 or more.")
        self._size = jobs or usable_cores()
        self._workers: list[_Worker] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        # With threads of their own, the numerical libraries would compete with the other workers,
        # and their rounding would depend on the number of cores.
        self._stack.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            while self._workers:
                self._workers.pop().stop()

    def run(self, tasks: Iterable[tuple[K, Task]]) -> Iterator[tuple[K, Any]]:
        """Yield each task's key with its value or Failure, in the order in which they finish."""
        waiting = iter(tasks)
        busy: dict[_Worker, K] = {}
        while True:
            for key, task in islice(waiting, self._size - len(busy)):
                worker = next((w for w in self._workers if w not in busy), None)
                if worker is None:
                    self._workers.append(worker := _Worker())
                busy[worker] = key
                with suppress(OSError):  # reading from the pipe will show that it has died
                    worker.pipe.send(task)
            if not busy:
                return
            ready = wait([worker.pipe for worker in busy])
            for worker in [worker for worker in busy if worker.pipe in ready]:
                yield busy.pop(worker), self._receive(worker)

    def _receive(self, worker: _Worker) -> Any:
        try:
            return worker.pipe.recv()
        except (EOFError, OSError):
            self._workers.remove(worker)
            code = worker.stop()
            cause = f"status {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
            return Failure(f"its process crashed ({cause})")


def run_on(
    executor: futures.Executor, tasks: Iterable[tuple[K, Task]], spare: WorkerPool
) -> Iterator[tuple[K, Any]]:
    """As WorkerPool.run, on a user's executor. If a crash breaks that, `spare` does the rest."""
    waiting = iter(tasks)
    submitted: dict[futures.Future[Any], tuple[K, Task]] = {}
    unsent: list[tuple[K, Task]] = []
    try:
        while True:
            for key, task in islice(waiting, _MAX_SUBMITTED - len(submitted)):
                unsent = [(key, task)]
                submitted[executor.submit(Task.perform, task)] = unsent[0]
                unsent = []
            if not submitted:
                return
            for future in futures.wait(submitted, return_when=futures.FIRST_COMPLETED).done:
                value = _value_of(future)
                yield submitted.pop(future)[0], value
    except futures.BrokenExecutor:
        log.warning("the executor is broken, so the remaining runs use this machine's cores.")
    finally:
        for future in submitted:
            future.cancel()
    yield from spare.run(chain(submitted.values(), unsent, waiting))


def _value_of(future: "futures.Future[Any]") -> Any:
    try:
        return future.result()
    except futures.BrokenExecutor:
        raise
    except Exception as error:  # each executor has its own errors, such as Dask's KilledWorker
        return Failure(f"the executor could not run it ({type(error).__name__}: {error})")
