"""Replay: runs a scenario on real daemons and clients, and records what they report."""

from ofc.lab.replay.runner import Replay

__all__ = ["Replay"]
