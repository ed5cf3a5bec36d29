"""The report for a spreadsheet: one table, whose first column says what each row is."""

import csv
import io
from collections.abc import Iterator

import msgspec

from auditor.report import phrases
from auditor.report.assurance import assess
from auditor.result import Audit, BitUse
from ledger.formats.units import format_time

COLUMNS = ("record", "name", "check", "shard", "index", "value", "limit", "typical", "text")


def format_csv(audit: Audit) -> str:
    """Return the report as CSV in which no cell can be taken for a formula."""
    out = io.StringIO()
    writer = csv.DictWriter(out, COLUMNS)
    writer.writeheader()
    for row in _rows(audit):
        writer.writerow({column: _inert(cell) for column, cell in row.items()})
    return out.getvalue()


def _inert(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # Some locales split cells at a semicolon, whatever the quoting.
    parts = phrases.visible(cell).split(";")
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts
    )


def _row(record: str, **cells: object) -> dict[str, object]:
    return {"record": record, **cells}


def _bit_rows(kind: str, use: BitUse) -> Iterator[dict[str, object]]:
    for evidence in ("signed", "permitted", "declared"):
        yield _row(f"{evidence}_bits", name=use.name, value=getattr(use, evidence), text=kind)


def _use_rows(audit: Audit) -> Iterator[dict[str, object]]:
    use, queries = audit.disclosures, audit.queries
    tiers = [tier.bits for tier in use.by_tier]
    kinds = {"all": [use.total], "metric": use.by_metric, "purpose": use.by_purpose, "tier": tiers}
    for kind, uses in kinds.items():
        for each in uses:
            yield from _bit_rows(kind, each)
    note = f"{phrases.queries_shown(queries, len(queries.listed))} {phrases.askers(queries)}"
    yield _row("queries", value=queries.total, text=note)
    for query in queries.listed:
        text = f"{query.time}, about {', '.join(query.metrics)}, noise {phrases.noise(query)}"
        if query.purposes:
            text += f", for {', '.join(query.purposes)}"
        if queries.askers:
            text += f", asker by the operator's word: {phrases.asker(query)}"
        yield _row("query", name=query.query, value=query.answers, text=text)


def _rows(audit: Audit) -> Iterator[dict[str, object]]:
    headline = f"{phrases.verdict(audit)} ({phrases.extent(audit)})"
    name = "passed" if audit.ok else "failed"
    yield _row("verdict", name=name, value=audit.finding_count, text=headline)
    if period := phrases.period(audit):
        yield _row("period", text=period)
    assurance = assess(audit)
    yield _row("assurance", name=assurance.level, text=assurance.summary)
    yield _row("organisation", name=audit.organisation, text=phrases.organisation(audit))
    yield _row("covered", text=phrases.coverage(audit))
    yield from (_row("flag", name=flag.kind, text=flag.text) for flag in audit.flags)
    for finding in audit.findings:
        where = {"check": finding.check.value, "shard": finding.shard, "index": finding.index}
        yield _row("finding", name=finding.name, text=finding.message, **where)
    yield from (_row("unverified", text=text) for text in audit.unverified)
    yield from (_row("guarantee", text=text) for text in audit.guarantees)
    for use in audit.budgets:
        yield _row(
            "budget" if use.policy == "operator" else "auditor_budget",
            name=use.rule,
            value="unbounded" if use.worst is None else use.worst,
            limit=use.limit,
            typical="unbounded" if use.typical is None else use.typical,
            text=use.description + phrases.measured(use),
        )
    did = audit.activity
    for name, value in msgspec.structs.asdict(did).items():
        if isinstance(value, int):
            yield _row("activity", name=name, value=value)
    yield from (_row("refusals", name=rule, value=n) for rule, n in did.refusals_by_rule.items())
    for level in did.noise:
        bound = f"information bound {level.information_bound:.6g} bits for each bit granted"
        yield _row("bits_at_keep", name=level.keep, value=level.bits, text=bound)
    for time, bits in did.bits_over_time:
        yield _row("bits_over_time", name=format_time(time), value=bits)
    yield from (_row("devices_by_bits", name=bits, value=n) for bits, n in did.devices_by_bits)
    yield from _use_rows(audit)
    for policy in audit.policies:
        text = f"from {policy.time}, digest {policy.digest}"
        yield _row("policy", name=policy.name, index=policy.index, value=policy.serial, text=text)
    for result in audit.checks:
        yield _row(
            "check",
            name=result.name,
            check=result.check.value,
            value=result.findings,
            text=result.status,
        )
    for shard in audit.shards:
        text = f"root {shard.root}, key {shard.key or 'not trusted'}" if shard.root else "missing"
        yield _row(
            "checkpoint", name=shard.origin, shard=shard.shard, value=shard.entries, text=text
        )
    yield from (_row("remark", text=text) for text in audit.remarks)
    yield from (_row("cannot_show", text=text) for text in audit.cannot_show)
