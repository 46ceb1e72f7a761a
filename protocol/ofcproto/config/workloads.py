"""A scenario's `[[workloads]]`: streams of flows that arrive at random."""

import dataclasses
import re
from collections.abc import Iterable
from functools import partial

from ofcproto import limits
from ofcproto.config.flows import read_flow
from ofcproto.config.schedules import Opener
from ofcproto.config.sizes import parse_sizes
from ofcproto.config.table import Table, parse_text
from ofcproto.errors import InputError, quote, suggest
from ofcproto.model.capacities import Capacities
from ofcproto.model.network import Network, route_body
from ofcproto.model.scenario import Flow, Workload
from ofcproto.model.sizes import SHAPES, NamedSizes, Sizes
from ofcproto.names import fold, parse_name, printable
from ofcproto.units import (
    parse_fraction,
    parse_integer,
    parse_number,
    parse_per_second,
    parse_size,
)

_KEYS = ("name", "from", "to", "arrivals", "load", "size", "distribution", "shape", "sizes", "seed",
         "start", "stop", "paths", "tcp", "utility", "weight", "alpha", "points",
         "max_rate", "class")  # fmt: skip


def read_workloads(
    top: Table, network: Network, flows: Iterable[Flow], duration_s: float, opener: Opener | None
) -> tuple[Workload, ...]:
    # A workload's flows are called NAME.1, NAME.2 and so on.
    taken = {re.sub(r"\.\d+$", "", fold(flow.name)) for flow in flows}
    workloads = []
    for number, table in enumerate(top.tables("workloads", _KEYS, limits.WORKLOADS), start=1):
        template = read_flow(table, f"workload{number}", network, duration_s)
        if fold(template.name) in taken:
            raise table.error(
                "name", f"a flow or another workload is called {quote(template.name)}. Rename one."
            )
        taken.add(fold(template.name))
        with table.at("name"):
            longest = parse_name(f"{template.name}.{limits.FLOWS}")
            for path in template.paths:
                route_body(path, 65_535, longest)
        sizes = _read_sizes(table, opener)
        workloads.append(
            Workload(
                dataclasses.replace(template, size_bytes=None),
                _read_arrivals(table, template, sizes, network),
                sizes,
                table.get("seed", partial(parse_integer, low=0, high=2**53), None),
            )
        )
    return tuple(workloads)


def _read_arrivals(table: Table, template: Flow, sizes: Sizes, network: Network) -> float:
    if ("arrivals" in table) == ("load" in table):
        raise table.error("", 'give either arrivals, such as "5/s", or load, such as "60%".')
    if "arrivals" in table:
        parse = partial(parse_per_second, noun="flows?|hz", example='"5/s" or "300/min"')
        return table.need("arrivals", parse, "")
    if not (load := table.need("load", parse_fraction, "")):
        raise table.error("load", "at zero no flow would arrive. Use a share above zero.")
    capacities = Capacities(network)
    reach_bps = sum(min(capacities.mean_bps(k.label) for k in path) for path in template.resources)
    return load * reach_bps / (8 * sizes.mean_bytes)


def _read_sizes(table: Table, opener: Opener | None) -> Sizes:
    if "sizes" in table:
        for key in ("size", "distribution", "shape"):
            if key in table:
                raise table.error(key, "the file in sizes is the distribution. Remove one of them.")
        return table.need("sizes", partial(_open_sizes, opener=opener), "")
    mean_bytes = table.need("size", parse_size, '"100kB"')
    distribution = table.get("distribution", _parse_distribution, "fixed")
    if (default := SHAPES[distribution]) is None:
        if "shape" in table:
            raise table.error("shape", 'only "lognormal" and "pareto" have one. Remove it.')
        return NamedSizes(distribution, mean_bytes)
    shape = table.get("shape", partial(parse_number, low=0.001, high=10), default)
    if distribution == "pareto" and shape <= 1:
        raise table.error("shape", "at 1 or less, Pareto sizes have no mean. Use a larger shape.")
    return NamedSizes(distribution, mean_bytes, shape)


def _parse_distribution(value: object) -> str:
    if (word := parse_text(value).lower()) not in SHAPES:
        raise InputError(f"{quote(value)} is not known here. {suggest(word, SHAPES)}")
    return word


def _open_sizes(value: object, opener: Opener | None) -> Sizes:
    if not isinstance(value, str) or printable(value) != value or not value.strip():
        raise InputError(f'expected the name of a file, such as "sizes.txt", not {quote(value)}.')
    if opener is None:
        raise InputError("no file can be read here. Load the scenario from a file.")
    raw = opener(name := value.strip())
    try:
        return parse_sizes(raw)
    except InputError as error:
        raise InputError(f"{name}, {error}") from None
