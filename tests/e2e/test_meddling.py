"""Two keyed daemons, with a relay between them that records, replays and alters their packets."""

import random
import select
import signal
import socket
import threading

from ofcd.runtime.keys import write_new
from tests.support.documents import line
from tests.support.processes import status, wait_for, with_addresses

SECRET = b"attack at dawn. "


class Meddler(threading.Thread):
    def __init__(self, sock, ends):
        super().__init__()
        self.tape, self.stopping = [], False
        self._sock, self._ends = sock, ends

    def run(self):
        rng = random.Random(0)
        while not self.stopping:
            if not select.select([self._sock], [], [], 0.05)[0]:
                continue
            packet, sender = self._sock.recvfrom(65_536)
            self.tape.append((packet, to := self._ends[sender == self._ends[0]]))
            if rng.random() < 0.05:
                altered = bytearray(packet)
                altered[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
                packet = altered
            self._sock.sendto(packet, to)
            if rng.random() < 0.2:
                self._sock.sendto(*rng.choice(self.tape))


def test_nothing_is_readable_or_forged_and_a_file_arrives_across_restarts(processes):
    write_new(processes.folder / "k")
    (processes.folder / "plans").write_bytes(SECRET * 50_000)
    document = with_addresses(line("3M", key_file="k"))
    a, b = document["nodes"].values()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        via = f"127.0.0.1:{sock.getsockname()[1]}"
        views = {"a": {"nodes": {"a": a, "b": via}}, "b": {"nodes": {"a": via, "b": b}}}
        meddler = Meddler(sock, [("127.0.0.1", int(end.rpartition(":")[2])) for end in (a, b)])
        meddler.start()
        try:
            daemons = {node: processes.daemon(document | views[node], node) for node in "ab"}
            receiver = processes.client(b, "receive", "inbox", "--once", ready="listening")
            sender = processes.client(a, "send", "plans", "b")
            for node, end in (("a", a), ("b", b)):
                wait_for(lambda: status(b)["counters"]["delivered"] > 200)
                wait_for(lambda end=end: status(end)["counters"]["replayed"])
                daemons[node].end(signal.SIGKILL)
                processes.daemon(document | views[node], node)
            assert (sender.end(), receiver.end()) == (0, 0)
            wait_for(lambda: status(b)["counters"]["unauthentic"])
        finally:
            meddler.stopping = True
            meddler.join()
    assert (processes.folder / "inbox" / "plans").read_bytes() == SECRET * 50_000
    assert not any(word in packet for packet, _ in meddler.tape for word in (b"at dawn", b"plans"))
    assert status(b)["counters"]["malformed"] == 0
