"""How many packets a keyed link may seal as one bundle.

A bundle is opened only when all of it has come. So its first packet waits for its last, and one
lost part loses the rest. Both costs are kept too small to notice, so only a fast and clean link
sends bundles.
"""

from ofcproto.wire.bundles import MAX_PACKETS, MIN_PACKETS
from ofcproto.wire.reports import Report

# A bundle holds at most this share of the packets that have arrived since the last loss.
_LOSS_SHARE = 0.001
# It also holds no more than the link has lately been sending in this time.
_WAIT_S = 0.001


class BundleLimit:
    """Follows one link's reports."""

    def __init__(self) -> None:
        self.packets = 0
        self._clean = 0
        self._last: Report | None = None

    def on_report(self, report: Report, is_offered: bool) -> None:
        last, self._last = self._last, report
        if last is None or report.is_first or not is_offered:
            self.packets = self._clean = 0
            return
        sent = report.sent.packets - last.sent.packets
        is_clean = sent == report.received.packets - last.received.packets
        self._clean = self._clean + sent if is_clean else 0
        span_s = max(report.sent.time_s - last.sent.time_s, _WAIT_S)
        packets = int(min(_LOSS_SHARE * self._clean, _WAIT_S * sent / span_s, MAX_PACKETS))
        self.packets = packets if packets >= MIN_PACKETS else 0
