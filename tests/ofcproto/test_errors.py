import json

import pytest

from ofcproto.errors import quote


@pytest.mark.parametrize("length", [1, 7, 30, 60])
def test_a_long_list_is_cut_between_names_and_counts_the_rest(length):
    names = [f"{number}{'x' * length}" for number in range(50)]
    shown, _, rest = quote(names).rpartition(", and ")
    kept = json.loads(shown + "]")
    assert kept == names[: len(kept)]
    assert rest == f"{50 - len(kept)} more]"
    assert len(quote(names)) <= 80


def test_a_short_list_is_whole():
    assert quote(["a", "b"]) == '["a", "b"]'
