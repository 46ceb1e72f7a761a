"""What both commands show a user: errors, logs and tables. It imports little, to start fast."""

import importlib
import logging
import shlex
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import click

from ofcd.runtime import output
from ofcproto.errors import InputError, OfcError, escape

if TYPE_CHECKING:
    from rich.table import Table

log = logging.getLogger(__name__)

# An error that lists several things starts each with this.
_CONTINUATION = "\n  "


class Commands(click.Group):
    """A program's subcommands. Sets up logging, and turns errors into a message and exit status."""

    def __init__(self, *args: Any, other_program: str, **options: Any) -> None:
        """A command that belongs to `other_program` is answered with what to type instead."""
        super().__init__(*args, **options)
        self._other_program = other_program

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        cmd.short_help = cmd.get_short_help_str(limit=200)  # wrapped, rather than cut off
        super().add_command(cmd, name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _escaping_usage_errors():
            return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, other = args[0], self._other_program
        if name not in self.commands and not ctx.resilient_parsing and name in _commands_of(other):
            raise InputError(f"{name} is a command of {other}. Type: {shlex.join([other, *args])}")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        _log_to_stderr(ctx.info_name or "ofc")
        for stream in (sys.stdout, sys.stderr):
            # A name that the terminal's encoding lacks must not end a run.
            if reconfigure := getattr(stream, "reconfigure", None):
                reconfigure(errors="backslashreplace")
        try:
            with _reporting_errors(ctx), _escaping_usage_errors():
                return self.run_subcommand(ctx)
        finally:
            # After the error message, which must not block a stopped process either.
            with _reporting_errors(ctx):
                output.finish()

    def run_subcommand(self, ctx: click.Context) -> Any:
        """Override this to turn further exceptions into OfcError."""
        return super().invoke(ctx)


def _commands_of(program: str) -> Iterable[str]:
    from importlib.metadata import entry_points

    scripts = entry_points(group="console_scripts", name=program)
    return [name for script in scripts for name in getattr(script.load(), "commands", ())]


@contextmanager
def _reporting_errors(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except OfcError as error:
        message = _CONTINUATION.join(map(escape, str(error).split(_CONTINUATION)))
        click.echo(f"{ctx.info_name}: {message}", err=True)
        ctx.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def _escaping_usage_errors() -> Iterator[None]:
    """Some of click's own messages repeat an argument as it was typed."""
    try:
        yield
    except click.UsageError as error:
        if not isinstance(error, click.exceptions.NoArgsIsHelpError):
            vars(error)["message"] = escape(error.message)
        raise


class _StderrHandler(logging.Handler):
    """Writes to whatever `sys.stderr` is now, since `output.start` and rich both replace it."""

    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else "warning: "
        lines = [f"{self.name}: {level}{record.getMessage()}"]
        if record.exc_info and (error := record.exc_info[1]):
            lines += "".join(traceback.format_exception(error)).splitlines()
        if sys.stderr:
            with suppress(OSError):
                sys.stderr.write("".join(escape(line) + "\n" for line in lines))
                sys.stderr.flush()


def _log_to_stderr(program: str) -> None:
    handler = _StderrHandler()
    handler.name = program
    for package in ("ofc", "ofcd"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


def echo(line: str) -> None:
    """Print one line that may hold a name or a path."""
    click.echo(escape(line))


def warn_of_bare_rate(where: str, value: object) -> None:
    """Warn if a valid rate, given at `where`, is a small number without a unit."""
    from ofcproto.units import bare_rate_warning

    if warning := bare_rate_warning(value):
        log.warning("%s: %s", where, warning)


class Parsed(click.ParamType[Any]):
    """An option that is read as the network file would read it. `parser` is `module.function`.

    If its name is "rate", or "rate=..." for a list of pairs, it warns of a rate without a unit.
    """

    def __init__(self, name: str, parser: str, **options: object) -> None:
        self.name = name
        self._parser = parser
        self._options = options

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        module, _, function = self._parser.rpartition(".")
        parse: Callable[..., Any] = getattr(importlib.import_module(f"ofcproto.{module}"), function)
        try:
            parsed = parse(value, **self._options)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if param and self.name.partition("=")[0] == "rate":
            for item in str(value).split(","):
                warn_of_bare_rate(param.opts[0], item.partition("=")[0])
        return parsed


daemon_option = click.option(
    "--daemon",
    type=Parsed("host:port", "names.parse_address"),
    default="127.0.0.1:7400",
    envvar="OFC_DAEMON",
    show_default=True,
    show_envvar=True,
    help="This host's daemon.",
)
supervised_option = click.option("--supervised", is_flag=True, hidden=True)


def number(value: float | None) -> str:
    """A price or a weight, short enough for a table."""
    if value is None:
        return "-"
    return f"{value:.0f}" if 1e4 <= value < 1e7 else f"{value:.4g}"


def make_table(headers: Sequence[str], rows: Iterable[Sequence[object] | None]) -> "Table":
    """A header that starts with `>` aligns right. A row of None ends a section."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=False)
    for header in headers:
        right = header.startswith(">")
        title = Text(escape(header.lstrip(">")))
        table.add_column(title, justify="right" if right else "left", overflow="fold")
    for row in rows:
        if row is None:
            table.add_section()
        else:
            # Text keeps a name from being read as markup.
            table.add_row(*(Text(escape(str(cell))) for cell in row))
    return table


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object] | None]) -> None:
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 400).print(make_table(headers, rows))
