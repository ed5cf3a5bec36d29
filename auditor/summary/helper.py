"""What a log shows of its helpers: the promise P9, and what a reader should know beside it."""

from collections.abc import Iterator, Sequence

from auditor.checks.minimums import raised_minimum
from auditor.checks.replay_state import State
from auditor.findings import MAX_FINDINGS_A_CHECK
from auditor.usage import Period
from ledger.util.text import counted, listed


def helper_guarantees(states: Sequence[State], period: Period) -> Iterator[str]:
    """Say which of the period's answers were split, if any were. The log has no finding."""
    rounds: dict[str, str | None] = {}
    least_cells = set()
    for state in states:
        for round_id, opened in state.sealed_rounds.items():
            ended = opened.close.time if opened.close else opened.entry.deadline
            in_period = Period(end=period.end).covers(opened.entry.time) and ended >= (
                period.start or 0
            )
            if opened.receipts and in_period and state.governance:
                rounds[round_id] = state.governance.policy_at(opened.index).policy.helper
                if offer := opened.entry.offer:
                    least_cells.add(offer.terms.min_reports_per_cell)
    if not (helpers := list(filter(None, rounds.values()))):
        return
    names = listed(sorted({helper.partition("+")[0] for helper in helpers}), " or ")
    which = f"{len(helpers):,} of the {counted(len(rounds), 'round')} that gathered answers"
    if len(helpers) == len(rounds):
        which = "Every round that gathered answers"
    when = "" if period == Period() else " in this period"
    yield (
        f"{which}{when} ran through a second server, {names}. Unless it and the operator collude, "
        "neither could read an answer in such a round by itself, only counts of at least "
        f"{counted(min(least_cells), 'answer')}. But the operator chooses who is counted together, "
        "and a count without noise gives one answer away if the others are known or all alike."
    )


def has_helped_round(states: Sequence[State]) -> bool:
    """Say whether any round has an offer. Without one, the helper's checks have nothing to pass."""
    return any(opened.entry.offer for state in states for opened in state.sealed_rounds.values())


def helper_remarks(states: Sequence[State]) -> Iterator[str]:
    """Yield a sentence for each release that its close alone would not show."""
    unlogged = {
        round_id
        for state in states
        for opened in state.sealed_rounds.values()
        if opened.entry.offer
        for round_id in opened.entry.offer.terms.unlogged
    }
    for round_id in sorted(unlogged)[:MAX_FINDINGS_A_CHECK]:
        yield (
            f"The helper says that it released the sums of round {round_id}, which the log closes as "
            "unused. That happens if its reply is lost; the log cannot show that it was."
        )
    if more := len(unlogged) - min(len(unlogged), MAX_FINDINGS_A_CHECK):
        yield f"The helper says the same of {counted(more, 'more round')}."
    if not states or (governance := states[0].governance) is None:
        return
    overtaken = 0
    for opened in states[0].sealed_rounds.values():
        if (close := opened.close) and close.used and close.helper and opened.close_index:
            last = governance.policy_at(opened.close_index).serial
            unseen = governance.policies[close.helper.policy : last]
            overtaken += raised_minimum(close, unseen) is not None
    if overtaken:
        yield (
            f"The helper counted {counted(overtaken, 'round')} before it saw a policy that raised the "
            "minimums, and the close came after. The earlier minimums were kept."
        )
