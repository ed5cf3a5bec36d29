"""What is no finding, and yet a reader of the report should know."""

from collections.abc import Iterator, Sequence

from auditor.checks.replay_state import State
from auditor.checks.signers import Adoption
from auditor.findings import MAX_FINDINGS_A_CHECK
from auditor.result import BudgetUse
from auditor.shard import AuditOptions, ShardAudit
from ledger.formats.units import DAY, format_time
from ledger.util.text import counted


def remarks(
    audits: Sequence[ShardAudit],
    options: AuditOptions,
    history: Sequence[Adoption],
    lawful_uses: Sequence[BudgetUse],
) -> Iterator[str]:
    """Yield each remark as a sentence or two."""
    if options.trust.keys is None:
        yield (
            "No key was given, so the log was checked against the key that it names itself. That "
            "shows it is consistent, not that it is the log which devices saw: whoever can write "
            "to it could have replaced it whole. Give a key that you got elsewhere with --key."
        )
    for shard, audited in enumerate(audits):
        if (state := audited.state) is None:
            continue
        place = f" of shard {shard}" if len(audits) > 1 else ""
        if not audited.whole:
            yield (
                f"The replay stopped at entry {state.size}{place}. Later entries were not judged, "
                "and the figures leave them out."
            )
        elif state.governance and len(state.governance.policies) < len(history):
            yield f"Shard {shard} does not have policy {history[-1].serial} yet."
        yield from _events(state, place)
    for use in lawful_uses:
        if use.worst is None or use.worst > use.limit:
            yield f"Use of {use.rule} is over its present limit: it was spent under another policy."
    skipping = {m.name for adopted in history for m in adopted.policy.metrics if m.skip_missing}
    for name in sorted(skipping):
        yield f"A device with no value of {name} may decline, so that its absence is public."


def _events(state: State, place: str) -> Iterator[str]:
    for index, step in state.leaps[:MAX_FINDINGS_A_CHECK]:
        yield (
            f"Time steps forward by {step // DAY:,} days at entry {index}{place}. "
            "That is allowed, and it frees rolling budgets."
        )
    if governance := state.governance:
        for role, chain in (
            ("log key", governance.log_keys),
            ("policy keys", governance.policy_keys),
        ):
            for holders in chain[1:]:
                when = format_time(holders.time)
                yield f"The {role} changed at entry {holders.index}{place}, {when}."
    lapsed = [r.index for r in state.open_rounds.values() if r.entry.deadline < state.clock]
    if lapsed:
        yield (
            f"The log has no close for {counted(len(lapsed), 'round')} past the deadline, the first "
            f"at entry {lapsed[0]}{place}, so it does not say whether those reports were used."
        )
