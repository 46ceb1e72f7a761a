"""Remembers what a daemon's status has said: each link's figures, and what changed."""

import math
from array import array
from collections import deque
from typing import Any

from ofcproto.node.explanation import describe

Row = dict[str, Any]

FIGURES = (
    "down_bps", "up_bps", "down_line_bps", "up_line_bps",
    "receive_delay_ms", "delay_ms", "receive_loss", "loss",
)  # fmt: skip
SPANS = {"minutes": (1, 600), "day": (60, 1440)}
"""The seconds in each step, and the number of steps."""
MAX_LINKS = 256
_MAX_EVENTS = 100
# A link counts as lossy from the second of these, until it is back below the first.
_CLEAN, _LOSSY = 0.005, 0.02
_IS_DIRECT = {"direct": True, "worse": False, "failed": False}
_WIDTH = 1 + len(FIGURES)


class Series:
    """The mean of each figure in each of the latest steps."""

    def __init__(self, step_s: int, steps: int) -> None:
        self._step_s, self._steps = step_s, steps
        self._rows = array("d")
        """For each step its start, then its figures. NaN is a figure that was never known."""
        self._counts: list[int] = []

    def add(self, figures: list[float | None], now: float) -> None:
        rows, start_s = self._rows, now - now % self._step_s
        if not rows or rows[-_WIDTH] < start_s:
            rows.extend([start_s, *[math.nan] * len(figures)])
            del rows[: -_WIDTH * self._steps]
            self._counts = [0] * len(figures)
        for index, figure in enumerate(figures, -len(figures)):
            if figure is not None:
                count = self._counts[index] = self._counts[index] + 1
                mean = rows[index] if count > 1 else 0.0
                rows[index] = mean + (figure - mean) / count

    def since(self, start_s: float) -> list[list[float]]:
        rows = self._rows
        starts = (at for at in range(0, len(rows), _WIDTH) if rows[at] >= start_s)
        return [[rows[at], *(round(x, 4) for x in rows[at + 1 : at + _WIDTH])] for at in starts]


class History:
    """It is given a status each second, and `now` on a clock that runs through a suspend."""

    def __init__(self) -> None:
        self.status: Row | None = None
        """The latest, with what the page needs added. It stays while the daemon is away."""
        self.away = ""
        """Why there is no newer one."""
        self.series: dict[str, dict[str, Series]] = {}
        """By link, then by span. The link that has been gone the longest comes first."""
        self.events: deque[Row] = deque(maxlen=_MAX_EVENTS)
        self._is_direct: dict[str, bool | None] = {}

    def miss(self, why: str, now: float) -> None:
        if not self.away:
            self._note(now, "The daemon does not answer.", is_bad=True)
        self.away = why

    def add(self, status: Row, now: float) -> None:
        before = self.status or {"links": [], "uptime_s": math.inf}
        elapsed_s = status["uptime_s"] - before["uptime_s"]
        if elapsed_s < 0 or self.away:
            is_new = elapsed_s < 0 or elapsed_s < (now - before["read_s"]) / 2
            began_s = now - status["uptime_s"] if is_new else now
            self._note(began_s, "The daemon started." if is_new else "The daemon answers again.")
        if before.get("file_version") not in (None, version := status.get("file_version")):
            self._note(now, f"Version {version} of the network file is in force.")
        for problem in status["device_problems"]:
            if problem not in before.get("device_problems", ()):
                self._note(now, f"IP device: {problem}", is_bad=True)
        if before.get("device_problems") and status.get("device") and not status["device_problems"]:
            self._note(now, "IP device: all is well again.")
        self._note_direct_links(status, now)
        olds = {row["link"]: row for row in before["links"]}
        _add_line_rates(status)
        for link in status["links"]:
            if not link.get("line"):
                old = olds.get(link["link"], {})
                _add_rates(link, old, 0 if self.away else elapsed_s)
                if not link.get("is_direct"):
                    self._note_changes(link, old, now)
                self._record(link, now)
        for flow in status["flows"]:
            flow["why"] = describe(flow)
        self.status, self.away = status | {"read_s": now}, ""

    def _note_direct_links(self, status: Row, now: float) -> None:
        """One that the file lacks is no line. While it is down, its flows take the relay."""
        rows = {row["link"]: row for row in status["direct"] if not row["listed"]}
        status["links"] = [
            link | {"is_direct": link["link"] in rows}
            for link in status["links"]
            if link["link"] not in rows or link["state"] == "up"
        ]
        told, self._is_direct = self._is_direct, {}
        for label, row in rows.items():
            is_direct = _IS_DIRECT.get(row["state"], told.get(label))
            self._is_direct[label] = is_direct
            if is_direct != told.get(label):
                way = "goes directly" if is_direct else "goes by a relay"
                self._note(now, f"{label} {way}.", more=row["problem"])

    def _record(self, link: Row, now: float) -> None:
        spans = self.series.pop(link["link"], None) or {k: Series(*v) for k, v in SPANS.items()}
        self.series[link["link"]] = spans
        if len(self.series) > MAX_LINKS:
            del self.series[next(iter(self.series))]
        # A dead link's last figures would look as if it still worked.
        known = link if link["state"] == "up" else {"down_bps": 0, "up_bps": 0}
        for series in spans.values():
            series.add([known.get(key) for key in FIGURES], now)

    def _note_changes(self, link: Row, old: Row, now: float) -> None:
        label, state, problem = link["link"], link["state"], link.get("problem")
        loss = max(link.get("loss") or 0, link.get("receive_loss") or 0) if state == "up" else 0
        link["is_lossy"] = loss >= (_CLEAN if old.get("is_lossy") else _LOSSY)
        if state != old.get("state", "up") and state != "waiting":
            self._note(now, f"{label} is {state.replace('_', ' ')}.", state != "up", problem)
        elif link["is_lossy"] and not old.get("is_lossy"):
            self._note(now, f"{label} has begun to lose packets.", is_bad=True)
        elif old.get("is_lossy") and not link["is_lossy"]:
            self._note(now, f"{label} has stopped losing packets.")
        elif old and state == "up" and link["address"] != old["address"]:
            self._note(now, f"{label} now leads to {link['address']}.")

    def _note(self, at_s: float, text: str, is_bad: bool = False, more: str | None = None) -> None:
        self.events.appendleft({"at_s": at_s, "text": text, "is_bad": is_bad, "more": more})


def _add_rates(link: Row, old: Row, elapsed_s: float) -> None:
    for rate, count in ("down_bps", "received_bytes"), ("up_bps", "sent_bytes"):
        # A restart or a reload may have reset the counts.
        is_known = elapsed_s > 0 and link.get(count, -1) >= old.get(count, math.inf)
        link[rate] = round(8 * (link[count] - old[count]) / elapsed_s) if is_known else None


def _add_line_rates(status: Row) -> None:
    """Each link's capacities on the wire, so that they compare with its counts of bytes."""
    written, size = {row["link"]: row for row in status["network"]}, status["packet_size"]
    for link in status["links"]:
        near, _, hop = link["link"].partition(">")
        far, colon, name = hop.partition(":")
        for key, label, learnt_bps in (
            ("up_line_bps", link["link"], link["learnt_bps"]),
            ("down_line_bps", f"{far}>{near}{colon}{name}", link.get("receive_capacity_bps")),
        ):
            row = written.get(label, {})
            scale = 1 + row.get("overhead_bytes", 0) / size
            link[key] = round(learnt_bps * scale) if learnt_bps else row.get("line_bps")
