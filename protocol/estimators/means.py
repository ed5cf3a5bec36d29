"""The mean of an expression by any method, and the rounds that it takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from protocol.estimators.answers import Task, ask, together
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, Z, weighted_sum
from protocol.estimators.pushing import DELTA, push
from protocol.estimators.ranging import locate
from protocol.estimators.setting import Setting, apportion
from protocol.estimators.sketch import Sketch
from protocol.estimators.survey import noisy_mean
from protocol.estimators.targets import Target, Window
from protocol.estimators.thresholds import measure
from protocol.estimators.trimming import trimmed_mean
from protocol.round_plan import Cell
from protocol.wire.questions import Above

_CELLS_PER_PART = 4  # A round that is divided has room for so many cells in each part,
_LEAST_CELLS_PER_PART = 3  # and no part gets fewer than this, whatever its weight.

_MOST_LOCATING = 0.45  # The share of the clients that range finding may take.
_LOCATING_DEPTHS = (8, 12, 20, 40)  # A range takes one round for each of these digits it exceeds.
_ZOOM_ROUNDS, _ZOOM_DEPTH = 2, 20  # Zooming adds these rounds, past so many digits.
# Without noise `adaptive` needs only the highest digit: these rounds, past so many digits.
_ADAPTIVE_ROUNDS, _ADAPTIVE_DEPTH = 2, 10

# The shares of the rounds that measure by thresholds. There are three for a range of over so many
# digits, if the clients could fill so many rounds of the least size.
_TWO_ROUNDS, _THREE_ROUNDS = [0.25, 0.75], [0.15, 0.25, 0.6]
_THREE_ROUNDS_DEPTH, _THREE_ROUNDS_ROOMS = 12, 30
# A survey needs rounds to notice a minority, to find how far it reaches and to measure it. Each is
# larger than the last, and on average at least so many times the least size.
_SURVEY_ROUNDS, _NARROW_SURVEY_ROUNDS = 5, 3
_SURVEY_GROWTH, _ROOMS_PER_SURVEY_ROUND = 1.5, 4

_UNIFORM_VARIANCE = 1 / 12


@dataclass(frozen=True)
class Schedule:
    """The sizes of the rounds that find the range, and of those that then measure."""

    locating: tuple[int, ...]
    measuring: tuple[int, ...]

    def shared(self, weights: Sequence[float], least: int) -> list["Schedule"]:
        """Divide every round among tasks that run side by side."""
        sizes = np.array(
            [
                apportion(size, weights, min(least, size // len(weights)))
                for size in self.locating + self.measuring
            ]
        )
        cut = len(self.locating)
        return [Schedule(tuple(part[:cut]), tuple(part[cut:])) for part in sizes.T.tolist()]


def room_for(setting: Setting, parts: int) -> int:
    """Return the size that a round should have, if it is to be divided into parts."""
    return max(
        setting.round_room, math.ceil(_CELLS_PER_PART * parts * setting.cell_room / setting.bits)
    )


def locating_sizes(
    setting: Setting, size: int, rounds: int, parts: int = 1, most: float = _MOST_LOCATING
) -> tuple[int, ...]:
    """Size up to `rounds` range-finding rounds, out of the share `most` of `size` clients."""
    room = room_for(setting, parts)
    rounds = min(rounds, max(int(most * size) // room, 1), size // room - 1)
    if rounds < 1:
        return ()
    wanted = setting.locating_round * math.sqrt(parts)
    return (max(room, int(min(wanted, most * size / rounds))),) * rounds


def rounds_to_locate(depth: int) -> int:
    """Return how many rounds it takes to narrow down a range of so many binary digits."""
    return sum(depth > step for step in _LOCATING_DEPTHS)


def schedule(
    setting: Setting,
    size: int,
    depth: int,
    *,
    parts: int = 1,
    clip: bool = True,
    most: float = _MOST_LOCATING,
    zoom: bool = False,
) -> Schedule:
    """Divide `size` clients into rounds, from public facts alone.

    Range finding takes the share `most` at most. It goes on longer to `zoom` in on values whose
    spread matters, and may be tiny beside their size.
    """
    room = room_for(setting, parts)
    rounds = _locating_rounds(setting, depth, size // room, zoom) if clip else 0
    locating = locating_sizes(setting, size, rounds, parts, most)
    rest = size - sum(locating)
    shares = _measuring_shares(setting, depth, rest // room, clip and not zoom)
    if rest < len(shares) * room:
        shares = [1.0]
    return Schedule(locating, tuple(apportion(rest, shares, min(room, rest)).tolist()))


def _locating_rounds(setting: Setting, depth: int, rooms: int, zoom: bool) -> int:
    rounds = rounds_to_locate(depth)
    if setting.method == "adaptive" and not setting.query.squash:
        if setting.noise:
            return rounds
        return _ADAPTIVE_ROUNDS if depth > _ADAPTIVE_DEPTH else 0
    if setting.method != "threshold":
        return 0
    if zoom:
        return rounds + (_ZOOM_ROUNDS if depth > _ZOOM_DEPTH else 0)
    # Noise makes these rounds dear, and a full survey's first round does the work of the last.
    full_survey = setting.hides_tails and rooms >= _SURVEY_ROUNDS * _ROOMS_PER_SURVEY_ROUND
    return rounds - 1 if full_survey and rounds > 1 else rounds


def _measuring_shares(setting: Setting, depth: int, rooms: int, finds_range: bool) -> list[float]:
    """Share out clients who could fill `rooms` rounds of the least size."""
    query = setting.query
    if setting.method == "adaptive":
        delta = DELTA if query.delta is None else query.delta
        return [delta, 1 - delta]
    if setting.method != "threshold" or depth <= 1:
        return [1.0]
    if query.trim or (finds_range and setting.hides_tails):
        most = _SURVEY_ROUNDS if rounds_to_locate(depth) else _NARROW_SURVEY_ROUNDS
        rounds = min(max(rooms // _ROOMS_PER_SURVEY_ROUND, 2), most)
        return [_SURVEY_GROWTH**turn for turn in range(rounds)]
    if depth > _THREE_ROUNDS_DEPTH and rooms >= _THREE_ROUNDS_ROOMS:
        return _THREE_ROUNDS
    return _TWO_ROUNDS


def means_of(
    setting: Setting,
    targets: Sequence[Target],
    rounds: Schedule,
    *,
    weights: Sequence[float] | None = None,
    clip: bool = True,
    power: int = 1,
    guesses: Sequence[Curve | None] | None = None,
) -> Task[list[Mean]]:
    """Find the means of several targets in the same rounds, each from its own clients.

    With `clip` the method may narrow a target's range, minding that the `power`th moment is what
    is wanted in the end. A guess at a target's curve spares a first round its blindness.
    """
    parts = rounds.shared(weights or [1] * len(targets), _LEAST_CELLS_PER_PART * setting.cell_room)
    tasks = [
        _mean_of(setting, target, part, clip, power, guess)
        for target, part, guess in zip(targets, parts, guesses or [None] * len(parts), strict=True)
    ]
    return together(tasks)


def _mean_of(
    setting: Setting, target: Target, rounds: Schedule, clip: bool, power: int, guess: Curve | None
) -> Task[Mean]:
    sketch = yield from locate(setting, target, rounds.locating)
    if setting.query.trim:
        mean = yield from trimmed_mean(sketch, rounds.measuring, setting.query.trim)
        return replace(mean, span=mean.span.within(target.low, target.high))
    # A survey follows up its hints, which takes a second round.
    can_survey = setting.method == "threshold" and clip and power == 1 and len(rounds.measuring) > 1
    if can_survey and setting.hides_tails:
        return (yield from noisy_mean(sketch, rounds.measuring))
    if setting.method == "threshold":
        mean, _ = yield from measure(sketch, rounds.measuring, clip=clip, power=power, guess=guess)
    elif setting.method in ("dithering", "rounding"):
        mean = yield from _one_band(sketch, *rounds.measuring)
    else:
        window = _window_for_bits(sketch, sum(rounds.measuring), power)
        mean = yield from push(setting, target, window, rounds.measuring)
        mean = replace(mean, curve=Curve.fit(sketch) if len(sketch) else None)
    return replace(mean, span=mean.span.within(mean.window.low, mean.window.high))


def _window_for_bits(sketch: Sketch, size: int, power: int) -> Window:
    setting, target = sketch.setting, sketch.target
    if not len(sketch):
        return Window(target.low, target.high)
    low, high = Curve.fit(sketch).clip_points(setting.noise, size * setting.bits, power)
    if power == 1:
        # Keep the digits as they are, and drop the high ones that nobody uses.
        origin = target.origin
        low = max(origin + 1 - 2 ** max(origin - low, 0).bit_length(), target.low)
        high = min(origin - 1 + 2 ** max(high - origin, 0).bit_length(), target.high)
    return sketch.window(low, high)


def _one_band(sketch: Sketch, size: int) -> Task[Mean]:
    """The paper's one-bit baselines: an independent threshold for each client, anywhere."""
    setting, target = sketch.setting, sketch.target
    width, count = target.high - target.low, size * setting.bits
    answers = yield from ask(
        size, [Cell(Above(target.expression, target.low), width)], [count], evenly=False
    )
    reports = float(answers.reports[0])
    if not reports:
        return Mean.unknown(target)
    span = weighted_sum(answers, np.array([float(width)]), setting.signal)
    if setting.method == "dithering":
        # With the thresholds subtracted, each error is uniform whatever the value.
        value = span.value + float(answers.offsets[0]) / reports - (width - 1) / 2
        reach = Z * width * math.sqrt((_UNIFORM_VARIANCE + setting.noise) / reports)
        span = Span(value, value - reach, value + reach)
    sketch = sketch.including(np.array([target.low]), np.array([target.high - 1]), answers)
    return Mean(span.shifted(target.low), sketch.window(target.low, target.high))
