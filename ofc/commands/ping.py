"""`ofc ping`."""

import json
import time
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any

import click

from ofc.commands.flags import TIME, json_option, option
from ofcd.runtime.console import Parsed, daemon_option, echo, number, print_table
from ofcproto.errors import RunError

if TYPE_CHECKING:
    from ofc.apps.ping import Round
    from ofcproto.names import Address

FORMAT = 1
_GAP_S = 0.2
_HOP = "Fix the path: repeat this for each node, from this one to the last."


@click.command()
@click.argument("node", type=Parsed("node", "names.parse_place_name"))
@option("--count -c", click.IntRange(1, 10_000), "How many pings to send.", 3, metavar="N")
@option("--hop", Parsed("node[:link]", "names.parse_hop"), _HOP, multiple=True, name="hops")
@option("--timeout", TIME, "How long to wait for each answer.", "1.5s")
@daemon_option
@json_option
def ping(
    node: str, count: int, hops: tuple[str, ...], timeout_s: float, daemon: "Address", as_json: bool
) -> None:
    """Show the path to NODE, with each hop's price and round trip. NODE needs no listener."""
    from ofc.apps.ping import ping
    from ofcd.runtime.query import DaemonQuery
    from ofcproto.client.registration import no_daemon

    rounds: list[Round] = []
    with closing(DaemonQuery(daemon)) as query, suppress(KeyboardInterrupt):
        for index in range(count):
            time.sleep(_GAP_S if index else 0)
            rounds.append(ping(query, node, hops, timeout_s))
            if index == 2 and not any(each.hops for each in rounds):
                break
    if not (answered := [each for each in rounds if each.hops]):
        raise no_daemon(daemon)
    report = _report(answered, len(rounds))
    if not report["received"]:
        report["error"] = answered[-1].failure
    if as_json:
        click.echo(json.dumps(report, allow_nan=False))
    else:
        _show(report)
    if "error" in report:
        raise RunError(report["error"])


def _report(rounds: "list[Round]", sent: int) -> dict[str, Any]:
    """Describe the latest path, with each link's latest reading and its shortest round trip."""
    hops = rounds[-1].hops
    same = [each for each in rounds if each.hops == hops]
    links = []
    for index, hop in enumerate(hops[1:]):
        readings = [each.answers[index][0] for each in same if index in each.answers]
        times_s = [each.answers[index + 1][1] for each in same if index + 1 in each.answers]
        last = readings[-1] if readings and readings[-1].capacity_bps else None
        links.append(
            {
                "link": f"{hops[index].partition(':')[0]}>{hop}",
                "price": last and last.price,
                "load_bps": last and last.load_bps,
                "capacity_bps": last and last.capacity_bps,
                "queue_ms": last and last.queue_s * 1e3,
                "rtt_ms": min(times_s) * 1e3 if times_s else None,
            }
        )
    prices = [link["price"] for link in links if isinstance(link["price"], float)]
    times_ms = [each.rtt_s * 1e3 for each in rounds if each.rtt_s is not None]
    return {
        "format": FORMAT,
        "path": hops,
        "avoided": rounds[-1].avoided,
        "direct_problem": rounds[-1].note or None,
        "links": links,
        "price": sum(prices) if len(prices) == len(links) else None,
        "sent": sent,
        "received": len(times_ms),
        "rtt_ms": sum(times_ms) / len(times_ms) if times_ms else None,
        "min_rtt_ms": min(times_ms, default=None),
        "max_rtt_ms": max(times_ms, default=None),
    }


def _show(report: dict[str, Any]) -> None:
    from ofcproto.units import format_rate

    def rate(bps: float | None) -> str:
        return "-" if bps is None else format_rate(bps)

    def delay(ms: float | None) -> str:
        return "-" if ms is None else f"{ms:.2f} ms"

    echo(" > ".join(report["path"]))
    rows = (
        [
            row["link"],
            number(row["price"]),
            *(rate(row[key]) for key in ("load_bps", "capacity_bps")),
            *(delay(row[key]) for key in ("queue_ms", "rtt_ms")),
        ]
        for row in report["links"]
    )
    print_table(["link", ">price", ">load", ">capacity", ">queue", ">round trip"], rows)
    for link in report["avoided"]:
        echo(f"{link} is avoided. ofcd status on {link.partition('>')[0]} says why.")
    if report["direct_problem"]:
        echo(f"the direct link is not used: {report['direct_problem']}")
    line = f"{report['received']} of {report['sent']} answered"
    if report["received"]:
        mean, low, high = (delay(report[f"{key}rtt_ms"]) for key in ("", "min_", "max_"))
        line += f"; path price {number(report['price'])}; round trip {mean} ({low} to {high})"
    click.echo(line)


COMMANDS = (ping,)
