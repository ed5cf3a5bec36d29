"""Auditing a ledger's folder, an export or a URL, with the auditor's own files."""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import ExitStack, closing, suppress
from datetime import date, datetime
from functools import partial
from pathlib import Path

from auditor import Audit, Trust, audit_log
from auditor.checks.tree import claimed_size
from auditor.report import signing
from bitmeter.api import audit_sources as sources
from bitmeter.api.workers import ClusterFailed, local_workers
from ledger.errors import BitmeterError, InputError, StoreError, VerificationError, argument
from ledger.folder import Folder
from ledger.formats.askers import MAX_ASKERS_BYTES, parse_askers
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note, SignerKey
from ledger.formats.tiles import TileSource
from ledger.formats.units import parse_time
from ledger.keys.files import Keys, read_keys, read_signer_keys
from ledger.ledger import Ledger
from ledger.lifecycle.repair import verify_cache
from ledger.lifecycle.saved_checkpoints import read_saved_note
from ledger.policies.sources import PolicySource, as_policy
from ledger.util.files import read_text, write_durably

Baseline = str | Path | bytes
Moment = str | date | datetime

# Below this many entries, starting processes takes longer than it saves.
_WORTH_PROCESSES = 20_000
# One reader keeps about this many workers busy with signatures; past it, shards move instead.
_WORTH_SENDING_SHARDS = 4
_MAX_REPORT_BYTES = 256 << 20
_NO_VERDICT = "the audit lost its workers, so there is no verdict; run it again"


def audit(
    source: str | Path | Ledger,
    key: Keys | None = None,
    *,
    since: Baseline | Sequence[Baseline] = (),
    witnesses: Keys = (),
    quorum: int | None = None,
    against: PolicySource | None = None,
    state: str | Path | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    token: str | None = None,
    meter_tables: bool = True,
    workers: int = 1,
    executor: Executor | None = None,
    now: Moment | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    organisation: str | None = None,
    askers: str | Path | None = None,
) -> Audit:
    """Audit a ledger, its folder, an export or a URL. Faults in the evidence are findings.

    `key` and `witnesses` are public keys or files of them; only a ledger can be audited without a
    key. `since` is kept checkpoints, as files or bytes. `state` is a file in which one audit leaves
    off for the next. `start` and `end` narrow the figures; an `end` that is a date includes that
    day. Signatures are verified on `executor`, or for a large log on `workers` new processes,
    which need the calling script to have an `if __name__ == "__main__"` guard.
    `organisation` heads the report, and `askers` is the operator's file of who asked each query.
    """
    trust = Trust(
        None if key is None else read_keys(key),
        [_kept(kept) for kept in ([since] if isinstance(since, Baseline) else since)],
        read_keys(witnesses),
        quorum,
    )
    if workers < 1:
        raise InputError(f"{argument('workers')} must be at least 1")
    promised = None if against is None else as_policy(against, "against")
    first, last = _milliseconds(start), _milliseconds(end, whole_day=True)
    who_asked = None
    if askers is not None:
        text = read_text(askers, "the list of who asked", MAX_ASKERS_BYTES)
        who_asked = parse_askers(text, str(askers))
    state_file = None if state is None else Path(state)
    with ExitStack() as stack:
        shards, folder = _open(source, trust, token, stack)
        table_checks: list[Callable[[], object]] = []
        if folder and meter_tables:
            table_checks = [partial(_verify_tables, folder, n) for n in range(len(shards))]
        if executor is None and workers > 1 and _size(shards) >= _WORTH_PROCESSES:
            executor = stack.enter_context(local_workers(workers))
            table_checks = [executor.submit(check).result for check in table_checks]
        try:
            return audit_log(
                shards,
                trust,
                against=promised,
                start=first,
                end=last,
                now=_milliseconds(now),
                saved=_saved(state_file) if state_file else None,
                save=partial(write_durably, state_file, mode=0o600) if state_file else None,
                executor=executor,
                send_shards=sources.is_url(source) and len(shards) >= _WORTH_SENDING_SHARDS,
                progress=progress,
                table_checks=table_checks,
                organisation=organisation,
                askers=who_asked,
            )
        except ClusterFailed as error:
            raise BitmeterError(f"{error}, so there is no verdict; run the audit again") from None
        except BrokenExecutor:
            raise BitmeterError(_NO_VERDICT) from None


def read_auditor_key(path: str | Path) -> SignerKey:
    """Read the key with which an auditor signs reports, from `bitmeter keys new`."""
    key, *others = read_signer_keys(path)
    if others:
        raise InputError(f"{path} holds several keys; make one with `bitmeter keys new`")
    signing.require_own_key(key)
    return key


def verify_report(
    report: str | Path,
    key: Keys,
    *,
    checkpoints: Baseline | Sequence[Baseline] = (),
) -> signing.SignedReport:
    """Return what an auditor signed in an HTML or JSON report's file, or raise VerificationError.

    `key` is the auditor's public key or its file. The report must be about each of `checkpoints`.
    """
    given = [checkpoints] if isinstance(checkpoints, Baseline) else checkpoints
    wanted = [Checkpoint.parse(_kept(each, "checkpoints").text) for each in given]
    keys, text = read_keys(key), read_text(report, "a report", _MAX_REPORT_BYTES)
    try:
        return signing.verify_report(text, keys, wanted)
    except VerificationError as error:
        raise VerificationError(f"{report}: {error}") from None


def _verify_tables(folder: Path, shard: int) -> None:
    with Ledger.open(folder) as ledger:
        verify_cache(ledger.shards[shard])


def _open(
    source: str | Path | Ledger, trust: Trust, token: str | None, stack: ExitStack
) -> tuple[list[TileSource], Path | None]:
    """Return the shards, and the folder if this is a ledger."""
    if isinstance(source, Ledger):
        source = source.folder.path
    if not sources.is_url(source) and (folder := Folder(source)).settings_file.exists():
        if trust.witnesses:
            raise InputError(
                "a ledger's own checkpoint has no cosignatures; gather them with `bitmeter export`, "
                "and audit the export"
            )
        numbers = range(len(folder.settings.stores))
        stores = [stack.enter_context(closing(sources.StoreSource(folder, n))) for n in numbers]
        return [*stores], folder.path
    expected = len({key.name for key in trust.keys or ()})
    if sources.is_url(source):
        shards = sources.url_shards(str(source), token, expected)
    else:
        shards = sources.export_shards(Path(source), expected)
    if trust.keys is None:
        raise InputError(
            "an export or URL can only be audited against a key that you got elsewhere; "
            f"give the ledger's log.vkey with {argument('key')}"
        )
    return shards, None


def _size(shards: Sequence[TileSource]) -> int:
    size = 0
    for shard in shards:
        with suppress(StoreError, VerificationError, OSError):
            size += claimed_size(shard.read("checkpoint"))
    return size


def _kept(checkpoint: Baseline, given_as: str = "since") -> Note:
    place, data = argument(given_as), checkpoint
    if not isinstance(data, bytes):
        place, data = str(data), read_saved_note(data)
    try:
        note = Note.parse(data)
        Checkpoint.parse(note.text)
    except VerificationError as error:
        raise InputError(f"{place}: {error}; give a copy of an export's checkpoint file") from None
    return note


def _saved(path: Path) -> bytes | None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no such folder to keep the audit state in; make it")
    return (path.read_bytes() or None) if path.exists() else None


def _milliseconds(moment: Moment | None, whole_day: bool = False) -> int | None:
    if moment is None:
        return None
    return parse_time(moment, repr(str(moment).strip()[:40]), day_ends=whole_day)
