"""An audit from start to finish: every shard, then the shards together."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from functools import partial

from auditor.checks.checkpoint import Trust
from auditor.checks.replay_state import join_states, split_states
from auditor.checks.tree import claimed_size, fetch
from auditor.cross_shard import check_agreement
from auditor.findings import Check, Findings
from auditor.result import Audit
from auditor.shard import AuditOptions, ShardAudit, audit_shard
from auditor.summary.summarise import summarise
from auditor.usage import Period
from ledger.errors import DamagedLedgerError, InputError, VerificationError, argument
from ledger.formats.askers import Askers
from ledger.formats.policy import MAX_NAME_LENGTH, Policy
from ledger.formats.tiles import TileSource

Progress = Callable[[str, int, int], None]

# After any of these the log may not be the real one, so the last state stays as evidence.
_DOUBTS = {Check.CHECKPOINT, Check.TILES, Check.ENTRY_HASH, Check.HISTORY, Check.WITNESSES}


def audit_log(
    shards: Sequence[TileSource],
    trust: Trust,
    *,
    against: Policy | None = None,
    start: int | None = None,
    end: int | None = None,
    now: int | None = None,
    saved: bytes | None = None,
    save: Callable[[bytes], None] | None = None,
    executor: Executor | None = None,
    send_shards: bool = False,
    progress: Progress | None = None,
    table_checks: Sequence[Callable[[], object]] = (),
    organisation: str | None = None,
    askers: Askers | None = None,
) -> Audit:
    """Audit a log, given its shards in order. Bad evidence gives findings, never an exception.

    Times are Unix milliseconds; `start` and `end` narrow the figures, not the checks. `save` is
    given the bytes that let a later audit, passed them as `saved`, read only what is new. The
    `executor` verifies device signatures or, with `send_shards`, audits whole shards, whose
    sources must then be picklable and readable from its workers. `table_checks` has a function
    for each shard of a live ledger, raising DamagedLedgerError if its tables contradict its log.
    `organisation` and `askers` are for the report alone.
    """
    if not shards:
        raise InputError("an audit needs at least one shard")
    if start is not None and end is not None and start >= end:
        raise InputError("the reporting period ends before it starts; swap its two times")
    if organisation is not None:
        organisation = _tidy_name(organisation)
    states = dict(enumerate(split_states(saved))) if saved is not None else {}
    del saved  # About 100 bytes a client, now held twice.
    expected = len(states)
    # All checkpoints are read first, so that they are close in time and none is newer than `now`.
    notes = [_read_checkpoint(source) for source in shards]
    if askers is not None:
        _require_same_log(askers, notes[0], trust)
    now = time.time_ns() // 1_000_000 if now is None else now
    options = AuditOptions(trust, against, Period(start, end), now, save is not None)

    sizes = [claimed_size(note) if isinstance(note, bytes) else 0 for note in notes]

    def advance(shard: int, done: int) -> None:
        if progress:
            progress("Auditing entries", sum(sizes[:shard]) + done, sum(sizes))

    work: list[ShardAudit | Future[ShardAudit]] = []
    for shard, (source, note) in enumerate(zip(shards, notes, strict=True)):
        if isinstance(note, VerificationError):
            work.append(_missing(shard, len(shards), str(note)))
            continue
        task = source, shard, note, options
        if executor and send_shards:
            work.append(executor.submit(audit_shard, *task, states.pop(shard, None)))
        else:
            report = partial(advance, shard)
            work.append(
                audit_shard(source, shard, note, options, states.pop(shard, None), executor, report)
            )
    audits = []
    for shard, item in enumerate(work):
        if isinstance(item, ShardAudit):
            audits.append(item)
        else:
            audits.append(item.result())
            advance(shard, sizes[shard])
    governances = [audited.governance for audited in audits if audited.governance]
    expected = max([expected, *(len(governance.genesis.origins) for governance in governances)])
    for shard in range(len(audits), expected):
        audits.append(_missing(shard, expected, "no checkpoint was found"))

    unverified = check_agreement(audits, trust)
    # Tables can be compared only with a log that holds.
    if any(audited.findings.counts for audited in audits):
        table_checks = ()
    for audited, check_tables in zip(audits, table_checks, strict=False):
        try:
            check_tables()
        except DamagedLedgerError as error:
            audited.findings.add(Check.METER_TABLES, None, str(error))
    result = summarise(audits, options, unverified, bool(table_checks), organisation, askers)
    if save:
        packed = [audited.saved for audited in audits if audited.saved]
        in_doubt = any(_DOUBTS & set(audited.findings.counts) for audited in audits)
        if len(packed) == len(audits) and not in_doubt:
            save(join_states(packed))
        else:
            result.remarks.append("The audit state was not updated, as the evidence is in doubt.")
    return result


def _tidy_name(organisation: str) -> str:
    name = " ".join(organisation.split())
    is_text = name.encode(errors="replace").decode() == name  # A shell can pass any bytes.
    if not (is_text and 0 < len(name) <= MAX_NAME_LENGTH):
        raise InputError(
            f"{argument('organisation')} needs 1 to {MAX_NAME_LENGTH} characters of text"
        )
    return name


def _require_same_log(askers: Askers, note: bytes | VerificationError, trust: Trust) -> None:
    if not isinstance(note, bytes) or askers.origin in {key.name for key in trust.keys or ()}:
        return  # If the log is another, that is a finding.
    if not note.startswith(f"{askers.origin}\n".encode()):
        raise InputError(
            f"{argument('askers')} is a list for another log, {askers.origin!r}; "
            "ask the operator for this log's"
        )


def _read_checkpoint(source: TileSource) -> bytes | VerificationError:
    try:
        note = fetch(source, "checkpoint")
    except VerificationError as error:
        return error
    return VerificationError("no checkpoint was found") if note is None else note


def _missing(shard: int, shards: int, cause: str) -> ShardAudit:
    findings = Findings(shard)
    if shards == 1:
        findings.add(Check.CHECKPOINT, None, cause)
    else:
        findings.add(Check.SHARDS, None, f"shard {shard} of {shards} is missing: {cause}")
    return ShardAudit(findings)
