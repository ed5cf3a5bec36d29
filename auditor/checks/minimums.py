"""Whether a round's close keeps the minimums (check 19, and part of 21)."""

from collections.abc import Iterator, Sequence

from auditor.checks.replay_state import Round
from auditor.checks.signers import Adoption, Governance
from ledger.formats.entries import CloseEntry
from ledger.formats.policy import Policy

_NO_FULL_CELL = (
    "bitmeter 0.1.0 closed a round so when it had withheld every cell for being under "
    "min_reports_per_cell, as happens if that is above min_cohort or is raised during the round. "
    "The log cannot show that the cells were withheld; later versions close such a round as unused"
)
_RAISED_UNSEEN = (
    "bitmeter 0.1.0 missed a minimum that was raised after it had counted the round, or raised "
    "and lowered again before"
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
    if fault := raised_minimum(close, later):
        yield f"{fault}. {_RAISED_UNSEEN}"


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


def _oversized_cell(close: CloseEntry, opened: Round, policies: Sequence[Adoption]) -> str:
    fault = (
        f"is recorded as used with {close.reports:,} reports, too few to fill the smallest cell "
        f"that it claims, of {close.smallest_cell:,}"
    )
    cell_minimums = {adopted.policy.min_reports_per_cell for adopted in policies}
    if close.smallest_cell in cell_minimums and close.reports >= opened.min_cohort:
        return f"{fault}. {_NO_FULL_CELL}"
    return fault
