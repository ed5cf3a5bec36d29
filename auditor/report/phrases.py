"""What every form of the report says in the same words."""

from decimal import Decimal

from auditor.findings import Finding
from auditor.result import Audit
from ledger.util.text import counted


def visible(text: str) -> str:
    """Spell out control and direction characters, with which a name could disguise its line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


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
    return f"{counted(audit.entries, 'entry', 'entries')}{shards}, audited at {audit.audited_at}"


def period(audit: Audit) -> str | None:
    """Say what the figures cover, if not the whole log."""
    bounds = [("from", audit.period_start), ("before", audit.period_end)]
    if span := " and ".join(f"{word} {time}" for word, time in bounds if time):
        return f"The figures cover entries {span}. The checks cover the whole log."
    return None


def place(audit: Audit, finding: Finding) -> str:
    """Say where a finding is."""
    parts = [f"shard {finding.shard}"] if len(audit.shards) > 1 else []
    parts += [] if finding.index is None else [f"entry {finding.index}"]
    return ", ".join(parts) or "the log"


def unlisted(audit: Audit) -> str | None:
    """Say how many findings are past their check's cap."""
    more = audit.finding_count - len(audit.findings)
    return f"Not listed: {counted(more, 'more finding')} of these same checks." if more else None
