"""What TCP and UDP tunnels share: the limit on open files, and the words for socket errors."""

import errno
import os
import resource
from contextlib import suppress

from ofcproto.errors import RunError
from ofcproto.names import Address

_DESCRIPTORS = 65_536


def allow_many_sockets() -> None:
    """Raise the soft limit on open files, which is often only 256 or 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def cause(error: OSError) -> str:
    """An error's cause in a few words. Python's own text may repeat the address."""
    if error.errno == errno.EMFILE:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return f"{os.strerror(errno.EMFILE)}. Raise the limit of {limit} with ulimit -n"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "no answer"


def cannot_listen(address: Address, error: OSError) -> RunError:
    return RunError(f"cannot listen on {address}: {cause(error)}. Choose another address.")
