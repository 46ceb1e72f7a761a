"""Numbers, rates and times as people write them. Each parser takes text or a number."""

import math
import re
import unicodedata
from dataclasses import dataclass

from ofcproto import limits
from ofcproto.errors import InputError, quote

_QUANTITY = re.compile(r"([+-]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(.*)", re.I | re.A)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIX_WORDS = {"kilo": "k", "mega": "m", "giga": "g", "tera": "t"}
_RATE_UNIT = re.compile(
    r"(kilo|mega|giga|tera|[kmgt]|)(i?)(bits?|bytes?|b|packets?|pkts?|p|)(ps|/s|/sec|/second|)",
    re.I | re.A,
)
_SIZE_UNIT = re.compile(r"(kilo|mega|giga|tera|[kmgt]|)(i?)(bits?|bytes?|b|)", re.I | re.A)
# Below one kilobyte a second, a rate without a unit was probably meant in Mbit/s.
_MIN_LIKELY_BARE_BPS = 8000
_SECONDS = {
    spelling: seconds
    for spellings, seconds in (
        (("us", "\N{GREEK SMALL LETTER MU}s", "usec", "microsecond", "microseconds"), 1e-6),
        (("ms", "msec", "millisecond", "milliseconds"), 1e-3),
        (("", "s", "sec", "secs", "second", "seconds"), 1.0),
        (("min", "mins", "minute", "minutes"), 60.0),
        (("h", "hour", "hours"), 3600.0),
    )
    for spelling in spellings
}


@dataclass(frozen=True, slots=True)
class Rate:
    """A rate in bits a second, or in packets a second."""

    value: float
    in_packets: bool = False

    def bps(self, packet_size: int) -> float:
        return self.value * packet_size * 8 if self.in_packets else self.value

    def __str__(self) -> str:
        return f"{self.value:.6g} pps" if self.in_packets else format_rate(self.value)


