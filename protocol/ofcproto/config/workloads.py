"""A scenario's `[[workloads]]`: streams of flows that arrive at random, or from a list."""

import dataclasses
import re
from collections.abc import Iterable
from functools import partial

from ofcproto import limits
from ofcproto.config.flows import read_flow
from ofcproto.config.paths import path_count
from ofcproto.config.schedules import Opener, read_named_file
from ofcproto.config.sizes import parse_sizes
from ofcproto.config.table import Table, parse_word
from ofcproto.config.traffic import is_group, parse_flow_list, parse_matrix, parse_nodes
from ofcproto.errors import quote
from ofcproto.model.capacities import Capacities
from ofcproto.model.network import Network, route_body
from ofcproto.model.routing import Routing
from ofcproto.model.scenario import Flow, Workload
from ofcproto.model.sizes import SHAPES, NamedSizes, Sizes
from ofcproto.model.traffic import Arrival, Groups, Matrix
from ofcproto.names import fold, parse_name
from ofcproto.units import (
    parse_fraction,
    parse_integer,
    parse_number,
    parse_per_second,
    parse_size,
)

_SIZE_KEYS = ("size", "distribution", "shape")

# What a list of flows leaves nothing to say about.
_DRAWING_KEYS = ("from", "to", "matrix", "arrivals", "load", "first", *_SIZE_KEYS, "sizes")
_WORTH_KEYS = ("utility", "weight", "alpha", "points", "max_rate", "class")
_KEYS = ("name", *_DRAWING_KEYS, "flows", "seed", "start", "stop", "paths", "tcp", *_WORTH_KEYS)


def read_workloads(
    top: Table, routing: Routing, flows: Iterable[Flow], duration_s: float, opener: Opener | None
) -> tuple[Workload, ...]:
    # A workload's flows are called NAME.1, NAME.2 and so on.
    taken = {re.sub(r"\.\d+$", "", fold(flow.name)) for flow in flows}
    # Flows between many nodes are hashed unless the file says otherwise.
    spreading = routing if "routing" in top else Routing(routing.network, hashes=True)
    workloads, expected = [], 0.0
    for number, table in enumerate(top.tables("workloads", _KEYS, limits.WORKLOADS), start=1):
        workload = _read_workload(
            table, f"workload{number}", routing, spreading, duration_s, opener
        )
        template = workload.template
        if fold(template.name) in taken:
            raise table.error(
                "name", f"a flow or another workload is called {quote(template.name)}. Rename one."
            )
        taken.add(fold(template.name))
        if (expected := expected + workload.expected_flows) > limits.DRAWN_FLOWS:
            raise table.error(
                "",
                f"{quote(template.name)} brings the scenario to about {expected:,.0f} flows, and "
                f"the limit is {limits.DRAWN_FLOWS:,}. They would take "
                f"{expected * limits.DRAWN_FLOW_BYTES / 1e9:,.0f} GB of memory. Lower its arrivals "
                "or load, or shorten it and run several seeds.",
            )
        with table.at("name"):
            longest = parse_name(f"{template.name}.{max(limits.FLOWS, round(2 * expected))}")
            for path in template.paths:
                route_body(path, 65_535, longest)
        workloads.append(workload)
    return tuple(workloads)


def _read_workload(
    table: Table,
    name: str,
    routing: Routing,
    spreading: Routing,
    duration_s: float,
    opener: Opener | None,
) -> Workload:
    network = routing.network
    listed, ends = _read_list(table, network, opener), None
    if listed:
        pairs = list(dict.fromkeys(each.ends for each in listed if each.ends))
    else:
        ends = _read_ends(table, network, opener)
        pairs = [(x, to) for to, origins in ends.shares().items() for x in origins] if ends else []
    count = table.get("paths", path_count, 1)
    if pairs:
        if count is None:
            raise table.error("paths", "these flows have many ends. Give a number, such as 2.")
        routing = spreading
        with table.at("flows" if listed else "matrix" if "matrix" in table else "to"):
            for pair in pairs:
                routing.check(*pair)
    template = read_flow(table, name, routing, duration_s, pairs[0] if pairs else None)
    first = table.get("first", partial(parse_word, words=("start", "random")), "")
    first = first or ("random" if pairs else "")
    if routing.hashes and count and not pairs:
        pairs = [(template.path[0].tail, template.path[-1].head)]
        ends = Groups(*zip(*pairs, strict=True))
    asked = table.get("class", parse_name, "")
    with table.at("class"):
        classes = {
            origin: network.class_at(origin, asked)
            for origin in dict.fromkeys(origin for origin, _ in pairs)
        }
    if (count or 1) > 1 and pairs:  # the first pair may have only one path
        with table.at("paths"):
            network.control.algorithm.splitter()  # refuses if it has none
    sizes = None if listed else _read_sizes(table, opener)
    return Workload(
        dataclasses.replace(template, size_bytes=None),
        _read_arrivals(table, template, ends, sizes, routing) if sizes else 0.0,
        sizes,
        table.get("seed", partial(parse_integer, low=0, high=2**53), None),
        first=first,
        ends=ends,
        listed=listed,
        routing=routing,
        path_count=count or 1,
        classes=classes,
    )


