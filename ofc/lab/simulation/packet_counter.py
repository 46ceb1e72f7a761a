"""Counts a fluid flow's packets, marks and losses, for the laws that read them."""

import random

from ofc.lab.simulation.fluid import FluidLink
from ofcproto.pricing.marking import binomial
from ofcproto.wire.packets import Receipt, pack


class PacketCounter:
    """Turns a path's fluid into batches of packets, so that links can mark and drop them.

    The packets sent since one release travel with the next, and get the marks and loss of that
    time.
    """

    def __init__(self, circuit: int, packet_size: int, rng: random.Random) -> None:
        self._circuit, self._packet_bits, self._rng = circuit, 8 * packet_size, rng
        self._sent = self._sent_s = 0.0
        self._batches: dict[int, tuple[int, int, int]] = {}
        """Unmarked, marked and lost packets, by release."""
        self._received = self._marked = self._lost = 0

    def release(self, release: int, earlier_bps: float, now: float) -> None:
        sent = self._sent + earlier_bps * (now - self._sent_s) / self._packet_bits
        self._batches[release] = (int(sent), 0, 0)
        self._sent, self._sent_s = sent % 1, now

    def cross(self, release: int, link: FluidLink) -> None:
        clear, marked, lost = self._batches[release]
        if link.pricer.mark_probability:
            new = link.pricer.count_marks(self._circuit, clear)
            clear, marked = clear - new, marked + new
        if link.loss:
            gone = [binomial(packets, link.loss, self._rng) for packets in (clear, marked)]
            clear, marked, lost = clear - gone[0], marked - gone[1], lost + sum(gone)
        self._batches[release] = (clear, marked, lost)

    def deliver(self, release: int) -> bytes:
        """Return the sink's receipt."""
        clear, marked, lost = self._batches.pop(release)
        self._received += clear + marked
        self._marked += marked
        self._lost += lost
        return pack(Receipt(0, self._received, self._lost, self._marked))
