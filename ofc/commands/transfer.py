"""`ofc send` and `ofc receive`."""

import shlex
import time
from typing import TYPE_CHECKING, Any

import click

from ofc.commands.options import flow_options, listener_options, port_option
from ofcd.runtime.console import Parsed
from ofcproto.errors import RunError, quote

if TYPE_CHECKING:
    from ofc.client.options import Access, Call
    from ofcd.runtime.process import Process


class _SendDestination(Parsed):
    """NODE[:PORT], with advice for someone who writes a path after the colon, as for scp."""

    def __init__(self) -> None:
        super().__init__("node", "names.parse_destination")

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from ofcproto.names import is_path

        node, colon, path = value.partition(":")
        if colon and (not path or is_path(path)):
            directory = path if path.startswith("~") else shlex.quote(path or ".")
            node = node.rpartition("@")[2]
            self.fail(
                f"the receiver chooses the directory, and a port or service follows the colon. On "
                f"node {quote(node)} run `ofc receive {directory}`, and here "
                f"`ofc send PATH... {shlex.quote(node)}`.",
                param,
                ctx,
            )
        return super().convert(value, param, ctx)


@click.command()
@click.argument("sources", metavar="PATH...", nargs=-1, required=True)
@click.option("--as", "rename", metavar="NAME", help="The name to arrive under.")
@click.argument("destination", metavar="NODE[:PORT]", type=_SendDestination())
@flow_options
def send(sources: tuple[str, ...], rename: str | None, call: "Call") -> None:
    """Send files or directories to ofc receive; - is standard input.

    Exits with 0 only when the receiver has stored everything. After an interruption, the same
    command resumes the transfer.
    """
    from ofc.apps.transfer import sender, tree
    from ofc.client.session import interruptible
    from ofc.commands.bars import ProgressBars, describe, describe_left_out
    from ofcd.runtime import process

    roots = tree.find_roots(sources, rename)

    async def run(this_process: "Process") -> None:
        started_s = time.monotonic()
        with ProgressBars() as bars:
            progress = await interruptible(this_process, sender.send(call, roots, bars.started))
        if progress is None:
            raise RunError("stopped before the end. The same command will resume a file.")
        if progress.failed:
            failed = f"node {quote(progress.peer)} has all but the {progress.failed} named above."
            raise RunError(failed + describe_left_out(progress))
        click.echo(describe(progress, time.monotonic() - started_s))

    process.run(run, supervised=False)


@click.command()
@click.argument("directory")
@port_option
@click.option("--once", is_flag=True, help="Exit after one transfer, with 0 if it was whole.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist and differ.")
@listener_options
def receive(directory: str, port: int, once: bool, overwrite: bool, access: "Access") -> None:
    """Store files from ofc send in DIRECTORY, or write one file to standard output for -."""
    from ofc.apps.transfer.directory import Directory
    from ofc.apps.transfer.output import StandardOutput
    from ofc.apps.transfer.server import FileServer
    from ofc.client.session import interruptible
    from ofc.commands.bars import ProgressBars
    from ofcd.runtime import process

    is_piped = directory == "-"
    store = StandardOutput() if is_piped else Directory(directory, overwrite)

    async def run(this_process: "Process") -> None:
        with ProgressBars(list_names=not is_piped) as bars:
            server = FileServer(store, once or is_piped, bars)
            await interruptible(this_process, server.serve(access, port))
        if this_process.stopping and (once or is_piped):
            raise RunError("stopped before a transfer was done.")

    process.run(run, supervised=False)


COMMANDS = (send, receive)
