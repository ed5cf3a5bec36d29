"""Bit pushing: the paper's Algorithm 1 (one round) and Algorithm 2 (two)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from protocol.estimators.answers import Answers, Floats, Task, allocate, ask
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.evidence import least_bound
from protocol.estimators.intervals import Span, weighted_sum
from protocol.estimators.setting import Setting, apportion, bit_places
from protocol.estimators.targets import Target, Window
from protocol.round_plan import Cell, Integers
from protocol.wire.questions import Bit

GAMMA = 0.5
DELTA = 1 / 3

# A bit that was always 0 is planned for in full up to this many times the highest that varied,
# and beyond that less, by this power.
_DOUBT_REACH, _DOUBT_DECAY = 4, 3
_VARIED_DEVIATIONS = 3  # Under tally noise, a bit has varied only if its count shows it by so many.
_DRAWN_ROOM = 1.5  # Devices that draw their own bits fill cells unevenly, and need more room.
_MOST_FOR_FLOORS = 0.8  # Room for dropouts is cut back if it would take more of a round than this.


@dataclass(frozen=True)
class Digits:
    """A clipped reading as start + sum(weights * bits). Splitting gives each sign its own bits."""

    start: int
    cells: list[Cell]
    weights: Floats

    @classmethod
    def of(cls, target: Target, window: Window, signed: str | None) -> "Digits":
        """Return the bits of a target inside a window."""
        split = signed != "shift" and window.low <= target.origin <= window.high
        start = target.origin if split else window.low
        places = bit_places(window.low, start, window.high) or [(start, 0)]
        cells = [Cell(Bit(target.expression, start, end, position)) for end, position in places]
        weights = [math.copysign(2**position, end - start) for end, position in places]
        return cls(start, cells, np.array(weights))


def push(setting: Setting, target: Target, window: Window, sizes: Sequence[int]) -> Task[Mean]:
    """Find a mean in one round of fixed shares, or in two, the second led by the first."""
    query = setting.query
    digits = Digits.of(target, window, query.signed)
    sizes_of_bits = np.abs(digits.weights)
    alpha = 1.0 if query.alpha is None else query.alpha
    if setting.method == "uniform":
        alpha = 0.0
    if query.bit_means is not None:
        shares = _optimal(setting, digits, np.array(query.bit_means)) ** alpha
    elif setting.method == "adaptive":
        shares = sizes_of_bits ** (GAMMA if query.gamma is None else query.gamma)
    else:
        shares = sizes_of_bits**alpha
    counts = _counts(setting, sizes[0], shares)
    answers = yield from ask(sizes[0], digits.cells, counts, device_chosen=query.device_chosen)
    squashed = _squashed(setting, answers)

    for size in sizes[1:]:
        doubt = _doubt(digits, answers)
        means = np.clip(answers.means(setting.signal), doubt, 1 - doubt)
        shares = np.where(squashed, 0.0, _optimal(setting, digits, means) ** alpha)
        if query.caching:
            held = answers.reports.astype(np.int64)
            shares = apportion(int(held.sum()) + size * setting.bits, shares, held) - held + 1e-9
        counts = _counts(setting, size, shares)
        second = yield from ask(size, digits.cells, counts, device_chosen=query.device_chosen)
        answers = answers + second if query.caching else second
        squashed |= _squashed(setting, answers)

    known = answers.reports > 0
    if not known.any():
        return Mean.unknown(target)
    span = weighted_sum(answers, digits.weights, setting.signal).shifted(digits.start)
    if squashed.any():
        # The estimate counts squashed bits as zero. The interval keeps the doubt that they carry.
        value = digits.start + float(~squashed * digits.weights @ answers.means(setting.signal))
        span = Span(value, min(span.low, value), max(span.high, value))
    below, above = (_share_at(setting, digits, answers, end) for end in (window.low, window.high))
    below, above = min(below, window.share_below), min(above, window.share_above)
    window = replace(window, share_below=below, share_above=above)
    return Mean(span, window, gaps=not known.all())


def _doubt(digits: Digits, answers: Answers) -> Floats:
    """Return the least mean to plan for: a bit that was always 0 may be rare, not constant.

    That is half a report, fading fast above the highest bit that was seen to vary.
    """
    magnitudes = np.abs(digits.weights)
    margin = _VARIED_DEVIATIONS * np.sqrt(answers.tally_noise)
    varied = (answers.ones > margin) & (answers.ones < answers.reports - margin)
    highest = magnitudes[varied].max(initial=1.0)
    fading = np.minimum(_DOUBT_REACH * highest / magnitudes, 1) ** _DOUBT_DECAY
    return np.where(answers.reports > 0, 0.5 * fading / (answers.reports + 1), 0.0)


def _share_at(setting: Setting, digits: Digits, answers: Answers, end: int) -> float:
    """Bound the share of clients at one end of the window: each of them has that end's digits."""
    distance = end - digits.start
    own = np.array(
        [
            weight * distance > 0 and abs(distance) & int(abs(weight)) > 0
            for weight in digits.weights
        ]
    )
    matching = np.where(own, answers.ones, answers.reports - answers.ones)
    return least_bound(answers.reports, matching, answers.tally_noise, setting.signal)


def _optimal(setting: Setting, digits: Digits, means: Floats) -> Floats:
    """Lemma 2: a bit's share goes with the deviation that it adds, noise included."""
    return np.abs(digits.weights) * np.sqrt(means * (1 - means) + setting.noise)


def _counts(setting: Setting, size: int, shares: Floats) -> Integers:
    """Give every bit enough clients to be counted; if that cannot be, drop the least useful."""
    total = size * setting.bits
    room = int(setting.cell_room * (_DRAWN_ROOM if setting.query.device_chosen else 1))
    squeezed = int(_MOST_FOR_FLOORS * total / len(shares))
    least = min(room, max(squeezed, (setting.min_cell + room) // 2))
    afford = max(total // least, setting.bits)
    kept = np.sort(np.argsort(-shares, kind="stable")[:afford])
    counts = np.zeros(len(shares), dtype=np.int64)
    counts[kept] = allocate(setting, size, shares[kept], min(least, total // len(kept)))
    return counts


def _squashed(setting: Setting, answers: Answers) -> np.typing.NDArray[np.bool_]:
    if not setting.query.squash:
        return np.zeros(len(answers.reports), dtype=bool)
    deviation = np.sqrt(
        setting.noises(answers.reports, answers.tally_noise) / np.maximum(answers.reports, 1)
    )
    faint = answers.means(setting.signal) < setting.query.squash * deviation
    return faint & (answers.reports > 0)
