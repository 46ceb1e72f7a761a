"""Holds what a local client sends onto a link to what its flow's price and weight allow."""

from ofcproto.node.policing.policers import CircuitPolicer, FlowPolicer

__all__ = ["CircuitPolicer", "FlowPolicer"]
