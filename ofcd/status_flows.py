"""The tables of classes, rules and flows in `ofcd status`. An older daemon's rows lack keys."""

from typing import TYPE_CHECKING, Any

from ofcd.runtime.console import make_table, number
from ofcproto.laws.classes import DEFAULT_CLASS
from ofcproto.node.explanation import describe
from ofcproto.units import format_rate, format_size

if TYPE_CHECKING:
    from rich.console import RenderableType


def _has_classes(rows: list[dict[str, Any]]) -> bool:
    return any(
        row.get("class", DEFAULT_CLASS) != DEFAULT_CLASS or row.get("capped_by") for row in rows
    )


def class_table(status: dict[str, Any]) -> "list[RenderableType]":
    """Nothing while the default class has the links to itself."""
    if not _has_classes(status["classes"]):
        return []
    headers = ["link", "class", ">declared rate", ">may have", ">price", ">flows", "held by"]
    rows = [
        [
            row["link"],
            row["class"],
            format_rate(row["declared_bps"]),
            format_rate(row["entitled_bps"]),
            number(row["price"]),
            row["flows"],
            _class_held_by(row),
        ]
        for row in status["classes"]
    ]
    return [make_table(headers, rows)]


def _class_held_by(row: dict[str, Any]) -> str:
    if row["capped_by"]:
        return f"{row['capped_by']}'s max_rate"
    return "its share" if row["price"] or row["declared_bps"] > row["entitled_bps"] else "-"


def rule_table(status: dict[str, Any]) -> "list[RenderableType]":
    tables = {
        ("class", "matches", ">hits"): [
            [r["class"], r["match"], r["hits"]] for r in status["rules"]
        ],
        ("allowed", ">hits"): [[row["rule"], row["hits"]] for row in status["allow"]],
        ("refused", ">packets"): [[row["what"], row["packets"]] for row in status["refused"]],
    }
    return [make_table(list(headers), rows) for headers, rows in tables.items() if rows]


def host_table(status: dict[str, Any]) -> "list[RenderableType]":
    rows = [
        [row["address"], *(format_rate(row[key]) for key in ("down_bps", "up_bps"))]
        + [format_size(row[key]) for key in ("received_bytes", "sent_bytes")]
        for row in status["hosts"]
    ]
    return [make_table(["host", ">down", ">up", ">received", ">sent"], rows)] if rows else []


def _busier_bps(flow: dict[str, Any]) -> float:
    return float(max(flow["declared_bps"], flow.get("reverse_bps", 0)))


def flow_table(status: dict[str, Any]) -> "list[RenderableType]":
    if not (flows := sorted(status["flows"], key=lambda row: -_busier_bps(row))):
        return []
    columns = {
        "flow": [row["flow"] for row in flows],
        "from": [row["from"] for row in flows],
        "to": [f"{row['to']}:{row['port']}" for row in flows],
        "via": [row["via"] for row in flows],
        "class": [row.get("class") for row in flows],
        ">declared rate": [format_rate(row["declared_bps"]) for row in flows],
        ">reverse": [format_rate(row.get("reverse_bps", 0)) for row in flows],
        ">weight": [number(row["weight"]) for row in flows],
        ">policed": [number(row["policed"]) for row in flows],
        "held by": [describe(row) for row in flows],
    }
    if not _has_classes(flows):
        del columns["class"]
    if all(_busier_bps(row) == row["declared_bps"] for row in flows):
        del columns[">reverse"]
    return [make_table(list(columns), list(zip(*columns.values(), strict=True)))]
