"""Packs a page's data into text. `page.js` unpacks it."""

import base64
from html import escape

import msgspec
import numpy as np
from zlib_ng import zlib_ng

from ofc.lab.optimum.problem import Floats

# Below the largest 32-bit float, even after rounding.
_LARGEST = 1e38


def pack(data: bytes) -> str:
    return base64.b64encode(zlib_ng.compress(data, 4)).decode()


def pack_numbers(values: Floats) -> str:
    """Keep the top three bytes of each 32-bit float, which hold over four digits.

    All the first bytes come first, then the second and the third, since that compresses better.
    """
    floats = np.where(np.isfinite(values), values.clip(-_LARGEST, _LARGEST), np.nan)
    rounded = floats.astype(np.float32).ravel().view(np.uint32) + np.uint32(0x80)
    return pack(b"".join((rounded >> shift).astype(np.uint8).tobytes() for shift in (24, 16, 8)))


def placeholder(kind: str, data: object) -> str:
    """An element in which `page.js` draws `data`."""
    # Without a "<", no name can end the script element.
    text = msgspec.json.encode(data).decode().replace("<", "\\u003c")
    return f'<div class="{escape(kind)}"><script type="application/json">{text}</script></div>'
