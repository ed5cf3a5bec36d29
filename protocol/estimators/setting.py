"""The public facts that an estimator plans from, and the sizes of rounds that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ledger.formats.units import MILLION
from protocol.query import Query
from protocol.round_plan import Integers
from protocol.wire.domain import Domain

# Cells and rounds are planned to stay above their minimums when this share of clients answers.
_TURNOUT = 0.65
_TURNOUT_DEVIATIONS = 2  # And when chance takes this many deviations more of them.

_NOISY = 0.01  # The noise variance from which about one answer in a hundred is false.
_HADAMARD_NOISE = 0.1  # The noise variance, summed over categories, from which parities do better.
_LOCATING_PER_ROOT = 3.5  # A range-finding round's clients, for each root of the cohort.

# Even without noise, an empty stretch is allowed this many ones in a whole cohort (or in a small
# cohort's worth of answers, if that is more), so that a single one is not infinite evidence.
_STRAY_ONES = 0.3
_SMALL_COHORT = 1000

MOST_FOR_HADAMARD = 1023  # Categories; the work grows with their square.


@dataclass(frozen=True)
class Setting:
    """A query, its metrics' domains, the eligible clients, the noise and the policy's minimums."""

    query: Query
    domains: Sequence[Domain]
    cohort: int
    keep: int = MILLION
    min_cohort: int = 100
    min_cell: int = 10
    # Of the independent noise on each cell's count of ones, which may then be below 0 or above its
    # reports. With it, or under a helper, a tally has no pairs and no offsets.
    tally_variance: float = 0.0

    @cached_property
    def method(self) -> str:
        """The method asked for or, under `auto`, the one that suits these public facts."""
        query, domain = self.query, self.domains[0]
        if query.method != "auto":
            return query.method
        if domain.categories is not None:
            # Noise on one category's question swamps its rare ones; on a parity it is shared.
            count = len(domain.categories)
            fits = self.cohort * self.bits >= 2 ** count.bit_length() * self.cell_room
            fits &= count <= MOST_FOR_HADAMARD
            swamped = count > 2 and self.noise * count > _HADAMARD_NOISE
            return "hadamard" if fits and swamped else "direct"
        if query.trim is not None:
            return "threshold"
        if query.bit_means is not None:
            return "optimal"
        tuned = query.alpha, query.gamma, query.delta, query.squash, query.signed
        if query.device_chosen or not query.caching or any(o is not None for o in tuned):
            return "adaptive"
        whole_value = 1 < len(bit_places(0, domain.origin, domain.steps)) == self.bits
        if whole_value and query.stat in ("mean", "sum") and not self.noise:
            return "weighted"
        return "threshold"

    @property
    def bits(self) -> int:
        """How many bits each client gives."""
        return self.query.bits_per_client

    @property
    def signal(self) -> float:
        """The chance that an answer is the true bit and not a coin."""
        return self.keep / MILLION

    @property
    def noise(self) -> float:
        """The variance that randomized response adds to each unbiased answer."""
        return (1 / self.signal**2 - 1) / 4

    @property
    def noise_factor(self) -> float:
        """How many answers it takes to say as much of an even share as one without noise."""
        return 1 + 4 * self.noise

    @property
    def empty_rate(self) -> float:
        """The share of ones at a threshold that nobody is above: flipped bits, and never zero."""
        return (1 - self.signal) / 2 + _STRAY_ONES / max(self.cohort, _SMALL_COHORT)

    @property
    def is_noisy(self) -> bool:
        """Whether over about one answer in a hundred is false, so an empty band may look full."""
        return self.noise > _NOISY

    @cached_property
    def cell_room(self) -> int:
        """How many clients a cell should be dealt."""
        return _with_room(self.min_cell)

    @cached_property
    def round_room(self) -> int:
        """How many clients a round should be dealt."""
        return max(_with_room(self.min_cohort), self.cell_room)

    @property
    def locating_round(self) -> float:
        """How many clients are worth spending on a round that only finds where values lie."""
        # Few will do, but noise needs more, and a large cohort can look further into the tails.
        noiseless = _LOCATING_PER_ROOT * math.sqrt(self.cohort / self.bits)
        return max(self.round_room, noiseless * self.noise_factor)


def bit_places(low: int, start: int, high: int) -> list[tuple[int, int]]:
    """List the digits of a distance from `start`, upwards and then downwards: (end, position)."""
    return [(end, place) for end in (high, low) for place in range(abs(end - start).bit_length())]


def _with_room(minimum: int) -> int:
    spread = _TURNOUT_DEVIATIONS * math.sqrt(minimum * (1 - _TURNOUT))
    return math.ceil((minimum + spread) / _TURNOUT)


def apportion(total: int, weights: ArrayLike, least: ArrayLike = 0, most: int = 0) -> Integers:
    """Split `total` in proportion to weights, but with each part from `least` to `most` (if set).

    The bounds must leave a way to do it.
    """
    shares = np.asarray(weights, dtype=np.float64)
    shares = np.maximum(shares / (shares.max() or 1.0), 1e-30)
    floors = np.broadcast_to(np.asarray(least, dtype=np.float64), shares.shape)
    ceiling = most or total
    # The sum of the clipped parts is piecewise linear in the scale, with corners at these scales.
    corners = np.concatenate([floors / shares, ceiling / shares])
    order = np.argsort(corners, kind="stable")
    scales = corners[order]
    low, high = 0, len(scales) - 1
    while high - low > 1:
        middle = (low + high) // 2
        fits = np.minimum(np.maximum(scales[middle] * shares, floors), ceiling).sum() <= total
        low, high = (middle, high) if fits else (low, middle)
    below, above = (np.clip(scales[end] * shares, floors, ceiling) for end in (low, high))
    gap = above.sum() - below.sum()
    exact = below + (above - below) * ((total - below.sum()) / gap if gap > 0 else 0.0)
    parts: Integers = np.floor(exact + 1e-9).astype(np.int64)
    wanting = np.where(parts < ceiling, exact - parts, -1.0)
    parts[np.argsort(-wanting, kind="stable")[: total - parts.sum()]] += 1
    return parts
