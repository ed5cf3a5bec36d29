"""What is no finding, and yet a reader of the report should know."""

from collections.abc import Iterator, Sequence, Set

from auditor.checks.policy_lag import stale_grants
from auditor.checks.replay_state import State
from auditor.checks.signers import Adoption
from auditor.findings import MAX_FINDINGS_A_CHECK
from auditor.result import BudgetUse
from auditor.shard import AuditOptions, ShardAudit
from auditor.summary.helper import helper_remarks
from ledger.errors import argument
from ledger.formats.units import DAY, format_time
from ledger.util.text import counted, listed

EXCUSE = (
    "bitmeter 0.1.0 could miss a minimum that was raised after it had counted a round, or raised "
    "and lowered again before, so in format 1 this is no finding. The log cannot show that it was "
    "an accident."
)


def remarks(
    audits: Sequence[ShardAudit],
    options: AuditOptions,
    history: Sequence[Adoption],
    lawful_uses: Sequence[BudgetUse],
    excused: Sequence[str],
) -> Iterator[str]:
    """Yield each remark as a sentence or two."""
    yield from (f"{fault} {EXCUSE}" for fault in excused[:MAX_FINDINGS_A_CHECK])
    if unlisted := len(excused[MAX_FINDINGS_A_CHECK:]):
        yield f"{counted(unlisted, 'more round')} missed a raised minimum in the same way."
    if options.trust.keys is None:
        yield (
            "No key was given, so the log was checked against the key that it names itself. That "
            "shows it is consistent, not that it is the log which devices saw: whoever can write "
            "to it could have replaced it whole. Give a key that you got elsewhere with "
            f"{argument('key')}."
        )
    states = [audited.state for audited in audits if audited.state]
    closed = {id_ for state in states for id_, copy in state.sealed_rounds.items() if copy.close}
    for shard, audited in enumerate(audits):
        place = f" of shard {shard}" if len(audits) > 1 else ""
        if (state := audited.state) is None:
            yield f"No entry{place} could be read, so none was judged or is in the figures."
            continue
        if audited.checkpoint and state.size < audited.checkpoint.size:
            yield (
                f"The replay stopped at entry {state.size}{place}. Entries from there on were not "
                "judged, and the figures leave them out."
            )
        elif audited.whole and state.governance and len(state.governance.policies) < len(history):
            yield f"Shard {shard} does not have policy {history[-1].serial} yet."
        yield from _events(state, place, closed)
    yield from helper_remarks(states)
    for stale in stale_grants([audited.state for audited in audits]):
        if not stale.is_too_late:
            yield f"Shard {stale.shard} {stale.describe()}."
    limit = "its present limit" if options.period.end is None else "its limit at the period's end"
    for use in lawful_uses:
        if use.worst is None or use.worst > use.limit:
            yield f"The worst use of {use.rule} is over {limit}: it was spent under another policy."
    yield from _skips(history)


def _skips(history: Sequence[Adoption]) -> Iterator[str]:
    serials: dict[str, list[str]] = {}
    for adopted in history:
        for metric in adopted.policy.metrics:
            if metric.skip_missing:
                serials.setdefault(metric.name, []).append(str(adopted.serial))
    for name, skipping in sorted(serials.items()):
        when = "" if len(skipping) == len(history) else f" under policy {listed(skipping, ' or ')}"
        yield f"A device with no value of {name} may decline{when}, so that its absence is public."


def _events(state: State, place: str, closed: Set[str]) -> Iterator[str]:
    for index, step in state.leaps[:MAX_FINDINGS_A_CHECK]:
        yield (
            f"Time steps forward by {step // DAY:,} days at entry {index}{place}. "
            "That is allowed, and rolling budgets count it as time that passed."
        )
    if governance := state.governance:
        if (governance.upgraded_at or 0) > 1:
            yield f"The log moved to format 2 at entry {governance.upgraded_at}{place}."
        for role, chain in (
            ("log key", governance.log_keys),
            ("policy keys", governance.policy_keys),
        ):
            for holders in chain[1:]:
                when = format_time(holders.time)
                yield f"The {role} changed at entry {holders.index}{place}, {when}."
    lapsed = [
        opened.index
        for opened in state.open_rounds.values()
        if opened.entry.deadline < state.clock and opened.entry.id not in closed
    ]
    if lapsed:
        yield (
            f"The audit found no close for {counted(len(lapsed), 'round')} past the deadline, the first "
            f"at entry {lapsed[0]}{place}, so it cannot say whether those reports were used."
        )
