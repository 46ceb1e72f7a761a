"""Notes that explain a poor run, from comparing a scenario's parameters with its optimum."""

from collections.abc import Sequence

from ofc.lab.optimum import Optimum
from ofc.lab.theory.bounds import step_bound
from ofc.lab.theory.traits import price_range
from ofcproto.errors import quote
from ofcproto.laws import Proximal
from ofcproto.laws.auto import TRICKLE
from ofcproto.model.scenario import Scenario

# Prices travel as float32.
_PRICE_RANGE = (1e-36, 1e36)


def step_note(scenario: Scenario, optima: Sequence[Optimum]) -> str | None:
    algorithm = scenario.network.control.algorithm
    if isinstance(algorithm, Proximal) and not algorithm.stiffness:
        return "With no stiffness, a flow puts everything on whichever path is cheapest."
    if bound := step_bound(scenario, optima):
        maximum = bound.as_run or bound.in_lock_step
        if bound.step > maximum:
            return f"The step {bound.step:g} is above the safe bound of {maximum:.3g}."
    return None


def delay_note(scenario: Scenario, optima: Sequence[Optimum]) -> str | None:
    """Why the paper's bound on the step does not hold for the scenario, if it does not."""
    if not ((bound := step_bound(scenario, optima)) and bound.delay):
        return None
    left = f"That lowers it to {bound.as_run:.3g}" if bound.as_run else "So it does not hold"
    return (
        f"The paper's bound on the step, {bound.in_lock_step:.3g}, assumes lock-step with no "
        f"delay. Here {bound.cause}. {left}. ofc stability finds the critical step."
    )


def range_note(scenario: Scenario, optima: Sequence[Optimum]) -> str | None:
    control = scenario.network.control
    low, high = price_range(control.algorithm)
    for optimum in optima:
        for name, price in optimum.path_prices.items():
            if price and not low <= price <= high:
                side, edge = ("above", low) if price < low else ("below", high)
                return (
                    f"The optimal price of {name} is {price:.3g}, and with these parameters "
                    f"{control.name} needs one {side} {edge:.3g}. Scale all the weights, or change "
                    "the parameters."
                )
    return None


def utility_note(scenario: Scenario, optima: Sequence[Optimum]) -> str | None:
    control = scenario.network.control
    utilities = {(f.preference.utility, f.preference.weight) for o in optima for f in o.phase.flows}
    if not control.algorithm.heeds_utility and utilities != {("log", 1.0)}:
        return (
            f"{control.name} takes no notice of utility and weight. "
            "The optimum shown is for the utility that its source law implies."
        )
    if tied := sorted({name for optimum in optima for name in optimum.shared_rates}):
        return f"The flows {quote(tied)} tie, so other splits between them are optimal too."
    return None


def split_note(optima: Sequence[Optimum]) -> str | None:
    if free := sorted({name for optimum in optima for name in optimum.shared_splits}):
        return f"* One of many optimal splits: the paths of {quote(free)} tie."
    return None


def node_limit_note(scenario: Scenario) -> str | None:
    names = [name for name, each in scenario.network.classes.items() if each.max_rate_per == "node"]
    if not names:
        return None
    return (
        f"The solver and the simulator ignore max_rate_per, and hold {quote(names)} to the "
        "max_rate at each link. Only daemons apply it to a whole node."
    )


def minimum_note(optima: Sequence[Optimum]) -> str | None:
    short = {
        flow.name: None
        for optimum in optima
        if optimum.classes
        for flow in optimum.phase.flows
        if 0 < optimum.rates_bps[flow.name] < (1 - 2 * TRICKLE) * flow.preference.min_rate_bps
    }
    if not short:
        return None
    return (
        f"The flows {quote(list(short))} get less than their minimum rates, which do not fit their "
        "class's slice. Give the class a min_rate."
    )


def price_note(optima: Sequence[Optimum]) -> str | None:
    low, high = _PRICE_RANGE
    for optimum in optima:
        for name, price in optimum.path_prices.items():
            if price and not low < price < high:
                return (
                    f"The optimal price of {name} is {price:.1e}, too extreme to send. "
                    "Set unit in [control] near the flows' rates."
                )
    return None
