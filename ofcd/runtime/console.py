"""What both commands show a user: errors, logs and tables. It imports little, to start fast."""

import logging
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ofcproto.errors import InputError, OfcError

if TYPE_CHECKING:
    from rich.table import Table


class Commands(click.Group):
    """Turns our errors into one line and an exit status."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        cmd.short_help = cmd.get_short_help_str(limit=200)  # wrapped, rather than cut off
        super().add_command(cmd, name)

    def invoke(self, ctx: click.Context) -> Any:
        _log_to_stderr(ctx.info_name or "ofc")
        for stream in (sys.stdout, sys.stderr):
            # A name that the terminal's encoding lacks must not end a run.
            if reconfigure := getattr(stream, "reconfigure", None):
                reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except OfcError as error:
            click.echo(f"{ctx.info_name}: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = "" if record.levelno <= logging.INFO else "warning: "
        try:
            print(f"{self.name}: {level}{record.getMessage()}", file=sys.stderr, flush=True)
        except OSError:
            self.close()


def _log_to_stderr(program: str) -> None:
    handler = _Handler()
    handler.name = program
    for package in ("ofc", "ofcd"):
        logger = logging.getLogger(package)
        logger.handlers = [handler]
        logger.setLevel(logging.INFO)


class Parsed(click.ParamType[Any]):
    """An option that is read as the network file would read it. `parser` is `module.function`."""

    def __init__(self, name: str, parser: str, **options: object) -> None:
        self.name = name
        self._parser = parser
        self._options = options

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        import importlib

        module, _, function = self._parser.rpartition(".")
        parse: Callable[..., Any] = getattr(importlib.import_module(f"ofcproto.{module}"), function)
        try:
            return parse(value, **self._options)
        except InputError as error:
            self.fail(str(error), param, ctx)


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
        table.add_column(header.lstrip(">"), justify="right" if right else "left", overflow="fold")
    for row in rows:
        if row is None:
            table.add_section()
        else:
            # Text keeps a name from being read as markup.
            table.add_row(*(Text(str(cell)) for cell in row))
    return table


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object] | None]) -> None:
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 400).print(make_table(headers, rows))
