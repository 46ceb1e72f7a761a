"""The `[caps]` table of a network file."""

import math
from functools import partial

from ofcproto.config.table import Table, as_list
from ofcproto.errors import InputError, quote
from ofcproto.model.classes import Cap
from ofcproto.model.network import Network
from ofcproto.names import parse_name
from ofcproto.units import parse_rate, parse_weight

_CAP_KEYS = ("weight", "min_rate", "classes")


def read_caps(top: Table, network: Network) -> dict[str, Cap]:
    caps: dict[str, Cap] = {}
    written = top.entries("caps", "a [caps] table with lines like a = { weight = 4 }")
    for key, value in written.items():
        with top.at(f"caps.{key}"):
            if (node := network.parse_node(key)) in caps:
                raise InputError("this node is given twice. Remove one.")
        keys = value if isinstance(value, dict) else {"weight": value}
        table = Table(keys, f"caps.{node}", _CAP_KEYS)
        classes = table.get("classes", partial(_parse_classes, network=network), ())
        has_weight = "weight" in table or not classes
        caps[node] = Cap(
            table.need("weight", parse_weight, "4") if has_weight else math.inf,
            table.get("min_rate", partial(parse_rate, zero=True), None),
            classes,
        )
    return caps


def _parse_classes(value: object, network: Network) -> tuple[str, ...]:
    network.control.check_classes()
    names = as_list(value)
    if not names:
        raise InputError(f'{quote(value)} would allow no flow. List a class, as in ["low"].')
    return tuple(dict.fromkeys(network.traffic_class(parse_name(name)) for name in names))
