"""Whether a round's close keeps the minimums (check 19, and part of 21)."""

from collections.abc import Iterator, Sequence

from auditor.checks.replay_state import Round, State
from auditor.checks.signers import Adoption, Governance
from ledger.formats.entries import CloseEntry
from ledger.formats.policy import Policy

_NO_FULL_CELL = (
    "bitmeter 0.1.0 closed a round so when it had withheld every cell for being under "
    "min_reports_per_cell, as happens if that is above min_cohort or is raised during the round. "
    "The log cannot show that the cells were withheld; later versions close such a round as unused"
)


def close_faults(close: CloseEntry, opened: Round, governance: Governance) -> Iterator[str]:
    """Yield what is wrong with a close, as the ends of sentences about its round.

    Shard 0 closes first and decides. A new policy may reach another shard before its copy of the
    close does, so the copy answers here only to the policy that the round opened under.
    """
    here, alone = close.shard_reports, len(governance.genesis.origins) == 1
    if here > opened.receipts:
        yield f"counts {here:,} reports here, with {opened.receipts:,} receipts"
    if close.reports < here or (alone and close.reports != here):
        yield f"claims {close.reports:,} reports in all, with {here:,} in this shard"
    if not close.used:
        if close.smallest_cell:
            yield f"claims a smallest cell of {close.smallest_cell:,}, more than it used"
        return
    if close.smallest_cell > close.reports:
        yield _oversized_cell(close, opened, governance.policies)
    if faults := list(shortfalls(close, opened)):
        yield from faults
        return
    later = governance.policies_after(opened.index) if governance.genesis.shard == 0 else []
    later = before_release(close, later)
    if governance.upgraded_at is not None and (fault := raised_minimum(close, later)):
        yield fault


def before_release(close: CloseEntry, later: Sequence[Adoption]) -> list[Adoption]:
    """Leave out the policies that came after a helper had counted a round, and so too late."""
    return [each for each in later if close.helper is None or each.serial <= close.helper.policy]


def shortfalls(close: CloseEntry, least: Round | Policy) -> Iterator[str]:
    """Yield each minimum that a close, if used, falls short of."""
    if close.reports < least.min_cohort:
        yield f"was used with {close.reports:,} reports; min_cohort is {least.min_cohort:,}"
    if close.smallest_cell < least.min_reports_per_cell:
        yield (
            f"vouches for cells of only {close.smallest_cell:,} reports; "
            f"min_reports_per_cell is {least.min_reports_per_cell:,}"
        )


def raised_minimum(close: CloseEntry, later: Sequence[Adoption]) -> str | None:
    """Name the first minimum of these policies that a close, if used, falls short of."""
    for adopted in later:
        for fault in shortfalls(close, adopted.policy):
            return f"{fault} in policy {adopted.serial}, which came while the round was open"
    return None


def binding(later: Sequence[Adoption], close_format: int) -> list[Adoption]:
    """Return those of a round's later policies whose minimums it is a finding to miss."""
    return [adopted for adopted in later if 2 in (close_format, adopted.policy.version)]


def excused_rounds(states: Sequence[State | None]) -> Iterator[str]:
    """Describe each round that missed a raised minimum in format 1, as 0.1.0 honestly could."""
    home = states[0]
    if home is None or home.governance is None or len(home.governance.policies) == 1:
        return
    for round_id, opened in home.sealed_rounds.items():
        for shard, state in enumerate(states):
            copy = state.sealed_rounds.get(round_id) if state else None
            if not (state and state.governance and copy and copy.close and copy.close_index):
                continue
            later = home.governance.policies_after(opened.index)
            if opened.close_index is not None:
                later = [adopted for adopted in later if adopted.index < opened.close_index]
            close, strict = copy.close, binding(later, state.governance.format_at(copy.close_index))
            is_finding = any(shortfalls(close, copy)) or raised_minimum(close, strict)
            if close.used and not is_finding and (fault := raised_minimum(close, later)):
                place = f" of shard {shard}" if len(states) > 1 else ""
                yield f"The round that closed at entry {copy.close_index}{place} {fault}."
            break


def _oversized_cell(close: CloseEntry, opened: Round, policies: Sequence[Adoption]) -> str:
    fault = (
        f"is recorded as used with {close.reports:,} reports, too few to fill the smallest cell "
        f"that it claims, of {close.smallest_cell:,}"
    )
    cell_minimums = {adopted.policy.min_reports_per_cell for adopted in policies}
    if close.smallest_cell in cell_minimums and close.reports >= opened.min_cohort:
        return f"{fault}. {_NO_FULL_CELL}"
    return fault
