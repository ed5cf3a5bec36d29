"""Sums the shards' audits into one `Audit`."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, TypeVar

from msgspec.structs import replace

from auditor.budgets import UNBOUNDED, every_rule
from auditor.checks.minimums import excused_rounds
from auditor.checks.policy_lag import stale_grants
from auditor.checks.replay_state import State
from auditor.checks.shapes import value_bits
from auditor.checks.signers import Adoption, Governance
from auditor.findings import MAX_FINDINGS_A_CHECK, Check, Finding
from auditor.result import (
    Activity,
    Audit,
    CheckResult,
    NoiseUse,
    ShardRecord,
)
from auditor.shard import AuditOptions, ShardAudit
from auditor.summary import describe
from auditor.summary.describe import Span
from auditor.summary.disclosures import summarise_disclosures
from auditor.summary.flags import flags, unkept_tiers
from auditor.summary.helper import has_helped_round, helper_guarantees
from auditor.summary.policies import policy_records, promised_policy
from auditor.summary.queries import summarise_queries
from auditor.summary.readings import Readings
from auditor.summary.remarks import remarks
from auditor.usage import Gauge, Period, Timeline
from ledger.formats.askers import Askers
from ledger.formats.policy import METERS, Policy, metric_scope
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
    audits: Sequence[ShardAudit],
    options: AuditOptions,
    unverified: list[str],
    tables: bool,
    organisation: str | None,
    askers: Askers | None,
) -> Audit:
    """Return the verdict, with the figures for the reporting period."""
    states = [audited.state for audited in audits if audited.state]
    governances = [state.governance for state in states if state.governance]
    foremost = max(governances, key=lambda governance: len(governance.policies), default=None)
    end = options.period.end
    history: list[Adoption] = foremost.policies if foremost else []
    history = [adopted for adopted in history if end is None or adopted.time < end]
    policy = history[-1].policy if history else None
    readings = Readings(audits)
    value_sizes = _value_sizes(history)
    activity = _activity(audits, states, options.period)
    findings = _findings(audits)
    may_have_helper = has_helped_round(states) or not all(audited.whole for audited in audits)
    asked = {
        Check.HISTORY: bool(options.trust.since) or any(audited.extends for audited in audits),
        Check.WITNESSES: bool(options.trust.witnesses),
        Check.AGAINST: options.against is not None,
        Check.METER_TABLES: tables,
        Check.OFFER: may_have_helper,
        Check.SIGNED_CLOSE: may_have_helper,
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
    stops_at = None
    if not findings:
        span = _span(states, options)
        stops_at = min(state.clock for state in states) if span.log_ends_early else None
        guarantees += _budget_guarantees(readings, policy, options.against, span, value_sizes)
        guarantees += _rule_guarantees(states, activity, options.against, span, bool(unverified))
        guarantees += helper_guarantees(states, options.period)
    budgets = [*readings.uses(policy, "operator"), *readings.uses(options.against, "auditor")]
    covers_from, covers_to = _coverage(governances, states, options.period)
    audit = Audit(
        ok=not findings,
        entries=sum(audited.checkpoint.size for audited in audits if audited.checkpoint),
        findings=findings,
        unverified=unverified,
        guarantees=guarantees,
        remarks=[*remarks(audits, options, history, [] if findings else budgets, excused)],
        checks=checks,
        budgets=budgets,
        activity=activity,
        policies=[*policy_records(foremost, len(history))] if foremost else [],
        shards=[_shard_record(shard, audited) for shard, audited in enumerate(audits)],
        key_from_auditor=options.trust.keys is not None,
        audited_at=format_time(options.now),
        period_start=_time(options.period.start),
        period_end=_time(end),
        cannot_show=list(describe.CANNOT_SHOW),
        organisation=organisation,
        covers_from=_time(covers_from),
        covers_to=_time(covers_to),
        promised=promised_policy(options.against) if options.against else None,
        disclosures=summarise_disclosures(audits, [adopted.policy for adopted in history]),
        queries=summarise_queries(states, options.period, askers),
    )
    raised = flags(
        audit,
        excused=len(excused),
        value_sizes=value_sizes,
        readings=readings,
        stops_at=stops_at,
        unkept_tiers=[*unkept_tiers(states, options.against)],
    )
    return replace(audit, flags=[*raised])


def _coverage(
    governances: Sequence[Governance], states: Sequence[State], period: Period
) -> tuple[int, int] | tuple[None, None]:
    """Return the first and last moment of the period that the log reaches."""
    if not governances:
        return None, None
    first = max(min(governance.genesis.time for governance in governances), period.start or 0)
    last = max(state.clock for state in states)
    if period.end is not None:
        last = min(last, period.end - 1)
    return (first, last) if first <= last else (None, None)


def _value_sizes(history: Sequence[Adoption]) -> dict[str, int]:
    """Return, by metric, the fewest bits that have held a whole value under any policy."""
    sizes: dict[str, int] = {}
    for metric in {metric for adopted in history for metric in adopted.policy.metrics}:
        if size := value_bits(metric):
            size *= metric.length or 1
            sizes[metric.name] = min(size, sizes.get(metric.name, size))
    return sizes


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


def _span(states: Sequence[State], options: AuditOptions) -> Span:
    """Return the time that claims may cover, which is never the future."""
    start, end = options.period
    reached = min(state.clock for state in states)
    if end is not None and end <= max(options.now, reached):
        return Span(start, end, log_ends_early=reached < end)
    return Span(start, None, log_ends_early=reached < max(options.now - _RECENT, start or 0))


def _budget_guarantees(
    readings: Readings,
    policy: Policy | None,
    against: Policy | None,
    span: Span,
    value_sizes: Mapping[str, int],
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
    one_bit = {metric_scope(name) for name, size in value_sizes.items() if size == 1}
    for gauge in sorted(limited | of_a_value, key=_reading_order):
        since = max(span.start or 0, readings.since.get(gauge, 0))
        measured = span.end is None or since < span.end
        if measured and 0 < (worst := readings.worst(gauge)) < UNBOUNDED:
            evidence = readings.evidence(gauge.scope)
            claim = describe.guarantee(gauge, worst, span._replace(start=since), evidence)
            if gauge.scope in one_bit and gauge.meter == "private_bits":
                claim += " But one bit is the whole value."
            yield claim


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
        private_bits=sum(timeline.bits.values()),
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
