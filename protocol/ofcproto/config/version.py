"""The format number of network files, and the version check that every stored file goes through."""

from ofcproto.errors import InputError

FORMAT = 1


def check_format(found: int, supported: int, prefix: str = "") -> None:
    """Refuse a file that a later release wrote. `prefix` goes before the number in the message."""
    if found > supported:
        raise InputError(f"format: {prefix}{found} is newer than this program. Upgrade ofc-net.")
