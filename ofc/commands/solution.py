"""How `ofc solve` shows an optimum."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from ofc.lab.calls.bound import Bound
from ofc.lab.optimum import Optimum, play_ideal, safe_step
from ofc.lab.report.wording import class_held_by, in_phase, route, starred
from ofc.lab.results.completions import ideal_times_s
from ofc.lab.theory import diagnosis
from ofc.lab.theory.attraction import best_step, regions_bps
from ofc.lab.theory.bounds import step_bound
from ofcd.runtime.console import number, print_table
from ofcproto.laws import Proximal
from ofcproto.model.capacities import resources_of
from ofcproto.model.network import hops_of
from ofcproto.model.scenario import Flow, Scenario
from ofcproto.units import format_rate, format_size, format_time

FORMAT = 1
LINK_HEADERS = ("phase", "link", ">load", ">full", ">price")


def tidy(value: float) -> float:
    return float(f"{value:.10g}")


def by_phase(
    solved: Iterable[Optimum | Bound], tables: Iterable[Iterable[list[str]]]
) -> Iterator[list[str]]:
    for each, rows in zip(solved, tables, strict=True):
        yield from in_phase(each.phase, rows)


def _paths(optimum: Optimum, flow: Flow) -> Iterator[tuple[tuple[str, ...], float, float]]:
    rates_bps, prices = optimum.splits_bps[flow.name], optimum.split_prices[flow.name]
    if flow.branches:  # each receiver's path, with the prices along it
        live = flow.without(optimum.phase.down).branches
        rates_bps = [rates_bps[0] if path in live else 0.0 for path in flow.branches]
        along = (resources_of(x, flow.lines_of) if x in live else () for x in flow.branches)
        prices = [sum(_price(optimum, flow, link.label) for link in each) for each in along]
    return zip(map(hops_of, flow.routes), rates_bps, prices, strict=True)


def _price(optimum: Optimum, flow: Flow, label: str) -> float:
    share = optimum.classes.get(label, {}).get(flow.traffic_class)
    return share.price if share else optimum.link_prices[label]


def _flow_rows(optimum: Optimum, packet_bits: int) -> Iterator[list[str]]:
    def cells(rate_bps: float, price: float, is_unique: bool = True) -> list[str]:
        rate = starred(format_rate(rate_bps), is_unique)
        return [rate, f"{rate_bps / packet_bits:.2f}", number(price)]

    for flow in optimum.phase.flows:
        name, several = flow.name, len(flow.routes) > 1
        count = f"{len(flow.routes)} {'receivers' if flow.branches else 'paths'}"
        path = count if several else route(hops_of(flow.path))
        yield [name, path, *cells(optimum.rates_bps[name], optimum.path_prices[name])]
        for hops, rate_bps, price in _paths(optimum, flow) if several else ():
            yield ["", route(hops), *cells(rate_bps, price, name not in optimum.shared_splits)]


def _link_rows(optimum: Optimum) -> Iterator[list[str]]:
    for label, load_bps in optimum.loads_bps.items():
        if load_bps:
            full = f"{load_bps / optimum.phase.capacities_bps[label]:.0%}"
            price = starred(number(optimum.link_prices[label]), label not in optimum.shared_prices)
            yield [label, format_rate(load_bps), full, price]


def _proximal_steps(scenario: Scenario, optima: Sequence[Optimum]) -> dict[str, float]:
    """Proposition 4's bounds, by the number of price updates for each move of the anchors."""
    algorithm = scenario.network.control.algorithm
    if not (isinstance(algorithm, Proximal) and algorithm.stiffness):
        return {}
    if not (crowding := max(optimum.crowding for optimum in optima)):
        return {}
    counts = dict.fromkeys([algorithm.updates, 1, math.inf])
    return {f"{count:g}": algorithm.step_bound(crowding, count) for count in counts}


