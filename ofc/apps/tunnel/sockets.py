"""What both kinds of tunnel need of the host."""

import os
import resource
from contextlib import suppress

from ofcproto.errors import RunError
from ofcproto.names import Address

_DESCRIPTORS = 65_536


def allow_many_sockets() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, _DESCRIPTORS)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def cause(error: OSError) -> str:
    """The event loop's own texts repeat the address."""
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror or str(error) or "no answer"


def cannot_listen(address: Address, error: OSError) -> RunError:
    return RunError(f"cannot listen on {address}: {cause(error)}. Choose another address.")
