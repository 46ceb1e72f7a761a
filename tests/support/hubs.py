"""A daemon's answers to direct requests, made from its files with no process or socket."""

import time
from contextlib import suppress

from ofcd.membership import updates
from ofcd.membership.store import Store
from ofcd.runtime.keys import read_node_keys
from ofcproto.errors import PacketError
from ofcproto.membership.direct_server import DirectServer


class Hub:
    """Its `ask` stands in for the real one. While it `is_stopped`, requests wait."""

    def __init__(self, file):
        self.is_stopped = False
        self._store = Store(file)
        self._server = DirectServer(time.time, time.monotonic())
        self._waiting = []

    def ask(self, exchange, address, patience_s, max_s):
        for second in range(5):
            if exchange.is_done:
                return
            exchange.poll(second)
            self._waiting += exchange.outbox
            exchange.outbox.clear()
            for reply in [] if self.is_stopped else self.go_on():
                exchange.receive(reply, second)

    def go_on(self):
        self.is_stopped, replies = False, []
        snapshot, held = updates.snapshot(self._store), read_node_keys(self._store.file)
        (own,) = (held[key] for key in held if key in snapshot.current.members)
        self._server.configure(snapshot.current, own, snapshot.issuer, list(held.values()))
        while self._waiting:
            with suppress(PacketError):
                replies.append(self._server.answer(self._waiting.pop(0), time.monotonic()))
        for claim in list(self._server.claims.values()):
            try:
                updates.grant(self._store, claim)
                self._server.settle(claim, "")
            except OSError as error:
                self._server.settle(claim, str(error))
        return replies
