"""What a tree costs the sender, in round trips and in work."""

from collections import deque

import pytest

from ofc.apps.transfer import messages, tree
from ofc.apps.transfer.content import Hash
from ofc.apps.transfer.progress import TransferProgress
from ofc.apps.transfer.sender import Sender


class DistantReceiver:
    """Stands in for the stream and the reply queue. Answers come only when the sender must wait."""

    def __init__(self, holding):
        self.round_trips = 0
        self._holding = holding
        self._on_the_way, self._arrived = [], deque()

    def queue(self, message, data=b""):
        if isinstance(message, messages.Offer):
            features = (messages.ATTRIBUTES, messages.QUEUE)
            holdings = [self._holding] * len(message.entries)
            self._on_the_way.append(messages.Holdings(holdings, features))
            assert len(self._on_the_way) + len(self._arrived) <= messages.MAX_QUEUED_OFFERS
        elif isinstance(message, messages.Finish):
            self._on_the_way.append(messages.Confirm())

    send = queue

    def flush(self):
        pass

    def empty(self):
        return not self._arrived

    def get(self):
        if not self._arrived:
            self.round_trips += 1
            self._arrived, self._on_the_way = deque(self._on_the_way), []
        return self._arrived.popleft()


@pytest.mark.parametrize(("files", "round_trips"), [(1, 2), (5000, 3), (10_000, 4)])
@pytest.mark.parametrize("whole_hash", [None, Hash().digest()], ids=["new", "unchanged"])
def test_round_trips(tmp_path, whole_hash, files, round_trips):
    (file := tmp_path / "empty").touch()
    far, progress = DistantReceiver(messages.Holding(whole_hash)), TransferProgress("b")
    sender = Sender(far, progress)
    sender._replies = far
    sender.run(tree.find_roots([str(file)], None) * files)
    assert (progress.files, far.round_trips) == (files, round_trips)


def test_checking_paths_takes_linear_work(tmp_path, monkeypatch):
    comparisons = []

    class Name(bytes):
        __hash__ = bytes.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return bytes(self) == bytes(other)

    def root(path, rename):
        return tree.Item(messages.Entry((Name(path.encode()),)), None)

    monkeypatch.setattr(tree, "_root", root)
    assert len(tree.find_roots(list(map(str, range(1000))), None)) == 1000
    assert len(comparisons) <= 1000


def test_what_vanishes_from_a_tree_is_reported(tmp_path):
    (tmp_path / "gone").mkdir()
    roots, failures = tree.find_roots([str(tmp_path / "gone")], None), []
    (tmp_path / "gone").rmdir()
    assert len(list(tree.walk(roots, print, lambda _, why: failures.append(why)))) == 1
    assert failures == ["No such file or directory"]
