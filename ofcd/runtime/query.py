"""Short exchanges with the local daemon, for commands that need no event loop."""

import select
import time
from collections.abc import Iterator
from contextlib import suppress

from ofcd.runtime.resolver import reach_daemon
from ofcproto.errors import PacketError
from ofcproto.names import Address
from ofcproto.wire import messages, trains
from ofcproto.wire.trains import Train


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
                for run in trains.split(data, size) if sender == self._daemon else ():
                    with suppress(PacketError):
                        yield messages.decode(run.data), took_s
