"""Exact discrete Laplace noise on cells' counts, from whole numbers alone.

The sampler is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy".
A client's bits are in different cells, so its value moves the counts by at most `bits` in all.
"""

import math
import secrets
from collections.abc import Callable
from fractions import Fraction

from ledger.formats.units import MILLION

RandBelow = Callable[[int], int]

_NEVER_SCALES = 60  # Noise is this many times its scale once in e^60 draws.


def scale(tally_epsilon: int, bits: int) -> Fraction:
    """Return the scale at which a whole tally has this epsilon, in millionths, for each client."""
    return Fraction(bits * MILLION, tally_epsilon)


def variance(tally_epsilon: int | None, bits: int) -> float:
    """Return the variance of the noise on each count."""
    if tally_epsilon is None:
        return 0.0
    decay = float(1 / scale(tally_epsilon, bits))
    return 2 * math.exp(-decay) / math.expm1(-decay) ** 2


def reach(tally_epsilon: int | None, bits: int) -> int:
    """Return a size that the noise does not exceed in practice."""
    return 0 if tally_epsilon is None else math.ceil(_NEVER_SCALES * scale(tally_epsilon, bits))


def draw(tally_epsilon: int | None, bits: int, randbelow: RandBelow = secrets.randbelow) -> int:
    """Return z with a probability proportional to exp(-|z| / scale), or 0 without an epsilon."""
    if tally_epsilon is None:
        return 0
    numerator, denominator = scale(tally_epsilon, bits).as_integer_ratio()
    while True:
        # A geometric variable of scale `numerator`, as a remainder and a number of whole turns.
        remainder = randbelow(numerator)
        if not _survives(remainder, numerator, randbelow):
            continue
        turns = 0
        while _survives(1, 1, randbelow):
            turns += 1
        size = (remainder + turns * numerator) // denominator
        is_negative = randbelow(2)
        if size or not is_negative:  # Or zero would have two chances.
            return -size if is_negative else size


def _survives(numerator: int, denominator: int, randbelow: RandBelow) -> bool:
    """Return True with probability exp(-numerator / denominator), for a ratio from 0 to 1."""
    term = 1
    while randbelow(denominator * term) < numerator:
        term += 1
    return term % 2 == 1
