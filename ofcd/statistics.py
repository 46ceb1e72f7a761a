"""Writes a daemon's statistics as JSON lines."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from ofcd.runtime import output
from ofcd.runtime.process import json_line
from ofcproto.errors import InputError
from ofcproto.node.lines import SharedLine
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router

FORMAT = 1


class Statistics:
    """Appends to a file, or to standard output for `-`. A slow or failed write stops nothing."""

    def __init__(self, path: Path) -> None:
        self._totals: dict[Neighbour | SharedLine, tuple[float, int]] = {}
        self._zero_s = self._sampled_s = 0.0
        try:
            self._writer = output.append_to(path)
        except OSError as error:
            raise InputError(
                f"{path}: cannot write statistics there: {error.strerror}. Choose another path."
            ) from None

    def begin(self, node: str, zero_s: float, unix_time_s: float) -> None:
        self._zero_s = self._sampled_s = zero_s
        self._write([{"type": "start", "format": FORMAT, "node": node, "unix_time_s": unix_time_s}])

    def sample(self, router: Router, now: float) -> None:
        elapsed_s, self._sampled_s = now - self._sampled_s, now
        if elapsed_s < 1e-6:
            return
        rows, totals, self._totals = [], self._totals, {}
        for link in router.neighbours.with_lines():
            # A line that has just been found has no earlier total.
            start = (
                (link.load.offered_bits, 0) if isinstance(link, SharedLine) and totals else (0, 0)
            )
            bits, dropped = totals.get(link, start)
            self._totals[link] = (link.load.offered_bits, link.dropped)
            rows.append(
                {
                    "type": "link",
                    "time_s": now - self._zero_s,
                    "link": link.link.label,
                    "load_bps": (link.load.offered_bits - bits) / elapsed_s,
                    "capacity_bps": link.configured_bps,
                    "learnt_bps": link.learnt_bps,
                    "price": link.pricer.price,
                    "queue_ms": link.queue_s(now) * 1e3,
                    "dropped": link.dropped - dropped,
                }
            )
        self._write(rows)

    def write_waits(self, router: Router) -> None:
        """For a replay: how long the data waited in each emulated queue."""
        self._write(
            {"type": "queue", "link": label, "waits": neighbour.emulator.waits}
            for label, neighbour in router.neighbours.items()
            if neighbour.emulator and neighbour.emulator.waits
        )

    def end(self, router: Router, health: Mapping[str, object], now: float) -> None:
        pricers = [neighbour.pricer for neighbour in router.neighbours.values()]
        row = {
            "type": "summary",
            "time_s": now - self._zero_s,
            "updates": sum(pricer.updates for pricer in pricers),
            "missed_updates": sum(pricer.missed_updates for pricer in pricers),
            "dropped_lines": self._writer.dropped_lines,
        }
        self._write([{**row, **router.read_counters(), **health}])

    def _write(self, rows: Iterable[Mapping[str, object]]) -> None:
        self._writer.write("".join(json_line(row) + "\n" for row in rows).encode())
