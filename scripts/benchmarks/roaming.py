"""How long a change of address pauses a transfer, and what false handshakes cost a flow.

`moves` needs root, nftables and conntrack. Everything is sent on loopback or inside namespaces.
"""

import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from measuring import print_table, run_parts
from ofcd.runtime.keys import read_keys, write_new
from ofcproto.crypto.credentials import NodeKeys, SharedKey
from ofcproto.crypto.keys import parse_public_key
from ofcproto.names import parse_address
from ofcproto.wire.packets import HANDSHAKE, HANDSHAKE_BYTES

sys.path.append(str(Path(__file__).parents[2]))
from tests.e2e.test_roaming import link, run_with_node_keys
from tests.support.nat import Internet
from tests.support.processes import Processes, free_ports, invoke, status, wait_for, write_toml

_MOVES = 5
_FLOOD_PER_S = 10_000
_FLOOD_S = 5


@contextmanager
def _processes() -> Iterator[Processes]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes


def _pauses(mover: str) -> list[float]:
    """The longest time without a byte at the receiver, in the 3 s after each change."""
    with _processes() as processes:
        internet = Internet(processes)
        nodes = {"hub": {"address": internet.connect("hub")}, "a": {}, "b": {}}
        publics = {node: internet.connect_behind_nat(node) for node in "ab"}
        run_with_node_keys(internet, nodes, [link("a hub"), link("b hub")])
        (processes.folder / "file").write_bytes(os.urandom(60_000_000))
        inbox = processes.folder / "inbox"
        receiver = internet.start("b", "ofc", "receive", inbox)
        wait_for(lambda: "port" in receiver.err)
        sender = internet.start("a", "ofc", "send", "file", "b")

        def written() -> int:
            return sum(path.stat().st_blocks for path in inbox.iterdir())

        wait_for(lambda: written() > 4000)
        pauses = []
        for move in range(_MOVES):
            seen, seen_s, longest_s = written(), time.monotonic(), 0.0
            end_s = seen_s + 3
            internet.lease(f"{mover}-nat", f"{publics[mover]}{move}")
            while (now := time.monotonic()) < end_s or now - seen_s > 0.5:
                assert sender.poll() is None, sender.err
                if (size := written()) != seen:
                    seen, seen_s, longest_s = size, now, max(longest_s, now - seen_s)
                time.sleep(0.01)
            pauses.append(longest_s)
        assert sender.end() == 0, sender.err
        assert (inbox / "file").read_bytes() == (processes.folder / "file").read_bytes()
        return pauses


def moves() -> None:
    print_table(
        f"A transfer between two NATs at 20 Mbit/s, over {_MOVES} changes of public address",
        ["Who moves", "Pauses, s"],
        (
            [role, ", ".join(f"{s:.2f}" for s in _pauses(mover))]
            for role, mover in (("Sender", "a"), ("Receiver", "b"))
        ),
    )


def _kept(kind: str) -> list[object]:
    with _processes() as processes, ExitStack() as stack:
        folder = processes.folder
        nodes = {n: {"address": f"127.0.0.1:{p}"} for n, p in zip("ab", free_ports(2), strict=True)}
        document = {"nodes": nodes, "links": [link("a b", capacity="25mbit")]}
        if kind.startswith("Node"):
            for node, table in nodes.items():
                table["public_key"] = invoke("ofcd", "nodekey", folder / node).stdout.strip()
            # The right tag, from one who knows the public keys but has the wrong private key.
            public_key = parse_public_key(nodes["b"]["public_key"])
            forger = NodeKeys("a", "b", "", public_key, os.urandom(32))
            packets = [forger.offer(os.urandom(32), bytes(16))[0] for _ in range(1000)]
        else:
            write_new(folder / "k")
            document["key_file"] = "k"
            real = SharedKey("a", "b", "", read_keys(folder / "k")[0])
            # Recorded handshakes, each with a wrong last byte, and random ones.
            offers = [real.offer(os.urandom(32), bytes(16))[0] for _ in range(500)]
            packets = [each[:-1] + bytes([each[-1] ^ 1]) for each in offers]
            packets += [bytes([HANDSHAKE]) + os.urandom(HANDSHAKE_BYTES - 1) for _ in range(500)]
        for node in nodes:
            file = write_toml(folder / node, document)
            daemon = processes.start("ofcd", "run", file, "--node", node)
            wait_for(lambda daemon=daemon: "is up" in daemon.err)
        a, b = (table["address"] for table in nodes.values())
        processes.sink(b)
        source = processes.source(a, "b", "--max-rate", "20mbit")
        senders = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(50)]
        target = tuple(parse_address(b))

        def rate_bps(per_s: int) -> float:
            before, start_s, sent = status(b)["counters"]["delivered"], time.monotonic(), 0
            while (elapsed_s := time.monotonic() - start_s) < _FLOOD_S:
                for number in range(sent, sent := int(elapsed_s * per_s)):
                    senders[number % len(senders)].sendto(packets[number % len(packets)], target)
                time.sleep(0.001)
            delivered = status(b)["counters"]["delivered"] - before
            return delivered * 4000 / (time.monotonic() - start_s)

        time.sleep(3)
        quiet_bps, flooded_bps = rate_bps(0), rate_bps(_FLOOD_PER_S)
        source.end(signal.SIGINT)
        answers = 0
        for sender in senders:
            try:
                answers += bool(sender.recv(99, socket.MSG_DONTWAIT))
            except BlockingIOError:
                continue
        strangers = status(b)["counters"]["stranger"]
        return [
            kind,
            f"{quiet_bps / 1e6:.1f}",
            f"{flooded_bps / quiet_bps:.1%}",
            strangers,
            answers,
        ]


def handshakes() -> None:
    print_table(
        f"A flow under {_FLOOD_PER_S:,} false handshakes a second for {_FLOOD_S} s",
        ["Keys", "Mbit/s without them", "Kept", "Counted as strangers'", "Answered"],
        map(_kept, ["Node keys", "Shared key"]),
    )


if __name__ == "__main__":
    run_parts(moves, handshakes)
