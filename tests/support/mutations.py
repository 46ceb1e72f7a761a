"""Seeded damage to valid input, for fuzzing parsers."""

import random


def mutations(model, count, seed=0):
    """Copies of some bytes with a stretch cut out, repeated or replaced, or one bit flipped."""
    rng = random.Random(seed)
    for _ in range(count):
        start = rng.randrange(len(model))
        end = min(len(model), start + rng.choice((1, 1, 2, 8, 64, len(model))))
        flipped = bytes([model[start] ^ 1 << rng.randrange(8)]) + model[start + 1 : end]
        middle = rng.choice((b"", model[start:end] * 2, rng.randbytes(end - start), flipped))
        if (mutated := model[:start] + middle + model[end:]) != model:
            yield mutated
