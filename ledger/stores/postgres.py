"""A store in the schema `bitmeter` of one PostgreSQL database, shared by any number of processes.

Every setting is made for one transaction, in the round trip that begins it, so neither the
server's defaults nor a connection pooler can weaken a commit.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from itertools import chain, count
from typing import Any

import psycopg

from ledger.errors import BitmeterError, InputError, StoreError
from ledger.stores import Row, Transaction, pool
from ledger.stores.postgres_scrub import vacuum
from ledger.stores.postgres_url import PostgresUrl
from ledger.stores.schema import Schema, Table

Connection = psycopg.Connection[Any]

_COPY_FROM_ROWS = 8
_TYPES: dict[type, str] = {int: "int8", str: "text", bytes: "bytea", float: "float8"}
# The C collation orders text by its bytes, as SQLite does, whatever the database's locale.
_COLUMN_TYPES = _TYPES | {str: 'text COLLATE "C"'}
# A backup, a repair or a scrub takes as long as the ledger is large, and a backup's snapshot of one
# shard is idle while another is copied. Only PostgreSQL 17 and later know `transaction_timeout`.
_NO_TIMEOUTS = """
    SET {scope} statement_timeout = 0; SET {scope} idle_in_transaction_session_timeout = 0;
    SELECT set_config('transaction_timeout', '0', '{scope}' = 'LOCAL')
        WHERE current_setting('transaction_timeout', true) <> '0';
"""
_SETTINGS = """
    SET LOCAL search_path = bitmeter; SET LOCAL jit = off; SET LOCAL lock_timeout = {wait};
""" + _NO_TIMEOUTS.format(scope="LOCAL")
# VACUUM runs in no transaction, so it gets a connection of its own.
_VACUUM_SETTINGS = (
    _NO_TIMEOUTS.format(scope="SESSION")
    + """
    SELECT set_config('idle_session_timeout', '0', false)
        WHERE current_setting('idle_session_timeout', true) <> '0';
"""
)
_FORMAT = "SELECT name, version, current_setting('fsync') FROM bitmeter.store_format"
_READ = f"BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {_SETTINGS} {_FORMAT}"
# At READ COMMITTED, every statement after the lock sees all that the last writer did.
# A writer that hangs is cut off, and so cannot hold the lock for good.
_WRITE = f"""
    BEGIN ISOLATION LEVEL READ COMMITTED; {_SETTINGS}
    SET LOCAL idle_in_transaction_session_timeout = '5min';
    SELECT set_config('synchronous_commit', 'on', true)
        WHERE current_setting('synchronous_commit') <> 'remote_apply';
    LOCK TABLE bitmeter.store_format IN EXCLUSIVE MODE; {_FORMAT}
