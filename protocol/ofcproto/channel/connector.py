"""The client that opens a channel."""

import math

from ofcproto.channel.channel import Channel
from ofcproto.channel.reasons import Code, Reason
from ofcproto.client.events import ClientWarning, WarningCode
from ofcproto.client.registration import Opener
from ofcproto.errors import PacketError, quote
from ofcproto.laws import Algorithm
from ofcproto.laws.utilities import Preference
from ofcproto.names import printable
from ofcproto.wire.messages import Open, Welcome
from ofcproto.wire.packets import NOTICE
from ofcproto.wire.state_machine import Endpoint
from ofcproto.wire.trains import Train


class Connector(Opener):
    """Registers one flow with the local daemon, and runs the opening end of its channel."""

    def __init__(self, daemon: Endpoint, request: Open, timeout_s: float, now: float) -> None:
        super().__init__(daemon, request, timeout_s, now)
        self.channel: Channel | None = None
        self._asked = self._held = Preference()
        self._held_by: Welcome | None = None
        self._warned_of_copies = False

    def start(
        self, algorithm: Algorithm, preference: Preference, now: float, first_sequence: int = 0
    ) -> Channel:
        """Begin to probe. The daemon's welcome must have come."""
        assert self.welcome
        self.announce(preference)
        self.channel = Channel(algorithm, self.welcome.settings, preference, self._send_train, now)
        for circuit in self.circuits:
            self.channel.add_subflow(circuit, self.welcome.route_bytes, first_sequence, now)
        return self.channel

    @property
    def asked(self) -> Preference:
        """What either end last asked for. The channel runs by as much as the far cap allows."""
        assert self.channel
        return self._asked if self.channel.preference is self._held else self.channel.preference

    def _follow_cap(self, channel: Channel, now: float) -> None:
        """The daemon is told the whole wish, which the flow gets back if the cap is lifted."""
        self._asked = self.asked
        self.announce(self._asked)
        if (held := self.within_cap(self._asked)) != channel.preference:
            channel.prefer(held, now)
        self._held, self._held_by = channel.preference, self.welcome

    def _follow_class(self, channel: Channel) -> None:
        assert self.welcome
        channel.takes_copies = self.welcome.redundant
        is_refused = channel.takes_copies and channel.peer_takes_copies is False
        if is_refused and not self._warned_of_copies:
            self._warned_of_copies = True
            text = (
                f"the program at node {quote(printable(self._flow.to))} is too old to discard "
                "copies, so this flow of a redundant class sends none. Upgrade it."
            )
            self._events.append(ClientWarning(WarningCode.NO_COPIES, text))

    @property
    def deadline_s(self) -> float:
        return min(self._refresh_s, self.channel.deadline_s if self.channel else math.inf)

    def poll(self, now: float) -> None:
        super().poll(now)
        if channel := self.channel:
            if channel.preference is not self._held or self.welcome is not self._held_by:
                self._follow_cap(channel, now)
            self._follow_class(channel)
            if channel.has_timed_out(self._timeout_s, now):
                channel.abandon(Reason(Code.TIMED_OUT, str(self.timeout_error())), now)
            channel.poll(now)

    def _packet(self, train: Train, now: float) -> None:
        if self.channel is None or train.circuit not in self.channel.subflows:
            raise PacketError
        if train.kind == NOTICE:
            if self._take_notice(train).code == "down":
                self.channel.fail_subflow(train.circuit, -math.inf, now)
        else:
            self._notice = None
            self.channel.receive(train, now)
