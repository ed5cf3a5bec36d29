"""Named values kept beside the log: queries in flight, tokens, replies to retried requests."""

from collections.abc import Iterator
from contextlib import contextmanager

from ledger.errors import InputError
from ledger.stores import Store, Transaction

_MAX_NAME_LENGTH = 512


def _is_name(text: str) -> bool:
    """Hold every engine to what PostgreSQL can index."""
    return len(text) <= _MAX_NAME_LENGTH and "\0" not in text


class Records:
    """One space of names, read and written inside the caller's transaction."""

    def __init__(self, transaction: Transaction, space: str) -> None:
        self._transaction = transaction
        self._space = space

    def beside(self, space: str) -> "Records":
        """Return another space, in the same transaction."""
        return Records(self._transaction, space)

    def get(self, name: str) -> bytes | None:
        """Return one value, if it is there."""
        return self.get_many([name]).get(name)

    def get_many(self, names: list[str]) -> dict[str, bytes]:
        """Return those of `names` that are there."""
        sql = "SELECT name, value FROM records WHERE space = ? AND name"
        return dict(self._transaction.query_among(sql, names, (self._space,)))

    def all(self) -> dict[str, bytes]:
        """Return the whole space."""
        sql = "SELECT name, value FROM records WHERE space = ? ORDER BY name"
        return dict(self._transaction.query(sql, (self._space,)))

    def names(self) -> list[str]:
        """Return the names in the space."""
        sql = "SELECT name FROM records WHERE space = ?"
        return [name for (name,) in self._transaction.query(sql, (self._space,))]

    def count_between(self, least: bytes, below: bytes) -> int:
        """Count the values that sort from `least` up to, and not including, `below`."""
        sql = "SELECT count(*) FROM records WHERE space = ? AND value >= ? AND value < ?"
        return int(self._transaction.query(sql, (self._space, least, below))[0][0])

    def put(self, values: dict[str, bytes]) -> None:
        """Add or replace values."""
        if not all(map(_is_name, values)):
            raise InputError(f"a name has at most {_MAX_NAME_LENGTH} characters, and no NUL")
        rows = [(self._space, name, value) for name, value in values.items()]
        self._transaction.upsert("records", ["space", "name"], "value", rows)

    def delete(self, name: str) -> None:
        """Remove one value, if it is there."""
        sql = "DELETE FROM records WHERE space = ? AND name = ?"
        if _is_name(name):
            self._transaction.query(sql, (self._space, name))

    def delete_below(self, value: bytes) -> None:
        """Remove the values that sort before this one."""
        sql = "DELETE FROM records WHERE space = ? AND value < ?"
        self._transaction.query(sql, (self._space, value))

    def clear(self) -> None:
        """Remove the whole space."""
        self._transaction.query("DELETE FROM records WHERE space = ?", (self._space,))


class RecordStore:
    """A shard's records: all that code outside the ledger may keep in its store."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @contextmanager
    def read(self, space: str) -> Iterator[Records]:
        """Read one committed state, blocking nobody."""
        with self._store.snapshot() as transaction:
            yield Records(transaction, space)

    @contextmanager
    def write(self, space: str) -> Iterator[Records]:
        """Exclude all other writers. Leaving normally means the writes are durable."""
        with self._store.transaction() as transaction:
            yield Records(transaction, space)

    def spaces(self, first: str, last: str) -> list[str]:
        """Return the spaces in use whose names sort from `first` to `last`."""
        sql = "SELECT DISTINCT space FROM records WHERE space >= ? AND space <= ?"
        with self._store.snapshot() as transaction:
            return [space for (space,) in transaction.query(sql, (first, last))]
