"""A store in one SQLite file: WAL, fully synchronous, shared safely between processes."""

import os
import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from ledger.errors import DamagedLedgerError, StoreError
from ledger.files import sync_folder
from ledger.stores import Row, Transaction
from ledger.stores.schema import Schema

LOCK_SECONDS = 30.0
_MOST_PARAMETERS = 990  # Every build of SQLite takes 999.
_PRAGMAS = """
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = ON;
    PRAGMA cache_size = -32768; PRAGMA temp_store = MEMORY; PRAGMA wal_autocheckpoint = 4000;
    PRAGMA journal_size_limit = 33554432;
"""
_ADVICE = {
    "SQLITE_BUSY": "another process holds it; try again when that has finished",
    "SQLITE_FULL": "free some disk space and try again",
    "SQLITE_READONLY": "make the file and its folder writable",
    "SQLITE_CANTOPEN": "check that it exists and may be read and written",
    "SQLITE_IOERR": "check the disk, then try again",
    "SQLITE_CORRUPT": "restore it from a backup",
    "SQLITE_NOTADB": "restore it from a backup",
}


class _Transaction:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def query(self, sql: str, parameters: Row = ()) -> list[Any]:
        return self._connection.execute(sql, parameters).fetchall()

    def query_among(self, sql: str, keys: Row, parameters: Row = ()) -> list[Any]:
        rows = []
        for start in range(0, len(keys), _MOST_PARAMETERS):
            some = keys[start : start + _MOST_PARAMETERS]
            rows += self.query(f"{sql} IN ({_marks(len(some))})", (*parameters, *some))
        return rows

    def execute_many(self, sql: str, rows: Iterable[Row]) -> None:
        self._connection.executemany(sql, rows)

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        if not rows:
            return
        # Many rows a statement: stepping a statement costs more than binding to it.
        values, group = f"({_marks(len(rows[0]))})", 64
        grouped = len(rows) - len(rows) % group
        if grouped:
            self.execute_many(
                f"INSERT INTO {table} VALUES {','.join([values] * group)}",
                (list(chain(*rows[start : start + group])) for start in range(0, grouped, group)),
            )
        self.execute_many(f"INSERT INTO {table} VALUES {values}", rows[grouped:])


def _marks(count: int) -> str:
    return ",".join("?" * count)


class SqliteStore:
    """See `ledger.stores.Store`."""

    def __init__(self, path: Path, schema: Schema, *, create: bool = False) -> None:
        self.path = path
        self._schema = schema
        self._idle: list[sqlite3.Connection] = []
        self._pid = os.getpid()
        # Threads queue here, because SQLite's own waiting sleeps and is unfair.
        self._writing = threading.Lock()
        if create:
            path.touch(mode=0o600)
            sync_folder(path.parent)
            with self._translated(), closing(self._connect()) as connection:
                _create_tables(connection, schema)

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """Exclude all other writers. Leaving normally means the writes are durable."""
        with self._writing, self._begin("BEGIN IMMEDIATE") as transaction:
            yield transaction

    @contextmanager
    def snapshot(self) -> Iterator[Transaction]:
        """Read one committed state, blocking nobody."""
        with self._begin("BEGIN") as transaction:
            yield transaction

    def scrub(self) -> None:
        """Empty the write-ahead log, which may still hold pages of deleted rows."""
        with self._writing, self._borrow() as connection:
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def close(self) -> None:
        """Release connections."""
        while self._idle:
            self._idle.pop().close()

    @contextmanager
    def _begin(self, statement: str) -> Iterator[Transaction]:
        with self._borrow() as connection:
            connection.execute(statement)
            yield _Transaction(connection)
            connection.execute("COMMIT")

    @contextmanager
    def _borrow(self) -> Iterator[sqlite3.Connection]:
        if self._pid != os.getpid():
            raise StoreError(f"{self.path} was opened before a fork; open it anew in each process")
        with self._translated():
            try:
                connection = self._idle.pop()
            except IndexError:
                connection = self._connect_checked()
            try:
                yield connection
            except BaseException:
                # Closing rolls back, and leaves no connection in a doubtful state for reuse.
                with suppress(sqlite3.Error):
                    connection.close()
                raise
            self._idle.append(connection)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            if code in _ADVICE:
                raise StoreError(f"{self.path}: {error}; {_ADVICE[code]}") from None
            raise DamagedLedgerError(
                f"{self.path}: its tables are damaged ({code or type(error).__name__}); "
                "run `bitmeter repair`, or restore a backup"
            ) from None

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{self.path.absolute().as_uri()}?mode=rw",
            uri=True,
            timeout=LOCK_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        connection.executescript(_PRAGMAS)
        return connection

    def _connect_checked(self) -> sqlite3.Connection:
        connection, schema = self._connect(), self._schema
        [(kind, version)] = connection.execute(
            "SELECT * FROM pragma_application_id, pragma_user_version"
        )
        if (kind, version) == (schema.application_id, schema.version):
            return connection
        connection.close()
        if kind != schema.application_id:
            raise StoreError(f"{self.path} is not a bitmeter {schema.name} store; check the path")
        raise StoreError(
            f"{self.path} has store format {version}, and this bitmeter reads format "
            f"{schema.version}; upgrade bitmeter"
        )


def _create_tables(connection: sqlite3.Connection, schema: Schema) -> None:
    """Make whatever tables and views are missing, in one transaction."""
    from sqlite_utils import Database

    database = Database(connection, execute_plugins=False)
    [(kind, version)] = connection.execute(
        "SELECT * FROM pragma_application_id, pragma_user_version"
    )
    if database.table_names() and (kind, version) != (schema.application_id, schema.version):
        raise StoreError(
            f"the database is not an empty or current {schema.name} store; name another"
        )
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("BEGIN IMMEDIATE")
    for name, table in schema.tables.items():
        sql = database.create_table_sql(name, table.columns, pk=table.key, if_not_exists=True)
        # With a rowid, a table keyed by anything but one integer stores its keys twice.
        by_rowid = [table.columns[column] for column in table.key] == [int] or table.large_rows
        connection.execute(sql.rstrip("; \n") + ("" if by_rowid else " WITHOUT ROWID"))
        for column in table.unique:
            connection.execute(
                f"CREATE UNIQUE INDEX IF NOT EXISTS {name}_{column} ON {name} ({column})"
            )
    for name, select in schema.sqlite_views.items():
        connection.execute(f"CREATE VIEW IF NOT EXISTS {name} AS {select}")
    connection.execute(f"PRAGMA application_id = {schema.application_id}")
    connection.execute(f"PRAGMA user_version = {schema.version}")
    connection.execute("COMMIT")
