"""A program or script that was written against a release keeps working."""

import csv
import sys

import pytest

from tests.promises import interface, outputs
from tests.promises.record import RELEASED, RELEASES
from tests.support.processes import strict_json

# These now bond every path with the fewest hops. docs/guide/upgrading.md says so.
CHANGED = {f"$ ofc {command} defaults --paths to 1" for command in ("connect", "forward", "send")}


def test_no_name_argument_or_flag_is_lost_and_none_becomes_required():
    texts = [(release / "interface.txt").read_text() for release in RELEASES.values()]
    promised = set("".join(texts).splitlines())
    present = {*interface.library_facts(), *interface.all_command_facts()}
    assert {fact for fact in promised - present if " needs " not in fact} == CHANGED
    needs = [fact.partition(" needs ") for fact in present - promised if " needs " in fact]
    assert [need for need in needs if f"{need[0]} exists" in promised] == []


def key_paths(value, path=""):
    """Yield the path of each key in a JSON value. A row's `type` is part of the path."""
    yield path
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from key_paths(inner, f"{path}{value.get('type', '')}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from key_paths(inner, f"{path}[]")


def keys(name, text):
    lines = text.splitlines()
    if name.endswith(".csv"):
        return set(enumerate(next(csv.reader(lines))))
    if name == "metrics.txt":
        return {line.rpartition(" ")[0].partition("version=")[0] for line in lines}
    documents = lines if name.endswith(".jsonl") else [text]
    return {path for document in documents for path in key_paths(strict_json(document))}


def assert_no_key_is_lost(texts, folder="output"):
    for name, text in texts.items():
        files = [file for release in RELEASES.values() for file in release.glob(f"{folder}/{name}")]
        promised = {key for file in files for key in keys(name, file.read_text())}
        assert len(promised) > 2
        assert (name, promised - keys(name, text)) == (name, set())


def test_the_keys_of_the_solver():
    assert_no_key_is_lost(outputs.solver_outputs(RELEASED))


def test_the_keys_of_daemons_and_clients(processes):
    assert_no_key_is_lost(outputs.network_outputs(processes))


@pytest.mark.slow
def test_the_keys_of_a_comparison(tmp_path):
    assert_no_key_is_lost(outputs.comparison_outputs(RELEASED, tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flows", "calls"])
def test_the_keys_and_columns_of_result_files(kind, tmp_path):
    outputs.printed("ofc", "simulate", RELEASED / f"{kind}.toml", "--out", tmp_path)
    names = {path.name for release in RELEASES.values() for path in (release / kind).iterdir()}
    assert_no_key_is_lost({name: (tmp_path / name).read_text() for name in names}, kind)


@pytest.mark.parametrize("program", ["ofc", "ofcd"])
def test_the_commands_run_as_modules(processes, program):
    run = processes.tool(sys.executable, "-m", program, "--version")
    assert (run.end(), "version" in run.out) == (0, True)
