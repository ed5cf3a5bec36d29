"""What every form of the report says in the same words."""

from decimal import Decimal

from auditor.findings import Finding
from auditor.result import Audit, BudgetUse
from ledger.util.text import counted

OWN_KEY_ONLY = "Checked only against the log's own key."
FIGURES_IN_DOUBT = (
    "The log gives no guarantee until these are explained. The figures below are what it records, "
    "and may be false."
)
UNTRUSTED_CHECKPOINT = "The audit does not trust this checkpoint; see the findings."


def visible(text: str) -> str:
    """Spell out control and direction characters, with which a name could disguise its line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def amount(number: Decimal | None) -> str:
    """Write an amount exactly."""
    return "unbounded" if number is None else f"{number:,f}"


def verdict(audit: Audit) -> str:
    """Return the headline."""
    if not audit.ok:
        return f"Audit failed: {counted(audit.finding_count, 'finding')}"
    if audit.unverified:
        return f"Audit passed, with {counted(len(audit.unverified), 'round')} not yet verifiable"
    return "Audit passed"


def extent(audit: Audit) -> str:
    """Say how much was audited, and when."""
    shards = f" in {len(audit.shards)} shards" if len(audit.shards) > 1 else ""
    entries = counted(audit.entries, "entry", "entries")
    if (judged := sum(shard.replayed for shard in audit.shards)) < audit.entries:
        entries = f"only {judged:,} of {entries}"
    if unread := sum(shard.origin is None for shard in audit.shards):
        shards += f", {counted(unread, 'checkpoint')} missing or unreadable"
    return f"{entries}{shards}, audited at {audit.audited_at}"


def period(audit: Audit) -> str | None:
    """Say what the figures cover, if not the whole log."""
    bounds = [("from", audit.period_start), ("before", audit.period_end)]
    if span := " and ".join(f"{word} {time}" for word, time in bounds if time):
        earlier = " Use of a budget includes earlier spending that still counted."
        return (
            f"The figures cover entries {span}.{earlier if audit.period_start else ''} "
            "The checks are not limited to this period."
        )
    return None


def measured(use: BudgetUse) -> str:
    """Say, after a budget's name, that its figures leave out earlier grants, if they do."""
    return f", measured since {use.measured_since}" if use.measured_since else ""


def place(audit: Audit, finding: Finding) -> str:
    """Say where a finding is."""
    parts = [f"shard {finding.shard}"] if len(audit.shards) > 1 else []
    parts += [] if finding.index is None else [f"entry {finding.index}"]
    return ", ".join(parts) or "the log"


def unlisted(audit: Audit) -> str | None:
    """Say how many findings are past their check's cap."""
    more = audit.finding_count - len(audit.findings)
    return f"Not listed: {counted(more, 'more finding')} of these same checks." if more else None
