"""Whether the operator's metric tells more than the one that the auditor was promised (check 21).

A device puts its value on the metric's grid, and questions see only the grid point. So a metric
keeps a promise if any two values that the promised grid merges, an absent one included, are merged
on its own grid too. Like the budget arithmetic, this shares no code with the ledger or the device.
"""

from collections.abc import Iterator
from decimal import Context, Decimal
from fractions import Fraction
from typing import NamedTuple

from ledger.formats.policy import Metric

_HALF = Fraction(1, 2)
_LENIENT = Context(traps=[])  # Text that is no number becomes NaN.
# A stand-in is free text, and an exact 1e-999999999 would fill the memory. Grids have 40 places.
_LARGEST_EXPONENT = 300


class _Grid(NamedTuple):
    """The points `low + n * step` for n from 0 to `last`. A tie goes to the even n."""

    low: Fraction
    step: Fraction
    last: int

    @classmethod
    def of(cls, metric: Metric) -> "_Grid | None":
        if metric.min is None or metric.max is None:
            return None
        low, high, step = map(Fraction, (metric.min, metric.max, metric.resolution))
        if step <= 0 or high - low < step:
            return None
        return cls(low, step, (high - low) // step)

    def value_of(self, point: int) -> Fraction:
        return self.low + point * self.step

    def point_of(self, value: Fraction) -> int:
        return min(max(round((value - self.low) / self.step), 0), self.last)

    def boundary(self, point: int) -> Fraction:
        """Return the value at which `point` gives way to the next."""
        return self.low + (point + _HALF) * self.step

    def position(self, boundary: Fraction) -> Fraction:
        """Invert `boundary`. The result is whole only for a boundary in line with this grid."""
        return (boundary - self.low) / self.step - _HALF

    def stand_in(self, missing: str | None) -> int:
        number = Decimal(missing or "NaN", _LENIENT)
        if number.is_nan():
            return 0
        if number.is_infinite() or (number and number.adjusted() > _LARGEST_EXPONENT):
            return self.last if number > 0 else 0
        if number.adjusted() < -_LARGEST_EXPONENT:
            number = Decimal(0)
        return self.point_of(Fraction(number))


def excesses(used: Metric, promised: Metric) -> Iterator[str]:
    """Yield each way in which `used` tells apart what `promised` does not."""
    if _kind(used) != _kind(promised):
        yield f"it is {_kind(used)}, not {_kind(promised)}"
        return
    if used.skip_missing and not promised.skip_missing:
        yield "missing is skip, which makes absence public"
    if used.categories is not None:
        yield from _category_excesses(used, promised)
    else:
        yield from _number_excesses(used, promised)


def value_bits(metric: Metric) -> int | None:
    """Return how many bits hold a whole value, or one number of a vector. None if it has no grid."""
    if metric.categories is not None:
        return max(len(set(metric.categories)) - 1, 1).bit_length()
    grid = _Grid.of(metric)
    return grid.last.bit_length() if grid else None


def _kind(metric: Metric) -> str:
    if metric.categories is not None:
        return "a category"
    return "a number" if metric.length is None else "a vector"


def _category_excesses(used: Metric, promised: Metric) -> Iterator[str]:
    listed = set(used.categories or ())
    if added := sorted(listed - set(promised.categories or ())):
        yield f"it has the further categories {', '.join(added)}"
    # A device merges all unlisted categories, so two stand-ins that are unlisted are alike.
    stand_ins = {_category_stand_in(used), _category_stand_in(promised)}
    if len(stand_ins) > 1 and stand_ins & listed:
        yield _other_stand_in(_category_stand_in(used), _category_stand_in(promised))


def _category_stand_in(metric: Metric) -> str:
    return metric.missing or next(iter(metric.categories or ()), "")


def _number_excesses(used: Metric, promised: Metric) -> Iterator[str]:
    if used.length and promised.length and used.length > promised.length:
        yield f"it is {used.length} long, not {promised.length}"
    grid, promised_grid = _Grid.of(used), _Grid.of(promised)
    if grid is None or promised_grid is None:
        yield f"{_range(used)} cannot be compared with {_range(promised)}"
    elif cause := _grid_excess(grid, promised_grid):
        yield f"{_range(used)} {cause} {_range(promised)}"
    else:  # Even under skip, the stand-in hides a value that cannot be read, or a vector's gaps.
        promised_value = promised_grid.value_of(promised_grid.stand_in(promised.missing))
        if grid.stand_in(used.missing) != grid.point_of(promised_value):
            yield _other_stand_in(used.missing or used.min, promised.missing or promised.min)


def _grid_excess(grid: _Grid, promised: _Grid) -> str | None:
    first = promised.position(grid.boundary(0))
    last = promised.position(grid.boundary(grid.last - 1))
    stride = grid.step / promised.step
    if stride < 1 and grid.last > 1:
        return "is finer than"
    if first < 0 or last > promised.last - 1:
        return "is wider than"
    # Boundaries are evenly spaced, so if two neighbours are promised ones then all are.
    for point in range(min(grid.last, 2)):
        position = first + point * stride
        if position.denominator > 1:
            return "has steps that part values within one step of"
        if position % 2 != point:
            return "rounds values halfway between two steps the other way from"
    return None


def _range(metric: Metric) -> str:
    return f"{metric.min} to {metric.max} by {metric.resolution}"


def _other_stand_in(used: str | None, promised: str | None) -> str:
    return f"an absent value counts as {used}, and so can be told from {promised}"
