"""A flow's wishes, as one end of a channel tells them to the other."""

import math
import struct

from ofcproto import limits
from ofcproto.errors import InputError, PacketError
from ofcproto.laws import utilities
from ofcproto.laws.utilities import Preference

_PREFERENCE = struct.Struct("!Bdddd")
_POINT = struct.Struct("!dd")


def encode_preference(wish: Preference) -> bytes:
    kind = utilities.NAMES.index(wish.utility)
    fixed = _PREFERENCE.pack(
        kind, wish.weight, wish.alpha or 0, wish.min_rate_bps, wish.max_rate_bps
    )
    if not wish.points:
        return fixed
    return fixed + bytes([len(wish.points)]) + b"".join(_POINT.pack(*each) for each in wish.points)


def decode_preference(data: bytes) -> Preference:
    try:
        kind, weight, alpha, low, high = _PREFERENCE.unpack_from(data)
        name, first = utilities.NAMES[kind], _PREFERENCE.size + 1
        count = data[first - 1] if name == "piecewise" else 0
        points = tuple(_POINT.unpack_from(data, first + n * _POINT.size) for n in range(count))
        wish = Preference(name, weight, alpha or None, low, high, points)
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
    return wish
