"""The report for a terminal."""

from collections.abc import Iterable, Iterator, Sequence

from auditor.report import phrases
from auditor.report.assurance import assess
from auditor.report.phrases import amount, visible
from auditor.result import Audit, BitUse
from ledger.errors import argument
from ledger.util.text import counted

_LATEST_POLICIES = 5
_NOISE_LEVELS = 5
_QUERIES, _QUERIES_IN_FULL = 5, 100
_ASKERS = 20
_WIDEST_COLUMN = 60


def format_text(audit: Audit, *, full: bool = False) -> str:
    """Return the report as plain text. `full` adds every check, policy and caveat."""
    refusals = audit.activity.refusals_by_rule
    assurance = assess(audit)
    sections = {
        "Findings": _findings(audit),
        "What the verdict rests on": _columns(
            [(basis.name, basis.status, basis.text) for basis in assurance.basis]
        ),
        "Take note": [flag.text for flag in audit.flags],
        "Not yet verifiable": audit.unverified,
        "What the log shows": audit.guarantees,
        "Budgets (typical is the median of the devices that spent any)": _budgets(audit),
        "Private bits, by their evidence": _disclosures(audit, full),
        "Tiers": _tiers(audit),
        "Activity": _activity(audit),
        "Queries": _queries(audit, _QUERIES_IN_FULL if full else _QUERIES),
        "Refusals": _columns([(rule, f"{count:,}") for rule, count in refusals.items()]),
        "Policies": _policies(audit, full),
        "Checks": _checks(audit, full),
        "Evidence": _evidence(audit),
        "Remarks": audit.remarks,
        "What an audit cannot show": audit.cannot_show if full else _in_brief(),
    }
    lines = [f"{phrases.verdict(audit)} ({phrases.extent(audit)})"]
    if not audit.key_from_auditor:
        lines.append(f"{phrases.OWN_KEY_ONLY} See the remarks.")
    lines.append(assurance.summary)
    lines.append(f"Organisation: {visible(phrases.organisation(audit))}")
    lines.append(f"Period covered: {phrases.coverage(audit)}")
    lines += filter(None, [phrases.period(audit)])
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


def _disclosures(audit: Audit, full: bool) -> Iterator[str]:
    def row(label: str, use: BitUse) -> list[str]:
        return [label, *(f"{bits:,}" for bits in (use.signed, use.permitted, use.declared))]

    use = audit.disclosures
    rows = [["", *map(str.lower, phrases.EVIDENCE)], row("in all", use.total)]
    rows += [row(f"metric {each.name}", each) for each in use.by_metric]
    rows += [row(f"purpose {each.name}", each) for each in use.by_purpose]
    rows += [row(f"tier {each.name}, while a member", each.bits) for each in use.by_tier]
    yield from _columns(rows)
    for each in use.mechanisms:
        yield (
            f"{each.name}: {counted(each.releases, 'declared release')} of {', '.join(each.metrics)}, "
            f"each said to be at most {counted(each.largest_bits, 'bit')} long, with epsilon up to "
            f"{amount(each.largest_epsilon)}"
        )
    if full:
        yield from (f"{kind}: {meaning}" for kind, meaning in phrases.EVIDENCE.items())


def _tiers(audit: Audit) -> Iterator[str]:
    for tier in audit.disclosures.by_tier:
        dropped = "" if tier.in_policy else " (no longer in the policy)"
        yield (
            f"{tier.name}{dropped}: {counted(tier.members, 'member')}, {tier.joined:,} joined, "
            f"{tier.left:,} left, {counted(tier.refusals, 'refusal')} by its limits"
        )


def _queries(audit: Audit, most: int) -> Iterator[str]:
    queries = audit.queries
    if not queries.total:
        return
    yield phrases.queries_shown(queries, most)
    rows = [["opened", "query", "about", "purpose", "noise", "answers", ""]]
    rows[0][-1] = "asked by" if queries.askers else ""
    for query in queries.listed[:most]:
        about = ", ".join(query.metrics), ", ".join(query.purposes) or "none"
        asker = phrases.asker(query) if queries.askers else ""
        rows.append(
            [query.time, query.query, *about, phrases.noise(query), f"{query.answers:,}", asker]
        )
    yield from _columns(rows)
    yield phrases.askers(queries)
    for each in queries.askers.by_asker[:_ASKERS] if queries.askers else ():
        yield f"  {each.asked_by}: {counted(each.queries, 'query', 'queries')}"
    if queries.askers and queries.askers.askers > _ASKERS:
        yield f"  and {queries.askers.askers - _ASKERS:,} more"


def _activity(audit: Audit) -> Iterator[str]:
    did = audit.activity
    counts = {"enrolment": did.enrolled, "grant": did.grants, "refusal": did.refusals}
    counts |= {"receipt": did.receipts, "revocation": did.revoked}
    yield ", ".join(counted(number, noun) for noun, number in counts.items())
    yield f"{counted(did.private_bits, 'private bit')}, {counted(did.public_bits, 'public bit')} granted"
    if did.public_bits:
        yield phrases.PUBLIC_BITS
    if did.revoked:
        yield phrases.revocations(audit)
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
        policies = counted(earlier, "earlier policy", "earlier policies")
        yield f"{argument('full=True')} also lists {policies}."
    for record in shown:
        is_first = record is audit.policies[0]
        direction = "" if is_first else f": {phrases.direction(record)}"
        yield f"{record.serial}. {record.name}, from {record.time} (entry {record.index}){direction}"
        yield f"     {phrases.signers(record)}"
        if full:
            yield from (f"     {term}" for term in record.terms)
            yield from (f"     Loosened: {way}." for way in record.loosened)
            yield from (f"     {change}" for change in record.changes)
    if full and audit.promised:
        yield f"The auditor's own: {audit.promised.name}"
        yield from (f"     {term}" for term in audit.promised.terms)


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
