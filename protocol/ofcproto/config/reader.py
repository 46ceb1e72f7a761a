"""From a document to a checked scenario."""

from functools import partial

from ofcproto import limits
from ofcproto.config.calls import read_calls
from ofcproto.config.events import EVENT_KEYS, read_events
from ofcproto.config.flows import FLOW_KEYS, check_minimums, read_flow
from ofcproto.config.initial import read_initial
from ofcproto.config.schedules import Opener
from ofcproto.config.ssh import read_ssh
from ofcproto.config.table import Table, parse_flag, parse_text, parse_word
from ofcproto.config.topology import read_network
from ofcproto.config.version import FORMAT, check_format
from ofcproto.config.workloads import read_workloads
from ofcproto.errors import InputError, quote
from ofcproto.model.routing import ROUTINGS, Routing
from ofcproto.model.scenario import Flow, Scenario
from ofcproto.names import fold
from ofcproto.timers import TICK_S
from ofcproto.units import parse_integer, parse_time

_SETTINGS = ("format", "description", "duration", "sample", "packet_size", "key_file", "control")
_TABLES = ("caps", "nodes", "links", "flows", "events", "calls", "admission", "ssh", "classes")
_LAB_KEYS = ("workloads", "initial", "lock_step", "routing", "tick")
_SITE_KEYS = ("services", "signing_key", "domain", "direct")
_TOP_KEYS = (*_SETTINGS, *_TABLES, *_SITE_KEYS, "speed", *_LAB_KEYS)


def read_scenario(
    document: object, name: str = "scenario", opener: Opener | None = None
) -> Scenario:
    """Check a network file's tables. An InputError starts with the place of the fault."""
    top = Table(document, "", None)
    version = top.get("format", partial(parse_integer, low=1, high=999), FORMAT)
    check_format(version, FORMAT, "format ")
    top.allow(_TOP_KEYS)
    network = read_network(top, opener)
    flow_tables = top.tables("flows", FLOW_KEYS, limits.FLOWS)
    event_tables = top.tables("events", EVENT_KEYS, limits.EVENTS)
    duration_s = top.get("duration", parse_time, 0.0)
    has_workloads = top.get("workloads", bool, False)
    if (flow_tables or event_tables or has_workloads) and not duration_s:
        raise top.error("duration", 'flows and events need it. Put duration = "60s" at the top.')
    if duration_s and network.speed != 1:
        raise top.error("speed", "a scenario has none. Remove it, and use ofc replay --speed.")

    routing = Routing(
        network, top.get("routing", partial(parse_word, words=ROUTINGS), "") == "ecmp"
    )
    flows: dict[str, Flow] = {}
    for number, table in enumerate(flow_tables, start=1):
        flow = read_flow(table, f"flow{number}", routing, duration_s)
        if flows.setdefault(fold(flow.name), flow) is not flow:
            raise table.error("name", f"another flow is called {quote(flow.name)}. Rename one.")
    events = read_events(event_tables, network, flows, duration_s)
    scenario = Scenario(
        network,
        duration_s,
        tuple(flows.values()),
        events,
        name,
        top.get("description", parse_text, ""),
        calls=read_calls(top, network, duration_s),
        ssh=read_ssh(top, network),
        workloads=read_workloads(top, routing, flows.values(), duration_s, opener),
        initial=read_initial(top, network, flows),
        lock_step=top.get("lock_step", parse_flag, False),
        tick_s=top.get("tick", _parse_tick, None),
    ).with_seed(0)
    with top.at("control.algorithm"):
        scenario.check_lock_step()
    check_minimums(scenario, dict(zip(flows, flow_tables, strict=True)))
    return scenario


def _parse_tick(value: object) -> float:
    if (tick_s := parse_time(value)) > TICK_S:
        raise InputError(f'{quote(value)} is coarser than real timers are. Use "1ms" or less.')
    return tick_s
