"""`ofc import`."""

import logging
from pathlib import Path
from typing import Any

import click

from ofc.commands.flags import RATE, TIME, TIME_OR_ZERO, count_option, option, stack
from ofcproto import limits
from ofcproto.errors import InputError, RunError

log = logging.getLogger(__name__)

_FLOWS = "The N largest of the file's demands, or N random flows.  [default: all, or 20]"


file_options = stack(
    option("--out -o", Path, "Where to write.  [default: stdout]", metavar="FILE"),
    click.option("--overwrite", is_flag=True, help="Replace --out if it exists."),
)


def emit(text: str, out: Path | None, overwrite: bool) -> None:
    from ofcd.runtime.files import locked, write_file

    if out is None:
        click.echo(text.encode(), nl=False)
        return
    try:
        with locked(out):
            if out.exists() and not overwrite:
                raise InputError(f"{out} exists. Add --overwrite, or choose another name.")
            write_file(out, text.encode())
    except OSError as error:
        raise RunError(f"cannot write {out}: {error.strerror}.") from None


@click.command("import")
@click.argument("file", type=Path)
@count_option("--flows", _FLOWS, high=limits.FLOWS)
@count_option("--seed", "For random flows.", 0, low=0, high=None)
@option("--duration", TIME, None, "10s")
@option("--capacity", RATE, "For links with no speed.")
@option("--capacity-unit", RATE, "What a bare speed of 1 means.")
@option("--delay", TIME_OR_ZERO, "For links with no delay, length or coordinates.")
@option("--delay-unit", TIME, "What a bare delay of 1 means.")
@file_options
def import_(file: Path, out: Path | None, overwrite: bool, **given: Any) -> None:
    """Make a scenario from GraphML, GML, node-link JSON or SNDlib's native format."""
    from ofc.lab.importer import ImportOptions, import_topology

    text, notes = import_topology(file, ImportOptions(**given))
    emit(text, out, overwrite)
    for note in notes:
        log.info("%s", note)


COMMANDS = (import_,)