def _read_list(table: Table, network: Network, opener: Opener | None) -> tuple[Arrival, ...]:
    if "flows" in table:
        table.refuse(_DRAWING_KEYS, "the file in flows lists every flow. Remove one of them.")
    parse = partial(parse_flow_list, network=network)
    return table.get("flows", partial(read_named_file, parse=parse, opener=opener), ())


def _read_ends(table: Table, network: Network, opener: Opener | None) -> Groups | Matrix | None:
    """None for a workload from one node to another."""
    if "matrix" in table:
        table.refuse(("from", "to"), "the file in matrix gives the ends. Remove one of them.")
        parse = partial(parse_matrix, network=network)
        return table.need("matrix", partial(read_named_file, parse=parse, opener=opener), "")
    if not any(table.get(key, partial(is_group, network=network), False) for key in ("from", "to")):
        return None
    nodes = partial(parse_nodes, network=network)
    ends = Groups(table.need("from", nodes, '"h*"'), table.need("to", nodes, '"h*"'))
    if len({*ends.origins, *ends.destinations}) == 1:
        raise table.error(
            "to", f"from and to match only {quote(ends.origins[0])}. Let one match another node."
        )
    return ends


def _read_arrivals(
    table: Table, template: Flow, ends: Groups | Matrix | None, sizes: Sizes, routing: Routing
) -> float:
    mean_bits = 8 * sizes.mean_bytes
    if isinstance(ends, Matrix) and not ("arrivals" in table or "load" in table):
        return sum(ends.demands_bps) / mean_bits
    if ("arrivals" in table) == ("load" in table):
        raise table.error("", 'give either arrivals, such as "5/s", or load, such as "60%".')
    if "arrivals" in table:
        parse = partial(parse_per_second, noun="flows?|hz", example='"5/s" or "300/min"')
        return table.need("arrivals", parse, "")
    if not (load := table.need("load", parse_fraction, "")):
        raise table.error("load", "at zero no flow would arrive. Use a share above zero.")
    capacities = Capacities(routing.network)
    if ends:  # the traffic at which the busiest link would be full
        shares = routing.spread(ends.shares()).items()
        path_capacity_bps = min(capacities.mean_bps(label) / share for label, share in shares)
    else:
        paths = template.resources
        path_capacity_bps = sum(min(capacities.mean_bps(k.label) for k in path) for path in paths)
    return load * path_capacity_bps / mean_bits


def _read_sizes(table: Table, opener: Opener | None) -> Sizes:
    if "sizes" in table:
        table.refuse(_SIZE_KEYS, "the file in sizes is the distribution. Remove one of them.")
        return table.need("sizes", partial(read_named_file, parse=parse_sizes, opener=opener), "")
    mean_bytes = table.need("size", parse_size, '"100kB"')
    distribution = table.get("distribution", partial(parse_word, words=SHAPES), "fixed")
    if (default := SHAPES[distribution]) is None:
        if "shape" in table:
            raise table.error("shape", 'only "lognormal" and "pareto" have one. Remove it.')
        return NamedSizes(distribution, mean_bytes)
    shape = table.get("shape", partial(parse_number, low=0.001, high=10), default)
    if distribution == "pareto" and shape <= 1:
        raise table.error("shape", "at 1 or less, Pareto sizes have no mean. Use a larger shape.")
    return NamedSizes(distribution, mean_bytes, shape)
