"""The loss and the delay that a link's status shows."""

import pytest

from tests.support.lines import Lines


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "every"), [(0.01, 100), (0.05, 20), (0.2, 5)])
def test_both_ends_show_the_loss_of_each_direction_within_15_s(loss, every):
    lines, count = Lines({}), iter(range(10**6))
    lines.net.sink("b"), lines.net.source("ab", max_rate_bps=300e3)
    lines.run(3)
    carry = lines.net.tamper
    lines.net.tamper = lambda *x: (
        [] if x[:2] == ("a", "b") and next(count) % every == 0 else carry(*x)
    )
    lines.run(15)
    near, far = lines.row("a"), lines.row("b")
    assert [near["loss"], far["receive_loss"]] == pytest.approx([loss, loss], rel=0.2)
    assert (near["receive_loss"], far["loss"], near["state"]) == (0, 0, "up")
    named = (
        f'the link loses {loss:.0%} of its packets from "a" to "b". Check its line or its signal.'
    )
    assert near["problem"] == far["problem"] == (named if loss > 0.01 else None)


def test_a_queue_shows_in_the_delay_of_its_own_direction():
    lines = Lines({})
    lines.extra_s["ab0"] = 0.1
    lines.run(3)
    near, far = lines.row("a"), lines.row("b")
    shown = [near["delay_ms"], far["receive_delay_ms"], near["receive_delay_ms"], far["delay_ms"]]
    assert shown == pytest.approx([120, 120, 20, 20], abs=1)
