"""How soon two nodes behind NAT find a direct way, and what its failures cost.

`reach`, `waits` and `breaks` need root and nftables. Everything is sent inside namespaces.
"""

import select
import shlex
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

from measuring import print_table, run_parts

sys.path.append(str(Path(__file__).parents[2]))
from tests.e2e.test_direct import break_direct_way, start_case
from tests.e2e.test_roaming import start_transfer
from tests.support.processes import Processes, wait_for
from tests.support.punching import Nat, NatNet
from tests.support.sites import Sites

_BYTES = 10_000_000
_IPS = {"a": "10.77.0.1", "b": "10.77.0.2"}
_CASES = ("one LAN", "two NATs", "public", "IPv6", "random ports", "isolated")


@contextmanager
def _processes() -> Iterator[Processes]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes


def _written(processes: Processes) -> int:
    return sum(path.stat().st_blocks for path in (processes.folder / "inbox-b").iterdir())


def _wait_s(internet: Sites) -> float:
    """From a ping, which asks for the link as a flow does, until the link is up."""
    script = """
import time
from ofcd.runtime.query import DaemonQuery, fetch
from ofcproto.names import parse_address
from ofcproto.wire.messages import Ping
at, began_s = parse_address("127.0.0.1:7400"), time.monotonic()
list(DaemonQuery(at).ask(Ping(number=1, to="b"), 0.01))
while [row["state"] for row in fetch(at)["direct"]] != ["direct"]:
    assert time.monotonic() < began_s + 10
    time.sleep(0.01)
print(time.monotonic() - began_s)"""
    return float(internet.run("a", shlex.join([sys.executable, "-c", script])))


def _transfer(case: str, is_direct: bool) -> list[str]:
    with _processes() as processes:
        internet, _ = start_case(processes, case, direct=is_direct)
        finish, _ = start_transfer(internet, "a", "b", _BYTES)
        wait_for(lambda: _written(processes))
        start_s = time.monotonic()
        finish()
        took_s = time.monotonic() - start_s
        relayed = internet.links("hub")["hub>b"]["sent_bytes"]
        state = next((row["state"] for row in internet.status("a")["direct"]), "off")
        return [case, state, f"{took_s:.2f} s", f"{relayed / _BYTES:.2%}"]


def reach() -> None:
    """Send 10 MB. Each node's link to the hub has 20 Mbit/s."""
    rows = [_transfer("random ports", False), *(_transfer(case, True) for case in _CASES)]
    print_table(
        "A transfer", ["Case", "Direct link", "Transfer", "From the hub, of the file's size"], rows
    )


def waits() -> None:
    """How soon the link is up, and whether it then outlives the hub."""
    rows = []
    for case in _CASES[:4]:
        with _processes() as processes:
            internet, daemons = start_case(processes, case, direct=True)
            wait_s = _wait_s(internet)
            daemons["hub"].kill()
            finish, _ = start_transfer(internet, "a", "b", _BYTES // 10)
            finish()
            rows.append([case, f"{wait_s:.2f} s", "whole"])
    print_table("The wait", ["Case", "Direct after", "A file, with the hub killed"], rows)


def _call(node: str, next_s: float) -> None:
    """Send 50 packets a second for 5 s. Print how many never came, and the longest pause."""
    sock, heard, arrivals_s = socket.socket(type=socket.SOCK_DGRAM), set(), []
    sock.bind((_IPS[node], 5060))
    far, sent = (_IPS["b" if node == "a" else "a"], 5060), 0
    while sent < 325:
        if select.select([sock], [], [], max(next_s - time.monotonic(), 0))[0]:
            heard.add(sock.recv(200))
            arrivals_s.append(time.monotonic())
            continue
        if sent < 250:
            sock.sendto(sent.to_bytes(160), far)
        sent, next_s = sent + 1, next_s + 0.02
    print(250 - len(heard), max(later - earlier for earlier, later in pairwise(arrivals_s)))


def _break() -> list[str]:
    with _processes() as processes:
        internet, _ = start_case(processes, "two NATs", ips=_IPS, direct=True, packet_size=1400)
        for node in "ab":
            internet.up(node, processes.folder / f"{node}.toml")
        internet.reaches("a", _IPS["b"])
        finish, _ = start_transfer(internet, "a", "b", 2 * _BYTES)
        start_s = time.monotonic() + 2
        command = sys.executable, __file__, "call"
        calls = [processes.tool(*internet.enter(x), *command, x, start_s) for x in "ab"]
        time.sleep(2)
        assert (row := internet.status("a")["direct"][0])["state"] == "direct", row
        break_direct_way(internet)
        seen, seen_s, longest_s = _written(processes), time.monotonic(), 0.0
        end_s = seen_s + 1.5
        while (now := time.monotonic()) < end_s:
            longest_s = max(longest_s, now - seen_s)
            if (size := _written(processes)) != seen:
                seen, seen_s = size, now
            time.sleep(0.005)
        finish()
        assert not any(call.end() for call in calls), [call.err for call in calls]
        lost, pauses_s = zip(*(map(float, call.out.split()) for call in calls), strict=True)
        return [f"{longest_s:.2f} s", f"{max(pauses_s):.2f} s", f"{sum(lost):.0f} of 500"]


def breaks() -> None:
    """Cut the direct way under a transfer, and under a call both ways through the IP device."""
    headers = ["The transfer's pause", "The call's", "Its packets lost"]
    print_table("A break", headers, [_break() for _ in range(3)])


def attempts() -> None:
    """On the virtual clock: what fruitless attempts send in the third hour of wanting a link."""
    net = NatNet({"a": Nat(1, keeps_ports=False), "b": Nat(2, keeps_ports=False)})
    hourly = []
    for _ in range(3):
        before = net.bytes.copy()
        for _ in range(3600):
            net.routers["a"].direct.for_ping("b", net.now)
            net.run(1)
        sent = net.bytes - before
        hourly.append(sent["a", None] + sent["b", None])
    print_table(
        "Attempts", ["First hour", "A day, later"], [[f"{hourly[0]:,} B", f"{24 * hourly[2]:,} B"]]
    )


def crowd() -> None:
    """On the virtual clock: 200 nodes behind NATs of their own, each of which talks to three."""
    names = [f"n{number}" for number in range(200)]
    net = NatNet({name: Nat(number) for number, name in enumerate(names, start=1)})
    for number, name in enumerate(names):
        for far in (names[number - 1], names[number - 100]):
            net.routers[name].direct.for_ping(far, net.now)
    net.run(1.5)
    rows = Counter(
        (len(router.neighbours), sum(each.is_on_lan is False for each in router.direct.values()))
        for router in net.routers.values()
    )
    headers = ["Nodes", "Neighbours of each", "Direct links that are up"]
    print_table("A crowd", headers, [[count, *state] for state, count in rows.items()])


if __name__ == "__main__":
    if sys.argv[1:2] == ["call"]:
        _call(sys.argv[2], float(sys.argv[3]))
    else:
        run_parts(reach, waits, breaks, attempts, crowd)
