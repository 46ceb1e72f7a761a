"""Tells the log what becomes of a daemon's links, at a bounded rate."""

from ofcproto.errors import quote
from ofcproto.node.neighbour import Neighbour
from ofcproto.node.state import NodeState
from ofcproto.units import format_rate

# A link that flaps is mentioned this often at most. The last word is always true.
_GAP_S = 5.0


class Chronicle:
    def __init__(self, site: NodeState) -> None:
        self._site = site
        self._told: dict[str, tuple[bool, float]] = {}
        """Whether each link was last said to be down, and when."""

    def note(self, outlet: Neighbour, now: float) -> None:
        site, label, liveness = self._site, outlet.link.label, outlet.liveness
        if outlet.seal and outlet.seal.trouble:
            site.warn(label, outlet.complaint(now), now)
        was_down, told_s = self._told.get(label, (False, now - 2 * _GAP_S))
        # A neighbour that has yet to start is no news.
        if liveness.is_down != was_down and liveness.rtt_s is not None and now - told_s >= _GAP_S:
            self._told = {k: told for k, told in self._told.items() if k in site.outlets}
            self._told[label] = (liveness.is_down, now)
            if liveness.is_down:
                site.warnings.append(f"link {quote(label)} is down: {outlet.complaint(now)}")
            else:
                site.remarks.append(f"link {quote(label)} is up again.")
        if outlet.gauge and outlet.gauge.take_shortfall():
            site.warnings.append(
                f"link {quote(label)} carries about {format_rate(outlet.learnt_bps or 0)} of OFC "
                f"packets, where its capacity in the file would allow "
                f"{format_rate(outlet.line.bps)}. Prices follow what it carries."
            )
