"""The report for a terminal."""

from collections.abc import Iterable, Iterator, Sequence

from auditor.report import phrases
from auditor.report.phrases import amount, visible
from auditor.result import Audit
from ledger.util.text import counted

_LATEST_POLICIES = 5
_NOISE_LEVELS = 5
_WIDEST_COLUMN = 60


def format_text(audit: Audit, *, full: bool = False) -> str:
    """Return the report as plain text. `full` adds every check, policy change and caveat."""
    refusals = audit.activity.refusals_by_rule
    sections = {
        "Findings": _findings(audit),
        "Not yet verifiable": audit.unverified,
        "What the log shows": audit.guarantees,
        "Budgets (typical is the median of the devices that spent any)": _budgets(audit),
        "Activity": _activity(audit),
        "Refusals": _columns([(rule, f"{count:,}") for rule, count in refusals.items()]),
        "Policies": _policies(audit, full),
        "Checks": _checks(audit, full),
        "Evidence": _evidence(audit),
        "Remarks": audit.remarks,
        "What an audit cannot show": audit.cannot_show if full else _in_brief(),
    }
    lines = [f"{phrases.verdict(audit)} ({phrases.extent(audit)})"]
    lines += filter(None, [phrases.period(audit)])
    if not audit.key_from_auditor:
        lines.append(f"{phrases.OWN_KEY_ONLY} See the remarks.")
    for title, section in sections.items():
        if body := [f"  {visible(line)}" for line in section]:
            lines += ["", title, *body]
    return "\n".join(lines)


def _in_brief() -> list[str]:
    return [
        "What the aggregator or a device did outside the log, that each client is one real device,",
        "or that everyone was shown this same log (keep a checkpoint, or use witnesses).",
    ]


def _columns(rows: Sequence[Sequence[str]]) -> Iterable[str]:
    rows = [[visible(cell) for cell in row] for row in rows]
    widths = [min(_WIDEST_COLUMN, max(map(len, column))) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _findings(audit: Audit) -> Iterator[str]:
    for finding in audit.findings:
        check = f"check {finding.check.value} ({finding.name})"
        yield f"{phrases.place(audit, finding)}, {check}: {finding.message}"
    yield from filter(None, [phrases.unlisted(audit)])
    if audit.findings:
        yield phrases.FIGURES_IN_DOUBT


def _budgets(audit: Audit) -> Iterable[str]:
    rows = [
        (
            use.rule + (" (auditor's)" if use.policy == "auditor" else ""),
            *map(amount, (use.limit, use.worst, use.typical)),
            f"{use.devices:,}",
            phrases.measured(use).removeprefix(", "),
        )
        for use in audit.budgets
    ]
    return _columns([("rule", "limit", "worst", "typical", "devices", ""), *rows]) if rows else []


def _activity(audit: Audit) -> Iterator[str]:
    did = audit.activity
    counts = {"enrolment": did.enrolled, "grant": did.grants, "refusal": did.refusals}
    counts |= {"receipt": did.receipts, "revocation": did.revoked}
    yield ", ".join(counted(number, noun) for noun, number in counts.items())
    yield f"{counted(did.private_bits, 'private bit')}, {counted(did.public_bits, 'public bit')} granted"
    if did.rounds_used or did.rounds_unused or did.rounds_open:
        used = counted(did.rounds_used, "round")
        yield f"{used} used, {did.rounds_unused:,} unused, {did.rounds_open:,} not closed"
    noisy = [level for level in did.noise if level.keep < 1]
    for level in noisy[:_NOISE_LEVELS]:
        bound = f"each telling at most {level.information_bound:g} bits on average"
        yield f"{counted(level.bits, 'noisy bit')} at keep {level.keep}, {bound}"
    if noisier := len(noisy[_NOISE_LEVELS:]):
        yield f"The JSON and CSV reports list {counted(noisier, 'noisier level')}."


def _policies(audit: Audit, full: bool) -> Iterator[str]:
    shown = audit.policies if full else audit.policies[-_LATEST_POLICIES:]
    if earlier := len(audit.policies) - len(shown):
        yield f"--full also lists {counted(earlier, 'earlier policy', 'earlier policies')}."
    for record in shown:
        yield f"{record.serial}. {record.name}, from {record.time} (entry {record.index})"
        yield from (f"     {change}" for change in record.changes if full)


def _checks(audit: Audit, full: bool) -> Iterable[str]:
    if full:
        return _columns([(str(row.check.value), row.status, row.promise) for row in audit.checks])
    lines = [f"{sum(check.status == 'passed' for check in audit.checks)} passed"]
    for status in ("failed", "incomplete", "not run"):
        if some := [
            f"{row.check.value} {row.name}" for row in audit.checks if row.status == status
        ]:
            lines.append(f"{status}: {', '.join(some)}")
    return lines


def _evidence(audit: Audit) -> Iterator[str]:
    for shard in (shard for shard in audit.shards if shard.origin):
        yield f"{shard.origin}: {counted(shard.entries, 'entry', 'entries')}, root {shard.root}"
        yield f"  key {shard.key}" if shard.key else f"  {phrases.UNTRUSTED_CHECKPOINT}"
        if shard.last_entry:
            yield f"  the last entry judged is dated {shard.last_entry}"
        yield from (f"  cosigned by {name} at {time}" for name, time in shard.witnesses.items())
        yield from (f"  extends the checkpoint of {size:,} entries" for size in shard.extends)
        if shard.resumed_at:
            earlier = "were judged by an earlier audit, and not read again"
            yield f"  the first {shard.resumed_at:,} entries {earlier}"
