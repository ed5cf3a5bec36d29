"""Sums the shards' audits into one `Audit`."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from itertools import accumulate
from typing import Literal, TypeVar

from auditor.budgets import UNBOUNDED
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
from auditor.summary.remarks import remarks
from auditor.usage import Gauge, Period, Timeline
from ledger.formats.policy import METERS, Policy
from ledger.formats.signing import format_base64
from ledger.formats.units import MILLION, format_time, to_decimal
from ledger.util.text import counted

K = TypeVar("K")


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
    partial = {Check.CHECKPOINT: options.trust.keys is None, Check.SHARDS: bool(unverified)}
    guarantees = _guarantees(readings, policy, options, activity, unverified)
    budgets = [*readings.uses(policy, "operator"), *readings.uses(options.against, "auditor")]
    return Audit(
        ok=not findings,
        entries=sum(audited.checkpoint.size for audited in audits if audited.checkpoint),
        findings=findings,
        unverified=unverified,
        guarantees=[] if findings else [*guarantees],
        remarks=[*remarks(audits, options, history, [] if findings else budgets)],
        checks=[_check_result(c, audits, asked.get(c, True), partial.get(c, False)) for c in Check],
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
    every.sort(key=lambda f: (f.shard, -1 if f.index is None else f.index, f.check))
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
        return next((value for value, n in zip(values, below, strict=True) if n >= half), 0)

    def uses(
        self, policy: Policy | None, whose: Literal["operator", "auditor"]
    ) -> Iterator[BudgetUse]:
        for rule in policy.rules() if policy else ():
            gauge = Gauge(rule.scope, rule.window, rule.meter)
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


def _guarantees(
    readings: _Readings,
    policy: Policy | None,
    options: AuditOptions,
    activity: Activity,
    unverified: list[str],
) -> Iterator[str]:
    """State what was measured rather than the limits, which a later policy may have changed."""
    rules = [rule for p in (policy, options.against) if p for rule in p.rules()]
    limited = {Gauge(rule.scope, rule.window, rule.meter) for rule in rules}
    of_a_value = {
        gauge
        for gauge in readings.devices
        if gauge.scope.startswith("metrics.") and gauge[1:] == (None, "private_bits")
    }
    start, end = options.period
    for gauge in sorted(limited | of_a_value, key=_reading_order):
        if 0 < (worst := readings.worst(gauge)) < UNBOUNDED:
            since = max(start or 0, readings.since.get(gauge, 0)) or None
            yield describe.guarantee(gauge, worst, _time(since), _time(end))
    if not activity.grants:
        yield "No disclosure was granted" + (" in this period." if start or end else ".")
    if activity.smallest_round_used is not None and not unverified:
        reports = counted(activity.smallest_round_used, "report")
        yield f"No round is recorded as used with fewer than {reports}."
    if activity.grants or activity.refusals:
        yield "Every grant kept the policy then in force, and every refusal was due."
    if options.against:
        yield f"The whole history also keeps the auditor's own policy, {options.against.name}."


def _reading_order(gauge: Gauge) -> tuple[str, int, int]:
    return gauge.scope, gauge.window or 0, METERS.index(gauge.meter)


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
    closes = {copy.entry.id: copy.close for copy in copies if copy.close}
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
        rounds_open=len(opened - set(closes)),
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
    return math.ceil(MILLION * (1 + sum(p * math.log2(p) for p in odds if p))) / MILLION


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
    checkpoint = audited.checkpoint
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
        replayed=audited.state.size if audited.state else 0,
    )
