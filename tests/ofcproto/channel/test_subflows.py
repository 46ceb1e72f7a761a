"""Channels over several paths, on the virtual clock."""

import pytest

from tests.support.channels import PLENTY, ChannelNet, assert_exchanged, noise, payload_bps


def link(ends, capacity, rtt_s, **emulate):
    emulate |= {"delay": rtt_s / 2, "rate": capacity}
    return {"between": list(ends), "capacity": capacity, "emulate": emulate}


def network(*links):
    nodes = dict.fromkeys(sorted(node for each in links for node in each["between"]), "")
    return ChannelNet({"nodes": nodes, "links": list(links)})


def bonded(fast=(2e6, 0.01), slow=(1e6, 0.08), **trouble):
    """The slow path is a detour through c."""
    return network(link("ab", *fast, **trouble), link("ac", *slow), link("cb", 1e8, 0))


def silence(net, ends):
    net.tamper = lambda sender, receiver, _: [] if {sender, receiver} == set(ends) else None


@pytest.mark.parametrize(
    ("slow", "download"), [((1e6, 0.08), False), ((2e6, 0.01), True), ((2e5, 0.3), False)], ids=str
)
def test_two_paths_add_up_with_no_false_loss(slow, download):
    net = bonded(slow=slow)
    ends = net.connect("ab", paths=2)
    reader = net.converse(*ends, *((b"", PLENTY) if download else (PLENTY, b"")))[not download]
    net.play(1 + 12 * slow[1])
    assert net.heard_bps([reader], 3)[0] > 0.94 * payload_bps(2e6 + slow[0])
    assert ends[download].lost_packets == 0


@pytest.mark.parametrize(
    ("dead", "left_bps", "download"), [("ab", 1e6, True), ("ac", 2e6, False), ("cb", 2e6, True)]
)
def test_a_flow_leaves_a_silent_path_and_returns(dead, left_bps, download):
    net = bonded()
    data = noise(2_200_000)
    messages = (b"", data) if download else (data, b"")
    talkers = net.converse(*net.connect("ab", paths=2), *messages)
    reader = talkers[not download]
    net.play(1.5)
    silence(net, dead)
    net.play(0.2)
    stuck_at = len(reader.heard)
    assert net.until(lambda: len(reader.heard) > stuck_at + 12_500) < 0.7
    net.play(0.8)
    assert net.heard_bps([reader], 1)[0] > 0.9 * payload_bps(left_bps)
    net.tamper = None
    net.play(1.5)
    assert net.heard_bps([reader], 1)[0] > 0.9 * payload_bps(3e6)
    assert_exchanged(net, talkers, *messages)


@pytest.mark.parametrize("dead", ["ab", "cb"])
def test_a_path_that_is_dead_from_the_start_or_dies_while_the_flow_is_idle(dead):
    for early in (True, False):
        net = bonded()
        if early:
            silence(net, dead)
        near, far = net.connect("ab", paths=2)
        net.play(5)
        silence(net, dead)
        net.play(5)
        start_s = net.now
        assert_exchanged(net, net.converse(near, far, b"ask", b"answer"), b"ask", b"answer")
        assert net.now - start_s < 1


def test_a_lossy_path_still_adds_to_a_clean_one():
    net = bonded(loss=0.2)
    _, reader = net.converse(*net.connect("ab", paths=2), PLENTY)
    net.play(3)
    assert net.heard_bps([reader], 4)[0] > payload_bps(1e6 + 0.6 * 2e6)


def test_a_lossy_path_does_not_waste_a_link_that_it_shares_with_a_clean_one():
    net = network(
        link("ad", 1e6, 0.01),
        link("db", 1e8, 0.01, loss=0.2),
        link("dc", 1e8, 0),
        link("cb", 1e8, 0),
    )
    _, reader = net.converse(*net.connect("ab", paths=2), PLENTY)
    net.play(8)
    assert net.heard_bps([reader], 3)[0] > 0.95 * payload_bps(1e6)


def test_a_flow_has_one_weight_over_all_its_paths():
    net = bonded(fast=(1.5e6, 0.02), slow=(5e5, 0.04))
    readers = [net.converse(*net.connect("ab", n, paths=n), PLENTY)[1] for n in (1, 2)]
    net.play(4)
    assert net.heard_bps(readers, 2) == pytest.approx([0.97 * payload_bps(1e6)] * 2, rel=0.04)


def test_a_restarted_server_is_found_out_through_a_subflow_that_never_answered():
    net = bonded()
    silence(net, "cb")
    asker, _ = net.converse(*net.connect("ab", paths=2), b"ask", ending=False)
    net.kill(net.acceptor)
    silence(net, "ab")
    net.listen("b")
    net.until(lambda: asker.stream.error, 5)
    assert "restarted" in asker.stream.error.text
