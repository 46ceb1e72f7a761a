"""Two hosts that sign without knowing of each other."""

import itertools
import random

import pytest

from ofcproto.crypto.keys import public_key_of
from ofcproto.errors import InputError
from ofcproto.membership import changes, history, messages, signing
from ofcproto.membership.messages import Holding, Offer
from ofcproto.membership.signed import SignedFile, verifying_key
from ofcproto.membership.vetting import vet, vet_successor
from tests.support.signed import SECRET, SignedNet, network, sign
from tests.support.virtual import private_key_of

STAR = network(["ab", "bc", "cd", "bx", "cy"])
FIRST = vet(sign(STAR, 1))


def key(name):
    return public_key_of(private_key_of(name))


def after(file, *steps):
    """One version for each step: "-x" removes, "+x=k" adds with a key, "x=k" changes the key."""
    for step in steps:
        text = file.signed.text
        name, has_key, seed = step.lstrip("+-").partition("=")
        if step[0] == "-":
            text = changes.remove_node(text, name)
        elif step[0] == "+":
            link = {"between": ["b", name], "capacity": "1M"}
            text = changes.add_node(text, name, {"invitation": "00" * 24}, link)
        text = changes.redeem(text, name, key(seed)) if has_key else f"# {step}\n{text}"
        file = signing.sign_successor(file, file.version + 1, text, [SECRET])
    return file


def meet(files):
    """What a node holds once it has been sent each file."""
    held, *others = files
    for other in others:
        try:
            held = vet_successor(other.signed.raw, held)
        except InputError as error:
            if "no newer" not in str(error):
                raise
    return held


def keys(file):
    return {name: file.network.options(name).public_key for name in "xy" if file.has_member(name)}


@pytest.mark.parametrize(
    ("losing", "winning", "left"),
    [
        (["-x"], ["one", "two"], {"y": "y"}),
        (["-x", "one", "two"], ["1", "2", "3", "4", "5"], {"y": "y"}),
        (["one"], ["-x", "two"], {"y": "y"}),
        (["-x"], ["-y", "two"], {}),
        (["x=new"], ["one", "two"], {"x": "new", "y": "y"}),
        (["x=new", "-x"], ["1", "2", "3"], {"y": "y"}),
        (["-x"], ["x=new", "two"], {"y": "y"}),
        (["-x"], ["one", "-x", "+x=new"], {"x": "new", "y": "y"}),
        (["-x", "+x=new"], ["1", "2", "3"], {"y": "y"}),
        (["-x", "+x=x"], ["1", "2", "3"], {"x": "x", "y": "y"}),
    ],
    ids=lambda value: " ".join(value),
)
def test_what_either_side_retired_stays_out(losing, winning, left):
    loser, winner = after(FIRST, *losing), after(FIRST, *winning)
    expected = {name: key(seed) for name, seed in left.items()}
    assert winner.supersedes(loser)
    for held in meet([loser, winner]), meet([winner, loser]):
        assert (held.signed, keys(held)) == (winner.signed, expected)
        merged = signing.merge(held, [SECRET])
        assert (keys(merged), meet([merged, loser, winner]).forks) == (expected, ())


@pytest.mark.parametrize("seed", ["x", "new"])
def test_a_removed_node_can_be_added_again_and_old_files_cannot_undo_that(seed):
    removed = after(FIRST, "-x")
    merged = signing.merge(meet([removed, after(FIRST, "one", "two")]), [SECRET])
    for back in after(removed, f"+x={seed}"), after(merged, f"+x={seed}"):
        for files in itertools.permutations([FIRST, removed, back]):
            assert keys(meet(files))["x"] == key(seed)


