"""The wire form of a Preference, which one end of a channel sends to the other."""

import math
import struct

from ofcproto import limits
from ofcproto.errors import InputError, PacketError
from ofcproto.laws import utilities
from ofcproto.laws.utilities import Preference

_PREFERENCE = struct.Struct("!Bdddd")
_POINT = struct.Struct("!dd")


def encode_preference(preference: Preference) -> bytes:
    kind = utilities.NAMES.index(preference.utility)
    fixed = _PREFERENCE.pack(
        kind,
        preference.weight,
        preference.alpha or 0,
        preference.min_rate_bps,
        preference.max_rate_bps,
    )
    if not preference.points:
        return fixed
    return (
        fixed
        + bytes([len(preference.points)])
        + b"".join(_POINT.pack(*each) for each in preference.points)
    )


def decode_preference(data: bytes) -> Preference:
    try:
        kind, weight, alpha, low, high = _PREFERENCE.unpack_from(data)
        name, first = utilities.NAMES[kind], _PREFERENCE.size + 1
        count = data[first - 1] if name == "piecewise" else 0
        points = tuple(_POINT.unpack_from(data, first + n * _POINT.size) for n in range(count))
        preference = Preference(name, weight, alpha or None, low, high, points)
    except (struct.error, IndexError, InputError):
        raise PacketError from None
    if not (
        limits.MIN_WEIGHT <= weight <= limits.MAX_WEIGHT
        and (not alpha or limits.MIN_ALPHA <= alpha <= limits.MAX_ALPHA)
        and 0 <= low <= limits.MAX_RATE_BPS
        and 0 < high <= math.inf
        and all(0 <= value <= limits.MAX_WEIGHT for point in points for value in point)
    ):
        raise PacketError
    return preference
