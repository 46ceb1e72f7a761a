"""Writes the text of a scenario for an imported topology."""

import json
import statistics
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

from ofc.lab.importer import ImportOptions, flows
from ofc.lab.importer.formats import read_graph
from ofc.lab.importer.links import ImportedLink, find_links, name_nodes
from ofc.lab.importer.quantities import QuantityReader
from ofcd.runtime.loader import read_bytes
from ofcproto import limits
from ofcproto.config import FORMAT
from ofcproto.config.reader import read_scenario
from ofcproto.config.text import read_toml
from ofcproto.errors import InputError, prefixed
from ofcproto.names import printable
from ofcproto.units import format_rate, format_time, rate_scale

MAX_FILE_BYTES = 32 * 1024 * 1024
DEFAULT_CAPACITY_BPS = 1e9
DEFAULT_DELAY_S = 0.005


def import_topology(path: Path, options: ImportOptions) -> tuple[str, list[str]]:
    """Return a scenario's text, and notes on everything that had to be assumed."""
    raw = read_bytes(path, MAX_FILE_BYTES)
    notes: list[str] = []
    with prefixed(f"{path}, "):
        if len(raw) > MAX_FILE_BYTES:
            raise InputError(f"the file is over the limit of {MAX_FILE_BYTES >> 20} MiB.")
        text = _convert(raw, printable(path.stem), options, notes)
        read_scenario(read_toml(text.encode(), []))
    return text, notes


def _convert(raw: bytes, title: str, options: ImportOptions, notes: list[str]) -> str:
    graph = read_graph(raw, notes)
    if len(graph.nodes) > limits.NODES or len(graph.edges) > 2 * limits.LINKS:
        raise InputError(f"it is over the limit of {limits.NODES} nodes or {limits.LINKS} links.")
    names = name_nodes(graph)
    if not (links := find_links(graph, QuantityReader(graph, options), notes)):
        raise InputError("edges: there are none, so no flow is possible.")
    given_bps = options.capacity.bps(500) if options.capacity else None
    speeds, delays = [k.capacities_bps for k in links], [k.delays_s for k in links]
    notes += _fill(speeds, given_bps, DEFAULT_CAPACITY_BPS, format_rate, "no speed", "--capacity")
    lack = "no delay, length or coordinates"
    notes += _fill(delays, options.delay_s, DEFAULT_DELAY_S, format_time, lack, "--delay")

    chosen = flows.demanded_flows(graph, links, notes)[: options.flows] if graph.demands else []
    if chosen:
        origin = f"the file's {len(chosen)} largest demands"
    else:
        chosen = flows.random_flows(
            graph, links, options.flows or flows.DEFAULT_COUNT, options.seed
        )
        origin = f"{len(chosen)} random flows (seed {options.seed})"

    lines = [f"# {line}" for note in notes for line in textwrap.wrap(printable(note), 96)]
    lines += [f"format = {FORMAT}", f"description = {_text(f'{title}, with {origin}')}"]
    lines += [f'duration = "{options.duration_s:.9g}s"']
    lines += [f'sample = "{max(min(0.5, options.duration_s / 200), limits.MIN_SAMPLE_S):g}s"']
    lines += ["", "[nodes]", *(f'{_text(name)} = ""' for name in names.values())]
    for link in links:
        lines += _link_lines(link, names)
    for number, (source, target, weight) in enumerate(chosen, start=1):
        lines += ["", "[[flows]]", f'name = "f{number}"', f"from = {_text(names[source])}"]
        lines += [f"to = {_text(names[target])}", f"weight = {weight:.6g}"]
    return "\n".join(lines) + "\n"


def _fill(
    lists: Sequence[list[float | None]],
    given: float | None,
    default: float,
    show: Callable[[float], str],
    lack: str,
    option: str,
) -> list[str]:
    """Fill in the missing values, and return a note that says with what."""
    known = [value for values in lists for value in values if value is not None]
    if given is not None:
        filler, why = given, f"from {option}"
    elif known:
        filler, why = statistics.median_low(known), f"the others' median; {option} sets another"
    else:
        filler, why = default, f"the default; {option} sets another"
    lacking = [values for values in lists if None in values]
    for values in lacking:
        values[:] = [filler if value is None else value for value in values]
    note = f"{len(lacking)} of {len(lists)} links have {lack}, and got {show(filler)} ({why})."
    return [note] if lacking else []


def _text(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)


def _each_way(values: Sequence[str]) -> str:
    return _text(values[0]) if len(set(values)) == 1 else json.dumps(values)


def _link_lines(link: ImportedLink, names: dict[str, str]) -> list[str]:
    def rate(value_bps: float) -> str:
        size, unit = rate_scale(value_bps)
        return f"{value_bps / size:.9g} {unit}"

    near, far = (_text(names[end]) for end in link.ends)
    delays = [f"{(delay_s or 0) * 1e3:.3f}ms" for delay_s in link.delays_s]
    return [
        "",
        "[[links]]",
        f"between = [{near}, {far}]",
        *([f'name = "{link.name}"'] if link.name else []),
        f"capacity = {_each_way([rate(value or 0) for value in link.capacities_bps])}",
        f"emulate = {{ delay = {_each_way(delays)} }}",
    ]
