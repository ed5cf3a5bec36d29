"""A helper's offers and signed closes (checks 24 and 25)."""

from collections.abc import Iterator

from auditor.checks.replay_state import Round
from auditor.checks.signers import Governance
from ledger.formats.entries import CloseEntry, RoundEntry
from ledger.formats.helper import LEAST_CELL, close_message, is_helpers, protects_as_well
from ledger.formats.policy import Policy


def offer_faults(entry: RoundEntry, policy: Policy, first_origin: str) -> Iterator[str]:
    """Yield what is wrong with a round's offer, or with its having none."""
    if (offer := entry.offer) is None:
        if entry.key and policy.helper:
            yield "the round gathers answers without an offer from the policy's helper"
        return
    if not entry.key or not policy.helper:
        yield "the round has an offer, and gathers no answers under a policy with a helper"
        return
    terms, own = offer.terms, (first_origin, entry.id, entry.policy, entry.bits)
    if not offer.is_signed_by(policy.helper):
        yield "the round's offer is not signed by the policy's helper"
    if (terms.origin, terms.round, terms.policy, terms.bits) != own:
        yield "the round's offer was made for another log, round, policy or number of bits"
    if not protects_as_well(terms, policy):
        yield "the round's offer has lower minimums, or less noise, than the policy"
    elif terms.min_reports_per_cell < LEAST_CELL:
        yield "the round's offer allows a cell of one, whose sum is that device's answer"
    if terms.expires < entry.deadline:
        yield "the round's offer expires before its deadline"


def close_faults(close: CloseEntry, opened: Round, governance: Governance) -> Iterator[str]:
    """Yield what is wrong with a close's signature, as the ends of sentences about its round."""
    offer, signature = opened.entry.offer, close.helper
    if offer is None or signature is None:
        if signature:
            yield "has no offer, and closes with a helper's signature"
        elif offer and close.used:
            yield "is recorded as used without its helper's signature"
        return
    terms, first = offer.terms, governance.policy_at(opened.index)
    message = close_message(
        terms,
        governance.genesis.shard,
        signature.policy,
        opened.receipts_hash,
        used=close.used,
        reports=close.reports,
        shard_reports=close.shard_reports,
        smallest_cell=close.smallest_cell,
    )
    if not is_helpers(first.policy.helper or "", message, signature.sig):
        yield "does not close with the counts and receipts that its helper signed"
    if signature.policy < first.serial:
        yield f"was counted under policy {signature.policy}, from before it opened"
    is_short = close.reports < terms.min_cohort or close.smallest_cell < terms.min_reports_per_cell
    if close.used and is_short:
        yield "was used below the minimums that its helper offered"
