"""The rows of a daemon's status that describe the whole network, as its file has it."""

from contextlib import suppress

from ofcproto.errors import InputError
from ofcproto.model.network import Link, Network
from ofcproto.node.neighbour import NeighbourTable
from ofcproto.wire.messages import Row


def member_row(name: str, network: Network, here: str, up: set[str]) -> Row:
    """`up` has the neighbours that answer. Of any other node, only its path is known."""
    options, via = network.options(name), None
    state = "self" if name == here else "no_path"
    with suppress(InputError):
        if (via := network.path(here, name)[0].head) == name:
            state = "down"
        else:
            state = "relayed" if via in up else "cut_off"
    return {
        "node": name,
        "state": "invited" if options.invitation else "up" if name in up else state,
        "via": None if name in up or via == name else via,
        "ip": " ".join(map(str, options.ips))[:200],
        "subnets": " ".join(map(str, options.subnets))[:200],
    }


def answering(neighbours: NeighbourTable, now: float) -> set[str]:
    return {each.link.head for each in neighbours.values() if each.health.state(now) == "up"}


def network_row(link: Link, network: Network) -> Row:
    line = network.line(link)
    return {
        "link": link.label,
        "line_bps": None if link.is_auto else link.capacity.bps(network.packet_size),
        "overhead_bytes": line.overhead + line.seal_bytes,
        "metered": link.quota is not None,
    }