def test_skipped_versions_are_no_fork_even_beyond_the_history(monkeypatch):
    monkeypatch.setattr(history, "_MAX_PARENTS", 2)
    monkeypatch.setattr(history, "_MAX_RETIRED", 2)
    removed = after(FIRST, "-x")
    newest = after(removed, "+x=x", "y=1", "y=2", "y=3")
    assert len(newest.signed.history.retired) == len(newest.signed.history.parents) == 2
    for old in FIRST, removed:
        held = meet([old, newest])
        assert (held.supersedes(old), held.has_member("x")) == (False, True)


def test_a_signer_that_writes_no_history_neither_makes_a_fork_nor_undoes_a_removal():
    removed, other = after(FIRST, "-x"), after(FIRST, "one")
    child, sibling = (vet(SignedFile.sign(3, x.signed.text, [SECRET])) for x in (removed, other))
    assert not meet([removed, child]).supersedes(removed)
    assert not meet([removed, sibling]).has_member("x")
    assert not meet([child, after(other, "two", "three")]).has_member("x")


@pytest.mark.parametrize("seed", range(5))
def test_three_signers_files_end_the_same_in_any_order(seed):
    rng, tips, removed = random.Random(seed), [], set()
    for signer in range(3):
        gone = rng.sample("dxy", rng.randrange(3))
        steps = [f"-{name}" for name in gone] + [f"edit {signer}"] * rng.randrange(1, 4)
        tips.append(after(FIRST, *rng.sample(steps, len(steps))))
        removed.update(gone)
    ends = [meet(files) for files in itertools.permutations(tips)]
    assert {frozenset(each.network.nodes) for each in ends} == {frozenset("abcdxy") - removed}
    assert len({each.signed for each in ends}) == 1


def test_a_fork_spreads_until_it_is_merged_and_both_sides_report_it():
    net = SignedNet(STAR)
    net.run(1)
    net.tamper = lambda *ends: [] if {"b", "c"} <= set(ends[:2]) else None
    net.publish("a", after(FIRST, "-y"))
    net.publish("d", winner := after(FIRST, "one", "two"))
    net.run(1)
    net.tamper = None
    net.run(3)
    for node in "abcdx":
        assert (net.stored[node].signed, net.stored[node].has_member("y")) == (winner.signed, False)
        assert "fork_held" in [event.code for event in net.events(node)]
    net.publish("d", merged := signing.merge(net.stored["d"], [SECRET]))
    net.run(1)
    for node in "abcdx":
        assert net.stored[node] == merged
        assert "has forked" in net.routers[node].membership.gossip.trouble
    assert net.stored["y"].version < merged.version


def test_a_removal_reaches_the_side_whose_signing_key_the_remover_has_replaced():
    net, new = SignedNet(STAR), bytes(32)
    removed = after(FIRST, "-y")
    text = changes.set_signing_key(removed.signed.text, verifying_key(new))
    net.publish("a", signing.sign_successor(removed, 3, text, [new, SECRET]))
    for node in "bcd":
        net.publish(node, after(FIRST, "one", "two", "three"))
    net.run(2)
    assert [net.stored[node].has_member("y") for node in "abcd"] == [False] * 4


def test_a_neighbour_learns_the_version_in_force_despite_loss():
    net, rng = SignedNet(STAR), random.Random(0)
    net.run(1)
    net.publish("a", second := after(FIRST, "one"))
    net.run(1)
    net.tamper = lambda *_: [] if rng.random() < 0.3 else None
    for file in (FIRST, second) * 2:
        net.routers["b"].membership.gossip.set_in_force(file.signed.id)
        net.run(4)
        assert net.routers["a"].membership.gossip.version_at("a>b") == file.version


def test_an_offer_starts_as_an_older_daemons_does():
    old = Offer(*FIRST.signed.rank, bytes(32), True)
    new = old._replace(holding=Holding(1, (FIRST.signed.rank,) * 2), heard_checksum=7)
    assert (len(old.encode()), new.encode()[:71]) == (71, old.encode())
    assert [messages.decode(each.encode()) for each in (old, new)] == [old, new]
