"""A replay's supervised processes on this machine. See ofcd.runtime.process for their side."""

import os
import platform
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec

from ofc.agent.messages import Cue, Order, Start
from ofc.agent.pipes import Pipes
from ofcproto.errors import RunError

NETWORK_FILE = "network.toml"

# -P keeps a folder called ofc in the user's directory from being imported.
_PYTHON = (sys.executable, "-P", "-m")


def describe_machine() -> str:
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}"
    )


class Supervisor:
    """Starts, times and stops a replay's daemons, sinks and sources, and holds their files."""

    def __init__(self, import_paths: Sequence[str] = ()) -> None:
        self.pipes = Pipes()
        self._import_paths = import_paths
        self._folder: Path | None = None
        self._has_code = False

    def hand_out(self, files: Mapping[str, bytes]) -> None:
        """Keep the files where only this user can read them, until the first plan is sent.

        A folder with code in it is on the children's import path. It stays until they have ended,
        so that no other user can create a folder with that name.
        """
        self._has_code = any(name.endswith(".py") for name in files)
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="ofc-replay-"))
            for name, data in files.items():
                (path := self._folder / Path(name).name).touch(0o600)
                path.write_bytes(data)
        except OSError as error:
            raise RunError(f"cannot write a temporary file: {error.strerror}.") from None

    def obey(self, order: Order, prefix: Sequence[str] = ()) -> None:
        if isinstance(order, Start):
            self._start(order, prefix)
        elif isinstance(order, Cue):
            # Every child has read the files. Removing them now means that SIGKILL leaves none.
            if not self._has_code:
                self._remove_files()
            self.pipes.write(order.child, msgspec.json.encode(order.plan) + b"\n")
        elif order.kill:
            self.pipes.kill(order.child)
        else:
            self.pipes.dismiss(order.child)

    def _start(self, order: Start, prefix: Sequence[str]) -> None:
        assert self._folder
        program = ["ofc", order.part]
        if order.part == "daemon":
            program = ["ofcd", "run", str(self._folder / NETWORK_FILE)]
        elif order.part in ("shaper", "endpoints"):
            program = ["ofc.agent.tcp", order.part, str(self._folder)]
        paths = [os.environ.get("PYTHONPATH"), *self._import_paths]
        if self._has_code:
            paths.insert(0, str(self._folder))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        command = [*prefix, *_PYTHON, *program, *order.arguments]
        try:
            self.pipes.start(order.child, command, environment)
        except OSError as error:
            raise RunError(f"cannot start a {order.part}: {error.strerror}.") from None

    def _remove_files(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
        self._folder = None

    def close(self) -> None:
        self.pipes.close()
        self._remove_files()
