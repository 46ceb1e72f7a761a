"""Reads a scenario's `[[calls]]` and its `[admission]` table."""

from functools import partial

from ofcproto.config.paths import parse_paths
from ofcproto.config.table import Table, parse_moment, parse_word
from ofcproto.errors import quote
from ofcproto.model.calls import DISTRIBUTIONS, Admission, CallClass, Calls
from ofcproto.model.network import Network
from ofcproto.names import fold, parse_name
from ofcproto.units import (
    format_time,
    parse_fraction,
    parse_number,
    parse_per_second,
    parse_rate,
    parse_time,
)

MAX_CLASSES = 2000

_DEMAND_KEYS = ("arrivals", "bandwidth", "holding", "distribution", "revenue", "max_fee")
_CALL_KEYS = ("name", "from", "to", *_DEMAND_KEYS, "start", "stop", "paths")
_ADMISSION_KEYS = ("window", "step", "beta", "proximal", "floor", "reserve")
_WINDOWS_PER_HOLDING = 4
_DEFAULT_SAMPLES = 200


def read_calls(top: Table, network: Network, duration_s: float) -> Calls | None:
    if not (tables := top.tables("calls", _CALL_KEYS, MAX_CLASSES)):
        if "admission" in top:
            raise top.error("admission", "there are no calls to admit. Add [[calls]].")
        return None
    if top.get("flows", bool, False) or top.get("workloads", bool, False):
        raise top.error("calls", "a scenario has flows or calls, not both. Make a file for each.")
    if not duration_s:
        raise top.error("duration", 'calls need it. Put duration = "5h" at the top.')
    if "sample" in top and network.sample_s > duration_s:
        raise top.error("sample", "it is longer than the whole scenario. Make it shorter.")
    classes: dict[str, CallClass] = {}
    for number, table in enumerate(tables, start=1):
        each = _read_class(table, f"class{number}", network, duration_s)
        if classes.setdefault(fold(each.name), each) is not each:
            raise table.error("name", f"another class is called {quote(each.name)}. Rename one.")
    found = tuple(classes.values())
    return Calls(
        found,
        _read_admission(top.table("admission", _ADMISSION_KEYS), found),
        network.sample_s if "sample" in top else duration_s / _DEFAULT_SAMPLES,
    )


def _read_class(table: Table, default_name: str, network: Network, duration_s: float) -> CallClass:
    node = network.parse_node
    origin, to = table.need("from", node, '"a"'), table.need("to", node, '"b"')
    if origin == to:
        raise table.error("to", f"the calls start and end at {quote(to)}. Name another node.")
    paths = table.get("paths", lambda value: parse_paths(value, network, origin, to), None)
    with table.at("to"):
        paths = paths or (network.path(origin, to),)

    start_s = table.get("start", parse_moment, 0.0)
    stop_s = min(table.get("stop", parse_moment, duration_s), duration_s)
    if stop_s <= start_s:
        raise table.error(
            "start",
            f"{format_time(start_s)} is not before the end, {format_time(stop_s)}. "
            "Make it earlier.",
        )
    if (has_fee := "max_fee" in table) and "revenue" in table:
        raise table.error("max_fee", "the fee that the network sets is the revenue. Remove one.")
    return CallClass(
        name=table.get("name", parse_name, default_name),
        paths=paths,
        arrivals_per_s=table.need("arrivals", _parse_arrivals, '"5/s"'),
        bandwidth_bps=table.need("bandwidth", parse_rate, '"64kbit"').bps(network.packet_size),
        holding_s=table.need("holding", parse_time, '"3min"'),
        distribution=table.get(
            "distribution", partial(parse_word, words=DISTRIBUTIONS), DISTRIBUTIONS[0]
        ),
        revenue_per_s=table.get("max_fee" if has_fee else "revenue", _parse_revenue, 1.0),
        start_s=start_s,
        stop_s=stop_s,
        has_fee=has_fee,
    )


_parse_arrivals = partial(parse_per_second, noun="calls?|hz", example='"5/s" or "300/min"')
_parse_revenue = partial(parse_per_second, noun="", example='1 or "0.05/min"')


def _read_admission(table: Table, classes: tuple[CallClass, ...]) -> Admission:
    # The load estimate's noise grows with the holding times of the calls that make up the load.
    loads = [each.erlangs * each.bandwidth_bps for each in classes]
    holding_s = sum(x * each.holding_s for x, each in zip(loads, classes, strict=True)) / sum(loads)
    default = Admission(float(f"{holding_s / _WINDOWS_PER_HOLDING:.3g}"))
    return Admission(
        window_s=table.get("window", parse_time, default.window_s),
        step=table.get("step", partial(parse_number, low=1e-9, high=1e3), default.step),
        beta=table.get("beta", partial(parse_number, low=1e-9, high=1), default.beta),
        proximal=table.get("proximal", partial(parse_number, low=1e-6, high=1e6), default.proximal),
        floor=table.get("floor", parse_fraction, default.floor),
        reserve=table.get("reserve", partial(parse_number, high=1e3, zero=True), default.reserve),
    )
