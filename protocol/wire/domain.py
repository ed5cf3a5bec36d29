"""A metric's public grid, and how a device puts its value on it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import ROUND_HALF_EVEN, Context, Decimal
from functools import cached_property, lru_cache, partial
from numbers import Integral, Rational, Real
from typing import TypeGuard

from ledger.budget.cost import Number
from ledger.errors import InputError
from ledger.formats.policy import Metric
from protocol.wire.spelling import (
    Categories,
    UnreadableError,
    is_blank,
    is_float,
    is_null,
    label_text,
    means_missing,
    read_number,
)

MAX_STEPS = 2**53
MAX_CATEGORIES = 20_000  # More than a policy has room for.
UNLISTED = 0
_FIRST_CATEGORY = 1
_LONGEST_TEXT = 1000  # Longer text is not looked at, so that reading any takes little time.

# A value that is there but cannot be had. It takes the stand-in, even where absence is public.
UNREADABLE = object()
NO_CATEGORY = object()  # A label that is none of a metric's categories.

GridValue = int | tuple[int, ...]

# Wide enough for any sum or quotient of the policy's 80-digit numbers.
_EXACT = Context(prec=250, rounding=ROUND_HALF_EVEN, traps=[])


@dataclass(frozen=True)
class Domain:
    """The whole numbers 0..steps, where g stands for `low + g * resolution` or a category."""

    name: str
    low: Decimal
    resolution: Decimal
    steps: int
    categories: tuple[str, ...] | None = None
    length: int | None = None
    missing: str | None = field(default=None, repr=False)
    _labels: Categories = field(init=False, repr=False, compare=False)
    _codes: dict[str, int] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # Not on first use, when the time that this takes would show that there is a value.
        names = self.categories or ()
        object.__setattr__(self, "_labels", Categories(names))
        codes = {name: code for code, name in enumerate(names, _FIRST_CATEGORY)}
        object.__setattr__(self, "_codes", codes)

    @staticmethod
    @lru_cache(maxsize=1024)
    def of(metric: Metric) -> "Domain":
        """Return the grid of a policy's metric."""
        if metric.categories is not None:
            return Domain.among(metric.name, metric.categories, metric.missing)
        if metric.min is None or metric.max is None:
            raise InputError(f"metric {metric.name} needs min and max, or categories")
        numbers = metric.min, metric.max, metric.resolution
        return Domain.between(metric.name, *numbers, length=metric.length, missing=metric.missing)

    @staticmethod
    def among(name: str, categories: Sequence[str], missing: str | None = None) -> "Domain":
        """Return the domain of a value that is one of some categories."""
        if not 1 <= len(categories) <= MAX_CATEGORIES:
            raise InputError(
                f"{name} has {len(categories):,} categories; list 1 to {MAX_CATEGORIES:,}"
            )
        listed = tuple(categories)
        return Domain(name, Decimal(0), Decimal(1), len(listed), listed, None, missing)

    @staticmethod
    def between(
        name: str,
        low: Number,
        high: Number,
        resolution: Number = 1,
        *,
        length: int | None = None,
        missing: str | None = None,
    ) -> "Domain":
        """Return the domain of a number, or of `length` numbers, from low to high in steps."""
        least, most, step = map(partial(_read_bound, name), (low, high, resolution))
        count = _EXACT.divide(_EXACT.subtract(most, least), step) if step > 0 else 0
        if not 1 <= count < MAX_STEPS + 1:
            raise InputError(
                f"{name} needs 1 to 2^53 steps of its resolution from min up to max; "
                "change the range or the resolution"
            )
        if length is not None and length < 1:
            raise InputError(f"the length of {name} must be 1 or more")
        return Domain(name, least, step, int(count), None, length, missing)

    def encode(self, raw: object) -> GridValue:
        """Return the nearest grid point in range. Whatever cannot be read counts as missing.

        This never raises: an error would tell the server something about the value.
        """
        if self.length is None:
            return self._encode_one(raw)
        return tuple(self.encode_at(raw, coordinate) for coordinate in range(self.length))

    def encode_at(self, raw: object, coordinate: int) -> int:
        """Return one coordinate of `encode`, at a cost that owes nothing to a vector's length."""
        if self.length is None:
            return self._encode_one(raw)
        try:
            item = raw[coordinate] if _is_vector(raw) else None
        except Exception:  # It is too short, or of a foreign type.
            item = None
        return self._encode_one(item)

    def can_read(self, raw: object) -> bool:
        """Say whether a value is absent or of this domain's kind. A vector's items are not read."""
        if self.is_absent(raw):
            return True
        if self.length is None:
            return self._read(raw) is not None
        return _is_vector(raw) and len(raw) == self.length

    def is_absent(self, raw: object) -> bool:
        """Say whether there is no value: a null, or a word such as n/a that is no category."""
        if isinstance(raw, str):
            return len(raw) <= _LONGEST_TEXT and means_missing(raw) and not self._labels.find(raw)
        return is_missing(raw)

    def could_be_a_label(self, raw: object) -> bool:
        """Say whether `raw` is absent only because no category spells it.

        Under `missing: skip` a device must not call that absent, or a service that took "unknown"
        off the list would see who had that label.
        """
        is_word = isinstance(raw, str) and self.is_absent(raw) and not is_blank(raw)
        return is_word and self.categories is not None

    def is_unlisted(self, raw: object) -> bool:
        """Say whether a value is a label that counts in none of the categories."""
        return self.categories is not None and self._encode_one(raw) == UNLISTED

    def value(self, point: float) -> float:
        """Return the number that a grid position, whole or not, stands for."""
        return float(_EXACT.fma(Decimal(float(point)), self.resolution, self.low))

    @cached_property
    def origin(self) -> int:
        """The grid point nearest to zero."""
        return self._place(Decimal(0))

    @cached_property
    def first_positive(self) -> int:
        """The lowest grid point above zero; past `steps` if there is none."""
        return self.origin + (self.value(self.origin) <= 0)

    @cached_property
    def _stand_in(self) -> int:
        given = self._read(self.missing)
        if given is not None:
            return given
        return _FIRST_CATEGORY if self.categories else 0

    @cached_property
    def _whole_low(self) -> int | None:
        return int(self.low) if self.resolution == 1 and self.low == int(self.low) else None

    def _encode_one(self, raw: object) -> int:
        try:
            point = self._read(raw)
        except Exception:  # A foreign type may fail in any way, and its message may hold the value.
            point = None
        return self._stand_in if point is None else point

    def _read(self, raw: object) -> int | None:
        if raw is None or raw is UNREADABLE or (isinstance(raw, str) and len(raw) > _LONGEST_TEXT):
            return None
        if self.categories is not None:
            return self._category(raw)
        if isinstance(raw, str):
            # Decimal first: it is quicker, and what is infinite or vast is clipped, not refused.
            if not (number := Decimal(raw, _EXACT)).is_nan():
                return self._place(number)
            try:
                raw = read_number(raw)
            except UnreadableError:
                return None
        if type(raw) is int and self._whole_low is not None:
            return min(max(raw - self._whole_low, 0), self.steps)
        if isinstance(raw, Integral) or _is_numpy(raw, "bool_"):
            number = Decimal(int(raw))  # type: ignore[call-overload]
        elif isinstance(raw, Rational):
            number = _EXACT.divide(int(raw.numerator), int(raw.denominator))
        elif isinstance(raw, Real | Decimal):
            # Through its text, so that the float 0.1 means one tenth.
            number = Decimal(str(raw), _EXACT)
        else:
            return None
        return None if number.is_nan() else self._place(number)

    def _category(self, raw: object) -> int | None:
        if raw is NO_CATEGORY:
            return UNLISTED
        if type(raw) is str and raw in self._codes:
            return self._codes[raw]
        if (text := label_text(raw)) is None:
            return None
        found = self._labels.find(text, was_float=is_float(raw))
        if len(found) == 1:
            return self._codes[next(iter(found))]
        return None if not found and means_missing(text) else UNLISTED

    def _place(self, number: Decimal) -> int:
        position = _EXACT.divide(_EXACT.subtract(number, self.low), self.resolution)
        if position >= self.steps:
            return self.steps
        return int(position.to_integral_value(ROUND_HALF_EVEN)) if position > 0 else 0


