"""A source with several receivers. It hears its tree as one path, and keeps each one's counts."""

from dataclasses import dataclass

from ofcproto.client.events import ClientWarning, WarningCode
from ofcproto.client.registration import SILENCE_WARNING_S
from ofcproto.client.source import Source
from ofcproto.errors import InputError, RunError, quote
from ofcproto.model.trees import receivers_of
from ofcproto.names import printable
from ofcproto.wire.messages import Message, Open, Refusal, Row
from ofcproto.wire.packets import NOTICE, Notice, Probe, Tally, TreeReceipt, unpack
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train

_NO_ANSWER = "it does not answer. Is its sink running, and ofcd on every node on the way?"


@dataclass(slots=True)
class _Receiver:
    node: str
    heard_s: float
    """When an echo last had its counts, or else when the flow began."""
    tally: Tally | None = None
    problem: str = _NO_ANSWER
    """Why it gets nothing. Empty while it answers."""
    is_reported: bool = False
    received: int = 0
    lost: int = 0

    def count(self, tally: Tally, now: float) -> None:
        """A sink that was restarted, or has only now joined, counts from another packet."""
        last = self.tally
        if last is None or last.first != tally.first:
            last = Tally(0, tally.first, 0, 0)
        self.received += tally.received - last.received
        self.lost += tally.lost - last.lost
        self.tally, self.heard_s, self.problem, self.is_reported = tally, now, "", False


class TreeSource(Source):
    """Its `received` and `lost` are the worst of any receiver that has answered."""

    def __init__(self, daemon: Endpoint, request: Open, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self._receivers: list[_Receiver] = []
        """Empty if the daemon took the list for the name of one node, which has a comma."""

    @property
    def received(self) -> int:
        return min((x.received for x in self._receivers if x.tally), default=super().received)

    @property
    def lost(self) -> int:
        return max((x.lost for x in self._receivers if x.tally), default=super().lost)

    def _message(self, message: Message, now: float) -> None:
        # A daemon that knows no trees reads only `to`.
        whole = f"no node is called {quote(self._flow.to)}."
        if isinstance(message, Refusal) and message.text.startswith(whole):
            raise InputError("the daemon is too old to send to several receivers. Upgrade it.")
        super()._message(message, now)
        if (welcome := self.welcome) and welcome.branches and not self._receivers:
            nodes = receivers_of(welcome.hops, welcome.branches)
            self._receivers = [_Receiver(printable(node), now) for node in nodes]

    def _packet(self, train: Train, now: float) -> None:
        super()._packet(train, now)
        if train.kind == NOTICE:
            notice = Notice.decode(train.data)
            for index, receiver in enumerate(self._receivers):
                if index in notice.receivers:
                    receiver.problem = printable(notice.text)
            return
        if (echo := Probe.decode(train.data)).revised:  # its counts may be old
            return
        receipt: TreeReceipt = unpack(echo.body, TreeReceipt)
        tallies = {tally.receiver: tally for tally in receipt.tallies}
        for index, receiver in enumerate(self._receivers):
            if tally := tallies.get(index):
                receiver.count(tally, now)
            else:
                receiver.problem = receiver.problem or _NO_ANSWER

    def _check_peers(self, now: float) -> None:
        super()._check_peers(now)
        for each in self._receivers if not self.sink_is_silent else ():
            absent_s = now - max(each.heard_s, self._whole.time_s)
            if each.problem and absent_s >= SILENCE_WARNING_S and not each.is_reported:
                text = f"{quote(each.node)} gets nothing: {each.problem}"
                self._events.append(ClientWarning(WarningCode.RECEIVER_ABSENT, text))
                each.is_reported = True

    def timeout_error(self) -> RunError:
        if not self._receivers or self._unanswered_s >= SILENCE_WARNING_S / 2:
            return super().timeout_error()
        reasons = (f"{quote(each.node)}: {each.problem or _NO_ANSWER}" for each in self._receivers)
        return RunError(f"no receiver answers. {' '.join(reasons)}")

    def receiver_rows(self) -> list[Row]:
        """Report on the whole flow, for each receiver."""
        return [
            {
                "flow": self.name,
                "to": each.node,
                "received": each.received,
                "lost": each.lost,
                "problem": each.problem or None,
            }
            for each in self._receivers
        ]
