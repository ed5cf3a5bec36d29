"""The auditor's own budget arithmetic. It shares no code with the ledger's meter.

A client has running totals for each scope. Each recent spend remembers the totals just before it,
so the use of any window is one subtraction. Totals are immutable and shared between clients whose
spending is alike, which is what keeps a million of them small.
"""

from bisect import bisect_left, bisect_right
from decimal import Context, Decimal
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple, TypeVar, cast

import msgspec

from ledger.formats import policy as names
from ledger.formats.entries import Mechanism, RoundEntry
from ledger.formats.policy import METERS, MeterName, Policy, Rule
from ledger.formats.units import MILLION, format_amount

# The epsilon of a noiseless bit. No limit, and no sum of bounded charges, comes near it, so it
# fills any limit while it counts and subtracts away exactly when it stops counting.
UNBOUNDED = 1 << 128

Totals = tuple[tuple[str, int, int, int], ...]  # A scope, then its amount on each of METERS.
Peaks = tuple[tuple[int, int], ...]  # A gauge's number, and the highest it has read.

_COLUMN = {meter: column for column, meter in enumerate(METERS, 1)}
_TIME = itemgetter(0)
_PRECISE = Context(prec=60)
T = TypeVar("T")


@lru_cache(maxsize=1 << 16)
def _first_seen(value: object) -> object:
    return value


def shared(value: T) -> T:
    """Return an equal object that is already in memory, if one was seen lately."""
    return cast(T, _first_seen(value))


@lru_cache(maxsize=1 << 15)
def _rows_first_seen(rows: tuple[object, ...]) -> object:
    return tuple(map(_first_seen, rows))


def shared_rows(rows: tuple[T, ...]) -> tuple[T, ...]:
    """Like `shared`, for a tuple and each of its rows."""
    return cast("tuple[T, ...]", _rows_first_seen(rows))


class Cost(NamedTuple):
    """What one grant of a round costs, and the scopes it counts against."""

    metrics: tuple[str, ...]
    purpose: str | None
    bits: int
    keep: int
    epsilon: int | None
    mechanism: Mechanism | None = None

    @classmethod
    def of(cls, entry: RoundEntry) -> "Cost":
        """Read a round's terms."""
        if entry.mechanism is not None:  # It earns no discount, whatever the entry says.
            return cls(entry.metrics, entry.purpose, entry.bits, MILLION, None, entry.mechanism)
        return cls(entry.metrics, entry.purpose, entry.bits, entry.keep, entry.epsilon)

    def exceeds(self, max_epsilon: int | None) -> bool:
        """Say whether one bit could carry more than this. Of a mechanism, one could carry all."""
        epsilon = self.epsilon if self.mechanism is None else self.mechanism.epsilon
        return max_epsilon is not None and (epsilon is None or epsilon > max_epsilon)

    def scopes(self) -> set[str]:
        """Return the client's scope, each metric's and the purpose's."""
        purposes = [] if self.purpose is None else [names.purpose_scope(self.purpose)]
        return {names.CLIENT_SCOPE, *map(names.metric_scope, self.metrics), *purposes}

    def on(self, meter: MeterName) -> int:
        """Return the cost on one meter, in millionths."""
        if meter == "epsilon" and self.mechanism is not None:
            return self.mechanism.epsilon or UNBOUNDED
        if meter == "epsilon":
            return self.bits * (self.epsilon or UNBOUNDED)
        return self.bits * (MILLION if meter == "private_bits" else self.keep)


def epsilon_covers(keep: int, epsilon: int | None) -> bool:
    """Say whether `epsilon` is at least ln((1 + keep) / (1 - keep)), both in millionths."""
    if epsilon is None or keep == MILLION:
        return epsilon is None
    return _true_epsilon(keep) <= epsilon


@lru_cache(maxsize=4096)
def _true_epsilon(keep: int) -> Decimal:
    odds = _PRECISE.divide(MILLION + keep, MILLION - keep)
    return _PRECISE.multiply(_PRECISE.ln(odds), MILLION)


@lru_cache(maxsize=1 << 14)
def _charged(totals: Totals, cost: Cost) -> Totals:
    rows = {row[0]: row for row in totals}
    more_private, more_fractional, more_epsilon = map(cost.on, METERS)
    for scope in cost.scopes():
        name, private, fractional, epsilon = rows.get(scope, (scope, 0, 0, 0))
        rows[scope] = (
            name,
            private + more_private,
            fractional + more_fractional,
            epsilon + more_epsilon,
        )
    return shared_rows(tuple(sorted(rows.values())))


def _amount(totals: Totals, scope: str, meter: MeterName) -> int:
    for row in totals:
        if row[0] == scope:
            return cast(int, row[_COLUMN[meter]])
    return 0


