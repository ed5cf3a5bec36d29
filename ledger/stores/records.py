"""Named values kept beside the log: queries in flight, tokens, replies to retried requests."""

from ledger.errors import InputError
from ledger.stores import Transaction

_MAX_NAME_LENGTH = 512


def _is_name(text: str) -> bool:
    """Hold every engine to what PostgreSQL can index."""
    return len(text) <= _MAX_NAME_LENGTH and "\0" not in text


class Records:
    """One space of names, read and written inside the caller's transaction."""

    def __init__(self, transaction: Transaction, space: str) -> None:
        self._transaction = transaction
        self._space = space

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

    def clear(self) -> None:
        """Remove the whole space."""
        self._transaction.query("DELETE FROM records WHERE space = ?", (self._space,))
