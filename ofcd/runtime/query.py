"""Short exchanges with the local daemon, for commands that need no event loop."""

import math
import select
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from msgspec import structs

from ofcd.runtime.resolver import reach_daemon
from ofcproto.client.registration import no_daemon
from ofcproto.errors import PacketError
from ofcproto.names import Address
from ofcproto.wire import messages, trains
from ofcproto.wire.trains import Train

STATUS_FORMAT = 1
_TRIES = 10
_WAIT_S = 0.2


class DaemonQuery:
    """A blocking client socket for asking the local daemon questions."""

    def __init__(self, address: Address) -> None:
        self._socket, (_, self._daemon) = reach_daemon(address)

    def close(self) -> None:
        self._socket.close()

    def ask(
        self, message: messages.Message, wait_s: float
    ) -> Iterator[tuple[messages.Message, float]]:
        """Send a message once. Yield each reply within `wait_s`, with how long it took."""
        sent_s = time.monotonic()
        self._socket.send(Train.single(message.encode()), self._daemon)
        while (left_s := sent_s + wait_s - time.monotonic()) > 0:
            select.select([self._socket], [], [], left_s)
            for data, size, sender, waited_s in list(self._socket.arrivals()):
                took_s = max(0.0, time.monotonic() - waited_s - sent_s)
                for train in trains.split(data, size) if sender == self._daemon else ():
                    with suppress(PacketError):
                        yield messages.decode(train.data), took_s


def fetch(address: Address, members: bool = True, max_rows: float = math.inf) -> dict[str, Any]:
    """The daemon's status. Its tables may stop after `max_rows`, except that of the links."""
    status: dict[str, Any] = {"format": STATUS_FORMAT}
    with closing(DaemonQuery(address)) as asker:
        query = messages.Query(0, members)
        while page := _ask(asker, query):
            for key, part in structs.asdict(page).items():
                if not query.offset and key not in ("offset", "more"):
                    status |= part if key == "summary" else {key: part}
                elif isinstance(part, list) and key != "device_problems":  # every page has those
                    status[key] += part
            query = messages.Query(query.offset + messages.PAGE_ROWS, members)
            if not page.more or (query.offset >= max_rows and not page.links):
                return status
    raise no_daemon(address)


def _ask(asker: DaemonQuery, query: messages.Query) -> messages.Status | None:
    for _ in range(_TRIES):
        for reply, _ in asker.ask(query, _WAIT_S):
            if isinstance(reply, messages.Status) and reply.offset == query.offset:
                return reply
    return None
