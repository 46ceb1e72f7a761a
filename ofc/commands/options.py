"""The command-line options that several client commands share."""

from functools import wraps
from typing import Any

import click

from ofc.commands.flags import NAME, TIME, Command, option, stack
from ofc.commands.preference import PREFERENCE_KEYS, preference_options
from ofcd.runtime.console import Parsed, daemon_option
from ofcproto.errors import InputError, prefixed, quote

destination_type = Parsed("node", "names.parse_destination")
destination_argument = click.argument("destination", metavar="NODE[:PORT]", type=destination_type)
port_option = option("--port", Parsed("n", "names.parse_port"), "The OFC port to listen on.", "1")
_allow_option = click.option(
    "--allow",
    multiple=True,
    type=Parsed("node", "names.parse_place_name"),
    help="Admit only this node. Repeat it for several.  [default: all]",
)
timeout_option = option(
    "--timeout", TIME, "Give up when a peer that was there stays silent this long.", "15s"
)
_algorithm_option = click.option(
    "--algorithm",
    type=Parsed("module:name", "laws.registry.parse_algorithm"),
    envvar="OFC_ALGORITHM",
    help="Allow the import of the custom law that the daemon runs.",
)
_HOP_HELP = "Fix the path: repeat this for each node, from this one to the last."
_ROUTE_HELP = "Use this path, from this node to the last. Repeat it for several."
_PATHS_HELP = "Use this many of the shortest paths at once."
_route_options = stack(
    option("--name", NAME, "The flow's name in reports."),
    option("--hop", str, _HOP_HELP, name="hops", multiple=True, metavar="NODE[:LINK]"),
    option(
        "--route", str, _ROUTE_HELP, name="routes", multiple=True, metavar="NODE,NODE[:LINK],..."
    ),
)


def _parse_routes(texts: tuple[str, ...], is_tree: bool) -> tuple[tuple[str, ...], ...]:
    from ofcproto import limits
    from ofcproto.names import parse_hop

    if len(texts) > (limit := limits.RECEIVERS if is_tree else limits.PATHS):
        raise InputError(f"--route: a flow can have {limit} paths. Give fewer.")
    routes = []
    for text in texts:
        # A node's name may contain a comma, so ">", which it cannot contain, also separates.
        hops = text.split(">" if ">" in text else ",")
        with prefixed(f"--route {quote(text)}: "):
            if not 2 <= len(hops) <= limits.HOPS + 1:
                raise InputError(f"a path has 2 to {limits.HOPS + 1} nodes, as in a,b,c.")
            routes.append(tuple(map(parse_hop, hops)))
    return tuple(routes)


def access_options(command: Command) -> Command:
    """Add the options that say how to reach the network, and pass them on as `access`."""

    @wraps(command)
    def gather(daemon: Any, timeout_s: float, algorithm: str | None, **given: Any) -> None:
        from ofc.client.options import Access

        command(access=Access(daemon, timeout_s, algorithm), **given)

    return _algorithm_option(timeout_option(daemon_option(gather)))


def allow_option(command: Command) -> Command:
    """Add --allow, and pass it on as `allowed`, which is None if it was not given."""

    @wraps(command)
    def gather(allow: tuple[str, ...], **given: Any) -> None:
        from ofcproto.client.gate import AllowList

        command(allowed=AllowList(allow) if allow else None, **given)

    return _allow_option(gather)


def listener_options(command: Command) -> Command:
    """Like `access_options`, with --allow."""

    @wraps(command)
    def gather(access: Any, allowed: Any, **given: Any) -> None:
        from dataclasses import replace

        command(access=replace(access, allowed=allowed), **given)

    return access_options(allow_option(gather))


def call_options(command: Command) -> Command:
    """Add NODE[:PORT] and all the options of a flow, and pass them to the command as `call`."""
    return destination_argument(flow_options(command))


def flow_options(command: Command, paths: int | None = None) -> Command:
    """Like `call_options`, for a command that declares its own `destination` argument."""

    @wraps(command)
    def gather(destination: tuple[Any, ...], **given: Any) -> None:
        from ofc.client.options import Call, parse

        shape = {key: given.pop(key) for key in (*PREFERENCE_KEYS, "name", "paths", "hops")}
        to, port, *listed = destination
        shape["receivers"] = listed[0] if listed else None
        shape["routes"] = _parse_routes(given.pop("routes"), bool(shape["receivers"]))
        is_several = shape["paths"] is not None and parse("paths", shape["paths"]) > 1
        if sum(map(bool, (is_several, shape["hops"], shape["routes"]))) > 1:
            raise InputError("--paths, --hop and --route each choose the paths. Use only one.")
        command(call=Call(given.pop("access"), to, port, **shape), **given)

    shown = str(paths or "all with the fewest hops")
    paths_option = option(
        "--paths", int, _PATHS_HELP, default=paths, metavar="N", show_default=shown
    )
    return stack(preference_options, paths_option, _route_options, access_options)(gather)
