"""Writes a daemon's statistics as JSON lines."""

import logging
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from ofcd.runtime.process import json_line
from ofcproto.errors import InputError
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.router import Router

log = logging.getLogger(__name__)

FORMAT = 1


class Statistics:
    """Appends to a file, or to standard output for `-`. A failed write stops nothing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._failed = False
        self._rest = b""
        """Of a line that a full disk cut short. It goes first when there is room again."""
        self._totals: dict[Neighbour, tuple[float, int]] = {}
        self._zero_s = self._sampled_s = 0.0
        try:
            is_stdout = str(path) == "-"
            # Unbuffered, so that lines do not pile up in memory while the disk is full.
            self._file = (
                open(sys.stdout.fileno(), "wb", buffering=0, closefd=False)  # noqa: SIM115
                if is_stdout
                else path.open("ab", buffering=0)
            )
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
        for label, outlet in router.outlets.items():
            bits, dropped = totals.get(outlet, (0.0, 0))
            self._totals[outlet] = (outlet.offered_bits, outlet.dropped)
            rows.append(
                {
                    "type": "link",
                    "time_s": now - self._zero_s,
                    "link": label,
                    "load_bps": (outlet.offered_bits - bits) / elapsed_s,
                    "capacity_bps": outlet.configured_bps,
                    "learnt_bps": outlet.learnt_bps,
                    "price": outlet.pricer.price,
                    "queue_ms": outlet.queue_s(now) * 1e3,
                    "dropped": outlet.dropped - dropped,
                }
            )
        self._write(rows)

    def end(self, router: Router, health: Mapping[str, object], now: float) -> None:
        pricers = [outlet.pricer for outlet in router.outlets.values()]
        row = {
            "type": "summary",
            "time_s": now - self._zero_s,
            "updates": sum(pricer.updates for pricer in pricers),
            "missed_updates": sum(pricer.missed_updates for pricer in pricers),
        }
        self._write([{**row, **router.counters, **health}])
        self._file.close()

    def _write(self, rows: Iterable[Mapping[str, object]]) -> None:
        text = self._rest + "".join(json_line(row) + "\n" for row in rows).encode()
        try:
            while written := text and self._file.write(text):
                whole, text = text[:written].endswith(b"\n"), text[written:]
                self._rest = b"" if whole else text[: text.index(b"\n") + 1]
        except OSError as error:
            if not self._failed:
                log.warning(
                    "cannot write to %s: %s. Forwarding goes on.", self._path, error.strerror
                )
            self._failed = True
        else:
            self._failed = False
