"""Schedules the changes to a daemon's links that a replay's plan asks for."""

from collections.abc import Callable

from ofcd.runtime.driver import Driver
from ofcd.runtime.process import Plan
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router
from ofcproto.units import parse_rate


def schedule_plan(plan: Plan, driver: Driver, router: Router) -> None:
    def at(time_s: float, label: str, change: Callable[..., None], *arguments: object) -> None:
        def apply(now: float) -> None:
            if neighbour := router.neighbours.get(label):
                change(neighbour, *arguments)

        driver.at(plan.zero_s + time_s, apply)

    driver.at(plan.zero_s, driver.reset_lateness)
    for label, neighbour in router.neighbours.items():
        driver.at(plan.zero_s, neighbour.rewind_trace)
        if label in plan.prices:
            neighbour.pricer.start_from(plan.prices[label])
    for time_s, label, rate in plan.emulated_rates:
        at(time_s, label, Neighbour.set_emulated_rate, parse_rate(rate))
    for time_s, label, rate in plan.capacities:
        at(time_s, label, Neighbour.set_capacity, parse_rate(rate))
    for time_s, label, delay_s, loss in plan.impairments:
        at(time_s, label, Neighbour.impair, delay_s, loss)
