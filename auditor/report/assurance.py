"""How much a verdict rests on: which evidence from outside the log the auditor brought."""

from typing import Literal

import msgspec

from auditor.findings import Check
from auditor.result import Audit
from ledger.util.text import counted, listed

Status = Literal["checked", "partly checked", "not checked", "failed"]
_STATUSES: dict[str, Status] = {
    "passed": "checked",
    "incomplete": "partly checked",
    "not run": "not checked",
    "failed": "failed",
}
_SEE_FINDINGS = "See the findings."


class Basis(msgspec.Struct, frozen=True):
    """One kind of outside evidence, and what it shows or what its lack leaves open."""

    name: Literal["key", "history", "witnesses", "promise"]
    question: str
    status: Status
    text: str


class Assurance(msgspec.Struct, frozen=True):
    """A verdict is `corroborated` only if all outside evidence was checked, and nothing is open."""

    level: Literal["corroborated", "limited", "failed"]
    summary: str
    basis: list[Basis]


def assess(audit: Audit) -> Assurance:
    """Weigh an audit's verdict."""
    basis = [_key(audit), _history(audit), _witnesses(audit), _promise(audit)]
    if not audit.ok:
        return Assurance("failed", "The log does not show that the promise was kept.", basis)
    if lacking := [_NOUNS[each.name] for each in basis if each.status != "checked"]:
        in_part = " fully" if any(each.status == "partly checked" for each in basis) else ""
        summary = f"On limited evidence: not{in_part} checked against {listed(lacking, ' or ')}."
        return Assurance("limited", summary, basis)
    if any(check.status == "incomplete" for check in audit.checks):
        return Assurance("limited", "On limited evidence: some checks are incomplete.", basis)
    if any(flag.kind == "minimum_missed" for flag in audit.flags):
        return Assurance("limited", "With an exception: a raised minimum was missed.", basis)
    summary = f"Checked against {listed(list(_NOUNS.values()))}."
    return Assurance("corroborated", summary, basis)


_NOUNS = {
    "key": "a key that the auditor held",
    "history": "earlier history",
    "witnesses": "witnesses",
    "promise": "the promised policy",
}


def _status(audit: Audit, check: Check) -> Status:
    return _STATUSES[next(row.status for row in audit.checks if row.check == check)]


def _key(audit: Audit) -> Basis:
    status = _status(audit, Check.CHECKPOINT)
    text = "It is signed by a key that the auditor supplied, or one that it handed over to."
    if status != "failed" and not audit.key_from_auditor:
        status = "not checked"
        text = "Only the log's own key was used. Whoever can write the log could have replaced it."
    elif status != "checked":
        text = _SEE_FINDINGS
    return Basis("key", "Is this the right log?", status, text)


def _history(audit: Audit) -> Basis:
    status = _status(audit, Check.HISTORY)
    kept = [max(shard.extends, default=0) for shard in audit.shards]
    text = (
        f"Of {counted(audit.entries, 'entry', 'entries')}, the {sum(kept):,} covered by a "
        "checkpoint that the auditor kept are unchanged."
    )
    if status == "failed":
        text = _SEE_FINDINGS
    elif not any(kept):
        status = "not checked"
        text = "Without an earlier checkpoint, a history that was cut or rewritten would pass."
    elif all(shard.extends == [shard.resumed_at] == [shard.entries] for shard in audit.shards):
        status = "partly checked"  # Or auditing twice in a row would vouch for the past.
        text = "The last audit saw this very checkpoint, and no earlier one was compared."
    elif not all(kept):
        status = "partly checked"
        text += f" None was kept for {counted(kept.count(0), 'shard')}."
    return Basis("history", "Was its past left alone?", status, text)


def _witnesses(audit: Audit) -> Basis:
    status = _status(audit, Check.WITNESSES)
    names = sorted({name for shard in audit.shards for name in shard.witnesses})
    text = _SEE_FINDINGS
    if status == "checked":
        text = f"It is cosigned by witnesses that the auditor chose: {listed(names)}."
    elif status == "not checked":
        text = "Without witnesses, the operator could have shown others a different log."
    return Basis("witnesses", "Did others see the same log?", status, text)


def _promise(audit: Audit) -> Basis:
    status = _status(audit, Check.AGAINST)
    text = "Only the operator's own policies were applied, and the operator can change those."
    if status == "failed":
        text = _SEE_FINDINGS
    elif audit.promised and not audit.ok:
        status, text = "partly checked", _SEE_FINDINGS
    elif audit.promised and status == "checked":
        text = f"Its grants also keep the policy that the auditor supplied, {audit.promised.name}."
    elif audit.promised:
        text = "Some rounds cannot be verified yet."
    return Basis("promise", "Does it keep what was promised?", status, text)
