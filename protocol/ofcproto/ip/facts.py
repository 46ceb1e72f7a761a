"""What `ofc up` tells a tunnel. It is apart so that `ofc up` need not load the tunnel."""

from msgspec import Struct


class DeviceFacts(Struct, frozen=True):
    """What a tunnel needs from the process that keeps the device's routes."""

    name: str
    problems: tuple[str, ...] = ()
    daemon_ends: tuple[tuple[str, int], ...] = ()
    """Where the daemon's UDP packets come from. An empty address is any of the host's."""
    addresses: tuple[str, ...] = ()
    """All of the host's."""
    control: str = ""
    """Names the socket at which that process takes changes from `ofc set`."""
    is_exit: bool = False
    """Whether the host is ready to be the exit that the file makes it, and its owner agrees."""
