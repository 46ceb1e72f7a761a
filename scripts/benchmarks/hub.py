"""What a hub's idle links cost while it forwards 1 Mbit/s. Takes a minute.

This process plays the idle neighbours: each beats once a second, and answers the hub's beats.
"""

import random
import resource
import selectors
import socket
import time
from contextlib import ExitStack
from functools import partial

from hosts import Hosts, cpu_s, link
from measuring import compare
from ofcproto.peer.keepalive import KeepAlive
from ofcproto.wire.packets import BEAT
from ofcproto.wire.timing import IDLE_GAP_S

WARM_UP_S = 3
WATCH_S = 6


def play(selector: selectors.BaseSelector, hub: tuple[str, int], duration_s: float) -> None:
    leaves, start_s, beats = list(selector.get_map().values()), time.monotonic(), 0
    while (now := time.monotonic()) < start_s + duration_s:
        while beats < (now - start_s) * len(leaves) / IDLE_GAP_S:
            leaf = leaves[beats % len(leaves)]
            leaf.fileobj.sendto(leaf.data.beat(IDLE_GAP_S, now), hub)
            beats += 1
        for leaf, _ in selector.select(0.001):
            if (packet := leaf.fileobj.recv(2000))[0] == BEAT:
                leaf.fileobj.sendto(leaf.data.answer(packet, now), hub)


def hub(idle_links: int) -> tuple[float, str]:
    with Hosts() as hosts, ExitStack() as stack, selectors.DefaultSelector() as selector:
        links = [link("ab", 1e7), link("bc", 1e7)]
        for number in range(idle_links):
            leaf = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            leaf.bind(("127.0.0.1", 0))
            selector.register(leaf, selectors.EVENT_READ, KeepAlive(random.Random(), 0.0))
            hosts.addresses[f"n{number}"] = f"127.0.0.1:{leaf.getsockname()[1]}"
            links.append({"between": ["b", f"n{number}"], "capacity": 1e7})
        hosts.network(links, only="")
        for node in "abc":
            run = ("ofcd", "run", "network.toml", "--node", node)
            hosts.daemons[node] = hosts.start(*run, ready="is up")
        hosts.client("c", "sink", ready="listening")
        source = hosts.client("a", "source", "c", "--max-rate=1mbit", ready="weight")
        address = ("127.0.0.1", int(hosts.addresses["b"].partition(":")[2]))
        play(selector, address, WARM_UP_S)
        before_s = cpu_s(hosts.daemons["b"])
        play(selector, address, WATCH_S)
        assert source.poll() is None
        return 100 * (cpu_s(hosts.daemons["b"]) - before_s) / WATCH_S, ""


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    # With its two busy links, the largest has as many as a network may.
    cases = {f"`ofcd` with {count + 2} links": partial(hub, count) for count in (0, 97, 997)}
    compare("A hub that forwards 1 Mbit/s", "% of a core", cases)
