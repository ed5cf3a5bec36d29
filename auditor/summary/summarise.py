"""Sums the shards' audits into one `Audit`."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Literal, TypeVar

from msgspec.structs import replace

from auditor.budgets import UNBOUNDED, every_rule
from auditor.checks.minimums import excused_rounds
from auditor.checks.policy_lag import stale_grants
from auditor.checks.replay_state import State
from auditor.checks.signers import Adoption
from auditor.findings import MAX_FINDINGS_A_CHECK, Check, Finding
from auditor.result import (
    Activity,
    Audit,
    BudgetUse,
    CheckResult,
    NoiseUse,
    PolicyRecord,
    ShardRecord,
)
from auditor.shard import AuditOptions, ShardAudit
from auditor.summary import describe
from auditor.summary.describe import Span
from auditor.summary.remarks import remarks
from auditor.usage import Gauge, Period, Timeline
from ledger.formats.policy import METERS, Policy
from ledger.formats.signing import format_base64
from ledger.formats.units import DAY, MILLION, format_time, to_decimal
from ledger.util.text import counted

K = TypeVar("K")

# A log whose last entry is older than this is not called up to date: it may be an old export.
_RECENT = DAY
_OPENING_MINIMUMS = (
    "Each round recorded as used claims enough reports for the policy that it opened under, and no "
    "more than came. Not every one kept a minimum that was raised later; see the remarks"
)


def summarise(
    audits: Sequence[ShardAudit], options: AuditOptions, unverified: list[str], tables: bool
) -> Audit:
    """Return the verdict, with the figures for the reporting period."""
    states = [audited.state for audited in audits if audited.state]
    chains = (state.governance.policies for state in states if state.governance)
    end = options.period.end
    history: list[Adoption] = max(chains, key=len, default=[])
    history = [adopted for adopted in history if end is None or adopted.time < end]
    policy = history[-1].policy if history else None
    readings = _Readings(audits)
    activity = _activity(audits, states, options.period)
    findings = _findings(audits)
    asked = {
        Check.HISTORY: bool(options.trust.since) or any(audited.extends for audited in audits),
        Check.WITNESSES: bool(options.trust.witnesses),
        Check.AGAINST: options.against is not None,
        Check.METER_TABLES: tables,
    }
    partial = {Check.MINIMUM, Check.SHARDS, Check.AGAINST} if unverified else set()
    if options.trust.keys is None:
        partial.add(Check.CHECKPOINT)
    excused = [*excused_rounds([audited.state for audited in audits])]
    checks = [
        _check_result(check, audits, asked.get(check, True), check in partial) for check in Check
    ]
    if excused:
        checks[Check.MINIMUM - 1] = replace(checks[Check.MINIMUM - 1], promise=_OPENING_MINIMUMS)
    guarantees: list[str] = []
    if not findings:
        span = _span(states, options)
        guarantees += _budget_guarantees(readings, policy, options.against, span)
        guarantees += _rule_guarantees(states, activity, options.against, span, bool(unverified))
    budgets = [*readings.uses(policy, "operator"), *readings.uses(options.against, "auditor")]
    return Audit(
        ok=not findings,
        entries=sum(audited.checkpoint.size for audited in audits if audited.checkpoint),
        findings=findings,
        unverified=unverified,
        guarantees=guarantees,
        remarks=[*remarks(audits, options, history, [] if findings else budgets, excused)],
        checks=checks,
        budgets=budgets,
        activity=activity,
        policies=[*_policy_records(history)],
        shards=[_shard_record(shard, audited) for shard, audited in enumerate(audits)],
        key_from_auditor=options.trust.keys is not None,
        audited_at=format_time(options.now),
        period_start=_time(options.period.start),
        period_end=_time(end),
        cannot_show=list(describe.CANNOT_SHOW),
    )


def _time(milliseconds: int | None) -> str | None:
    return None if milliseconds is None else format_time(milliseconds)


def _total(tables: Iterable[Mapping[K, int]]) -> Counter[K]:
    total: Counter[K] = Counter()
    for table in tables:
        total.update(table)
    return total


def _findings(audits: Sequence[ShardAudit]) -> list[Finding]:
    every = [finding for audited in audits for finding in audited.findings.kept]
    every.sort(
        key=lambda found: (found.shard, -1 if found.index is None else found.index, found.check)
    )
    seen: Counter[Check] = Counter()
    listed = []
    for finding in every:
        seen[finding.check] += 1
        if seen[finding.check] <= MAX_FINDINGS_A_CHECK:
            listed.append(finding)
    return listed


def _check_result(
    check: Check, audits: Sequence[ShardAudit], asked: bool, partial: bool
) -> CheckResult:
    count = sum(audited.findings.counts.get(check, 0) for audited in audits)
    if check in (Check.HISTORY, Check.WITNESSES):
        finished = all(audited.checkpoint for audited in audits)
    else:
        finished = all(audited.whole for audited in audits)
    status: Literal["passed", "failed", "incomplete", "not run"] = "passed"
    if count:
        status = "failed"
    elif not asked:
        status = "not run"
    elif partial or not finished:
        status = "incomplete"
    return CheckResult(check, check.label, check.promise, status, count)


class _Readings:
    """Every gauge, over the devices of all shards."""

    def __init__(self, audits: Sequence[ShardAudit]) -> None:
        self.devices: defaultdict[Gauge, Counter[int]] = defaultdict(Counter)
        self.since: dict[Gauge, int] = {}
        states = [audited.state for audited in audits if audited.state]
        for audited in audits:
            for gauge, devices in audited.spread.gauges if audited.spread else ():
                self.devices[gauge].update(devices)
        rolling = {gauge for state in states for gauge in state.rolling}
        for state in (state for state in states if state.first_grant is not None):
            started = dict(zip(state.rolling, state.rolling_since, strict=True))
            for gauge in rolling:
                # A shard that lags a policy behind has measured none of its grants on that gauge.
                if (time := started.get(gauge, state.clock + 1)) is not None:
                    self.since[gauge] = max(time, self.since.get(gauge, 0))

    def worst(self, gauge: Gauge) -> int:
        return max(self.devices.get(gauge, ()), default=0)

    def median(self, gauge: Gauge) -> int:
        devices = self.devices.get(gauge, Counter())
        values, half = sorted(devices), devices.total() / 2
        below = accumulate(devices[value] for value in values)
        return next((value for value, count in zip(values, below, strict=True) if count >= half), 0)

    def uses(
        self, policy: Policy | None, whose: Literal["operator", "auditor"]
    ) -> Iterator[BudgetUse]:
        for rule in every_rule(policy):
            gauge = Gauge.of(rule)
            yield BudgetUse(
                rule=rule.name,
                description=describe.describe_gauge(gauge),
                policy=whose,
                meter=rule.meter,
                limit=to_decimal(rule.limit),
                worst=_decimal(self.worst(gauge)),
                typical=_decimal(self.median(gauge)),
                devices=self.devices.get(gauge, Counter()).total(),
                measured_since=_time(self.since.get(gauge)),
            )


def _decimal(millionths: int) -> Decimal | None:
    return None if millionths >= UNBOUNDED else to_decimal(millionths)


def _span(states: Sequence[State], options: AuditOptions) -> Span:
    """Return the time that claims may cover, which is never the future."""
    start, end = options.period
    reached = min(state.clock for state in states)
    if end is not None and end <= max(options.now, reached):
        return Span(start, end, log_ends_early=reached < end)
    return Span(start, None, log_ends_early=reached < max(options.now - _RECENT, start or 0))


def _budget_guarantees(
    readings: _Readings, policy: Policy | None, against: Policy | None, span: Span
) -> Iterator[str]:
    """State what was measured rather than the limits, which a later policy may have changed."""
    limited = {Gauge.of(rule) for each in (policy, against) for rule in every_rule(each)}
    of_a_value = {
        gauge
        for gauge in readings.devices
        if gauge.scope.startswith("metrics.")
        and gauge.window is None
        and gauge.meter == "private_bits"
    }
    for gauge in sorted(limited | of_a_value, key=_reading_order):
        since = max(span.start or 0, readings.since.get(gauge, 0))
        measured = span.end is None or since < span.end
        if measured and 0 < (worst := readings.worst(gauge)) < UNBOUNDED:
            yield describe.guarantee(gauge, worst, span._replace(start=since))


def _rule_guarantees(
    states: Sequence[State],
    activity: Activity,
    against: Policy | None,
    span: Span,
    unverified: bool,
) -> Iterator[str]:
    in_period = " in this period" if span.bounds() else ""
    if not activity.grants:
        yield span.finish(f"No disclosure was granted{in_period}")
    if activity.smallest_round_used is not None and not unverified:
        rounds = f"round that closed{in_period}" if in_period else "round"
        reports = counted(activity.smallest_round_used, "report")
        yield f"No {rounds} is recorded as used with fewer than {reports}."
    if activity.grants or activity.refusals:
        where = " in its own shard" if any(stale_grants(states)) else ""
        yield f"Every grant kept the policy then in force{where}, and every refusal was due."
    if against and not unverified:
        yield (
            "Every grant, and every round recorded as used, also keeps the auditor's own policy, "
            f"{against.name}."
        )


def _reading_order(gauge: Gauge) -> tuple[str, str, int, int]:
    return gauge.tier or "", gauge.scope, gauge.window or 0, METERS.index(gauge.meter)


def _activity(audits: Sequence[ShardAudit], states: Sequence[State], period: Period) -> Activity:
    counts = _total(state.usage.counts for state in states)
    refusals = _total(state.usage.refusals for state in states)
    keeps = _total(state.usage.bits_by_keep for state in states)
    devices = _total(audited.spread.bits for audited in audits if audited.spread)
    timeline = Timeline()
    for state in states:
        timeline.absorb(state.usage.timeline)
    copies = [copy for state in states for copy in state.sealed_rounds.values()]
    opened = {copy.entry.id for copy in copies if period.covers(copy.entry.time)}
    # The first shard's close dates the round, and one after the period leaves it open.
    closes = {copy.entry.id: copy.close for copy in reversed(copies) if copy.close}
    closed = {id_ for id_, close in closes.items() if Period(end=period.end).covers(close.time)}
    ended = [close for close in closes.values() if period.covers(close.time)]
    used = [close.reports for close in ended if close.used]
    return Activity(
        enrolled=counts["enrolled"],
        revoked=counts["revoked"],
        grants=counts["grants"],
        refusals=refusals.total(),
        receipts=counts["receipts"],
        private_bits=keeps.total(),
        public_bits=counts["public_bits"],
        rounds_used=len(used),
        rounds_unused=len(ended) - len(used),
        rounds_open=len(opened - closed),
        smallest_round_used=min(used, default=None),
        refusals_by_rule=dict(sorted(refusals.items(), key=lambda row: (-row[1], row[0]))),
        noise=[
            NoiseUse(to_decimal(keep), bits, _information_bound(keep))
            for keep, bits in sorted(keeps.items(), reverse=True)
        ],
        step_ms=timeline.step,
        bits_over_time=sorted(timeline.bits.items()),
        devices_by_bits=sorted(devices.items()),
    )


def _information_bound(keep: int) -> float:
    """Return 1 - H(p), rounded up, for an answer that is true with probability p = (1 + keep) / 2."""
    odds = ((MILLION + keep) / (2 * MILLION), (MILLION - keep) / (2 * MILLION))
    return (
        math.ceil(MILLION * (1 + sum(chance * math.log2(chance) for chance in odds if chance)))
        / MILLION
    )


def _policy_records(history: Sequence[Adoption]) -> Iterator[PolicyRecord]:
    before = None
    for adopted in history:
        policy = adopted.policy
        yield PolicyRecord(
            serial=adopted.serial,
            index=adopted.index,
            time=format_time(adopted.time),
            name=policy.name,
            digest=format_base64(policy.digest()),
            signers=adopted.signers,
            changes=[*describe.policy_changes(before, policy)],
        )
        before = policy


def _shard_record(shard: int, audited: ShardAudit) -> ShardRecord:
    checkpoint, state = audited.checkpoint, audited.state
    return ShardRecord(
        shard=shard,
        origin=checkpoint.origin if checkpoint else None,
        entries=checkpoint.size if checkpoint else 0,
        root=format_base64(checkpoint.root) if checkpoint else None,
        checkpoint=audited.note.decode() or None,
        key=str(audited.key) if audited.key else None,
        witnesses={name: format_time(time) for name, time in audited.cosigned.items()},
        extends=sorted(set(audited.extends)),
        resumed_at=audited.resumed_at,
        replayed=state.size if state else 0,
        last_entry=format_time(state.clock) if state and state.size else None,
    )
