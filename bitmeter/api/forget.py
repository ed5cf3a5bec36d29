"""Forgetting a client everywhere in a ledger's folder, down to the unused bytes of its files."""

import sqlite3
from contextlib import closing
from pathlib import Path

from ledger.errors import StoreError
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId
from ledger.shard import links
from ledger.stores import Store, pool
from ledger.stores.sqlite import SqliteStore
from protocol.fleet import Fleet


def forget(ledger: Ledger, id: OutsideId) -> str | None:
    """Revoke a client, erase what ties its id to its pseudonym, and wipe its simulated device.

    The id stays refused. Returns the pseudonym, or None if the id was forgotten before, in which
    case the wiping is done again: that finishes an attempt that was cut short.
    """
    [tag] = links.tags_of([id], ledger.folder.link_key)
    store = ledger.shards[ledger.shard_of_id(id)].store
    with store.snapshot() as transaction:
        is_tombstone = links.resolve(transaction, [tag]) == {tag: None}
    # The tombstone comes first, or a run in between would give the id a new device.
    pseudonym = None if is_tombstone else ledger.unlink(id)
    _rewrite_links(store)
    _wipe_device(Fleet(ledger), str(id))
    return pseudonym


def _rewrite_links(store: Store) -> None:
    """SQLite leaves stale copies of a row in the pages that it moved through; freed ones it zeroes."""
    if isinstance(store, SqliteStore):
        with store.transaction() as transaction:
            transaction.query("CREATE TEMP TABLE kept AS SELECT * FROM links")
            transaction.query("DELETE FROM links")
            transaction.query("INSERT INTO links SELECT * FROM kept")
            transaction.query("DROP TABLE kept")
        _require_scrubbed(store.path)
    else:
        store.scrub()


def _wipe_device(fleet: Fleet, id_: str) -> None:
    file = fleet.folder / "devices.db"
    if file.exists():
        fleet.discard(id_)
        with fleet.devices():
            _require_scrubbed(file, "VACUUM")


def _require_scrubbed(file: Path, first: str = "") -> None:
    """Move the write-ahead log into the database and empty it, or say why that failed."""
    try:
        with closing(sqlite3.connect(file, pool.LOCK_SECONDS, isolation_level=None)) as database:
            database.executescript(f"PRAGMA secure_delete = ON; {first}")
            [(is_busy, _, _)] = database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        cause = "another process is reading it" if is_busy else None
    except sqlite3.Error as error:
        cause = str(error)
    if cause:
        raise StoreError(
            f"the client is revoked and unlinked, but {file} may still hold old copies of "
            f"the link ({cause}); forget it again"
        )
