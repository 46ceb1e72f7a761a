"""Finds a link's speed in free text, such as the Topology Zoo's "45 Mbps DS-3" or "2x OC-192c"."""

import re
from collections.abc import Iterator

_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_OC_1_BPS = 51.84e6
_T_CARRIERS_BPS = {1: 1.544e6, 2: 6.312e6, 3: 44.736e6}
_CARRIERS_BPS = {f"{name}{n}": bps for name in ("ds", "t") for n, bps in _T_CARRIERS_BPS.items()}
_CARRIERS_BPS |= {"ds0": 64e3, "e1": 2.048e6, "e2": 8.448e6, "e3": 34.368e6, "e4": 139.264e6}

_NUMBER = r"(?:\d+(?:\.\d+|,\d\d?(?!\d))?|\.\d+)"
_TIMES = "[x*\N{MULTIPLICATION SIGN}]"
# A rate, or a range of which the first number counts: "2.5G", "10GbE", "34-155 Mbit/s".
_RATE = (
    rf"(?P<number>{_NUMBER})(?: ?(?:-|\N{{EN DASH}}|to|/) ?{_NUMBER})?[ -]?"
    r"(?P<prefix>kilo|mega?|giga?|tera|[kgt]|m(?=b)|(?-i:M))"
    r"(?: ?(?:bits?|b)(?:ps|s|/s|/sec)?)?(?:e|base\S*)?"
)
_STANDARD = (
    r"(?:oc|sts)[ -]?(?P<sonet>\d+)c?|stm[ -]?(?P<sdh>\d+)c?|(?P<carrier>ds[ -]?\d|[te]-?\d)s?"
    r"|(?P<ethernet>\d+) ?base\S*"
    r"|(?P<gigabit>gb?e|gig-?e|gig(?:abit)? ?ethernet|gigabit)|(?P<fast>fe|fast ?e(?:thernet)?)"
)
# Either of those, perhaps with a count of circuits: "2x10G", "STM-1 x 3".
_SPEED = re.compile(
    rf"(?<![\w.,])(?:(?:(?P<before>\d+)|n) ?{_TIMES} ?)?(?:{_STANDARD}|{_RATE})"
    rf"(?: ?{_TIMES} ?(?P<after>\d+))?(?!\w)",
    re.I,
)
# Other spellings, and what `_SPEED` is shown in their place.
_REWRITES = (
    # One rate with a space for thousands, or a count and a rate? No speed is better than a guess.
    (r"^\W*\d{1,3}(?: \d{3})+(?!\d)", ""),
    (r"\b[2-5]G(?=[ /-]*(?:LTE|NR|UMTS|mobile|cellular)\b)", ""),
    (r"\bten[ -]?(?=gig|gb?e\b)", "10 "),
    (r"\bforty[ -]?(?=gig|gb?e\b)", "40 "),
    (r"\bhundred[ -]?(?=gig|gb?e\b)", "100 "),
    (r"\bdual[ -]", "2x"),
    (r"^ ?(\d\d?) (?=(?:oc|sts|stm|ds|t|e)-?\d)", r"\1x"),
)


def speed_in_label(label: str) -> float | None:
    """The speed in bit/s. Circuits joined by "+" add up, and of alternatives the least counts."""
    text = " ".join(label[:200].replace("_", " ").split())
    return sum(_speed_of_circuit(part) for part in text.split("+")) or None


def _speed_of_circuit(text: str) -> float:
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.I)
    matches = list(_SPEED.finditer(text))
    # A rate in figures wins over the name of a standard, as in "45 Mbps DS-3".
    return min(_speeds([m for m in matches if m["number"]] or matches), default=0.0)


def _speeds(matches: list[re.Match[str]]) -> Iterator[float]:
    for match in matches:
        if match["number"]:
            bps = float(match["number"].replace(",", ".")) * _PREFIXES[match["prefix"][0].lower()]
        elif match["sonet"] or match["sdh"]:
            bps = _OC_1_BPS * (int(match["sonet"] or 0) or 3 * int(match["sdh"] or 0))
        elif match["carrier"]:
            bps = _CARRIERS_BPS.get(re.sub("[ -]", "", match["carrier"].lower()), 0.0)
        elif match["ethernet"]:
            bps = 1e6 * int(match["ethernet"])
        else:
            bps = 1e9 if match["gigabit"] else 1e8
        if bps:
            yield bps * int(match["before"] or match["after"] or 1)
