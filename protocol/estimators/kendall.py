"""Kendall's tau-b, from joint threshold questions on a grid of the two metrics' quantiles."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from protocol.estimators.answers import Floats, Task, allocate, ask, together
from protocol.estimators.curve import Curve
from protocol.estimators.intervals import Span, weighted_sum
from protocol.estimators.means import Schedule, room_for, rounds_to_locate
from protocol.estimators.moments import first_phase_size
from protocol.estimators.ranging import locate
from protocol.estimators.setting import Setting, apportion
from protocol.estimators.sketch import falling_fit
from protocol.estimators.targets import Target
from protocol.round_plan import Cell
from protocol.wire.questions import Above, Differ, Value

MOST_BINS = 16

_FIRST_PHASE = 0.2  # The share of the cohort that finds the quantiles.
_REFINING_ROUNDS = 3  # Quantiles take this many more rounds than a range does.
# A finer grid has less bias and more noise. They balance near this many bins a side for each
# fourth root of the answers.
_BINS_PER_ROOT = 0.8
_MARGIN_PARTS = (
    3  # A threshold by itself serves a row of the grid, and gets a third of its clients.
)
_NUDGE = 1e-6  # For finding slopes.
# The last three are fitted to simulations. Near 1 even the strict tau falls short, by about this
# power of itself over the bins, because the two metrics' bins do not line up.
_SHORTFALL_POWER = 8
# The estimate lies this part of the way from the loose tau to the strict one, and covers the rest
# of the way by this power of the strict one.
_LEAST_LEAN, _LEAN_POWER = 0.35, 4


def kendall(setting: Setting) -> Task[Span | None]:
    """Learn each metric's quantiles, then ask "is exactly one of the two above its threshold?"."""
    query = setting.query
    least = max(setting.min_cohort, setting.least_cell * ((query.bins or 2) ** 2 - 1))
    first = first_phase_size(setting, _FIRST_PHASE, least)
    targets = [Target.of(domain, index) for index, domain in enumerate(setting.domains)]
    rounds = rounds_to_locate(max(target.depth for target in targets)) + _REFINING_ROUNDS
    rounds = min(rounds, max(first // room_for(setting, 2), 1))
    halves = Schedule(tuple(apportion(first, np.ones(rounds)).tolist()), ()).shared([1, 1], 0)
    sketches = yield from together(
        [locate(setting, t, half.locating) for t, half in zip(targets, halves, strict=True)]
    )

    size = setting.cohort - first
    bins = grid_bins(setting, size, size * setting.bits / setting.cell_room)
    x_edges, y_edges = (grid_edges(Curve.fit(sketch), bins) for sketch in sketches)
    cells, weights = grid_cells(x_edges, y_edges, bins)
    floor = min(setting.cell_room, size * setting.bits // len(cells))
    answers = yield from ask(size, cells, allocate(setting, size, weights, floor))
    if not answers.reports.any():
        return None

    sum_of = partial(weighted_sum, answers, signal=setting.signal)
    widths = np.diff(x_edges), np.diff(y_edges)
    return tau_on_grid(answers.means(setting.signal), widths, bins, sum_of)


def grid_bins(setting: Setting, clients: float, cells: float) -> int:
    """Return the bins a side for so many clients, who can fill so many cells."""
    suited = _BINS_PER_ROOT * (clients * setting.bits / setting.noise_factor) ** 0.25
    return setting.query.bins or int(max(min(suited, math.sqrt(cells + 1), MOST_BINS), 2))


def grid_cells(x_edges: Floats, y_edges: Floats, bins: int) -> tuple[list[Cell], Floats]:
    """Return a grid's cells, each metric's own thresholds first, and their shares of clients."""
    xs = [Above(Value(0), int(edge)) for edge in x_edges[1:-1]]
    ys = [Above(Value(1), int(edge)) for edge in y_edges[1:-1]]
    cells = [Cell(probe) for probe in xs + ys] + [Cell(Differ(x, y)) for x in xs for y in ys]
    return cells, np.r_[
        np.full(len(xs) + len(ys), bins / _MARGIN_PARTS), np.ones(len(xs) * len(ys))
    ]


def tau_on_grid(
    means: Floats, widths: Sequence[Floats], bins: int, sum_of: Callable[[Floats], Span]
) -> Span:
    """Estimate tau from the shares of a grid's cells. `sum_of` estimates a weighted sum of them."""
    taus = _taus(means, *widths)
    nudges = np.eye(len(means)) * _NUDGE
    slopes = np.array([_taus(means + nudge, *widths) - taus for nudge in nudges]).T / _NUDGE
    spans = []
    for tau, slope in zip(taus.tolist(), slopes, strict=True):
        spans.append(sum_of(slope).moved_to(tau).within(-1, 1))
    # Pairs that share a bin are unseen. The first tau has them cancel out, and the second has them
    # agree as much as the rest do; the truth nears the second only as the dependence grows strong.
    loose, strict = spans
    strict = strict.through(lambda tau: tau * (1 + tau**_SHORTFALL_POWER / bins)).within(-1, 1)
    lean = _LEAST_LEAN + (1 - _LEAST_LEAN) * strict.value**_LEAN_POWER
    value = loose.value + (strict.value - loose.value) * lean
    return Span(value, min(loose.low, strict.low), max(loose.high, strict.high))


def grid_edges(curve: Curve, bins: int) -> Floats:
    """Return bins' upper ends, led by one under the range. A crowded value gets its own bin."""
    target = curve.target
    values, counts = np.unique(curve.quantiles(np.arange(1, bins) / bins), return_counts=True)
    cuts = np.unique(np.clip(np.r_[values, values[counts > 1] - 1], target.low, target.high - 1))
    return np.concatenate([[target.low - 1.0], cuts, [target.high]])


def _taus(means: Floats, x_widths: Floats, y_widths: Floats) -> Floats:
    """Return tau-b with values spread evenly inside each bin, and with each bin one value."""
    rows, columns = len(x_widths) - 1, len(y_widths) - 1
    over_x, over_y, differ = np.split(means, [rows, rows + columns])
    both = np.zeros((rows + 2, columns + 2))  # The share above both thresholds.
    both[:-1, 0], both[0, :-1] = np.r_[1, over_x], np.r_[1, over_y]
    both[1:-1, 1:-1] = (over_x[:, None] + over_y - differ.reshape(rows, columns)) / 2
    table = np.diff(np.diff(both, axis=0), axis=1)
    # For each bin, the share above it in both, less the share above it in x and below it in y.
    lead = both[1:, 1:] - (both[1:, :1] - both[1:, :-1])
    agreement = 2 * float((table * lead).sum())
    x, y = bin_shares(over_x), bin_shares(over_y)
    untied = [(1 - x**2 @ (1 / x_widths)) * (1 - y**2 @ (1 / y_widths)), (1 - x @ x) * (1 - y @ y)]
    return np.array([agreement / math.sqrt(max(float(pairs), 1e-6)) for pairs in untied])


def bin_shares(over: Floats) -> Floats:
    """Return each bin's share, from the shares above its edges."""
    return -np.diff(np.clip(falling_fit(over, np.ones(len(over))), 0, 1), prepend=1, append=0)
