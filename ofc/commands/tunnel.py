"""`ofc forward` and `ofc expose`."""

from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any

import click

from ofc.commands.options import access_options, call_options, port_option
from ofcproto.errors import InputError, quote

if TYPE_CHECKING:
    from ofc.client.options import Access, Call
    from ofcproto.names import Address

_udp_option = click.option("--udp", is_flag=True, help="Carry UDP datagrams. Both ends need it.")
_address_argument = click.argument("address", metavar="[HOST:]TCPPORT")


def _parse(text: str) -> "Address":
    from ofcd.runtime.resolver import resolve
    from ofcproto.names import parse_address

    if ":" not in text.rpartition("]")[2] and not text.isdigit():
        raise InputError(f'{quote(text)} has no port. Write it as in "127.0.0.1:8080".')
    address = parse_address(f"127.0.0.1:{text}" if text.isdigit() else text)
    resolve(address)
    return address


def _run(work: Coroutine[Any, Any, None]) -> None:
    from ofc.apps.tunnel.sockets import allow_many_sockets
    from ofc.client.session import interruptible
    from ofcd.runtime import process

    allow_many_sockets()
    process.run(lambda life: interruptible(life, work), supervised=False)


@click.command()
@_address_argument
@_udp_option
@call_options
def forward(address: str, udp: bool, call: "Call") -> None:
    """Listen on a local port that leads to what ofc expose offers on another node.

    All the connections are one flow, and share its weight.
    """
    from ofc.apps.tunnel import tcp
    from ofc.apps.tunnel import udp as datagrams

    _run((datagrams.forward if udp else tcp.forward)(_parse(address), call))


@click.command()
@_address_argument
@port_option
@_udp_option
@access_options
def expose(address: str, port: int, udp: bool, access: "Access") -> None:
    """Let ofc forward on other nodes reach one address."""
    from ofc.apps.tunnel import tcp
    from ofc.apps.tunnel import udp as datagrams

    _run((datagrams.expose if udp else tcp.expose)(_parse(address), access, port))


COMMANDS = (forward, expose)
