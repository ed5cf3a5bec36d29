"""Taking up the audit state that 0.1.0 saved, without judging its entries again."""

from collections import Counter

from msgspec.structs import replace

from auditor.budgets import UNBOUNDED, Cost
from auditor.checks.loose_entries import read_loosely
from auditor.checks.replay_state import RULES_REVISION, State
from auditor.checks.signers import Governance, listing_faults
from auditor.checks.tree import Tree
from auditor.findings import Check
from auditor.usage import Period, Usage
from ledger.formats.entries import RoundEntry
from ledger.formats.units import MILLION

# To 0.1.0, whatever is in format 2 was a finding of check 6.
_JUDGED_OTHERWISE = {Check.FORMAT, Check.ROUND, Check.MINIMUM}


def take_up(state: State, period: Period, tree: Tree) -> None:
    """Bring a state to today's revision, if it holds all that today's checks and report need."""
    governance = state.governance
    if governance is None or _may_be_judged_otherwise(state, governance):
        return
    holders = [governance.policy_keys_at(adopted.index).keys for adopted in governance.policies]
    signed = list(zip(governance.policies, holders, strict=True))
    if any(adopted.signers != len(keys) for adopted, keys in signed):
        return  # It kept how many keys signed, and not which.
    saved = state.usage.period
    has_every_entry = saved.start is None and saved.covers(state.clock)
    if not has_every_entry and (period.start or 0) <= state.clock:
        return  # Only the whole log's use can be worked out again.
    if state.usage.refusals or not has_every_entry:
        _find_refused_queries(state, tree)
    governance.policies = [replace(adopted, signed_by=keys) for adopted, keys in signed]
    whole = whole_log_usage(state)
    state.usage.uses = whole.uses
    state.usage.counts |= whole.counts
    state.rules_revision = RULES_REVISION


def _find_refused_queries(state: State, tree: Tree) -> None:
    for first, entries in tree.bundles(0):
        if first >= state.size:
            return
        for data in entries[: state.size - first]:
            if b'"kind":"round"' in data and isinstance(entry := read_loosely(data), RoundEntry):
                state.note_query(entry)


def _may_be_judged_otherwise(state: State, governance: Governance) -> bool:
    if len(governance.genesis.origins) > 1 or state.against:
        return True
    if _JUDGED_OTHERWISE & set(state.findings.counts):
        return True
    return any(any(listing_faults(adopted.policy)) for adopted in governance.policies)


def whole_log_usage(state: State) -> Usage:
    """Work out from the clients' totals and the rounds what was granted and signed for, ever.

    Totals do not tell declared releases apart, so those count as granted here.
    """
    usage = Usage(Period())
    for totals, clients in Counter(account.totals for account in state.accounts.values()).items():
        for scope, private, _, epsilon in totals:
            granted = usage.use(scope).granted
            granted.bits += clients * private // MILLION
            granted.noiseless += clients * (epsilon // UNBOUNDED)
    for sealed in state.sealed_rounds.values():
        if sealed.receipts:
            usage.answers(Cost.of(sealed.entry), (), sealed.receipts)
    return usage
