"""The exception types, and the functions that put a user's text into a message safely.

A user's mistake raises OfcError and is explained. A peer's raises PacketError and is counted.
"""

import difflib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate

# C0, DEL, C1, the Unicode line separators, and the surrogates that stand for undecodable bytes.
CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
# Names may hold bidirectional controls, but on a terminal they reorder the text around them.
_UNSAFE = re.compile(CONTROL_CHARACTERS.pattern + "|[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")


class OfcError(Exception):
    """A failure whose message is meant for the user."""


class InputError(OfcError):
    """A file, option or request is wrong. Commands exit with 2."""


class RunError(OfcError):
    """Something failed while running. Commands exit with 1."""


class PacketError(Exception):
    """A datagram must be dropped. `counter` names the count that it adds to."""

    def __init__(self, counter: str = "malformed") -> None:
        super().__init__(counter)
        self.counter = counter


class Unroutable(PacketError):
    """A probe can go no further, for a reason that its source should be told."""

    def __init__(self, counter: str, text: str) -> None:
        super().__init__(counter)
        self.text = text


def escape(text: str) -> str:
    r"""Write control characters as JSON does, as in \n or \u001b, so that they have no effect.

    Errors, logs and tables all pass through here. Escaping twice changes nothing more.
    """
    return _UNSAFE.sub(lambda match: json.dumps(match[0])[1:-1], text)


def quote(value: object) -> str:
    """Show a user's value on one short line, with control characters escaped."""
    try:
        text = escape(json.dumps(value, ensure_ascii=False, default=str))
    except (ValueError, RecursionError):
        return "this value"
    if len(text) <= 80:
        return text
    if isinstance(value, list | tuple) and value[1:] and all(isinstance(x, str) for x in value):
        # Cut between names, and not inside one.
        items = [quote(item) for item in value[:30]]
        count = max(1, sum(end <= 66 for end in accumulate(len(item) + 2 for item in items)))
        return f"[{', '.join(items[:count])}, and {len(value) - count} more]"
    return text[:76] + "..."


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the closest choice, or else the first few."""
    known = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(word.casefold()[:80], known, n=1):
        return f"Did you mean {quote(known[close[0]])}?"
    if not known:
        return "There are none."
    shown = ", ".join(list(known.values())[:14])
    return f"Choose from: {shown}{', ...' if len(known) > 14 else '.'}"


@contextmanager
def prefixed(place: str) -> Iterator[None]:
    """Start the message of any InputError with where the fault is."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def at_line(number: int) -> AbstractContextManager[None]:
    return prefixed(f"line {number}: ")