def split_quantity(value: object, example: str) -> tuple[float, str]:
    """Split "20 Mbit/s" into a finite number that is not negative, and its unit."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"expected a value such as {example}, not {quote(value)}.")
    if isinstance(value, str):
        text = unicodedata.normalize("NFKC", value).strip()
        if re.search(r"\d,\d", text):
            raise InputError(
                f"{quote(value)} is ambiguous: a comma can mark decimals or thousands. "
                "Use a point for decimals and nothing for thousands."
            )
        if not (match := _QUANTITY.fullmatch(text[:200])):
            raise InputError(f"{quote(value)} is not a finite number. Write it like {example}.")
        number, unit = float(match[1]), match[2].replace(" ", "")
    else:
        number, unit = (math.inf if abs(value) > 1e300 else float(value)), ""
    if not math.isfinite(number):
        raise InputError(f"{quote(value)} is not a finite number. Write it like {example}.")
    if number < 0:
        raise InputError(f"{quote(value)} is negative. Use a positive value such as {example}.")
    return number + 0.0, unit


def _bound(value: object, number: float, low: float, high: float, unit: str, zero: bool) -> float:
    if number == 0 and not zero:
        raise InputError("zero makes no sense here. Use a value above zero.")
    if number != 0 and not low <= number <= high:
        raise InputError(f"{quote(value)} is out of range. Use {low:g} to {high:g}{unit}.")
    return number


def parse_number(
    value: object, low: float = 1e-300, high: float = 1e300, *, zero: bool = False
) -> float:
    number, unit = split_quantity(value, "2.5")
    if unit:
        raise InputError(f"{quote(value)} is not a plain number. Write it like 2.5, with no unit.")
    return _bound(value, number, low, high, "", zero)


def parse_integer(value: object, low: int, high: int) -> int:
    number, unit = split_quantity(value, str(max(low, 1)))
    if unit or not number.is_integer() or not low <= number <= high:
        raise InputError(f"{quote(value)} will not do. Use a whole number from {low} to {high}.")
    return int(number)


def parse_weight(value: object) -> float:
    return parse_number(value, limits.MIN_WEIGHT, limits.MAX_WEIGHT)


def parse_alpha(value: object) -> float:
    return parse_number(value, limits.MIN_ALPHA, limits.MAX_ALPHA)


def parse_fraction(value: object) -> float:
    number, unit = split_quantity(value, '0.02 or "2%"')
    fraction = number / 100 if unit == "%" else number
    if unit not in ("", "%") or fraction > 1:
        raise InputError(f'{quote(value)} is not between 0 and 1. Write 2 percent as 0.02 or "2%".')
    return fraction


def parse_time(value: object, *, zero: bool = False) -> float:
    """Return seconds."""
    number, unit = split_quantity(value, '"500ms"')
    if unit.casefold() == "m":
        raise InputError(f"{quote(value)} is ambiguous: m could be min or ms. Write one of those.")
    if (seconds := _SECONDS.get(unit.casefold())) is None:
        raise InputError(f"{quote(value)} is not a time. Use the unit us, ms, s, min or h.")
    # Rounding makes "100ms" and 0.1 the same float, so that equal times make one phase.
    return _bound(value, float(f"{number * seconds:.15g}"), 1e-9, limits.MAX_TIME_S, " s", zero)


def parse_rate(value: object, *, zero: bool = False) -> Rate:
    number, unit = split_quantity(value, '"20mbit"')
    match = _RATE_UNIT.fullmatch(unit)
    if not match or (match[2] and not match[1]) or (match[4] and not match[3]):
        raise InputError(f'{quote(value)} is not a rate. Write "20mbit", "2.5MB/s" or "400pps".')
    prefix, binary, what, per_second = match.groups()
    prefix = _PREFIX_WORDS.get(prefix.lower(), prefix.lower())
    if binary:
        raise InputError(f"{quote(value)} has a binary prefix. Rates are decimal: use k, M or G.")
    if what in ("b", "B") and not per_second:
        raise InputError(
            f"{quote(value)} is ambiguous: it could be bits or bytes. "
            f'Write "{number:g}{prefix}bit" for bits or "{number:g}{prefix.upper()}B/s" for bytes.'
        )
    in_bytes = what == "B" or what.lower().startswith("byte")
    in_packets = what.lower().startswith("p")
    if (in_bytes or in_packets) and not per_second:
        raise InputError(f'{quote(value)} is an amount, not a rate. Add "/s".')
    number *= _PREFIXES[prefix] * (8 if in_bytes else 1)
    shown = " pps" if in_packets else " bit/s"
    return Rate(
        _bound(value, number, limits.MIN_RATE_BPS, limits.MAX_RATE_BPS, shown, zero), in_packets
    )


def parse_limit(value: object) -> Rate:
    """A rate, or "none" for no limit, which gives a rate of zero."""
    return Rate(0.0) if _is_none(value) else parse_rate(value)


def _is_none(value: object) -> bool:
    return str(value).strip().lower() == "none"


def parse_size(value: object, *, zero: bool = False) -> float:
    """Return bytes. A bare number is bytes too."""
    number, unit = split_quantity(value, '"10MB"')
    match = _SIZE_UNIT.fullmatch(unit)
    if not match or (match[2] and not match[1]):
        raise InputError(f'{quote(value)} is not a size. Write "10MB", "64KiB" or "1500 bytes".')
    prefix, binary, what = match.groups()
    prefix = _PREFIX_WORDS.get(prefix.lower(), prefix.lower())
    if what == "b":
        stem = f"{number:g}{unit[:-1]}"
        raise InputError(
            f"{quote(value)} is ambiguous: it could be bits or bytes. "
            f'Write "{stem}B" for bytes or "{stem}bit" for bits.'
        )
    number *= 1024 ** list(_PREFIXES).index(prefix) if binary else _PREFIXES[prefix]
    number /= 8 if what.lower().startswith("bit") else 1
    return _bound(value, number, 1, limits.MAX_SIZE_BYTES, " bytes", zero)


def parse_per_second(value: object, noun: str, example: str) -> float:
    """Read "300/min" or "300 calls per minute". A bare number is for each second."""
    number, unit = split_quantity(value, example)
    if not (match := re.fullmatch(rf"(?:{noun})?(?:(?:/|per)([^\W\d]+))?", unit, re.I)):
        raise InputError(f"{quote(value)} is not an amount for each time. Write it like {example}.")
    try:
        seconds = parse_time(f"1{match[1] or 's'}")
    except InputError:
        raise InputError(f"{quote(value)} has no clear time. End it in /s, /min or /h.") from None
    return parse_number(number / seconds, 1e-12, 1e12)


def bare_rate_warning(value: object) -> str | None:
    """A warning if a valid rate is a small number without a unit, which means bits a second."""
    if _is_none(value):
        return None
    number, unit = split_quantity(value, '"20mbit"')
    if unit or not 0 < number < _MIN_LIKELY_BARE_BPS:
        return None
    return (
        f"{number:g} has no unit, so it means {number:g} bit/s. Did you mean {number:g}mbit? "
        f"If not, write {number:g}bit."
    )


def rate_scale(rate_bps: float) -> tuple[float, str]:
    """Return the unit that suits a rate: its size in bit/s, and its name."""
    for size, name in ((1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s")):
        if rate_bps >= size * 0.99995:
            return size, name
    return 1.0, "bit/s"


def format_rate(rate_bps: float) -> str:
    size, name = rate_scale(rate_bps)
    return f"{rate_bps / size:.4g} {name}"


def format_size(size_bytes: float) -> str:
    size, name = rate_scale(size_bytes)
    return f"{size_bytes / size:.4g} {name.replace('bit/s', 'B')}"


def format_time(time_s: float) -> str:
    return f"{time_s * 1e3:.4g} ms" if 0 < time_s < 1 else f"{time_s:.6g} s"
