"""The interface to wherever a replay's processes run, and the backend for the lab's own machine."""

from collections.abc import Mapping
from typing import Protocol

from ofc.agent.messages import Event, Order
from ofc.agent.supervisor import Supervisor, describe_machine
from ofc.lab.replays.testbed import Testbed
from ofcproto.errors import RunError
from ofcproto.model.network import Network


class Backend(Protocol):
    """Starts and stops a replay's processes, and relays their output."""

    network: Network
    """The scenario's network, with an address for everything."""
    failure: RunError | None
    """A failure of the backend itself, such as a lost host, rather than of one process."""

    @property
    def delay_s(self) -> float:
        """How long an order may take to arrive."""

    def distribute(self, files: Mapping[str, bytes]) -> None: ...

    def send(self, node: str, order: Order) -> None:
        """Send an order to a node. Any time in it is on the lab's clock."""

    def poll(self, timeout_s: float) -> list[Event]: ...

    def machine(self) -> str: ...

    def warnings(self, sample_s: float) -> list[str]: ...

    def close(self) -> None: ...


class LocalBackend:
    """Runs every process on this machine, on loopback or in network namespaces."""

    delay_s = 0.0

    def __init__(self, testbed: Testbed, import_paths: list[str]) -> None:
        """The backend closes the testbed."""
        self._testbed = testbed
        self._supervisor = Supervisor(import_paths)
        self.network = self._testbed.network
        self.failure: RunError | None = None

    def distribute(self, files: Mapping[str, bytes]) -> None:
        self._supervisor.hand_out(files)

    def send(self, node: str, order: Order) -> None:
        self._supervisor.obey(order, self._testbed.prefix(node))

    def poll(self, timeout_s: float) -> list[Event]:
        return self._supervisor.pipes.poll(timeout_s)

    def machine(self) -> str:
        return describe_machine()

    def warnings(self, sample_s: float) -> list[str]:
        return []

    def close(self) -> None:
        self._supervisor.close()
        self._testbed.close()
