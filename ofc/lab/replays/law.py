"""Gets a user's law to a replay's processes, which know only the laws that are built in."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from ofcproto.errors import InputError, quote
from ofcproto.model.network import Control

_MODULE = "ofc_replayed_law"


@dataclass(frozen=True)
class LawImport:
    """The name under which the processes import a law, and what they need for that."""

    name: str
    paths: list[str] = field(default_factory=list)
    """For their import path, on this machine."""
    files: dict[str, bytes] = field(default_factory=dict)
    """To hand out with the network file."""


def law_import(control: Control, is_remote: bool) -> LawImport:
    law = type(control.algorithm)
    if ":" not in control.name and law.__module__.startswith("ofcproto.laws."):
        return LawImport(control.name)
    name = control.name if ":" in control.name else f"{law.__module__}:{law.__name__}"
    top = name.partition(":")[0].partition(".")[0]
    if top == "__main__":  # a script or a notebook, which cannot be imported
        try:
            text = f"import pickle\n\nLaw = pickle.loads({cloudpickle.dumps(law)!r})\n"
        except Exception as error:  # the law can refer to anything
            raise InputError(
                f"the law {quote(law.__name__)} cannot be sent to the daemons: {error}. "
                "Put it in a module."
            ) from None
        # What it imports must be found too.
        paths = [str(Path(path).absolute()) for path in sys.path[:1]]
        return LawImport(f"{_MODULE}:Law", paths, {f"{_MODULE}.py": text.encode()})
    if not (found := getattr(sys.modules[top], "__file__", None)):
        return LawImport(name)
    file = Path(found)
    if file.stem == "__init__":
        return LawImport(name, [str(file.parents[1])])
    return LawImport(name, [str(file.parent)], {file.name: file.read_bytes()} if is_remote else {})
