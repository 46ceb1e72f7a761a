"""Prints configs/radio.trace: a made-up radio link, in mahimahi's format."""

import math
import random

rng, credit = random.Random(1), 0.0
for time_ms in range(1, 40_001):
    time_s = time_ms / 1e3
    rate_mbps = 5.5 + 2.5 * math.sin(time_s / 3) + math.sin(time_s * 1.3)
    credit += 0.0 if 25 <= time_s < 26 else rate_mbps / 12
    # A radio serves its users in turns, so chances come in bunches.
    if rng.random() < 0.3 or time_ms == 40_000:
        for _ in range(int(credit)):
            print(time_ms)
        credit %= 1