class Account(msgspec.Struct, array_like=True, gc=False):
    """All that the audit remembers of one client."""

    key: bytes | None
    revoked: bool = False
    totals: Totals = ()
    recent: list[tuple[int, Totals]] | None = None  # Each spend's time, and the totals before it.
    peaks: Peaks = ()  # This and `bits` cover only the reporting period.
    bits: int = 0
    tiers: tuple[str, ...] = ()  # Sorted.

    def used(self, scope: str, window: int | None, meter: MeterName, now: int) -> int:
        """Return what counts at `now`: every spend with `now - time < window`."""
        if window is None:
            return _amount(self.totals, scope, meter)
        recent = self.recent or []
        oldest = bisect_right(recent, now - window, key=_TIME)
        if oldest == len(recent):
            return 0
        return _amount(self.totals, scope, meter) - _amount(recent[oldest][1], scope, meter)

    def frees(self, rule: Rule, amount: int) -> int | None:
        """Return when a rule that `amount` more breaks now would first allow it. None is never."""
        if rule.window is None or amount > rule.limit or not self.recent:
            return None
        must_lapse = _amount(self.totals, rule.scope, rule.meter) + amount - rule.limit
        first_kept = bisect_left(
            self.recent, must_lapse, key=lambda spend: _amount(spend[1], rule.scope, rule.meter)
        )
        return self.recent[first_kept - 1][0] + rule.window

    def charge(self, cost: Cost, now: int, horizon: int) -> None:
        """Add a spend, and forget the times of those that no window up to `horizon` counts."""
        if self.recent:
            del self.recent[: bisect_right(self.recent, now - horizon, key=_TIME)]
            self.recent.append(shared((now, self.totals)))
        elif horizon:
            self.recent = [shared((now, self.totals))]
        self.totals = _charged(self.totals, cost)


class Limits(NamedTuple):
    """How one policy treats one cost: a rule that bars it outright, and the limits it meets."""

    barred_by: str | None
    limits: list[tuple[Rule, int]]

    @classmethod
    def of(cls, policy: Policy, cost: Cost, tiers: tuple[str, ...] = ()) -> "Limits":
        """Work out once what is the same for every client that is in just these tiers."""
        scopes, rules = cost.scopes(), _rules(policy, tiers)
        limits = [(rule, cost.on(rule.meter)) for rule in rules if rule.scope in scopes]
        return cls(_barred_by(policy, cost) or _barred_by_tier(policy, cost, tiers), limits)

    def broken(self, account: Account, now: int) -> list[tuple[Rule, int]]:
        """Return each rule that one more grant would break, with the grant's cost on its meter."""
        return [
            (rule, amount)
            for rule, amount in self.limits
            if account.used(rule.scope, rule.window, rule.meter, now) + amount > rule.limit
        ]

    def refusal(self, account: Account, now: int) -> tuple[str, int | None] | None:
        """Return the rule and time that a refusal must name, or None if a grant is due."""
        if account.revoked:
            return names.REVOKED, None
        if self.barred_by:
            return self.barred_by, None
        waits = [(rule, account.frees(rule, amount)) for rule, amount in self.broken(account, now)]
        if not waits:
            return None
        # Of equals `max` gives the first, which is the order of the policy's rules.
        rule, frees = max(waits, key=lambda wait: UNBOUNDED if wait[1] is None else wait[1])
        return rule.name, frees


_rules = lru_cache(maxsize=64)(Policy.rules)


def _barred_by(policy: Policy, cost: Cost) -> str | None:
    metrics = [metric for name in cost.metrics if (metric := policy.metric(name))]
    if len(metrics) < len(cost.metrics):
        return names.UNLISTED_METRIC
    if cost.purpose is None:
        if policy.purposes is not None:
            return names.PURPOSE_REQUIRED
    elif (purpose := policy.purpose(cost.purpose)) is None:
        return names.UNLISTED_PURPOSE
    elif not set(cost.metrics) <= set(purpose.metrics):
        return names.METRIC_OUTSIDE_PURPOSE
    if any(cost.exceeds(metric.max_epsilon) for metric in metrics):
        return names.MAX_EPSILON
    return None


def _barred_by_tier(policy: Policy, cost: Cost, tiers: tuple[str, ...]) -> str | None:
    for tier in policy.tiers:
        if tier.name not in tiers:
            continue
        if tier.metrics is not None and not set(cost.metrics) <= set(tier.metrics):
            return names.tier_rule(tier.name, names.TIER_METRICS)
        if cost.exceeds(tier.max_epsilon):
            return names.tier_rule(tier.name, names.MAX_EPSILON)
    return None


def every_rule(policy: Policy | None) -> list[Rule]:
    """Return a policy's budget rules, with those of all its tiers."""
    return policy.rules(policy.tier_names()) if policy else []


def longest_window(policy: Policy | None) -> int:
    """Return how far back a policy needs the times of spends: 0 if it has only lifetime limits."""
    return max((rule.window or 0 for rule in every_rule(policy)), default=0)


def describe(millionths: int) -> str:
    """Write an amount, which may be unbounded."""
    return format_amount(None if millionths >= UNBOUNDED else millionths)
