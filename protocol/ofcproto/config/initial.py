"""A scenario's `[initial]` table: the prices and rates from which its laws start."""

from ofcproto.config.flows import find_flow
from ofcproto.config.table import Table
from ofcproto.errors import InputError
from ofcproto.laws.base import MAX_PRICE
from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow, Initial
from ofcproto.units import parse_number, parse_rate


def read_initial(top: Table, network: Network, flows: dict[str, Flow]) -> Initial:
    """`flows` has the scenario's listed flows, by folded name."""
    table = top.table("initial", ("prices", "rates"))
    initial = Initial()
    for label, value in table.entries("prices", 'a table such as { "a>b" = 25 }').items():
        with table.at(f"prices.{label}"):
            price = parse_number(value, high=MAX_PRICE, zero=True)
            initial.prices[network.link(str(label)).label] = price
    for name, value in table.entries("rates", 'a table such as { s1 = "2mbit" }').items():
        with table.at(f"rates.{name}"):
            flow = find_flow(str(name), flows)
            initial.rates_bps[flow.name] = _parse_rates(value, flow, network)
    return initial


def _parse_rates(value: object, flow: Flow, network: Network) -> tuple[float, ...]:
    """A rate for each path, or one that the paths share equally."""
    if flow.tcp:
        raise InputError("the kernel's TCP sets its own rate. Remove this.")
    count = len(flow.paths)
    if not isinstance(value, list):
        return (parse_rate(value, zero=True).bps(network.packet_size) / count,) * count
    if len(value) != count:
        raise InputError(f"give one rate, or a list with one for each of the {count} paths.")
    return tuple(parse_rate(each, zero=True).bps(network.packet_size) for each in value)
