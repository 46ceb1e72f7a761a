"""`ofc weights`."""

import click

from ofc.commands.flags import TIME_OR_ZERO, json_option, option
from ofcd.runtime.console import print_table
from ofcproto.errors import InputError, quote

FORMAT = 1


@click.command()
@click.argument("scenario")
@click.argument("rates", nargs=-1, metavar="[FLOW=RATE]...")
@click.option("--max-min", is_flag=True, help="Aim at the max-min fair rates.")
@option("--at", TIME_OR_ZERO, "Only the phase that holds this time.")
@json_option
def weights(
    scenario: str, rates: tuple[str, ...], max_min: bool, at_s: float | None, as_json: bool
) -> None:
    """Print the weights that make an allocation SCENARIO's optimum, or say why there are none.

    A RATE is as in s1=5mbit, or as in s1=25%: a share of the least capacity on the flow's path,
    summed over its paths if it has several.
    """
    import json

    from ofc import lab
    from ofc.lab.report.wording import span
    from ofcproto.units import format_rate

    if max_min == bool(rates):
        raise InputError("give either --max-min or the wanted rates, as in s1=25% s2=75%.")
    found = lab.find_weights(scenario, None if max_min else _split(rates), at_s=at_s)
    if as_json:
        phases = [
            {
                "start_s": each.optimum.phase.start_s,
                "end_s": each.optimum.phase.end_s,
                "flows": {
                    name: {
                        "weight": weight,
                        "wanted_bps": each.wanted_bps[name],
                        "rate_bps": each.optimum.rates_bps[name],
                    }
                    for name, weight in each.weights.items()
                },
            }
            for each in found
        ]
        click.echo(json.dumps({"format": FORMAT, "phases": phases}, allow_nan=False))
        return
    print_table(
        ["phase", "flow", ">wanted", ">weight", ">optimum with it"],
        (
            [
                "" if index else span(each.optimum.phase),
                name,
                format_rate(each.wanted_bps[name]),
                f"{weight:g}",
                format_rate(each.optimum.rates_bps[name]),
            ]
            for each in found
            for index, (name, weight) in enumerate(each.weights.items())
        ),
    )


def _split(rates: tuple[str, ...]) -> dict[str, str]:
    from ofcproto.names import fold

    wanted: dict[str, tuple[str, str]] = {}
    for text in rates:
        name, _, rate = text.rpartition("=")
        if not name:
            raise InputError(f"{quote(text)} names no flow. Write it like s1=5mbit.")
        if fold(name) in wanted:
            raise InputError(f"{quote(name)} has two rates. Remove one.")
        wanted[fold(name)] = (name, rate)
    return dict(wanted.values())