class LazyVector:
    """A vector that is put on its grid a coordinate at a time, as a question asks for them."""

    __slots__ = ("_domain", "_raw")

    def __init__(self, domain: Domain, raw: object) -> None:
        self._domain, self._raw = domain, raw

    def __getitem__(self, coordinate: int) -> int:
        return self._domain.encode_at(self._raw, coordinate)


def is_missing(value: object) -> bool:
    """Say whether a value is absent: None, or not a number."""
    try:
        return is_null(value) or bool(value != value)
    except Exception:  # A vector is there even if some coordinate is not, and so is a foreign type.
        return False


def _is_numpy(raw: object, kind: str) -> bool:
    """A device does not load numpy, and whoever holds one of its types already has."""
    return isinstance(raw, getattr(sys.modules.get("numpy"), kind, ()))


def _is_vector(raw: object) -> TypeGuard[Sequence[object]]:
    if _is_numpy(raw, "ndarray"):
        return bool(getattr(raw, "ndim", 0))
    return isinstance(raw, Sequence) and not isinstance(raw, str | bytes)


def _read_bound(name: str, given: Number) -> Decimal:
    number = Decimal(str(given), _EXACT)
    if not number.is_finite() or len(str(given)) > 90 or abs(number.adjusted()) > 40:
        raise InputError(
            f"the min, max and resolution of {name} are numbers like 0, 127 and 0.01, "
            f"not {str(given)[:40]!r}"
        )
    return number
