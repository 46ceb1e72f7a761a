"""A scenario's flow whose `to` is a list."""

from ofcproto.config.paths import parse_hop_lists, path_count
from ofcproto.config.table import Table
from ofcproto.errors import InputError
from ofcproto.model.network import Network, Path
from ofcproto.model.routing import Routing
from ofcproto.model.trees import check_algorithm, check_receivers, follow_tree, graft, tree_body
from ofcproto.names import parse_place_name

_NOT_FOR_TREES = {
    "tcp": "the kernel's TCP has one receiver",
    "size": "nothing is sent again to a receiver that missed it, so it would never be complete",
}


def parse_receivers(value: object, network: Network, origin: str) -> list[str]:
    if not isinstance(value, list):
        return [network.parse_node(value)]
    if not value:
        raise InputError('the list is empty. Give a node, or several as in ["b", "c"].')
    return check_receivers(network, origin, [parse_place_name(each) for each in value])


def read_tree(
    table: Table, routing: Routing, origin: str, receivers: list[str], name: str
) -> tuple[Path, ...]:
    """The path to each receiver."""
    network = routing.network
    for key, reason in _NOT_FOR_TREES.items():
        if key in table:
            raise table.error(key, f"{reason}. Remove {key}, or give one node in to.")

    def parse_paths(value: object) -> tuple[Path, ...]:
        if (count := path_count(value)) is None:
            return follow_tree(network, origin, receivers, parse_hop_lists(value, network))
        if count > 1:
            raise InputError(
                "a flow with several receivers takes one path to each. "
                "Write those paths out, or remove paths."
            )
        return ()

    paths = table.get("paths", parse_paths, ())
    with table.at("to"):
        check_algorithm(network.control.algorithm, network.control.name)
        paths = paths or graft(routing.paths(origin, to, 1, name)[0] for to in receivers)
        tree_body(paths, 65_535, name)
    return paths
