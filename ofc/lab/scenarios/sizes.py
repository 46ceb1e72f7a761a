"""Converts a flow's bytes to the bits of whole OFC packets, in which links are measured."""

import math

from ofcproto.model.network import Network
from ofcproto.model.scenario import Flow

# A full TCP segment with timestamps, and a UDP datagram that makes an IP packet of the same size.
_SEGMENT_BYTES = 1448
_DATAGRAM_BYTES = 1472


def load_per_bit(flow: Flow, network: Network) -> float:
    """The load that one bit of a flow's rate puts on its path. TCP's rates count payload only."""
    if not flow.tcp:
        return 1.0
    line = min(map(network.line, flow.path), key=lambda line: line.bps)
    return line.cost_bits(_DATAGRAM_BYTES - line.seal_bytes, True) / (8 * _SEGMENT_BYTES)


def size_packets(flow: Flow, network: Network) -> int:
    """The full packets that make up an OFC flow's size, or 0 if it has none."""
    return math.ceil((flow.size_bytes or 0) / network.packet_size)


def size_bits(flow: Flow, network: Network) -> float:
    """What the links must carry to complete a flow. It is infinite for a flow with no size."""
    if flow.size_bytes is None:
        return math.inf
    if flow.tcp:
        return 8 * flow.size_bytes * load_per_bit(flow, network)
    return 8.0 * network.packet_size * size_packets(flow, network)
