"""The key `paths`: lists of nodes, or how many of the shortest to take."""

from ofcproto import limits
from ofcproto.errors import InputError, prefixed, quote
from ofcproto.model.hops import link_labels, node_of
from ofcproto.model.network import Network, Path, hops_of
from ofcproto.model.routing import Routing
from ofcproto.names import parse_name
from ofcproto.units import parse_integer


def path_count(value: object) -> int | None:
    """None if the paths are written out."""
    return parse_integer(value, 1, limits.PATHS) if isinstance(value, str | int | float) else None


def parse_paths(
    value: object,
    network: Network,
    origin: str,
    to: str,
    routing: Routing | None = None,
    key: str = "",
) -> tuple[Path, ...]:
    """`key` is what `routing` hashes, if it does."""
    if count := path_count(value):
        return (routing or Routing(network)).paths(origin, to, count, key)
    written = parse_hop_lists(value, network)
    if len(written) > limits.PATHS:
        raise InputError(f"there are {len(written)}, over the limit of {limits.PATHS}. Use fewer.")
    paths: list[Path] = []
    for hops in written:
        path = network.path(origin, to, hops)
        if path in paths:
            raise InputError(f"the path {quote(hops_of(path))} is given twice. Remove one.")
        paths.append(path)
    return tuple(paths)


def parse_hop_lists(value: object, network: Network) -> list[list[str]]:
    if not (isinstance(value, list) and value and all(isinstance(v, list) and v for v in value)):
        raise InputError(
            f'expected a number, or lists of nodes such as [["a", "b"]], not {quote(value)}.'
        )
    lists = [[hop if isinstance(hop, str) else parse_name(hop) for hop in each] for each in value]
    for hops in lists:  # unlike a whole path's errors, those of a node or link do not name the path
        with prefixed(f"in the path {quote(hops)}, "):
            for hop in hops:
                network.node(node_of(hop))
            for label in link_labels(hops):
                network.link(label)
    return lists
