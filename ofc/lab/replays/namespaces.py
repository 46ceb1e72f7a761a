"""Gives every node a network namespace, joined to its neighbours' by veth pairs.

The namespaces have no names. Each lives only as long as a `cat` that reads a pipe from this
process, so that even SIGKILL leaves nothing behind and any number of labs can run at once.
"""

import ipaddress
import os
import shutil
import subprocess
import sys
from contextlib import suppress

from ofc.lab.replays.testbed import Testbed, datagram_bytes, placed
from ofcproto.errors import RunError
from ofcproto.model.network import Network
from ofcproto.names import DEFAULT_UDP_PORT, Address

_FIRST_ADDRESS = ipaddress.IPv4Address("10.74.0.0")
# IP and UDP headers.
_HEADER_BYTES = 28
_TIMEOUT_S = 30
_USER = ["--user", "--preserve-credentials"]


class _SetupError(Exception):
    """The system refused to create or configure a namespace."""


def _tool(name: str, package: str) -> str:
    # An ordinary user's PATH often lacks sbin.
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    if sys.platform != "linux" or not (found := shutil.which(name, path=search)):
        raise RunError(
            f"--on netns needs Linux and the program {name}, from the package {package}. "
            "Install it, or use --on loopback."
        )
    return found


def address_pair(number: int) -> tuple[str, str]:
    """The two hosts of a numbered /30 network."""
    return str(_FIRST_ADDRESS + 4 * number + 1), str(_FIRST_ADDRESS + 4 * number + 2)


class Namespaces(Testbed):
    """A testbed with one network namespace for each node, and a veth pair for each link."""

    def __init__(self, network: Network) -> None:
        self._ip = _tool("ip", "iproute2")
        self._unshare = _tool("unshare", "util-linux")
        self._nsenter = _tool("nsenter", "util-linux")
        self._cat = _tool("cat", "coreutils")
        self._holders: list[subprocess.Popen[bytes]] = []
        self._pids: dict[str, int] = {}
        self._user: list[str] = []
        try:
            self._hub = self._make_hub()
            for node in network.nodes:
                self._pids[node] = self._hold([*self._enter(self._hub), self._unshare, "--net"])
            self.network = self._wire(network)
        except _SetupError as error:
            self.close()
            raise RunError(
                f"cannot make network namespaces here ({error}). Some systems, such as Ubuntu and "
                "most containers, allow them only to a full root. Use sudo, or --on loopback."
            ) from None
        except BaseException:
            self.close()
            raise

    def prefix(self, node: str) -> list[str]:
        return self._enter(self._pids[node])

    def close(self) -> None:
        while self._holders:
            holder = self._holders.pop()
            holder.kill()
            holder.communicate()

    def _enter(self, pid: int) -> list[str]:
        return [self._nsenter, f"--target={pid}", *self._user, "--net", "--"]

    def _make_hub(self) -> int:
        """Make the namespace from which links are created, and prove that they can be."""

        def attempt(*options: str) -> int:
            pid = self._hold([self._unshare, *options, "--net"])
            self._configure(pid, ["link add probe0 type veth peer name probe1"])
            return pid

        if os.geteuid() == 0:
            try:
                return attempt()
            except _SetupError:
                self.close()
        self._user = _USER
        return attempt("--user", "--map-root-user")

    def _hold(self, command: list[str]) -> int:
        holder = subprocess.Popen(
            [*command, self._cat],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            start_new_session=True,
        )
        self._holders.append(holder)
        assert holder.stdin
        assert holder.stdout
        # An echo shows that cat runs, and so that its namespace is ready.
        with suppress(BrokenPipeError):
            holder.stdin.write(b"ready\n")
        if (answer := holder.stdout.readline()) != b"ready\n":
            raise _SetupError(answer.decode(errors="replace").strip())
        return holder.pid

    def _configure(self, pid: int, commands: list[str]) -> None:
        done = subprocess.run(
            [*self._enter(pid), self._ip, "-batch", "-"],
            input="\n".join(commands) + "\n",
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_S,
            check=False,
            start_new_session=True,
        )
        if done.returncode:
            raise _SetupError(f"ip: {done.stderr.strip().partition(chr(10))[0]}")

    def _connect(self, network: Network, mtu: int) -> None:
        """Make the devices, and give the ends of each link its `address_pair`."""
        pairs: list[str] = []
        inside = {node: ["link set lo up"] for node in network.nodes}
        for number, (link, _) in enumerate(network.two_way_links()):
            device = f"ofc{number}"
            near, far = (
                f"name {device} mtu {mtu} netns {self._pids[node]}"
                for node in (link.tail, link.head)
            )
            pairs.append(f"link add {near} type veth peer {far}")
            for node, host in zip((link.tail, link.head), address_pair(number), strict=True):
                inside[node] += [f"address add {host}/30 dev {device}", f"link set {device} up"]
        self._configure(self._hub, pairs)
        for node, commands in inside.items():
            self._configure(self._pids[node], commands)

    def _wire(self, network: Network) -> Network:
        self._connect(network, max(1500, datagram_bytes(network) + _HEADER_BYTES))
        wires = {
            link.label: (Address(near, DEFAULT_UDP_PORT), Address(far, DEFAULT_UDP_PORT))
            for number, (link, _) in enumerate(network.two_way_links())
            for near, far in [address_pair(number)]
        }
        # A node's own address serves only its clients, but no two may be the same.
        nodes = {
            node: Address("127.0.0.1", DEFAULT_UDP_PORT + number)
            for number, node in enumerate(network.nodes)
        }
        return placed(network, nodes, wires)
