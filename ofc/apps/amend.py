"""`ofc set`: changes a running flow's class, weight or rate limits.

The daemon finds the flow and checks the change against its file. The flow's own process applies it,
and the daemon then confirms that it is in force.
"""

import time
from typing import TypeVar

from ofc.client.amendments import request_change
from ofcd.runtime.query import DaemonQuery
from ofcproto.client.registration import no_daemon
from ofcproto.errors import InputError, RunError, quote
from ofcproto.names import Address, printable
from ofcproto.wire.messages import Amend, Amendment, FlowChange, Message, Query, Refusal, Status

M = TypeVar("M", bound=Message)

_TRIES = 10
_WAIT_S = 0.2
_CONFIRM_S = 5.0
_CONFIRM_GAP_S = 0.02


def _ask(query: DaemonQuery, message: Message, kind: type[M]) -> M | None:
    for _ in range(_TRIES):
        for reply, _ in query.ask(message, _WAIT_S):
            if isinstance(reply, Refusal):
                error = InputError if reply.code == "bad_request" else RunError
                raise error(printable(reply.text))
            if isinstance(reply, kind):
                return reply
    return None


def packet_size(query: DaemonQuery, daemon: Address) -> int:
    status = _ask(query, Query(), Status)
    if status is None or not isinstance(size := status.summary.get("packet_size"), int):
        raise no_daemon(daemon)
    return size


def amend(query: DaemonQuery, flow: str, change: FlowChange) -> Amendment:
    """Return the flow as it is once the change is in force."""
    if (found := _ask(query, Amend(flow, change), Amendment)) is None:
        raise RunError("the daemon is too old to change a flow. Upgrade it.")
    request = found.request
    if not request.control:
        raise RunError(
            f"the program of the flow {quote(request.flow)} cannot take changes: it is older than "
            "ofc set, or does not run on Linux. Start it again with other options."
        )
    # Even a change that is already in force goes to the process, which says who may make it.
    request_change(request.control, request.circuit, change)
    deadline_s = time.monotonic() + _CONFIRM_S
    while not (found and found.is_in_force):
        if time.monotonic() > deadline_s:
            raise RunError("the flow took the change, but its daemon has not confirmed it.")
        time.sleep(_CONFIRM_GAP_S)
        found = _ask(query, Amend(str(request.circuit), change), Amendment)
    return found
