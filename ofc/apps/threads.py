"""Moved to `ofcd.runtime.threads`."""

from ofcd.runtime.threads import in_thread

__all__ = ["in_thread"]
