"""A whole cohort of devices as arrays: the vectorised twin of `true_answer`, tested against it."""

from collections.abc import Sequence

import numpy as np

from ledger.formats.units import MILLION
from protocol.aggregation.whole_cells import in_groups
from protocol.estimators import Estimate, Setting, steps
from protocol.round_plan import Assignment, Integers, coordinate_of, deal
from protocol.simulation.release import released
from protocol.wire.domain import MAX_STEPS, Domain
from protocol.wire.questions import (
    LOG_UNIT,
    Above,
    Bit,
    Differ,
    Equals,
    Expression,
    Log,
    Probe,
    Value,
    log_slope,
)


def run_once(
    setting: Setting,
    grids: Sequence[Integers],
    rng: np.random.Generator,
    *,
    dropouts: float = 0.0,
    liars: int = 0,
) -> Estimate:
    """Run a query over grid values (one array a metric, one row a client), with no ledger.

    Each client drops out with chance `dropouts`. The `liars` always answer, always say 1 and,
    if they may choose, choose the highest bit.
    """
    order = rng.permutation(setting.cohort)
    lying = np.zeros(setting.cohort, dtype=bool)
    lying[rng.choice(setting.cohort, liars, replace=False)] = True
    rounds, start = steps(setting), 0
    try:
        plan = next(rounds)
        while True:
            dealt = deal(plan, rng)
            if setting.helper:
                dealt = in_groups(dealt, setting.cell_room, setting.min_cell)
            clients, lies = order[start : start + plan.size], lying[start : start + plan.size]
            start += plan.size
            slots = np.flatnonzero(lies | (rng.random(plan.size) >= dropouts))
            lies = lies[slots]
            spans = dealt.choice_ranges(slots)[1]
            choices = (rng.random(len(slots)) * spans).astype(np.int64)
            choices[lies] = spans[lies] - 1
            values = [grid[clients[slots]] for grid in grids]
            own_draws = rng if setting.helper else None
            bits = true_bits(dealt, setting.domains, values, slots, choices, own_draws)
            if setting.keep < MILLION:
                bits ^= rng.random(bits.shape) < (1 - setting.signal) / 2
            bits[lies] = True
            plan = rounds.send(released(setting, dealt, slots, bits, choices, rng))
    except StopIteration as stop:
        estimate: Estimate = stop.value
        return estimate


def true_bits(
    dealt: Assignment,
    domains: Sequence[Domain],
    values: Sequence[Integers],
    slots: Integers,
    choices: Integers,
    own_draws: np.random.Generator | None = None,
) -> np.typing.NDArray[np.bool_]:
    """Return the true bits, one row a slot, of clients who hold `values` and made `choices`.

    With `own_draws` they draw their own thresholds and coordinates, as under a helper.
    """
    rows = dealt.choice_ranges(slots)[0] + choices
    numbers, offsets = dealt.table[rows].ravel(), dealt.offsets[rows].ravel()
    keys = numbers.astype(np.uint16) if len(dealt.cells) < 2**16 else numbers  # Sorts by radix.
    order = np.argsort(keys, kind="stable")
    owners = order // dealt.plan.bits
    held = [value[owners] for value in values]
    ends = np.bincount(numbers, minlength=len(dealt.cells)).cumsum().tolist()
    bits = np.zeros(len(numbers), dtype=bool)
    for cell, start, end in zip(dealt.cells, [0, *ends], ends, strict=False):
        places, own = order[start:end], [value[start:end] for value in held]
        if own_draws:
            offsets[places] = own_draws.integers(cell.width, size=len(places))
        if cell.coordinates:
            coordinates = coordinate_of(slots[owners[start:end]], cell.coordinates)
            if own_draws:
                coordinates = own_draws.integers(cell.coordinates, size=len(places))
            own = [np.take_along_axis(own[0], coordinates[:, None], axis=1)]
        bits[places] = answer_all(cell.probe, domains, own, offsets[places])
    return bits.reshape(len(slots), dealt.plan.bits)


def answer_all(
    probe: Probe, domains: Sequence[Domain], values: Sequence[Integers], offsets: Integers | int = 0
) -> np.typing.NDArray[np.bool_]:
    """Return each client's true answer to a probe, its threshold raised by `offsets`."""
    if isinstance(probe, Differ):
        first, second = (
            answer_all(p, domains, values, offsets) for p in (probe.first, probe.second)
        )
        return first ^ second
    numbers = _read(probe.expression, domains, values)
    if isinstance(probe, Above):
        return numbers > probe.threshold + offsets
    if isinstance(probe, Bit):
        low, high = sorted((probe.start, probe.end))
        distances = np.abs(numbers.clip(low, high) - probe.start)
        return np.asarray(distances >> probe.position & 1, dtype=bool)
    if isinstance(probe, Equals):
        return np.asarray(numbers == probe.code)
    return np.asarray(np.bitwise_count(numbers & probe.mask) & 1, dtype=bool)


def _read(
    expression: Expression, domains: Sequence[Domain], values: Sequence[Integers]
) -> Integers:
    if isinstance(expression, Value):
        value = values[expression.metric]
        return value if value.ndim == 1 else value[:, expression.coordinate]
    if isinstance(expression, Log):
        domain = domains[expression.metric]
        past = np.maximum(values[expression.metric] - domain.first_positive, 0)
        return np.asarray(np.rint(np.log1p(past * log_slope(domain)) * LOG_UNIT), dtype=np.int64)
    product = np.ones(len(values[0]))
    for factor in expression.factors:
        distances = values[factor.metric].clip(factor.low, factor.high) - factor.centre
        for _ in range(factor.power):
            product *= distances
    scaled = np.ldexp(product, -expression.shift).clip(-MAX_STEPS, MAX_STEPS)
    return np.asarray(np.rint(scaled), dtype=np.int64)
