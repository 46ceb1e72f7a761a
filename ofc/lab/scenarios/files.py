"""Finds scenarios: a user's file, or one of those that ship with the package."""

from pathlib import Path

from ofcd.runtime import loader
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.scenario import Scenario


def _shipped_files() -> dict[str, Path]:
    here = Path(__file__).resolve().parents[1]
    # A wheel has the checkout's configs/ inside ofc/lab.
    folder = here / "configs" if (here / "configs").is_dir() else here.parents[1] / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def shipped() -> dict[str, Scenario]:
    loaded = {name: loader.load(path) for name, path in _shipped_files().items()}
    return {name: each for name, each in loaded.items() if each.flows or each.calls}


def locate(scenario: str | Path) -> Path:
    path = Path(scenario)
    files = _shipped_files()
    name = str(scenario).lower().removesuffix(".toml")
    try:
        # A folder of results often has its scenario's name.
        is_file = path.exists() and not (path.is_dir() and name in files)
    except OSError:
        is_file = True
    if is_file:
        return path
    if name in files:
        return files[name]
    advice = "Check the path." if len(path.parts) > 1 else suggest(name, files)
    raise InputError(f"{quote(str(scenario))} is neither a file nor a shipped scenario. {advice}")
