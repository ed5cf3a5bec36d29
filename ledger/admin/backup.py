"""Copying a ledger out of its stores and back into others.

A backup is a ledger's folder on SQLite that can be read and audited but signs nothing. Only the
log and what lies beside it are copied. The cache is rebuilt in the copy, which verifies the log.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from msgspec.structs import replace

from ledger.errors import InputError, argument
from ledger.folder import Folder, FolderSettings
from ledger.formats.checkpoint import Checkpoint
from ledger.ledger import Ledger
from ledger.lifecycle.provision import DRAFT, provision, store_locations
from ledger.lifecycle.repair import rebuild
from ledger.lifecycle.saved_checkpoints import (
    CheckpointSource,
    SavedCheckpoint,
    read_saved_checkpoints,
)
from ledger.shard.head import Head
from ledger.stores import Row, Transaction
from ledger.stores.scan import scan
from ledger.util.files import locked, write_durably

# Not `payloads`, which must be gone when their round closes.
_COPIED = ("entries", "head", "links", "records")

# Given a record's space and value, returns the value for the copy, or None to leave the record out.
Redact = Callable[[str, bytes], bytes | None]


def backup(ledger: Ledger, out: str | Path, redact: Redact, *, keys: bool) -> list[Checkpoint]:
    """Do the copying for `bitmeter.backup`. No record reaches the copy but through `redact`."""
    folder, target = ledger.folder, Folder(out)
    if target.path.is_dir() and not (target.path / DRAFT).exists() and _holds_files(target.path):
        raise InputError(f"{out} is not empty, and a backup replaces nothing; name a new folder")
    settings = replace(folder.settings, stores=_files_for(folder.settings), backup=True)
    with ExitStack() as reading:
        with ExitStack() as moment:
            if folder.keys.is_dir():  # Or a rotation could come between the keys and the log.
                moment.enter_context(locked(folder.keys))
            advice = f"pass {argument('keys=False')} to back up without it"
            secrets = _secrets(folder, advice) if keys else {}
            public = folder.public_key_file.read_bytes()
            sources = reading.enter_context(_one_moment(ledger))
        target.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        none_saved: list[list[SavedCheckpoint]] = [[] for _ in sources]
        with _copied(sources, target, settings, none_saved, public, secrets, redact) as heads:
            named = zip(settings.origins, heads, strict=True)
            return [Checkpoint(origin, head.size, head.root()) for origin, head in named]


def restore(
    source: str | Path,
    target: Folder,
    stores: Sequence[str],
    checkpoints: Sequence[CheckpointSource],
    keys: str | Path | None,
    accept_lost_spending: bool,
    redact: Redact,
) -> None:
    """Copy a backup into a new folder and empty stores, unless a checkpoint shows it is old."""
    with Ledger.open(source) as saved:
        origins = saved.folder.settings.origins
        if not saved.folder.settings.backup:
            raise InputError(
                f"{source} is a ledger, and two that sign would fork the log; "
                "give a folder that `bitmeter backup` made"
            )
        known = read_saved_checkpoints(checkpoints, origins)
        if not all(known) and not accept_lost_spending:
            raise InputError(
                f"whatever {origins[known.index([])]} logged after this backup would be lost, which "
                "frees those budgets and forks the log; show that nothing was with the latest "
                f"export or kept checkpoint as {argument('checkpoints', '--checkpoint')}, "
                f"or pass {argument('accept_lost_spending=True')}"
            )
        if stores and len(stores) != len(origins):
            raise InputError(f"give {len(origins)} stores, one for each shard in order, or none")
        locations = store_locations(target, stores) if stores else _files_for(saved.folder.settings)
        settings = replace(saved.folder.settings, stores=locations, backup=False)
        advice = f"name the folder that has it with {argument('keys')}"
        secrets = _secrets(saved.folder, advice, keys)
        public = saved.folder.public_key_file.read_bytes()
        with (
            _one_moment(saved) as sources,
            _copied(sources, target, settings, known, public, secrets, redact) as heads,
        ):
            # Wrong keys must fail now, while the attempt can still be undone.
            target.settings = settings
            _ = target.link_key, [target.signer(head.log_key) for head in heads]


@contextmanager
def _one_moment(ledger: Ledger) -> Iterator[list[Transaction]]:
    """Yield a snapshot of each shard, all as a crash at one instant would have left them."""
    with ExitStack() as reading:
        with ExitStack() as writers_wait:
            if ledger.shards[1:] and not ledger.folder.settings.backup:
                for shard in ledger.shards:
                    writers_wait.enter_context(shard.store.transaction())
            snapshots = [reading.enter_context(shard.store.snapshot()) for shard in ledger.shards]
            for snapshot in snapshots:
                snapshot.query("SELECT max(idx) FROM entries")  # The first read fixes its state.
        yield snapshots


@contextmanager
def _copied(
    sources: list[Transaction],
    target: Folder,
    settings: FolderSettings,
    saved: list[list[SavedCheckpoint]],
    public: bytes,
    secrets: dict[str, bytes],
    redact: Redact,
) -> Iterator[list[Head]]:
    """Fill a new folder, which becomes a ledger once the block is left."""
    with provision(target, settings) as fill:
        heads = []
        for number, source in enumerate(sources):
            with fill(number) as (_, transaction):
                for table in _COPIED:
                    for rows in scan(source, table):
                        transaction.insert(
                            table, _redacted(rows, redact) if table == "records" else rows
                        )
                heads.append(rebuild(transaction, settings.origins[number], saved[number]))
        for name, content in secrets.items():
            target.keys.mkdir(mode=0o700, exist_ok=True)
            write_durably(target.keys / name, content, mode=0o600)
        write_durably(target.public_key_file, public)
        yield heads


def _redacted(records: list[Row], redact: Redact) -> list[Row]:
    kept = [(space, name, redact(space, value)) for space, name, value in records]
    return [record for record in kept if record[-1] is not None]


def _secrets(folder: Folder, advice: str, keys: str | Path | None = None) -> dict[str, bytes]:
    """Read the keys that a ledger cannot run without, as they are kept: encrypted or not."""
    home = Path(keys or folder.keys)
    try:
        return {
            f.name: (home / f.name).read_bytes()
            for f in (folder.log_key_file, folder.link_key_file)
        }
    except FileNotFoundError as error:
        raise InputError(f"{error.filename} is missing; {advice}") from None


def _files_for(settings: FolderSettings) -> list[str]:
    count = len(settings.origins)
    return [f"shard-{number}.db" for number in range(count)] if count > 1 else ["ledger.db"]


def _holds_files(path: Path) -> bool:
    return any(not file.name.startswith((".", "lost+found")) for file in path.iterdir())
