"""Where a shard is kept. A store gives transactions over portable SQL and knows no budgets."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Protocol

from ledger.errors import InputError

Row = Sequence[Any]

# A mistyped URL or a libpq string, taken for a path, would put its password in a file's name.
_NOT_A_PATH = re.compile(
    r"://|^\s*(postgres(ql)?|sqlite):|:.*@|(password|dbname) *=|^:memory:$|\0", re.I
)


class Transaction(Protocol):
    """Statements use `?` for parameters and only SQL that every store accepts."""

    def query(self, sql: str, parameters: Row = ()) -> list[Any]:
        """Run one statement and return its rows."""

    def query_among(self, sql: str, keys: Row, parameters: Row = ()) -> list[Any]:
        """Run a statement that ends in a column, for the rows where it is one of `keys`."""

    def concatenate(self, value: str, source: str, parameters: Row = ()) -> bytes:
        """Return the bytes that `SELECT value FROM source` finds, end to end in any order."""

    def upsert(self, table: str, key: Sequence[str], column: str, rows: Sequence[Row]) -> None:
        """Set one column by a unique key, adding rows that are missing. A row is (*key, value)."""

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """Add rows that give every column of `table` in order."""

    def has_table(self, name: str) -> bool:
        """Say whether the store has a table."""


class Store(Protocol):
    """Safe to share between threads, and its database between processes.

    Every failure is a `StoreError` that quotes no data and no credential.
    """

    def transaction(self) -> AbstractContextManager[Transaction]:
        """Exclude all other writers. Leaving normally means the writes are durable."""

    def snapshot(self) -> AbstractContextManager[Transaction]:
        """Read one committed state, blocking nobody."""

    def scrub(self, rewrite: Sequence[str] = (), *, wait: float = 0.0) -> None:
        """Remove the old copies of deleted rows, or raise `StoreError` with what prevented it.

        The tables in `rewrite` are written anew while writers wait, so that neither their unused
        bytes nor the place and age of a row say anything. Readers get `wait` seconds to finish.
        """

    def migrate(self) -> None:
        """Make the derived tables and the views, where they are missing."""

    def close(self) -> None:
        """Release connections."""


def is_postgres(location: str) -> bool:
    """Say whether a store's location is a PostgreSQL URL."""
    return location.startswith(("postgresql://", "postgres://"))


def normalise_location(location: str, folder: Path) -> str:
    """Return what a ledger records for `--store`: a URL, or a path that moves with the folder."""
    if is_postgres(location):
        return location
    path = location.removeprefix("sqlite:///")
    if not path or _NOT_A_PATH.search(path):
        raise InputError("a store is a postgresql:// URL, sqlite:///PATH or the path of a file")
    file, home = Path(path).resolve(), folder.resolve()
    return str(file.relative_to(home) if file.is_relative_to(home) else file)


def open_store(location: str, folder: Path, *, create: bool = False) -> Store:
    """Return a store, which connects when first used.

    Only `create` makes tables, so a mistyped path cannot reset a budget.
    """
    from ledger.stores.schema import LEDGER

    if not is_postgres(location):
        from ledger.stores.sqlite import SqliteStore

        store = SqliteStore(folder / location, LEDGER, create=create)
        if create:
            store.migrate()
        return store
    try:
        from ledger.stores.postgres import PostgresStore
        from ledger.stores.postgres_url import PostgresUrl
    except ImportError:
        raise InputError(
            "a PostgreSQL store needs the extra `postgres`: pip install 'bitmeter[postgres]'"
        ) from None
    return PostgresStore(PostgresUrl(location), LEDGER, create=create)
