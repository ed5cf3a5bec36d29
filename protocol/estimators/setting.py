"""The public facts that an estimator plans from, and the sizes of rounds that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ledger.formats.units import MILLION
from protocol.query import Query
from protocol.round_plan import Integers
from protocol.wire.domain import Domain

# Cells and rounds are planned to stay above their minimums when this share of clients answers.
_TURNOUT = 0.65
_TURNOUT_DEVIATIONS = 2  # And when chance takes this many deviations more of them.

_NOISY = 0.01  # The noise variance from which about one answer in a hundred is false.
_STRONG_TALLY_NOISE = 0.025  # Below this, a few full bands past a window still see a minority.
_HADAMARD_NOISE = 0.1  # The noise variance, summed over categories, from which parities do better.
_LOCATING_PER_ROOT = 3.5  # A range-finding round's clients, for each root of the cohort.

# Even without noise, an empty stretch is allowed this many ones in a whole cohort (or in a small
# cohort's worth of answers, if that is more), so that a single one is not infinite evidence.
_STRAY_ONES = 0.3
_SMALL_COHORT = 1000

# Under tally noise a cell is dealt this many clients for each deviation of that noise. With under
# `_LEAST_DEVIATIONS`, its interval would span every share from 0 to 1.
_ROOM_DEVIATIONS, _LEAST_DEVIATIONS = 20, 5
# Each band adds a draw of that noise, and a wide one places its clients and the window's ends
# poorly. These balance near so many bands for each root of the answers over the noise's variance.
_BANDS_PER_ROOT = 0.3
_LEAST_BANDS = 4
# There are this many times as many if they must also find a range of over so many steps, or a shape.
_FINER_BANDS, _FEW_STEPS = 2, 256
# A band's reports then grow with that root too. So plans allow for a variance in each answer of this
# over the root: a few draws' worth, as a band is asked in several rounds.
_PLANNED_NOISE = 1.5
_LOCATING_CELLS = 14  # A range-finding round has room for so many cells of the size that it needs.

MOST_BANDS = 48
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
    helper: bool = False  # Only a simulation reads this: no plan or interval depends on it.

    @cached_property
    def method(self) -> str:
        """The method asked for or, under `auto`, the one that suits these public facts."""
        query, domain = self.query, self.domains[0]
        if query.method != "auto":
            return query.method
        if domain.categories is not None:
            # Noise on one category's question swamps its rare ones; on a parity it is shared.
            count = len(domain.categories)
            answers = self.cohort * self.bits
            fits = answers >= 2 ** count.bit_length() * _with_room(self.min_cell)
            fits &= count <= MOST_FOR_HADAMARD
            swamped = count > 2 and self.noise_in(answers / count) * count > _HADAMARD_NOISE
            return "hadamard" if fits and swamped else "direct"
        if query.trim is not None:
            return "threshold"
        if query.bit_means is not None:
            return "optimal"
        tuned = query.alpha, query.gamma, query.delta, query.squash, query.signed
        if query.device_chosen or not query.caching or any(o is not None for o in tuned):
            return "adaptive"
        whole_value = 1 < len(bit_places(0, domain.origin, domain.steps)) == self.bits
        if whole_value and query.stat in ("mean", "sum") and not self.flip_noise:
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
    def flip_noise(self) -> float:
        """The variance that randomized response adds to each unbiased answer."""
        return (1 / self.signal**2 - 1) / 4

    def noise_in(self, reports: float) -> float:
        """Return the variance that both noises add to each unbiased answer, in a cell of this size."""
        return self.flip_noise + self.tally_variance / max(reports, 1) / self.signal**2

    def noises(
        self, reports: NDArray[np.float64], tally_noise: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the same for some counts, given the variance of the tally noise in each."""
        return self.flip_noise + tally_noise / np.maximum(reports, 1) / self.signal**2

    @cached_property
    def noise(self) -> float:
        """The variance that plans allow for, from both noises, in each unbiased answer."""
        answers = max(self.cohort * self.bits, 1)
        of_tallies = _PLANNED_NOISE * math.sqrt(self.tally_variance / answers)
        return self.flip_noise + of_tallies / self.signal**2

    def most_bands(self, size: int) -> int:
        """Return how many bands are worth their tally noise, in a round of `size` clients."""
        if not self.tally_variance:
            return MOST_BANDS
        worth = max(
            _BANDS_PER_ROOT * math.sqrt(size * self.bits / self.tally_variance), _LEAST_BANDS
        )
        is_plain = self.query.stat in ("mean", "sum") and not self.query.trim
        if not is_plain or self.domains[0].steps > _FEW_STEPS:
            worth *= _FINER_BANDS
        # A client's bits are in different cells, so there are that many draws in any case.
        return int(min(max(worth, self.bits), MOST_BANDS))

    @property
    def noise_factor(self) -> float:
        """How many answers it takes to say as much of an even share as one without noise."""
        return 1 + 4 * self.noise

    @property
    def hides_tails(self) -> bool:
        """Whether either noise is so strong that a mean must weigh how far out to measure."""
        return self.is_noisy or (self.tally_variance > 0 and self.noise > _STRONG_TALLY_NOISE)

    @property
    def has_false_ones(self) -> bool:
        """Whether either noise gives an empty band ones, so that a few prove nothing."""
        return self.is_noisy or self.tally_variance > 0

    @property
    def empty_rate(self) -> float:
        """The share of ones at a threshold that nobody is above: flipped bits, and never zero."""
        return (1 - self.signal) / 2 + _STRAY_ONES / max(self.cohort, _SMALL_COHORT)

    @property
    def is_noisy(self) -> bool:
        """Whether over about one answer in a hundred is false, so an empty band may look full."""
        return self.flip_noise > _NOISY

    @cached_property
    def cell_room(self) -> int:
        """How many clients a cell should be dealt."""
        return max(
            _with_room(self.min_cell), math.ceil(_ROOM_DEVIATIONS * math.sqrt(self.tally_variance))
        )

    @property
    def least_cell(self) -> int:
        """The fewest reports with which a cell is released and says anything."""
        return max(self.min_cell, math.ceil(_LEAST_DEVIATIONS * math.sqrt(self.tally_variance)))

    @cached_property
    def round_room(self) -> int:
        """How many clients a round should be dealt."""
        return max(_with_room(self.min_cohort), self.cell_room)

    @property
    def locating_round(self) -> float:
        """How many clients are worth spending on a round that only finds where values lie."""
        # Few will do, but noise needs more, and a large cohort can look further into the tails.
        noiseless = _LOCATING_PER_ROOT * math.sqrt(self.cohort / self.bits)
        for_noise = _LOCATING_CELLS * _ROOM_DEVIATIONS * math.sqrt(self.tally_variance) / self.bits
        return max(self.round_room, noiseless * self.noise_factor, for_noise)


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