def _bound_lines(scenario: Scenario, optima: Sequence[Optimum]) -> Iterator[str]:
    """A bound is called sure only if it holds for the scenario as it will run."""
    own = step_bound(scenario, optima)
    is_exact = own and not own.delay and not _is_disturbed(scenario)
    if own and (best := best_step(scenario.network, optima)):
        yield f"Loads keep returning there with a step below {own.as_run:.3g} (Theorem 1.3)."
        yield f"The best step {'in lock-step ' if own.delay else ''}is {best:.3g} (Theorem 1.4)."
    elif steps := _proximal_steps(scenario, optima):
        bounds = ", ".join(f"{step:.3g} for K = {count}" for count, step in steps.items())
        claim = "is sure to converge" if is_exact else "would converge in lock-step"
        yield f"proximal {claim} with a step below {bounds} (Proposition 4)."
    elif own and own.as_run:
        source = "Theorem 1, allowing for delay" if own.delay else "Theorem 1"
        is_calm = not _is_disturbed(scenario)
        claim = "is sure to converge" if is_calm else "would converge, if nothing disturbed it,"
        yield f"gradient {claim} with a step below {own.as_run:.3g} ({source})."
    elif not scenario.has_classes and (bound := safe_step(optima)):
        yield f"gradient would converge in lock-step with a step below {bound:.3g} (Theorem 1)."


def _is_disturbed(scenario: Scenario) -> bool:
    """Whether something keeps moving the rates, or can hold feedback up for any length of time."""
    emulations = (link.emulation for link in scenario.network.links.values())
    is_lossy = any(0 < change.loss < 1 for change in scenario.impairments())
    is_noisy = any(each.loss or each.noise or each.path_noise or each.trace for each in emulations)
    return bool(scenario.workloads) or is_lossy or is_noisy


def _notes(scenario: Scenario, optima: Sequence[Optimum]) -> list[str]:
    notes = (
        diagnosis.delay_note(scenario, optima),
        diagnosis.range_note(scenario, optima),
        diagnosis.utility_note(scenario, optima),
        diagnosis.price_note(optima),
        diagnosis.minimum_note(optima),
        diagnosis.node_limit_note(scenario),
        "The phases leave out the workloads' flows." if scenario.workloads else None,
    )
    return [note for note in notes if note]


def _completion_rows(scenario: Scenario) -> Iterator[list[str]]:
    """A row for each listed flow that has a size, and the means of each workload."""
    times_s = ideal_times_s(scenario, play_ideal(scenario))
    groups: defaultdict[str, list[Flow]] = defaultdict(list)
    for flow in scenario.flows:
        if flow.size_bytes:
            groups[flow.workload or flow.name].append(flow)
    for name, flows in groups.items():
        done_s = [times_s[flow.name] for flow in flows if flow.name in times_s]
        count = f"{len(done_s)} of {len(flows)}" if len(done_s) < len(flows) else len(flows)
        yield [
            f"{name}, mean of {count}" if flows[0].workload else name,
            format_size(fmean([flow.size_bytes or 0 for flow in flows])),
            format_time(float(f"{fmean(done_s):.4g}")) if done_s else "never",
        ]


def _class_rows(optimum: Optimum) -> Iterator[list[str]]:
    """The classes at each link that holds one of them back."""
    for label, shares in optimum.classes.items():
        if any(share.price for share in shares.values()):
            for name, (load_bps, price, capped_by, is_unique) in shares.items():
                shown = starred(number(price), is_unique)
                yield [label, name, format_rate(load_bps), shown, class_held_by(price, capped_by)]


def _classes_json(optimum: Optimum, label: str) -> dict[str, object]:
    classes = {
        name: {
            "load_bps": tidy(share.load_bps),
            "price": tidy(share.price),
            "price_is_unique": share.price_is_unique,
            "capped_by": share.capped_by or None,
        }
        for name, share in optimum.classes.get(label, {}).items()
    }
    return {"classes": classes} if classes else {}


