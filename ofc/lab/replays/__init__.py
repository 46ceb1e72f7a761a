"""Replay: runs a scenario on real daemons and clients, and records what they report."""

from ofc.lab.replays.runner import Replay

__all__ = ["Replay"]
