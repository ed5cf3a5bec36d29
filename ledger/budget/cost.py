"""What a disclosure costs on each meter, in exact millionths rounded against the asker."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal, InvalidOperation, localcontext
from functools import lru_cache
from numbers import Integral, Real

import msgspec

from ledger.errors import InputError
from ledger.formats.entries import (
    MAX_BITS_A_GRANT,
    MAX_DECLARED_EPSILON,
    MAX_METRICS_A_ROUND,
    MIN_DECLARED_EPSILON,
    Mechanism,
    RoundEntry,
)
from ledger.formats.policy import MAX_NAME_LENGTH, Policy
from ledger.formats.units import MILLION, format_amount, to_decimal
from ledger.outside_ids import flat_list

Number = str | int | float | Decimal

MAX_EPSILON_A_BIT = 1000
MAX_PUBLIC_BITS = 2**32
_EXACT = Context(prec=120)


class Noise(msgspec.Struct, frozen=True):
    """An answer is true with probability `keep`, else a coin. Both fields are millionths."""

    keep: int = MILLION
    epsilon: int | None = None

    @classmethod
    def of(cls, epsilon: Number | None = None, keep: Number | None = None) -> "Noise":
        """Return the noise asked for by either measure, or none."""
        if epsilon is not None and keep is not None:
            raise InputError("epsilon and keep are two names for the same noise; give only one")
        if epsilon is not None:
            return _from_epsilon(str(epsilon))
        return cls() if keep is None else _from_keep(str(keep))

    @property
    def information_bound(self) -> float:
        """The most that one answer can tell, 1 - H(p) bits. Reported, never charged."""
        if self.keep == MILLION:
            return 1.0
        truthful = (1 + self.keep / MILLION) / 2
        return 1 + truthful * math.log2(truthful) + (1 - truthful) * math.log2(1 - truthful)


def _read(name: str, text: str, ceiling: int, example: str) -> Decimal:
    try:
        number = Decimal(text) if len(text) <= 80 else None
    except InvalidOperation:
        number = None
    if number is None or not number.is_finite() or not 0 < number <= ceiling:
        raise InputError(
            f"{name} is {text[:40]!r}; give a number above 0 and at most {ceiling}, like {example}"
        )
    return number


def _millionths(number: Decimal, rounding: str) -> int:
    return int((number * MILLION).to_integral_value(rounding))


@lru_cache(maxsize=256)
def _from_epsilon(text: str) -> Noise:
    with localcontext(_EXACT):
        epsilon = _read("epsilon", text, MAX_EPSILON_A_BIT, "2")
        odds = epsilon.exp()
        keep = _millionths((odds - 1) / (odds + 1), ROUND_FLOOR)
        if keep < 1:
            raise InputError(f"epsilon {text} is too small to meter; give at least 0.000003")
        return Noise(min(keep, MILLION - 1), _millionths(epsilon, ROUND_CEILING))


@lru_cache(maxsize=256)
def _from_keep(text: str) -> Noise:
    with localcontext(_EXACT):
        keep = min(_millionths(_read("keep", text, 1, "0.5"), ROUND_FLOOR), MILLION - 1)
        if keep < 1:
            raise InputError(f"keep {text} is too small to meter; give at least 0.000001")
        return Noise(keep, _covering_epsilon(keep))


@lru_cache(maxsize=256)
def _covering_epsilon(keep: int) -> int:
    with localcontext(_EXACT):
        return _millionths((Decimal(MILLION + keep) / (MILLION - keep)).ln(), ROUND_CEILING)


def declare(name: object, epsilon: Number | None, keep: Number | None) -> Mechanism:
    """Return a mechanism with one epsilon for its whole release. None is a release with no noise."""
    name = plain_name(name, "a mechanism")
    if keep is not None:
        raise InputError("keep is for randomised response; give a mechanism one epsilon instead")
    if epsilon is None:
        return Mechanism(name, None)
    with localcontext(_EXACT):
        number = _read("epsilon", str(epsilon), MAX_DECLARED_EPSILON // MILLION, "2")
        return Mechanism(name, max(_millionths(number, ROUND_CEILING), MIN_DECLARED_EPSILON))


class Cost(msgspec.Struct, frozen=True, cache_hash=True):
    """One disclosure by one client. It counts against the client once and each metric once.

    It is `bits` bits of randomised response with `noise`, or else a release of that size by a
    declared `mechanism`, which carries its own epsilon.
    """

    metrics: tuple[str, ...]
    purpose: str | None = None
    bits: int = 1
    noise: Noise = Noise()
    public_bits: int = 0
    mechanism: Mechanism | None = None

    @classmethod
    def of(
        cls,
        policy: Policy,
        metrics: str | Iterable[str],
        *,
        purpose: str | None = None,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        public_bits: int = 0,
        mechanism: str | None = None,
    ) -> "Cost":
        """Check a request's terms. With no noise asked for, the metrics' `max_epsilon` applies.

        With `mechanism`, `epsilon` is for the whole release and has no default.
        """
        if not isinstance(policy, Policy):
            raise InputError("`policy` must be a Policy, such as `ledger.policy`")
        names = tuple(sorted(set(metric_names(metrics))))
        declared = None if mechanism is None else declare(mechanism, epsilon, keep)
        if declared is None and epsilon is None and keep is None:
            listed = filter(None, map(policy.metric, names))
            if caps := [metric.max_epsilon for metric in listed if metric.max_epsilon]:
                epsilon = format_amount(min(*caps, MAX_EPSILON_A_BIT * MILLION))
        cost = cls(
            names,
            None if purpose is None else plain_name(purpose),
            plain_count("bits", bits),
            Noise.of(epsilon, keep) if declared is None else Noise(),
            plain_count("public_bits", public_bits),
            declared,
        )
        cost.validate()
        cost.require_format(policy)
        return cost

    def require_format(self, policy: Policy) -> None:
        """Refuse a cost that a log under this policy has no way to record."""
        if self.mechanism is not None and policy.version == 1:
            raise InputError(
                "a declared mechanism needs format 2, and the policy has version 1; "
                "apply one with `version: 2`, once auditors and devices are upgraded"
            )

    def validate(self) -> None:
        """Refuse terms that the log cannot hold or that would be charged too little."""
        for name in self.metrics if self.purpose is None else [*self.metrics, self.purpose]:
            plain_name(name)
        _require_count("the number of metrics", len(self.metrics), 1, MAX_METRICS_A_ROUND)
        if self.metrics != tuple(sorted(set(self.metrics))):
            raise InputError("a cost's metrics must be sorted and distinct; make it with Cost.of")
        _require_count("bits", self.bits, 1, MAX_BITS_A_GRANT)
        _require_count("public_bits", self.public_bits, 0, MAX_PUBLIC_BITS)
        keep, epsilon = self.noise.keep, self.noise.epsilon
        if epsilon is None:
            _require_count("keep, when there is no epsilon,", keep, MILLION, MILLION)
        else:
            _require_count("keep, in millionths,", keep, 1, MILLION - 1)
            least, most = _covering_epsilon(keep), MAX_EPSILON_A_BIT * MILLION
            _require_count("epsilon, in millionths,", epsilon, least, most)
        if self.mechanism is not None:
            _validate_declared(self.mechanism, self.noise)

    @classmethod
    def of_round(cls, entry: RoundEntry) -> "Cost":
        """Return what each grant of a logged round costs."""
        noise = Noise(entry.keep, entry.epsilon)
        return cls(
            entry.metrics, entry.purpose, entry.bits, noise, entry.public_bits, entry.mechanism
        )

    @property
    def epsilon_a_bit(self) -> int | None:
        """The most that one bit can carry, in millionths: for a mechanism, all of its epsilon."""
        return self.noise.epsilon if self.mechanism is None else self.mechanism.epsilon

    @property
    def total_epsilon(self) -> int | None:
        """What the epsilon meter is charged, in millionths. None is unbounded."""
        if self.mechanism is not None:
            return self.mechanism.epsilon
        return None if self.noise.epsilon is None else self.bits * self.noise.epsilon

    def spent(self) -> "Spent":
        """Return this cost on each meter."""
        keep, epsilon = self.noise.keep, self.total_epsilon
        return Spent(
            Decimal(self.bits),
            to_decimal(self.bits * keep),
            None if epsilon is None else to_decimal(epsilon),
            self.public_bits,
        )


class Spent(msgspec.Struct, frozen=True):
    """Readings of the four meters. An epsilon of None is unbounded: some bit had no noise."""

    private_bits: Decimal = Decimal(0)
    fractional_bits: Decimal = Decimal(0)
    epsilon: Decimal | None = Decimal(0)
    public_bits: int = 0


def metric_names(metrics: str | Iterable[str]) -> tuple[str, ...]:
    """Return one metric's name, or several, as Python's own strings."""
    given = [metrics] if isinstance(metrics, str) else flat_list(metrics, "metrics")
    return tuple(map(plain_name, given))


def plain_count(what: str, count: object) -> int:
    """Return a whole number of any numeric type as Python's own."""
    if isinstance(count, Integral) and not isinstance(count, bool):
        return int(count)
    if isinstance(count, Real) and not isinstance(count, bool) and float(count).is_integer():
        return int(float(count))
    raise InputError(f"{what} must be a whole number")


def plain_name(name: object, what: str = "a metric or purpose") -> str:
    """Return a name as Python's own string, which numpy's is not."""
    if not isinstance(name, str) or not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable():
        raise InputError(f"{what} is named by 1 to {MAX_NAME_LENGTH} printable characters")
    return str.__str__(name)


def _validate_declared(mechanism: Mechanism, noise: Noise) -> None:
    if not isinstance(mechanism, Mechanism) or noise != Noise():
        raise InputError("a mechanism has its own epsilon and no other noise; use Cost.of")
    plain_name(mechanism.name, "a mechanism")
    if mechanism.epsilon is not None:
        least, most = MIN_DECLARED_EPSILON, MAX_DECLARED_EPSILON
        _require_count("a mechanism's epsilon, in millionths,", mechanism.epsilon, least, most)


def _require_count(what: str, count: object, least: int, most: int) -> None:
    if type(count) is not int or not least <= count <= most:
        raise InputError(f"{what} must be a whole number from {least} to {most}")
