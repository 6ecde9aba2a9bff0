"""The random numbers as docs/architecture.md defines them, in unbounded integers."""

import mpmath

WORD = 2**32


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        (high0, low0), (high1, low1) = divmod(0xD2511F53 * a, WORD), divmod(0xCD9E8D57 * c, WORD)
        a, b, c, d = high1 ^ b ^ k0, low1, high0 ^ d ^ k1, low0
        k0, k1 = (k0 + 0x9E3779B9) % WORD, (k1 + 0xBB67AE85) % WORD
    return a, b, c, d


def normal(seed, purpose, replica, step, rotor):
    block, place = divmod(rotor, 64)
    index = 16 * block + place % 16
    counter = (index % WORD, index // WORD + 2**8 * purpose + 2**16 * (step // WORD), step % WORD, replica)
    words = philox(counter, (seed % WORD, seed // WORD))
    high, low = words[:2] if place % 32 < 16 else words[2:]
    level, angle = divmod(high * WORD + low, 2**24)
    with mpmath.workdps(30):
        radius = mpmath.sqrt(-2 * mpmath.log((level + 0.5) / 2**40))
        return float(radius * (mpmath.cospi if place < 32 else mpmath.sinpi)((angle + 0.5) / 2**23 - 1))
