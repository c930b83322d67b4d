"""Seeded damage to bytes, for the property that a reader gives a result or one clear line, and nothing else."""

import os
import random
import warnings

from planeslam_ros.errors import PlaneslamError

EFFORT = int(os.environ.get("PLANESLAM_DAMAGE_EFFORT", "1"))
"""Multiplies the number of damaged copies."""
_WORDS = (b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\0", b"\0\0\xc0\x7f", b"\0\0\x80\x7f", b"\1\0\0\0")
_TOKENS = (
    b" nan ",
    b" inf ",
    b"-",
    b"1e308",
    b"99999999999",
    b"\n",
    b'"',
    b",",
    b"\0",
    b": ",
    b"[",
    b"&a *a",
    b"\xc2\xb2",
)


def damaged_copies(content, count):
    """Cut off, overwritten, shortened or added to; half of the damage falls near the start, where headers are."""
    for seed in range(count * EFFORT):
        rng, copy = random.Random(seed), bytearray(content)
        for _ in range(rng.choice((1, 1, 2, 6))):
            place = rng.randrange(max(min(len(copy), rng.choice((160, len(copy)))), 1))
            way = rng.randrange(8)
            if way == 0:
                del copy[place:]
            elif way == 1:
                del copy[place : place + rng.randrange(1, 30)]
            elif way == 2:
                copy[place:place] = rng.choice(_TOKENS)
            elif way < 5:
                copy[place & ~3 : (place & ~3) + 4] = rng.choice(_WORDS)
            else:
                copy[place : place + 1] = rng.randbytes(1)
        yield bytes(copy)


def count_refusals(reader, content, count):
    """Give the reader each damaged copy. Any other exception than ours, or a Python warning, fails the test."""
    refused = 0
    for copy in damaged_copies(content, count):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                reader(copy)
        except PlaneslamError as error:
            assert 10 < len(str(error)) < 600
            refused += 1
    return refused
