"""A store in one SQLite file: WAL, fully synchronous, shared safely between processes."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from ledger.errors import InputError, StoreError
from ledger.stores import Row, Transaction, pool, sqlite_forks, sqlite_wal
from ledger.stores.schema import Schema
from ledger.util.files import sync_path

# Writers wait while a scrub pauses for readers, so it pauses briefly and tries again.
_FIRST_SCRUB_PAUSE, _LONGEST_SCRUB_PAUSE = 0.002, 0.1
_ROWS_A_STATEMENT = 64
_CACHED_STATEMENTS = 512
_TYPES: dict[type, str] = {int: "INTEGER", str: "TEXT", bytes: "BLOB"}
_PRAGMAS = f"""
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;
    PRAGMA cache_size = -32768; PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 0;
    PRAGMA journal_size_limit = {sqlite_wal.MAX_BYTES};
"""
_ADVICE = {
    "SQLITE_BUSY": pool.BUSY,
    "SQLITE_PROTOCOL": pool.BUSY,
    "SQLITE_FULL": "free some disk space and try again",
    "SQLITE_READONLY": "make the file and its folder writable",
    "SQLITE_CANTOPEN": "check that it exists and may be read and written",
    "SQLITE_IOERR": "check the disk and its free space, then try again",
}
_CORRUPT = ("SQLITE_CORRUPT", "SQLITE_NOTADB")


class _Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def query(self, sql: str, parameters: Row = ()) -> list[Any]:
        return self._connection.execute(sql, parameters).fetchall()

    def query_among(self, sql: str, keys: Row, parameters: Row = ()) -> list[Any]:
        rows = []
        for start in range(0, len(keys), _ROWS_A_STATEMENT):
            some = _bindable(keys[start : start + _ROWS_A_STATEMENT])
            rows += self.query(f"{sql} IN ({_marks(len(some))})", (*parameters, *some))
        return rows

    def concatenate(self, value: str, source: str, parameters: Row = ()) -> bytes:
        [(digits,)] = self.query(f"SELECT group_concat(hex({value}), '') FROM {source}", parameters)
        return bytes.fromhex(digits or "")

    def upsert(self, table: str, key: Sequence[str], column: str, rows: Sequence[Row]) -> None:
        names = ", ".join(key)
        ending = f"ON CONFLICT ({names}) DO UPDATE SET {column} = excluded.{column}"
        self._insert(f"{table} ({names}, {column})", rows, ending)

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        self._insert(table, rows, "")

    def has_table(self, name: str) -> bool:
        sql = "SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?"
        return bool(self.query(sql, (name,)))

    def _insert(self, target: str, rows: Sequence[Row], ending: str) -> None:
        # Many rows a statement: stepping a statement costs more than binding to it.
        for start in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[start : start + _ROWS_A_STATEMENT]
            sql = _insertion(target, len(some[0]), len(some), ending)
            self._connection.execute(sql, _bindable(chain.from_iterable(some)))


class _Snapshot(_Transaction):
    """Explains its own errors, or a store that is opened inside it would take the blame."""

    def __init__(
        self, connection: sqlite3.Connection, explain: Callable[[sqlite3.Error], StoreError]
    ) -> None:
        super().__init__(connection)
        self._explain = explain

    def query(self, sql: str, parameters: Row = ()) -> list[Any]:
        try:
            return super().query(sql, parameters)
        except sqlite3.Error as error:
            raise self._explain(error) from None


@lru_cache(maxsize=_CACHED_STATEMENTS)
def _insertion(target: str, columns: int, rows: int, ending: str) -> str:
    values = ",".join([f"({_marks(columns)})"] * rows)
    return f"INSERT INTO {target} VALUES {values} {ending}"


def _bindable(values: Iterable[object]) -> list[object]:
    """The driver looks for an adapter for each `bytes`, which takes longer than copying it."""
    return [bytearray(value) if type(value) is bytes else value for value in values]


def _marks(count: int) -> str:
    return ",".join("?" * count)


class SqliteStore:
    """See `ledger.stores.Store`."""

    def __init__(self, path: Path, schema: Schema, *, create: bool = False) -> None:
        self.path = path
        self._schema = schema
        self._pool = pool.Pool[sqlite3.Connection](str(path))
        sqlite_forks.empty_before_forks(self._pool)
        self._file = Path(os.path.realpath(path))  # SQLite too follows links.
        self._wal = sqlite_wal.WriteAheadLog(self._file)
        if create:
            # Closing any handle on an existing file would drop this process's locks on it.
            with suppress(FileExistsError):
                path.touch(mode=0o600, exist_ok=False)
            sync_path(path.parent)
            with self._translated(), closing(self._connect()) as connection:
                self._make_current(connection)

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """Exclude all other writers. Leaving normally means the writes are durable."""
        with self._pool.turn_to_write(), self._borrow() as connection:
            if self._wal.is_full():
                with self._borrow() as guard:
                    self._wal.checkpoint(connection, guard)
            connection.execute("BEGIN IMMEDIATE")
            # A later bitmeter may have migrated the file since this connection was made.
            [(version,)] = connection.execute("PRAGMA user_version")
            if version != self._schema.version:
                raise pool.other_format(self.path, version, self._schema.version)
            yield _Transaction(connection)
            connection.execute("COMMIT")

    @contextmanager
    def snapshot(self) -> Iterator[Transaction]:
        """Read one committed state, blocking nobody."""
        with self._borrow() as connection:
            connection.execute("BEGIN")
            yield _Snapshot(connection, self._explained)
            connection.execute("ROLLBACK")

    def scrub(self, rewrite: Sequence[str] = (), *, wait: float = 0.0) -> None:
        """Rewrite these tables, and empty the write-ahead log of the pages that it still holds."""
        for name in rewrite:
            # A row leaves stale copies in the pages that it moved through. Freed pages are zeroed.
            with self.transaction() as transaction:
                order = ", ".join(self._schema.tables[name].key)
                transaction.query(
                    f"CREATE TEMP TABLE kept AS SELECT * FROM {name} ORDER BY {order}"
                )
                transaction.query(f"DELETE FROM {name}")
                transaction.query(f"INSERT INTO {name} SELECT * FROM kept")
                transaction.query("DROP TABLE kept")
        deadline, pause = time.monotonic() + wait, 0.0
        while True:
            with self._pool.turn_to_write(), self._borrow() as connection, self._borrow() as guard:
                if self._wal.empty(connection, guard, pause):
                    return
            if pause and time.monotonic() >= deadline:
                raise StoreError(f"{self.path}: {pool.BEING_READ}")
            pause = min(4 * pause or _FIRST_SCRUB_PAUSE, _LONGEST_SCRUB_PAUSE)
            time.sleep(2 * pause)  # The writers' turn.

    def migrate(self) -> None:
        """Make the derived tables and the views, where they are missing."""
        from ledger.stores.sqlite_migrations import add_derived

        # On a connection of its own, since sqlite-utils changes a connection's settings.
        with self._pool.turn_to_write(), self._translated(), closing(self._connect()) as connection:
            connection.execute("BEGIN IMMEDIATE")
            self._version(connection)
            add_derived(connection, self._schema)
            connection.execute("COMMIT")

    def close(self) -> None:
        """Release connections."""
        self._pool.close()

    @contextmanager
    def _borrow(self) -> Iterator[sqlite3.Connection]:
        with self._translated():
            idle = self._pool.take()
            with self._pool.lent(idle or self._connect()) as connection:
                if not idle and self._version(connection) != self._schema.version:
                    self._make_current(connection)
                yield connection

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except UnicodeEncodeError:
            raise InputError(pool.BAD_TEXT) from None
        except sqlite3.Error as error:
            raise self._explained(error) from None

    def _explained(self, error: sqlite3.Error) -> StoreError:
        code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
        if advice := self._schema.remedy if code in _CORRUPT else _ADVICE.get(code):
            return StoreError(f"{self.path}: {error}; {advice}")
        return pool.damaged_tables(self.path, code or type(error).__name__)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite_forks.tracked(self._file, self._open_file)
        connection.executescript(_PRAGMAS)
        return connection

    def _open_file(self) -> sqlite_forks.Connection:
        return sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode=rw",
            uri=True,
            timeout=pool.LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=_CACHED_STATEMENTS,
            factory=sqlite_forks.Connection,
        )

    def _version(self, connection: sqlite3.Connection) -> int:
        """Return the file's version, if it is this one or can be migrated to it."""
        schema = self._schema
        [(kind, version)] = connection.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version"
        )
        if kind != schema.application_id:
            raise StoreError(f"{self.path} is not a bitmeter {schema.name} store; check the path")
        steps = range(version, schema.version)
        if version > schema.version or any(n not in schema.sqlite_migrations for n in steps):
            raise pool.other_format(self.path, version, schema.version)
        return int(version)

    def _make_current(self, connection: sqlite3.Connection) -> None:
        """Run the migrations that are due and make whatever is missing, in one transaction."""
        schema = self._schema
        if _has_tables(connection):
            self._version(connection)  # Leave another program's database as it is.
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("BEGIN IMMEDIATE")
        # Read under the lock, since another process may have been first.
        found = self._version(connection) if _has_tables(connection) else schema.version
        if found < schema.version:
            from ledger.stores import sqlite_migrations

            sqlite_migrations.raise_format(connection, schema, found)
        for name, table in schema.tables.items():
            # With a rowid, a table keyed by anything but one integer stores its keys twice.
            by_rowid = [table.columns[column] for column in table.key] == [int] or table.large_rows
            definition = table.definition(_TYPES) + ("" if by_rowid else " WITHOUT ROWID")
            connection.execute(f"CREATE TABLE IF NOT EXISTS {name} {definition}")
        if found < schema.version:
            sqlite_migrations.add_derived(connection, schema)
        connection.execute(f"PRAGMA application_id = {schema.application_id}")
        connection.execute(f"PRAGMA user_version = {schema.version}")
        connection.execute("COMMIT")


def _has_tables(connection: sqlite3.Connection) -> bool:
    return bool(connection.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchall())
