"""`ofc send` and `ofc receive`."""

import time
from typing import TYPE_CHECKING

import click

from ofc.commands.options import access_options, call_options, port_option
from ofcproto.errors import RunError, quote

if TYPE_CHECKING:
    from ofc.client.options import Access, Call
    from ofcd.runtime.process import Process


@click.command()
@click.argument("sources", metavar="PATH...", nargs=-1, required=True)
@click.option("--as", "rename", metavar="NAME", help="The name to arrive under.")
@call_options
def send(sources: tuple[str, ...], rename: str | None, call: "Call") -> None:
    """Send files or directories to ofc receive; - is standard input.

    Exits with 0 only when the receiver has stored everything. After an interruption, the same
    command goes on where it stopped.
    """
    from ofc.apps.transfer import sender, tree
    from ofc.client.session import interruptible
    from ofc.commands.bars import Bars, describe
    from ofcd.runtime import process

    roots = tree.find_roots(sources, rename)

    async def run(life: "Process") -> None:
        started_s = time.monotonic()
        with Bars() as bars:
            tally = await interruptible(life, sender.send(call, roots, bars.started))
        if tally is None:
            raise RunError("stopped before the end. The same command will resume a file.")
        if tally.failed:
            raise RunError(f"node {quote(tally.peer)} has all but the {tally.failed} named above.")
        click.echo(describe(tally, time.monotonic() - started_s))

    process.run(run, supervised=False)


@click.command()
@click.argument("directory")
@port_option
@click.option("--once", is_flag=True, help="Exit after one transfer, with 0 if it was whole.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist and differ.")
@access_options
def receive(directory: str, port: int, once: bool, overwrite: bool, access: "Access") -> None:
    """Store what ofc send brings in DIRECTORY, or write one file to standard output for -."""
    from ofc.apps.transfer.directory import Directory
    from ofc.apps.transfer.receiver import Receiver
    from ofc.apps.transfer.store import Output
    from ofc.client.session import interruptible
    from ofc.commands.bars import Bars
    from ofcd.runtime import process

    is_piped = directory == "-"
    store = Output() if is_piped else Directory(directory, overwrite)

    async def run(life: "Process") -> None:
        with Bars(list_names=not is_piped) as bars:
            receiver = Receiver(store, once or is_piped, bars)
            await interruptible(life, receiver.serve(access, port))
        if life.stopping and (once or is_piped):
            raise RunError("stopped before a transfer was done.")

    process.run(run, supervised=False)


COMMANDS = (send, receive)
