"""Where the daemon of a signed network keeps the file that it has in force.

The network file itself may have edits that were not pushed, or a version that cannot be applied.
"""

import glob
from pathlib import Path

from ofcproto.model.network import Network


def running_beside(file: Path) -> Path:
    return file.parent / f"{file.name}.running"


def signed_beside(file: Path) -> Path:
    """The copy of the newest signed version."""
    return file.parent / f"{file.name}.signed"


def files_beside(file: Path, network: Network | None) -> list[Path]:
    """The network file, and those of its keys and records that are in its folder."""
    stem, name = glob.escape(file.stem), glob.escape(file.name)
    patterns = [name, f"{name}.*", f"{stem}.node.key", f"{stem}.signing.key"]
    if network and network.key_file and Path(network.key_file).parent == Path():
        patterns.append(glob.escape(network.key_file))
    return sorted({path for pattern in patterns for path in file.parent.glob(pattern)})
