"""The report's figures, gathered during the replay. No verdict depends on them."""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import msgspec

from auditor.budgets import UNBOUNDED, Account, Cost, Peaks, shared_rows
from ledger.formats.policy import METERS, TIER_RULES, MeterName, Rule
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND

# A forged log could otherwise grow a table by a row an entry.
MAX_ROWS = 1000
OTHER_RULES = "(other rules)"
OTHER_MECHANISMS = "(other mechanisms)"

# Each step divides the next, so bars merge exactly.
_STEPS = (SECOND // 10, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR)
_STEPS_OF_DAYS = (6 * HOUR, DAY, *(7 * DAY * 4**power for power in range(14)))
MAX_BARS = 72


class Period(NamedTuple):
    """The reporting period in Unix milliseconds: from `start`, and before `end`."""

    start: int | None = None
    end: int | None = None

    def covers(self, time: int) -> bool:
        """Say whether a time is within the period."""
        return (self.start or 0) <= time and (self.end is None or time < self.end)


class Gauge(NamedTuple):
    """What a budget measures, whatever its limit. A tier's is read at each grant to a member."""

    scope: str
    window: int | None
    meter: MeterName
    tier: str | None = None

    @classmethod
    def of(cls, rule: Rule) -> "Gauge":
        """Return what a rule limits."""
        return cls(rule.scope, rule.window, rule.meter, rule.tier)


class Timeline(msgspec.Struct):
    """Private bits granted in each step of time. The step widens to keep the bars few."""

    step: int = _STEPS[0]
    bits: dict[int, int] = {}

    def add(self, time: int, bits: int) -> None:
        """Count bits granted at a time."""
        start = time - time % self.step
        if start in self.bits:
            self.bits[start] += bits
            return
        self.bits[start] = bits
        while max(self.bits) - min(self.bits) >= MAX_BARS * self.step:
            self._widen(next(step for step in _STEPS + _STEPS_OF_DAYS if step > self.step))

    def absorb(self, other: "Timeline") -> None:
        """Add another shard's bars."""
        self._widen(max(self.step, other.step))
        for time, bits in other.bits.items():
            self.add(time, bits)

    def _widen(self, step: int) -> None:
        merged: Counter[int] = Counter()
        for time, bits in self.bits.items():
            merged[time - time % step] += bits
        self.step, self.bits = step, dict(merged)


class Spread(msgspec.Struct):
    """For each gauge, and for bits in the period, how many devices reached each reading."""

    gauges: list[tuple[Gauge, dict[int, int]]]
    bits: dict[int, int]
    members: dict[str, int] = {}  # By tier, the clients in it that are not revoked.


class Bits(msgspec.Struct, gc=False):
    """A count of bits, and how many of them had no noise."""

    bits: int = 0
    noiseless: int = 0

    def add(self, bits: int, noiseless: int) -> None:
        """Count more."""
        self.bits += bits
        self.noiseless += noiseless


class Use(msgspec.Struct):
    """One scope's bits. Those `signed` for are among the `granted`, and the `declared` are not."""

    granted: Bits = msgspec.field(default_factory=Bits)
    signed: Bits = msgspec.field(default_factory=Bits)
    declared: Bits = msgspec.field(default_factory=Bits)

    def absorb(self, other: "Use") -> None:
        """Add another shard's."""
        self.granted.add(other.granted.bits, other.granted.noiseless)
        self.signed.add(other.signed.bits, other.signed.noiseless)
        self.declared.add(other.declared.bits, other.declared.noiseless)


class Declared(msgspec.Struct):
    """The releases by one mechanism, with the largest size and epsilon that any declared."""

    releases: int = 0
    largest: int = 0
    epsilon: int = 0
    metrics: set[str] = set()

    def absorb(self, other: "Declared") -> None:
        """Add more releases."""
        self.releases += other.releases
        self.largest = max(self.largest, other.largest)
        self.epsilon = max(self.epsilon, other.epsilon)
        self.metrics |= other.metrics


def tier_scope(tier: str) -> str:
    """Name the scope of what clients were granted while in a tier."""
    return TIER_RULES + tier


@lru_cache(maxsize=MAX_ROWS)
def _footprint(cost: Cost, tiers: tuple[str, ...]) -> tuple[tuple[str, ...], int]:
    """Return the scopes whose use a grant counts in, and how many of its bits have no noise."""
    noiseless = cost.bits if cost.on("epsilon") >= UNBOUNDED else 0
    return (*cost.scopes(), *map(tier_scope, tiers)), noiseless


class Usage(msgspec.Struct):
    """What happened in one shard during the period."""

    period: Period
    counts: dict[str, int] = {}
    refusals: dict[str, int] = {}
    bits_by_keep: dict[int, int] = {}
    timeline: Timeline = msgspec.field(default_factory=Timeline)
    final: Spread | None = None  # Taken when the log passes the period's end.
    uses: dict[str, Use] = {}  # By scope.
    mechanisms: dict[str, Declared] = {}
    joins: dict[str, int] = {}
    leaves: dict[str, int] = {}
    late_joins: dict[str, int] = {}  # Those after a grant in the period.

    def use(self, scope: str) -> Use:
        """Return a scope's counts, to add to."""
        if (use := self.uses.get(scope)) is None:
            use = self.uses[scope] = Use()
        return use

    def tier_change(self, account: Account, tier: str, is_join: bool) -> None:
        """Count a join or a leave."""
        counts = self.joins if is_join else self.leaves
        counts[tier] = counts.get(tier, 0) + 1
        if is_join and account.bits:
            self.late_joins[tier] = self.late_joins.get(tier, 0) + 1

    def answers(self, cost: Cost, tiers: tuple[str, ...], number: int) -> None:
        """Count signed answers, from clients that were in `tiers` when they were granted."""
        if cost.mechanism is not None:
            return  # The round has a finding, and its grants count as declared.
        scopes, noiseless = _footprint(cost, tiers)
        self.count("answers", number)
        if noiseless:
            self.count("noiseless_answers", number)
        for scope in scopes:
            self.use(scope).signed.add(number * cost.bits, number * noiseless)

    def _release(self, name: str, cost: Cost) -> None:
        if name not in self.mechanisms and len(self.mechanisms) >= MAX_ROWS:
            name = OTHER_MECHANISMS
        release = Declared(1, cost.bits, cost.on("epsilon"), set(cost.metrics))
        self.mechanisms.setdefault(name, Declared()).absorb(release)

    def count(self, what: str, number: int = 1) -> None:
        """Add to one of the plain counts."""
        self.counts[what] = self.counts.get(what, 0) + number

    def refusal(self, rule: str) -> None:
        """Count a refusal under its rule."""
        if rule not in self.refusals and len(self.refusals) >= MAX_ROWS:
            rule = OTHER_RULES
        self.refusals[rule] = self.refusals.get(rule, 0) + 1

    def grant(
        self, account: Account, cost: Cost, now: int, gauges: Iterable[tuple[int, Gauge]]
    ) -> None:
        """Count a grant that has been charged, and read the rolling gauges that it moved."""
        self.count("grants")
        self.timeline.add(now, cost.bits)
        scopes, noiseless = _footprint(cost, account.tiers)
        if cost.mechanism is None:
            self.bits_by_keep[cost.keep] = self.bits_by_keep.get(cost.keep, 0) + cost.bits
            for scope in scopes:
                self.use(scope).granted.add(cost.bits, noiseless)
        else:
            self._release(cost.mechanism.name, cost)
            for scope in scopes:
                self.use(scope).declared.add(cost.bits, noiseless)
        account.bits += cost.bits
        readings = [
            (number, account.used(scope, window, meter, now))
            for number, (scope, window, meter, _) in gauges
        ]
        if readings:
            account.peaks = _raised(account.peaks, tuple(readings))


@lru_cache(maxsize=1 << 14)
def _raised(peaks: Peaks, readings: Peaks) -> Peaks:
    highest = dict(peaks)
    for number, reading in readings:
        highest[number] = max(reading, highest.get(number, 0))
    return shared_rows(tuple(sorted(highest.items())))


def measure_spread(accounts: Collection[Account], rolling: list[Gauge]) -> Spread:
    """Read every lifetime total, and the peak of each rolling gauge, over all devices."""
    gauges: dict[Gauge, Counter[int]] = {}
    for totals, devices in Counter(account.totals for account in accounts).items():
        for scope, *amounts in totals:
            for meter, amount in zip(METERS, amounts, strict=True):
                gauges.setdefault(Gauge(scope, None, meter), Counter())[amount] += devices
    for peaks, devices in Counter(account.peaks for account in accounts).items():
        for number, peak in peaks:
            gauges.setdefault(rolling[number], Counter())[peak] += devices
    bits = Counter(account.bits for account in accounts)
    members = Counter(tier for account in accounts if not account.revoked for tier in account.tiers)
    readings = [(gauge, dict(counts)) for gauge, counts in gauges.items()]
    return Spread(readings, dict(bits), dict(members))
