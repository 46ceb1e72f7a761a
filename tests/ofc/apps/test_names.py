"""The nodes' lines in a hosts file."""

import pytest

from ofc.apps.ip.names import host_lines, with_section
from tests.support.documents import network


def test_a_name_puts_only_itself_into_a_hosts_file():
    fit = {"Hub": "hub", "a.b": "a.b", "büro": "xn--bro-hoa"}
    unfit = ["a bank.example", "a#", "\uff48ub", "a\u00adb", "a\u3002b", "-a", "a..b", 'a"; drop']
    nodes = {name: {"ip": f"10.77.0.{n}"} for n, name in enumerate([*fit, *unfit], start=1)}
    lines = "".join(f"10.77.0.{n} {name}.ofc\n" for n, name in enumerate(fit.values(), start=1))
    assert host_lines(network({"nodes": nodes, "domain": "ofc"})) == (lines, unfit)
    assert host_lines(network({"nodes": nodes})) == ("", [])


@pytest.mark.parametrize("text", [b"", b"::1 a", b"::1 a\n", b"\xef\xbb\xbf::1 a\r\n\r\n# \xe9"])
def test_the_owners_lines_stay_as_they_were(text):
    both = with_section(with_section(text, "ofc0", b"::3 c\n"), "ofc1", b"::4 d\n")
    changed = with_section(both, "ofc0", b"::5 e\n")
    ours = {b"::4 d # ofc up, ofc1", b"::5 e # ofc up, ofc0"}
    assert set(changed.splitlines()) == ours | set(text.splitlines())
    assert with_section(with_section(changed, "ofc1", b""), "ofc0", b"") == text


def test_a_line_that_the_owner_adds_among_ours_is_kept():
    text = with_section(b"", "ofc0", b"::3 c.ofc\n").replace(b"::3", b"::2 mine\n::3")
    assert with_section(text, "ofc0", b"") == b"::2 mine\n"
