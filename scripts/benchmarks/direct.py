"""How soon two nodes behind NAT find a direct way, and what its failures cost.

`reach` and `breaks` need root and nftables. Everything is sent inside namespaces.
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from measuring import print_table, run_parts

sys.path.append(str(Path(__file__).parents[2]))
from tests.e2e.test_direct import break_direct_way, start_case
from tests.e2e.test_roaming import start_transfer
from tests.support.processes import Processes, wait_for
from tests.support.punching import Nat, NatNet

_BYTES = 10_000_000
_CASES = ("one LAN", "two NATs", "public", "IPv6", "random ports", "isolated")


@contextmanager
def _processes() -> Iterator[Processes]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        yield processes


def _written(processes: Processes) -> int:
    return sum(path.stat().st_blocks for path in (processes.folder / "inbox-b").iterdir())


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


def breaks() -> None:
    """The longest time without a byte at the receiver, after the direct way has been cut."""
    rows = []
    for run in range(3):
        with _processes() as processes:
            internet, _ = start_case(processes, "two NATs", direct=True)
            finish, _ = start_transfer(internet, "a", "b", _BYTES)
            wait_for(lambda: _written(processes) > 4000)
            break_direct_way(internet)
            seen, seen_s, longest_s = _written(processes), time.monotonic(), 0.0
            end_s = seen_s + 2
            while (now := time.monotonic()) < end_s:
                longest_s = max(longest_s, now - seen_s)
                if (size := _written(processes)) != seen:
                    seen, seen_s = size, now
                time.sleep(0.005)
            finish()
            rows.append([str(run + 1), f"{longest_s:.2f} s"])
    print_table("A break", ["Run", "Pause"], rows)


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
    run_parts(reach, breaks, attempts, crowd)
