"""The key `paths`: lists of nodes, or how many of the shortest to take."""

from ofcproto import limits
from ofcproto.errors import InputError, quote
from ofcproto.model.network import Network, Path, hops_of
from ofcproto.model.routes import shortest_paths
from ofcproto.names import parse_name
from ofcproto.units import parse_integer


def parse_paths(value: object, network: Network, origin: str, to: str) -> tuple[Path, ...]:
    if isinstance(value, str | int | float):
        count = parse_integer(value, 1, limits.PATHS)
        network.path(origin, to)  # explains why there is none
        return tuple(shortest_paths(network, origin, to, count))
    if not (isinstance(value, list) and value and all(isinstance(v, list) and v for v in value)):
        raise InputError(
            f'expected a number, or lists of nodes such as [["a", "b"]], not {quote(value)}.'
        )
    if len(value) > limits.PATHS:
        raise InputError(f"there are {len(value)}, over the limit of {limits.PATHS}. Use fewer.")
    paths: list[Path] = []
    for written in value:
        hops = [hop if isinstance(hop, str) else parse_name(hop) for hop in written]
        try:
            path = network.path(origin, to, hops)
        except InputError as error:
            if quote(hops) in str(error):
                raise
            raise InputError(f"in the path {quote(hops)}, {error}") from None
        if path in paths:
            raise InputError(f"the path {quote(hops_of(path))} is given twice. Remove one.")
        paths.append(path)
    return tuple(paths)
