"""The report's figures, gathered during the replay. No verdict depends on them."""

from collections import Counter
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

import msgspec

from auditor.budgets import Account, Cost, Peaks, shared_rows
from ledger.formats.policy import METERS, MeterName, Rule
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND

# A forged log could otherwise grow a table by a row an entry.
MAX_ROWS = 1000
OTHER_RULES = "(other rules)"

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


class Usage(msgspec.Struct):
    """What happened in one shard during the period."""

    period: Period
    counts: dict[str, int] = {}
    refusals: dict[str, int] = {}
    bits_by_keep: dict[int, int] = {}
    timeline: Timeline = msgspec.field(default_factory=Timeline)
    final: Spread | None = None  # Taken when the log passes the period's end.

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
        self.bits_by_keep[cost.keep] = self.bits_by_keep.get(cost.keep, 0) + cost.bits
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
    return Spread([(gauge, dict(counts)) for gauge, counts in gauges.items()], dict(bits))
