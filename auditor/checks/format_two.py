"""What format 2 adds: tier entries and declared mechanisms (check 23, parts of 6, 12, 13 and 21)."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress

from auditor.budgets import Account
from auditor.findings import Check
from ledger.errors import VerificationError
from ledger.formats.entries import CloseEntry, Entry, RoundEntry, TierEntry
from ledger.formats.note import VerifierKey
from ledger.formats.policy import Policy
from ledger.formats.units import MILLION, format_amount

EXTENDED_KINDS = (TierEntry, RoundEntry, CloseEntry)


def addition_in(entry: Entry) -> str | None:
    """Name what an entry has that format 1 lacks, if anything."""
    if isinstance(entry, TierEntry):
        return "a tier entry"
    if isinstance(entry, RoundEntry) and entry.mechanism is not None:
        return "a declared mechanism"
    if isinstance(entry, RoundEntry) and entry.offer is not None:
        return "a helper's offer"
    if isinstance(entry, CloseEntry) and entry.helper is not None:
        return "a helper's signature"
    return None


def membership_fault(entry: TierEntry, account: Account, policy: Policy) -> str | None:
    """Say what is wrong with a join or a leave, as the end of a sentence about its client."""
    is_member = entry.tier in account.tiers
    if entry.action == "leave":
        return None if is_member else f"leaves the tier {entry.tier}, which it is not in"
    if is_member:
        return f"joins the tier {entry.tier}, which it is already in"
    if policy.tier(entry.tier) is None:
        return f"joins the tier {entry.tier}, which the policy in force does not list"
    if _has_unprintable(entry.tier):
        return "joins a tier whose name has a character that cannot be printed"
    return None


def mechanism_faults(entry: RoundEntry) -> Iterator[tuple[Check, str]]:
    """Yield what is wrong with a round that declares a mechanism."""
    if entry.key is not None or entry.query is not None:
        yield Check.ROUND, "a round that declares a mechanism has no key and no query"
    if entry.mechanism and _has_unprintable(entry.mechanism.name):
        yield Check.ROUND, "the mechanism's name has a character that cannot be printed"
    if entry.keep != MILLION or entry.epsilon is not None:
        yield Check.COST, "a declared mechanism earns no discount, and has no keep or epsilon a bit"


def aggregation_shortfalls(used: Policy, promised: Policy) -> Iterator[str]:
    """Yield each way in which answers are added up with less protection than was promised."""
    if promised.helper and used.helper is None:
        yield "there is no helper to hold half of each answer"
    elif promised.helper and _public_key(used.helper) != _public_key(promised.helper):
        yield f"the helper is {used.helper}, not {promised.helper}"
    if promised.tally_epsilon and used.tally_epsilon is None:
        yield "no noise is added to counts of answers"
    elif promised.tally_epsilon and (used.tally_epsilon or 0) > promised.tally_epsilon:
        amounts = map(format_amount, (used.tally_epsilon, promised.tally_epsilon))
        yield "counts of answers get less noise (tally_epsilon {}, over {})".format(*amounts)


def _has_unprintable(name: str) -> bool:
    """An unassigned character passes, since the ledger may know a later version of Unicode."""
    return any(not char.isprintable() and unicodedata.category(char) != "Cn" for char in name)


def _public_key(vkey: str | None) -> bytes | str | None:
    """Anyone can rename a key, so keys are compared by their bytes."""
    with suppress(VerificationError):
        return VerifierKey.parse(vkey or "").public
    return vkey
