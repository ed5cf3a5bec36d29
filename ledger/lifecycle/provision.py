"""Filling a new folder and its stores, for `init`, `backup` and `restore`.

The ledger exists once `ledger.json` does. Until then its settings are a draft, and each store
bears the draft's mark. An attempt that fails or is killed can be repeated, with the same stores or
others: only a store that still bears the mark, with the log that it had then, is ever emptied.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

import msgspec

from ledger.errors import BitmeterError, InputError
from ledger.folder import Folder, FolderSettings, read_settings
from ledger.formats.entries import MAX_SHARDS
from ledger.stores import Store, Transaction, is_postgres, normalise_location, open_store
from ledger.stores.records import Records
from ledger.stores.schema import LEDGER
from ledger.util.files import locked, sync_path, write_durably

DRAFT = "ledger.json.draft"
_DEFAULT_STORE = "ledger.db"
_RESERVED = {".", DRAFT, "ledger.json", "log.vkey", "keys", "fleet"}
_MARKS = "founding"  # The name of a stored space.

Fill = Callable[[int], AbstractContextManager[tuple[Store, Transaction]]]


def store_locations(folder: Folder, stores: Sequence[str]) -> list[str]:
    """Return what the settings record for these stores, refusing any that cannot be one."""
    if isinstance(stores, str):
        raise InputError("stores is a list, with one URL or path for each shard")
    locations = [normalise_location(store, folder.path) for store in stores] or [_DEFAULT_STORE]
    if (
        len({_identity(folder, each) for each in locations}) != len(locations)
        or len(locations) > MAX_SHARDS
    ):
        raise InputError(f"give each shard a store of its own, and at most {MAX_SHARDS} of them")
    for location in locations:
        if location in _RESERVED:
            raise InputError(f"{folder.path / location} is the ledger's own; name another store")
        open_store(location, folder.path)  # Checks a URL without connecting.
    return locations


def _identity(folder: Folder, location: str) -> object:
    """Tell hard links apart before they are opened, as each name would get its own journal."""
    if not is_postgres(location) and (file := folder.path / location).exists():
        return file.stat().st_dev, file.stat().st_ino
    return location


@contextmanager
def provision(folder: Folder, settings: FolderSettings) -> Iterator[Fill]:
    """Yield a function that begins the one transaction in which a shard's empty store is filled."""
    if (folder.path / "__init__.py").exists():  # Such as `ledger`, in a checkout of this project.
        raise InputError(f"{folder.path} is source code, no place for keys; name another folder")
    folder.path.mkdir(parents=True, exist_ok=True)
    sync_path(folder.path.parent)
    draft = folder.path / DRAFT
    with locked(folder.path), ExitStack() as stack:
        settings.id = _take_over(folder, draft)
        # The settings may hold a database's password.
        write_durably(draft, msgspec.json.format(msgspec.json.encode(settings)) + b"\n", mode=0o600)
        stores: list[Store] = []
        try:
            for location in settings.stores:
                stores.append(open_store(location, folder.path, create=True))
                stack.callback(stores[-1].close)
                _reclaim(stores[-1], settings.id)
            for number, store in enumerate(stores):
                _claim(store, number, settings.id)
            yield lambda number: _filling(stores[number], number, settings.id)
        except BaseException:
            for store in stores:
                with suppress(BitmeterError):
                    _reclaim(store, settings.id)
            with suppress(OSError):
                _remove_keys(folder)
            raise
        draft.replace(folder.settings_file)
        sync_path(folder.path)
        for store in stores:
            with suppress(BitmeterError), store.transaction() as transaction:
                Records(transaction, _MARKS).clear()


def _take_over(folder: Folder, draft: Path) -> str:
    """Undo what an unfinished attempt left here, and return the id with which to mark stores."""
    taken = InputError(
        f"{folder.path} already holds a ledger or part of one, and starting afresh would "
        "reset every budget; name a new folder, or change the policy with `bitmeter policy apply`"
    )
    if folder.settings_file.exists():
        raise taken
    if not draft.exists():
        remains = [folder.keys, folder.public_key_file, folder.path / _DEFAULT_STORE]
        if any(path.exists() for path in remains):
            raise taken
        return os.urandom(16).hex()
    earlier = read_settings(draft)
    # Keys are written only once every store is marked. Beside an unmarked log, they are in use.
    has_keys = folder.public_key_file.exists()
    for location in earlier.stores:
        in_use = False
        with suppress(BitmeterError), closing(open_store(location, folder.path)) as store:
            in_use = not _reclaim(store, earlier.id)
        if in_use and has_keys:
            raise taken
    _remove_keys(folder)
    return earlier.id


def _remove_keys(folder: Folder) -> None:
    keys = folder.log_key_file, folder.policy_key_file, folder.link_key_file
    for path in (folder.public_key_file, *keys):
        path.unlink(missing_ok=True)


def _size(transaction: Transaction) -> bytes:
    [(size,)] = transaction.query("SELECT coalesce(max(idx) + 1, 0) FROM entries")
    return b"%d" % size


def _reclaim(store: Store, id_: str) -> bool:
    """Empty a store if this draft filled it, and say whether it is now without a log."""
    with store.transaction() as transaction:
        if Records(transaction, _MARKS).get(id_) == _size(transaction):
            for table in LEDGER.tables:
                transaction.query(f"DELETE FROM {table}")
        return _size(transaction) == b"0"


def _claim(store: Store, number: int, id_: str) -> None:
    with store.transaction() as transaction:
        marks = Records(transaction, _MARKS)
        if marks.get(id_):
            raise InputError(
                f"store {number + 1} is the same database as an earlier one, spelt another way; "
                "give each shard a store of its own"
            )
        _require_empty(transaction, number)
        marks.put({id_: b"0"})


@contextmanager
def _filling(store: Store, number: int, id_: str) -> Iterator[tuple[Store, Transaction]]:
    with store.transaction() as transaction:
        _require_empty(transaction, number)
        marks = Records(transaction, _MARKS)
        marks.clear()
        yield store, transaction
        marks.put({id_: _size(transaction)})


def _require_empty(transaction: Transaction, number: int) -> None:
    if _size(transaction) != b"0":
        raise InputError(f"store {number + 1} already holds a log; name an empty one")
