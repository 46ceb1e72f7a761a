import base64
import json
import re
import zlib

import numpy as np
import pytest

from ofc.lab.report.explorer import Chart, Group, Layer, section
from ofc.lab.report.packing import pack_numbers


def unpack(text):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8).reshape(3, -1)
    return (np.array([1 << 24, 1 << 16, 1 << 8], np.uint32) @ planes).view(np.float32)


def test_packed_numbers_keep_four_digits():
    values = np.array([0, 1e-9, -3.14159, 123456789, 1e300, np.nan, np.inf])
    expected = [*values[:4], 1e38, np.nan, np.nan]
    assert unpack(pack_numbers(values)) == pytest.approx(expected, rel=2e-5, abs=0, nan_ok=True)


def test_too_much_noise_for_the_page_is_averaged_and_the_page_says_so():
    values = np.random.default_rng(0).uniform(1, 2, (1000, 1000))
    names = [f"f{n}" for n in range(1000)]
    html = section(Group("Flows", names, np.arange(1000.0), [Chart("c", "", [Layer(values)])]))
    assert len(html) < 1_000_000
    stride = int(re.search(r"mean of (\d+) samples", html)[1])
    data = json.loads(re.search(r'json">(.*)</script>', html)[1])
    drawn = unpack(data["charts"][0]["layers"][0]["values"]).reshape(1000, len(data["x"]))
    assert drawn[7, 1] == pytest.approx(values[7, stride : 2 * stride].mean(), rel=1e-4)