"""
_LOST = "the connection was lost; try again when the server is back"
# By SQLSTATE or its class. The server's own words may quote a row.
_ADVICE = {
    "55P03": f"it is locked; {pool.BUSY}",
    "53100": "its disk is full; free some space and try again",
    "25006": "it is read-only; name the primary server, and a role that may write",
    "42501": "permission denied; use the role that owns the schema bitmeter, or that may create it",
    "57014": "a statement was cancelled on the server; try again",
    "25P03": _LOST,
    "08": _LOST,
    "57": _LOST,
    "40": "the server rolled the transaction back; try again",
    "53": "the server is short of memory or connections; try again",
    "54": "a value is past the server's limits",
    "58": "the server had an I/O error; check its disk, then try again",
    "XX": "the server reports corruption; restore it from a backup",
}
# A failure to connect has no SQLSTATE, and its text may quote parts of the URL.
_CONNECT_ADVICE = {
    "password authentication failed": "the password was refused; check the role and password",
    "no password supplied": "it wants a password; set it in the URL, PGPASSWORD or ~/.pgpass",
    "pg_hba.conf": "the server does not admit this role from here; check its pg_hba.conf",
    'role "': "there is no such role, or it may not log in; check the URL",
    'database "': "there is no such database, or it is closed to this role; make it with createdb",
    "too many": "the server has no connection to spare; raise max_connections",
    "timeout": "the server did not answer in time; check that it is running and reachable",
    "certificate": "TLS failed; check sslmode and the certificates",
    "": "check that the server is running and that the URL is right",
}


@lru_cache(256)
def _numbered(sql: str) -> str:
    """Turn each `?` outside quotes into $1, $2, ..."""
    numbers = count(1)
    return re.sub(r"'[^']*'|\?", lambda m: f"${next(numbers)}" if m[0] == "?" else m[0], sql)


class _Transaction:
    def __init__(self, connection: Connection, schema: Schema) -> None:
        self._cursor = psycopg.RawCursor(connection)
        self._tables = schema.tables | schema.derived_tables

    def query(self, sql: str, parameters: Row = ()) -> list[Any]:
        cursor = self._cursor.execute(_numbered(sql), parameters, binary=True)
        return cursor.fetchall() if cursor.pgresult and cursor.pgresult.nfields else []

    def query_among(self, sql: str, keys: Row, parameters: Row = ()) -> list[Any]:
        # Stored text never holds NUL, so such a key matches nothing.
        keys = [key for key in dict.fromkeys(keys) if type(key) is not str or "\0" not in key]
        if len(keys) <= 1:
            return self.query(f"{sql} = ?", (*parameters, keys[0])) if keys else []
        # One index probe a key. Given ANY, the planner scans a whole new round or day instead.
        return self.query(
            f"SELECT found.* FROM unnest(?::{_TYPES[type(keys[0])]}[]) AS wanted (wanted_key), "
            f"LATERAL ({sql} = wanted_key OFFSET 0) AS found",
            (keys, *parameters),
        )

    def concatenate(self, value: str, source: str, parameters: Row = ()) -> bytes:
        [(joined,)] = self.query(f"SELECT string_agg({value}, '') FROM {source}", parameters)
        return bytes(joined or b"")

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        kinds = self._tables[table].columns.values()
        if len(rows) >= _COPY_FROM_ROWS:
            with self._cursor.copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
                copy.set_types([_TYPES[kind] for kind in kinds])
                for row in rows:
                    copy.write_row(row)
        elif rows:
            values = ",".join([f"({','.join('?' * len(kinds))})"] * len(rows))
            self.query(f"INSERT INTO {table} VALUES {values}", list(chain(*rows)))

    def has_table(self, name: str) -> bool:
        sql = "SELECT 1 FROM pg_tables WHERE schemaname = 'bitmeter' AND tablename = ?"
        return bool(self.query(sql, (name,)))

    def upsert(self, table: str, key: Sequence[str], column: str, rows: Sequence[Row]) -> None:
        if not rows:
            return
        latest = {tuple(row[:-1]): row for row in rows}.values()  # A key may be set only once.
        kinds, names = self._tables[table].columns, ", ".join(key)
        arrays = ", ".join(f"?::{_TYPES[kinds[name]]}[]" for name in (*key, column))
        self.query(
            f"INSERT INTO {table} ({names}, {column}) SELECT * FROM unnest({arrays}) "
            f"ON CONFLICT ({names}) DO UPDATE SET {column} = excluded.{column}",
            [list(values) for values in zip(*latest, strict=True)],
        )


class PostgresStore:
    """See `ledger.stores.Store`."""

    def __init__(self, url: PostgresUrl, schema: Schema, *, create: bool = False) -> None:
        self._url = url
        self._schema = schema
        self._pool = pool.Pool[Connection](str(url))
        if create:
            with self._translated(), closing(self._connect()) as connection:
                self._create_tables(connection, schema.tables | schema.derived_tables)

    @contextmanager
    def transaction(self) -> Iterator[Transaction]:
        """Exclude all other writers. Leaving normally means the writes are durable."""
        with self._pool.turn_to_write(), self._begin(_WRITE) as transaction:
            yield transaction

    @contextmanager
    def snapshot(self) -> Iterator[Transaction]:
        """Read one committed state, blocking nobody."""
        with self._begin(_READ) as transaction:
            yield transaction

    def scrub(self, rewrite: Sequence[str] = (), *, wait: float = 0.0) -> None:
        """Give these tables new rows and files, and vacuum the rest. The server's WAL is its own."""
        tables = self._schema.tables
        for name in rewrite:
            # A row's xmin, cmin and ctid tell which commit wrote it, and survive VACUUM FULL.
            with self.transaction() as transaction:
                transaction.query(
                    f"WITH old AS (DELETE FROM {name} RETURNING *) "
                    f"INSERT INTO {name} SELECT * FROM old ORDER BY {', '.join(tables[name].key)}"
                )
        erasable = [name for name, table in tables.items() if table.erasable]
        with self._translated(), closing(self._connect()) as connection:
            connection.execute(_VACUUM_SETTINGS)
            obstacle = vacuum(connection, erasable, rewrite, wait)
            connection.execute("RESET ALL")  # A pooler would hand the settings on.
        if obstacle:
            raise StoreError(f"{self._url}: {obstacle}")

    def migrate(self) -> None:
        """Make the derived tables and the views, where they are missing."""
        with self._translated(), closing(self._connect()) as connection:
            self._create_tables(connection, self._schema.derived_tables)

    def close(self) -> None:
        """Release connections."""
        self._pool.close()

    @contextmanager
    def _begin(self, script: str) -> Iterator[Transaction]:
        with self._translated():
            connection, found = self._started(script.format(wait=_wait()))
            with self._pool.lent(connection):
                self._require_format(found, writing=script is _WRITE)
                yield _Transaction(connection, self._schema)
                # The server answers COMMIT with ROLLBACK, and no error, after a failed statement.
                if connection.execute("COMMIT").statusmessage != "COMMIT":
                    raise StoreError(f"{self._url}: {_ADVICE['40']}")

    def _started(self, script: str) -> tuple[Connection, list[Any]]:
        """Begin a transaction. Only this step is ever retried, since it changes nothing."""
        while True:
            idle = self._pool.take()
            connection = idle or self._connect()
            try:
                return connection, connection.execute(script).set_result(-1).fetchall()
            except BaseException as error:
                stale = idle and connection.broken and isinstance(error, psycopg.Error)
                connection.close()
                if isinstance(error, psycopg.Error) and error.sqlstate in ("42P01", "3F000"):
                    raise self._not_a_store() from None
                if not stale:
                    raise
                self._pool.close()  # Whatever broke this connection broke its fellows too.

    def _connect(self) -> Connection:
        try:
            return self._url.connect()
        except (psycopg.Error, UnicodeError) as error:
            advice = next(text for sign, text in _CONNECT_ADVICE.items() if sign in str(error))
        raise StoreError(f"{self._url}: cannot connect; {advice}")

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except UnicodeEncodeError:
            raise InputError(pool.BAD_TEXT) from None
        except psycopg.Error as error:
            raise self._explain(error) from None

    def _explain(self, error: psycopg.Error) -> BitmeterError:
        code = error.sqlstate or ""
        if not code and isinstance(error, psycopg.DataError):
            return InputError(pool.BAD_TEXT)
        if not code and isinstance(error, psycopg.OperationalError):
            code = "08"
        if advice := _ADVICE.get(code) or _ADVICE.get(code[:2]):
            return StoreError(f"{self._url}: {advice}")
        return pool.damaged_tables(self._url, type(error).__name__)

    def _not_a_store(self) -> StoreError:
        return StoreError(f"{self._url} is not a bitmeter {self._schema.name} store; check the URL")

    def _require_format(self, rows: list[Any], *, writing: bool) -> None:
        if [row[0] for row in rows] != [self._schema.name]:
            raise self._not_a_store()
        [(_, version, fsync)] = rows
        if version != self._schema.version:
            raise pool.other_format(self._url, version, self._schema.version)
        if writing and fsync != "on":
            raise StoreError(
                f"{self._url} runs with fsync off, so a power cut could undo a charge; turn it on"
            )

    def _create_tables(self, connection: Connection, tables: dict[str, Table]) -> None:
        """Make whatever tables and views are missing, in one transaction."""
        schema = self._schema
        connection.execute(
            f"BEGIN ISOLATION LEVEL READ COMMITTED; {_SETTINGS}".format(wait=_wait())
        )
        connection.execute("SELECT pg_advisory_xact_lock(%s)", (schema.application_id,))
        if not connection.execute("SELECT FROM pg_namespace WHERE nspname = 'bitmeter'").rowcount:
            connection.execute("CREATE SCHEMA bitmeter")
        listing = "SELECT relname FROM pg_class WHERE relnamespace = 'bitmeter'::regnamespace"
        present = {name for (name,) in connection.execute(listing)}
        if not present:
            connection.execute("CREATE TABLE store_format (name text, version integer)")
            connection.execute(
                "INSERT INTO store_format VALUES (%s, %s)", (schema.name, schema.version)
            )
        elif "store_format" not in present:
            raise StoreError(f"{self._url}: its schema bitmeter holds other tables; name another")
        self._require_format(connection.execute(_FORMAT).fetchall(), writing=True)
        for name, table in tables.items():
            if name not in present:
                connection.execute(f"CREATE TABLE {name} {table.definition(_COLUMN_TYPES)}")
                for columns in table.indexes:
                    connection.execute(f"CREATE INDEX ON {name} ({', '.join(columns)})")
        for name, select in schema.postgres_views.items():
            if name not in present:
                connection.execute(f"CREATE VIEW {name} AS {select}")
        connection.execute("COMMIT")


def _wait() -> int:
    return max(1, round(pool.LOCK_SECONDS * 1000))
