"""What both programs say: escaped text, likely mistakes, and what to type instead."""

import logging
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import ofc.cli
import ofcd.cli
from ofcd.runtime.console import Parsed, print_table
from ofcproto.errors import escape
from tests.support.processes import invoke

PROGRAMS = {"ofc": ofc.cli.main, "ofcd": ofcd.cli.main}
CONTROLS = ["\x1b", "\r", "\x7f", "\x9b", "\u202e", "\u2066", "\u2028"]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("control", CONTROLS, ids=ascii)
@pytest.mark.parametrize(
    "command",
    [
        "ofcd check a{}b",
        "ofcd check a extra{}b",
        "ofcd --a{}b",
        "ofcd status --daemon [fe80::1%a{}b]:7400",
        "ofcd init x y --out a{}b.toml",
        "ofcd keygen a{}b",
        "ofc source b --weight a{}b",
    ],
)
def test_a_control_character_in_an_argument_is_shown_escaped(command, control):
    result = invoke(*command.format(control).split(" "))
    printed = (result.stdout_bytes + result.stderr_bytes).decode()
    assert control not in printed
    assert "a\\" in printed


@pytest.mark.parametrize("control", [*CONTROLS, "\n", "\udcff"], ids=ascii)
def test_logs_and_tables_are_escaped(control, capsys, monkeypatch):
    # pytest would capture the raw text, and cannot pass a lone surrogate between its workers.
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    invoke("ofcd", "keygen", "k")  # sets up logging
    logging.getLogger("ofcd").warning("%s", f"a{control}b")
    print_table([f"a{control}b"], [[f"a{control}b"]])
    out, err = capsys.readouterr()
    shown = escape(f"a{control}b")
    assert shown.isprintable()
    assert (err, out.count(shown)) == (f"ofcd: warning: {shown}\n", 2)


def test_other_text_is_not_escaped():
    text = "zürich שלום 👩\u200d💻 a\\b"
    assert escape(text) == text


@pytest.mark.parametrize(
    ("rate", "warned"),
    [("10", True), ("2.5", True), ("1000", True), ("8000", False), ("10bit", False), ("5k", False)],
)
def test_a_small_bare_rate_keeps_its_meaning_and_warns(rate, warned):
    result = invoke("ofcd", "init", "x", "y", "--capacity", rate)
    assert (f"Did you mean {rate}mbit?" in result.stderr) == warned
    assert f'capacity = "{rate}"' in Path("ofc.toml").read_text()


def test_every_option_that_takes_a_rate_warns(caplog):
    options = [
        option
        for main in PROGRAMS.values()
        for command in main.commands.values()
        for option in command.params
        if isinstance(option.type, Parsed) and option.type._parser.endswith(("_rate", "_points"))
    ]
    assert {"--max-rate", "--min-rate", "--points", "--capacity"} <= {o.opts[0] for o in options}
    for option in options:
        caplog.clear()
        value = "1mbit=1,5=2" if option.name == "points" else "5"
        option.type.convert(value, option, click.Context(ofc.cli.main))
        (message,) = caplog.messages
        assert message.startswith(f"{option.opts[0]}: 5 has no unit")


@pytest.mark.parametrize(("typed", "meant"), [("ofc", "ofcd"), ("ofcd", "ofc")])
def test_a_command_of_the_other_program_says_what_to_type(typed, meant):
    for name in PROGRAMS[meant].commands.keys() - PROGRAMS[typed].commands.keys():
        result = invoke(typed, name, "--json", "a b")
        assert result.exit_code == 2
        assert result.stderr.endswith(f"Type: {meant} {name} --json 'a b'\n")


@pytest.mark.parametrize(
    "command",
    [
        "solve three-sources",
        "simulate three-sources",
        "replay",
        "compare three-sources --algorithms auto",
        "sweep three-sources",
        "weights three-sources --max-min",
        "report .",
    ],
)
def test_a_lab_command_says_how_to_get_its_libraries(command):
    code = (
        "import sys; sys.modules.update(dict.fromkeys('numpy scipy matplotlib clarabel'.split()));"
        "from ofc.cli import main; main(prog_name='ofc')"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, *command.split()], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    assert re.search("-m pip install .*clarabel.*matplotlib.*numpy.*scipy", done.stderr)
