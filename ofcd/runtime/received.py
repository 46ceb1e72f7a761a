"""Tells a network file that came from the network from one that its host's owner wrote."""

import os
from pathlib import Path

MARK_TEXT = b"""\
# The network file beside this one came from the network, by ofcd join or ofcd push. While this
# file exists, a service in it starts only once this host's owner has accepted it.
"""


def mark_beside(file: Path) -> Path:
    return file.parent / f"{file.name}.received"


def is_received(file: Path) -> bool:
    """Whether a network file may hold what its host's owner did not write.

    Read the file first: the mark is made before a received file is stored, and is never removed.
    """
    return os.path.lexists(mark_beside(file))


def removed_beside(file: Path) -> Path:
    """The daemon makes this when it learns that the network has removed its node."""
    return file.parent / f"{file.name}.removed"
