"""Puts a measurement into words, and into lines for the network file."""

import json
from typing import Any

from ofcproto.model.hops import hop_back, node_of
from ofcproto.units import format_rate

Row = dict[str, Any]

# A call can bear 150 ms each way, of which the idle path may need most.
_ADDED_DELAYS_MS = {
    30: "calls will not notice a download.",
    100: "calls will notice a download, unless they are in the class high.",
}
_BLOATED = "a queue on the way is too long for calls. A capacity just below the line's shortens it."
# A rate within this share of another is taken to be the same.
_CLOSE = 0.1


def judge(report: Row, network: list[Row]) -> Row:
    """`network` is that table of the daemon's status."""
    down, up = _rounded(report["down_bps"]), _rounded(report["up_bps"])
    verdict = [f"{down} come from {report['node']}, and {up} go to it."]
    links, written = report["links"], {row["link"]: row["line_bps"] for row in network}
    if limits := dict.fromkeys(row["held_by"] for row in (*links, report) if row["held_by"]):
        verdict.append(f"The lines may be faster: the load was held by {' and '.join(limits)}.")
    else:
        verdict += _of_full_lines(report)
    tables = []
    for row in links:
        if row["other_bps"] > _CLOSE * min(row["down_bps"], row["up_bps"]):
            other = format_rate(row["other_bps"])
            verdict.append(f"{row['link']} also carried {other} of other traffic, so it is faster.")
        elif len(path := row["path"]) == 2 and row["link"] in written and not row["held_by"]:
            back = f"{node_of(path[1])}>{hop_back(path, 1)}"
            rates = {row["link"]: row["up_bps"], back: row["down_bps"]}
            # In the file's order, so that the pair fits its `between`.
            rates = {label: rates[label] for label in written if label in rates}
            held = {x: top for x in rates if (top := written[x]) and rates[x] > (1 - _CLOSE) * top}
            if held:
                verdict.append(
                    f"The file's capacity is what limits {' and '.join(held)}. "
                    'Measure with "auto" to see whether the line has more.'
                )
            tables.append(_link_table(rates | held))
    return {"verdict": " ".join(verdict), "file_lines": "\n\n".join(tables)}


def _of_full_lines(report: Row) -> list[str]:
    """What only a load that has filled the lines can show."""
    added_ms = max(report["loaded_rtt_ms"] - report["idle_rtt_ms"], 0)
    effect = next((text for ms, text in _ADDED_DELAYS_MS.items() if added_ms < ms), _BLOATED)
    sentences, shares = [f"Load adds {added_ms:.0f} ms to the round trip, so {effect}"], []
    for way in "down", "up":
        apart_bps = sum(row[f"{way}_bps"] for row in report["links"])
        if report[f"{way}_bps"] < (1 - 2 * _CLOSE) * apart_bps:
            shares.append(f"{report[f'{way}_bps'] / apart_bps:.0%} of their sum {way}")
    if shares:
        given = " and ".join(shares)
        sentences.append(f"Together the links give only {given}. They may share a bottleneck.")
    return sentences


def _link_table(rates_bps: dict[str, float]) -> str:
    tail, _, hop = next(iter(rates_bps)).partition(">")
    head, _, name = hop.partition(":")
    rates = [_rounded(bps) for bps in rates_bps.values()]
    keys = {"between": [tail, head], "name": name, "capacity": rates}
    lines = (f"{key} = {json.dumps(x, ensure_ascii=False)}" for key, x in keys.items() if x)
    return "\n".join(["[[links]]", *lines])


def _rounded(rate_bps: float) -> str:
    return format_rate(float(f"{rate_bps:.3g}"))
