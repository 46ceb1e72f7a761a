"""`ofc forward`, `ofc expose` and `ofc connect`."""

from collections.abc import Coroutine
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from ofc.commands.options import (
    call_options,
    destination_type,
    flow_options,
    listener_options,
    port_option,
)

if TYPE_CHECKING:
    from ofc.client.options import Access, Call
    from ofcproto.names import Address

_udp_option = click.option("--udp", is_flag=True, help="Carry UDP datagrams. Both ends need it.")
_address_argument = click.argument("address", metavar="[HOST:]TCPPORT")


def _parse(text: str) -> "Address":
    from ofcd.runtime.resolver import resolve
    from ofcproto.names import parse_socket_address

    address = parse_socket_address(text)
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
@click.option(
    "--wait", is_flag=True, help="Keep trying if the daemon or the far side is not there yet."
)
@call_options
def forward(address: str, udp: bool, wait: bool, call: "Call") -> None:
    """Listen on a local port that leads to what ofc expose offers on another node.

    All the connections are one flow, and share its weight.
    """
    from ofc.apps.tunnel import tcp
    from ofc.apps.tunnel import udp as datagrams

    _run((datagrams.forward if udp else tcp.forward)(_parse(address), call, wait))


@click.command()
@_address_argument
@port_option
@_udp_option
@listener_options
def expose(address: str, port: int, udp: bool, access: "Access") -> None:
    """Let ofc forward on other nodes reach one address."""
    from ofc.apps.tunnel import tcp
    from ofc.apps.tunnel import udp as datagrams

    _run((datagrams.expose if udp else tcp.expose)(_parse(address), access, port))


@click.command()
@click.argument("destination", metavar="NODE:SERVICE", type=destination_type)
@flow_options
def connect(call: "Call") -> None:
    """Join standard input and output to a service, or to NODE:PORT of ofc expose.

    For ssh, use: ssh -o ProxyCommand='ofc connect NODE:SERVICE' NODE
    """
    from ofc.apps.tunnel.stdio import StandardStreams
    from ofcd.runtime import process

    streams = StandardStreams()
    process.run(partial(streams.connect, call), supervised=False)
    if not streams.is_complete:
        raise SystemExit(1)


COMMANDS = (forward, expose, connect)
