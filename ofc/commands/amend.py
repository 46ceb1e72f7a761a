"""`ofc set`."""

import json
import logging
from contextlib import closing
from typing import TYPE_CHECKING

import click

from ofc.commands.flags import RATE_OR_ZERO, WEIGHT, json_option, option
from ofc.commands.preference import class_option
from ofcd.runtime.console import Parsed, daemon_option, echo
from ofcproto.errors import InputError

if TYPE_CHECKING:
    from ofcproto.names import Address
    from ofcproto.units import Rate

log = logging.getLogger(__name__)

FORMAT = 1
_LIMIT = Parsed("rate", "units.parse_limit")


@click.command("set")
@click.argument("flow", type=Parsed("flow", "names.parse_name"))
@class_option
@option("--weight", WEIGHT, "The flow's importance within its class.")
@option("--min-rate", RATE_OR_ZERO, "As 500k. 0 removes the minimum.")
@option("--max-rate", _LIMIT, "As 20mbit or 400pps. none removes the maximum.")
@daemon_option
@json_option
def set_flow(
    flow: str,
    traffic_class: str | None,
    weight: float | None,
    min_rate: "Rate | None",
    max_rate: "Rate | None",
    daemon: "Address",
    as_json: bool,
) -> None:
    """Change a running flow that starts at this node.

    FLOW is its name or its circuit, as ofcd status shows them. Only root and the user who started
    the flow may change it.
    """
    from ofc.apps.amend import amend, packet_size
    from ofcd.runtime.query import DaemonQuery
    from ofcproto.names import printable
    from ofcproto.units import format_rate
    from ofcproto.wire.messages import FlowChange

    if (traffic_class, weight, min_rate, max_rate) == (None,) * 4:
        raise InputError("nothing to change. Give --class, --weight, --min-rate or --max-rate.")
    with closing(DaemonQuery(daemon)) as query:
        size = packet_size(query, daemon)
        low_bps, high_bps = (rate.bps(size) if rate else None for rate in (min_rate, max_rate))
        outcome = amend(query, flow, FlowChange(traffic_class, weight, low_bps, high_bps))
    if outcome.note:
        log.warning("%s", printable(outcome.note))
    request = outcome.request
    if as_json:
        row = {"format": FORMAT, "flow": request.flow, "circuit": request.circuit}
        row |= {"class": outcome.traffic_class, "weight": request.weight}
        row |= {"min_rate_bps": request.min_rate_bps, "max_rate_bps": request.max_rate_bps}
        print(json.dumps(row, allow_nan=False))
        return
    parts = [f"class {outcome.traffic_class}", f"weight {request.weight:g}"]
    if request.min_rate_bps:
        parts.append(f"at least {format_rate(request.min_rate_bps)}")
    if request.max_rate_bps:
        parts.append(f"at most {format_rate(request.max_rate_bps)}")
    echo(f"{request.flow}: {', '.join(parts)}")


COMMANDS = [set_flow]
