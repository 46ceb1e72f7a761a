import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofcproto.token_bucket import TokenBucket


def test_a_burst_is_followed_by_the_rate():
    bucket = TokenBucket(10, 4, now=0)
    assert bucket.take(1, 100, now=0) == 4
    assert bucket.ready_s(2) == pytest.approx(0.2)
    assert bucket.take(1, 100, now=0.25) == 2
    assert bucket.take(1, 100, now=60) == 4


def test_a_debt_is_repaid_first():
    bucket = TokenBucket(10, 4, now=0)
    bucket.spend(9)
    assert (bucket.affordable(1, now=0.1), bucket.affordable(1, now=0.65)) == (0, 1)


def test_a_bucket_with_no_rate_is_never_ready_again():
    bucket = TokenBucket(0, 1, now=0)
    assert (bucket.ready_s(1), bucket.take(1, 1, now=0), bucket.ready_s(1)) == (0, 1, math.inf)


@given(st.lists(st.tuples(st.floats(0, 1e15), st.floats(0, 10)), min_size=1))
def test_no_history_of_rates_leaves_more_than_the_current_depth(history):
    bucket, now = TokenBucket(0, 1, now=0), 0.0
    for rate, wait_s in history:
        bucket.set_rate(rate, rate / 2, now)
        assert bucket.tokens <= rate / 2
        now += wait_s
        assert bucket.refill(now) <= rate / 2