def print_json(scenario: Scenario, optima: Sequence[Optimum]) -> None:
    regions = [regions_bps(scenario.network, optimum) for optimum in optima]
    phases = [
        {
            "start_s": optimum.phase.start_s,
            "end_s": optimum.phase.end_s,
            "flows": {
                flow.name: {
                    "rate_bps": tidy(optimum.rates_bps[flow.name]),
                    "price": tidy(optimum.path_prices[flow.name]),
                    "paths": [
                        {"nodes": hops, "rate_bps": tidy(rate_bps), "price": tidy(price)}
                        for hops, rate_bps, price in _paths(optimum, flow)
                    ],
                    "receivers": flow.receivers,
                    "split_is_unique": flow.name not in optimum.shared_splits,
                    "rate_is_unique": flow.name not in optimum.shared_rates,
                    "class": flow.traffic_class,
                }
                for flow in optimum.phase.flows
            },
            "links": {
                label: {
                    "price": tidy(optimum.link_prices[label]),
                    "load_bps": tidy(optimum.loads_bps[label]),
                    "capacity_bps": tidy(capacity_bps),
                    "price_is_unique": label not in optimum.shared_prices,
                }
                | ({"attraction_bps": region[label]} if label in region else {})
                | _classes_json(optimum, label)
                for label, capacity_bps in optimum.phase.capacities_bps.items()
            },
            "safe_step": optimum.safe_step,
            "violation": optimum.violation,
        }
        for optimum, region in zip(optima, regions, strict=True)
    ]
    bound = step_bound(scenario, optima)
    document = {
        "format": FORMAT,
        "scenario": scenario.name,
        "unit_bps": scenario.network.unit_bps,
        "safe_step": safe_step(optima),
        "safe_step_as_run": bound and bound.as_run,
        "delay_intervals": bound and bound.delay,
        "proximal_steps": _proximal_steps(scenario, optima) or None,
        "best_step": best_step(scenario.network, optima),
        "notes": [
            *filter(None, [diagnosis.step_note(scenario, optima)]),
            *_notes(scenario, optima),
        ],
        "phases": phases,
        "ideal_s": ideal_times_s(scenario, play_ideal(scenario)),
    }
    print(json.dumps(document, allow_nan=False))


def print_text(scenario: Scenario, optima: Sequence[Optimum]) -> None:
    packet_bits = scenario.network.packet_size * 8
    flows = [list(_flow_rows(optimum, packet_bits)) for optimum in optima]
    if any(flows):
        headers = ["phase", "flow", "path", ">rate", ">packets/s", ">path price"]
        print_table(headers, by_phase(optima, flows))
        print_table(LINK_HEADERS, by_phase(optima, map(_link_rows, optima)))
    if any(classes := [list(_class_rows(optimum)) for optimum in optima]):
        print_table(
            ["phase", "link", "class", ">rate", ">price", "held by"], by_phase(optima, classes)
        )
    if completions := list(_completion_rows(scenario)):
        print_table(["flow", ">size", ">ideal completion"], completions)
    if note := diagnosis.split_note(optima):
        print(note)
    shares = (share for each in optima for link in each.classes.values() for share in link.values())
    if any(each.shared_prices for each in optima) or not all(s.price_is_unique for s in shares):
        print("* One of many optimal prices: only their sums along paths matter.")
    worst = max(optimum.violation for optimum in optima)
    print(f"The optimality conditions hold to {max(worst, 1e-16):.0e}.")
    if best_step(scenario.network, optima):
        regions = (regions_bps(scenario.network, optimum).items() for optimum in optima)
        rows = ([[label, *map(format_rate, ends)] for label, ends in each] for each in regions)
        print_table(["phase", "link", ">attracted to", ">up to"], by_phase(optima, rows))
    for line in _bound_lines(scenario, optima):
        print(line)
    if note := diagnosis.step_note(scenario, optima):
        hope = " The bound is only sufficient, so it may still converge."
        print(note + hope if "bound" in note else note)
    for note in _notes(scenario, optima):
        print(note)
