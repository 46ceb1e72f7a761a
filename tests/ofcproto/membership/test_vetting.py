"""Which files a daemon takes from the network."""

import sys

import pytest

from ofcproto.errors import InputError
from ofcproto.membership.signed import MAX_BYTES, SignedFile
from ofcproto.membership.vetting import vet, vet_successor
from tests.support.mutations import mutations
from tests.support.signed import SECRET, network, sign

OTHER = bytes(32)
DOCUMENT = network(["ab"])
HELD = vet(sign(DOCUMENT, 5))
NEXT = sign(DOCUMENT, 6)
LINK = DOCUMENT["links"][0]


def changed(**top):
    return sign(DOCUMENT | top, 6).raw


REFUSED = {
    "it is not signed\\.": NEXT.text.encode(),
    "not signed with this network's": sign(network(["ab"], OTHER), 6, [OTHER]).raw,
    "not signed with this": NEXT.raw.replace(b"version 6", b"version 7"),
    "not signed with": NEXT.raw.replace(b"10M", b"20M"),
    "no newer than version 5": sign(DOCUMENT, 4).raw,
    "no newer": HELD.signed.raw,
    "at most 1 MiB": NEXT.raw + b"#" * MAX_BYTES,
    "over the limit of 4294967295": NEXT.raw.replace(b"version 6", b"version 4294967296"),
    "not UTF-8": NEXT.raw + b"\xff",
    "normal form": SignedFile.sign(6, NEXT.text.replace("\n", "\r\n"), [SECRET]).raw,
    "no node is called": changed(links=[LINK | {"between": ["a", "c"]}]),
    "every node needs a public_key": changed(nodes=DOCUMENT["nodes"] | {"c": "c"}),
    "the key that it names": sign(network(["ab"], OTHER), 6).raw,
    "key_file: a signed file cannot": changed(key_file="/etc/passwd"),
    "key_file: a signed": changed(**{"Key-File": "k"}),
    "cannot name another file, such as": changed(links=[LINK | {"emulate": {"trace": "t"}}]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_file_is_refused_with_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        vet_successor(REFUSED[cause], HELD)


@pytest.mark.parametrize(("table", "key"), [("control", "algorithm"), (" CONTROL", "Algorithm ")])
def test_no_code_is_imported(tmp_path, monkeypatch, table, key):
    (tmp_path / "pushed_law.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match="cannot make daemons import"):
        vet_successor(changed(**{table: {key: " pushed_law:Law"}}), HELD)
    assert "pushed_law" not in sys.modules


def test_a_new_signing_key_takes_over_from_the_old():
    later = vet_successor(sign(network(["ab"], OTHER), 9, [OTHER, SECRET]).raw, HELD)
    with pytest.raises(InputError, match="not signed with this network's"):
        vet_successor(sign(DOCUMENT, 10).raw, later)


def test_fuzzed_files_never_pass_as_another():
    for raw in mutations(NEXT.raw, 1500):
        try:
            rank = vet_successor(raw, HELD).signed.rank
        except InputError:
            continue
        assert rank == NEXT.rank  # Base64 has spare bits
