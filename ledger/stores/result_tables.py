"""The tables that list ended queries and feed the view `results`.

They repeat what the stored queries say, and can be made again from them. So they are no part of the
store's format: a release that does not know them leaves them alone, and a store may lack them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from ledger.errors import DamagedLedgerError
from ledger.stores import Row, Store, Transaction
from ledger.stores.schema import RESULT_TABLES

DAMAGED = "damaged"  # The status of a stored query that cannot be read.
_BATCH = 256  # Queries entered in one transaction, while other writers wait.

# Given a query's id and record, returns its row of `result_queries` and those of `result_parts`.
Tabulate = Callable[[str, bytes], tuple[Row, list[Row]]]


class Position(NamedTuple):
    """A query's place in a listing, which runs from the greatest position to the least."""

    time: int
    id: str


class Selection(NamedTuple):
    """Which queries to list. None allows any; among `purposes` it stands for having no purpose.

    A query is selected if its period began at `since` or later, and before `until`.
    """

    purposes: Sequence[str | None] | None = None
    name: str | None = None
    asked_by: str | None = None
    status: str | None = None
    since: int | None = None
    until: int | None = None
    after: Position | None = None


class _HasStore(Protocol):
    store: Store


class ResultTables:
    """The tables of one store, for the records of `space`. Reading never writes."""

    def __init__(self, shard: _HasStore, space: str, tabulate: Tabulate) -> None:
        self._store = shard.store
        self._space = space
        self._tabulate = tabulate

    def select(self, selection: Selection, limit: int) -> tuple[list[Position], list[str]]:
        """Return the first queries of a selection, and the ids of all that are not entered yet."""
        where, parameters = _conditions(selection)
        sql = (
            f"SELECT start_ms, id FROM result_queries WHERE {where} "
            f"ORDER BY start_ms DESC, id DESC LIMIT {limit}"
        )
        with self._store.snapshot() as transaction:
            rows = transaction.query(sql, parameters) if _has_tables(transaction) else []
            return [Position(*row) for row in rows], self._missing(transaction)

    def names(self, selection: Selection) -> set[str]:
        """Return the names of the selected queries, among those entered."""
        where, parameters = _conditions(selection)
        sql = f"SELECT DISTINCT name FROM result_queries WHERE name IS NOT NULL AND {where}"
        with self._store.snapshot() as transaction:
            rows = transaction.query(sql, parameters) if _has_tables(transaction) else []
        return {name for (name,) in rows}

    def catch_up(self, just_ended: str | None = None) -> None:
        """Enter each query that is missing, first making the tables if need be."""
        with self._store.snapshot() as transaction:
            has_tables = _has_tables(transaction)
        if not has_tables:
            self._make_anew()
        if just_ended:  # Usually the only one, which spares a search.
            self._enter([just_ended])
        with self._store.snapshot() as transaction:
            missing = self._missing(transaction)
        for start in range(0, len(missing), _BATCH):
            self._enter(missing[start : start + _BATCH])

    def rebuild(self) -> None:
        """Enter every query again. Sound tables stay, with whatever was granted or built on them."""
        try:
            with self._store.transaction() as transaction:
                for name, table in RESULT_TABLES.items():
                    columns = ", ".join(table.columns)
                    transaction.query(
                        f"SELECT {columns} FROM {name} UNION ALL SELECT * FROM {name} LIMIT 0"
                    )
                    transaction.query(f"DELETE FROM {name}")
        except DamagedLedgerError:
            self._make_anew(is_misshapen=True)
        else:
            self._store.migrate()
        self.catch_up()

    def _make_anew(self, is_misshapen: bool = False) -> None:
        with self._store.transaction() as transaction:
            # Asked again under the lock, since another process may have been first.
            if is_misshapen or not _has_tables(transaction):
                transaction.query("DROP VIEW IF EXISTS results")
                for name in RESULT_TABLES:
                    transaction.query(f"DROP TABLE IF EXISTS {name}")
        self._store.migrate()

    def _missing(self, transaction: Transaction) -> list[str]:
        sql = "SELECT name FROM records WHERE space = ?"
        if _has_tables(transaction):
            [(stored, entered)] = transaction.query(
                "SELECT count(*), (SELECT count(*) FROM result_queries) "
                "FROM records WHERE space = ?",
                (self._space,),
            )
            if stored == entered:
                return []
            sql += " AND NOT EXISTS (SELECT 1 FROM result_queries WHERE id = records.name)"
        return [name for (name,) in transaction.query(sql, (self._space,))]

    def _enter(self, ids: list[str]) -> None:
        with self._store.snapshot() as transaction:
            sql = "SELECT name, value FROM records WHERE space = ? AND name"
            stored = transaction.query_among(sql, ids, (self._space,))
        rows = {query_id: self._tabulate(query_id, value) for query_id, value in stored}
        with self._store.transaction() as transaction:
            for (known,) in transaction.query_among("SELECT id FROM result_queries WHERE id", ids):
                rows.pop(known, None)
            transaction.insert("result_queries", [query for query, _ in rows.values()])
            transaction.insert("result_parts", [row for _, parts in rows.values() for row in parts])


def _has_tables(transaction: Transaction) -> bool:
    return all(map(transaction.has_table, RESULT_TABLES))


def _conditions(selection: Selection) -> tuple[str, list[object]]:
    tests = {
        "name = ?": selection.name,
        "asked_by = ?": selection.asked_by,
        "status = ?": selection.status,
        "start_ms >= ?": selection.since,
        "start_ms < ?": selection.until,
    }
    clauses = ["TRUE", *(test for test, value in tests.items() if value is not None)]
    parameters: list[object] = [value for value in tests.values() if value is not None]
    if selection.after:
        clauses.append("(start_ms, id) < (?, ?)")
        parameters += selection.after
    if selection.purposes is not None:
        # A damaged query's purpose is unknown, which is not the same as having none.
        unnamed = f"(purpose IS NULL AND status <> '{DAMAGED}')"
        allowed = [unnamed if each is None else "purpose = ?" for each in selection.purposes]
        clauses.append(f"({' OR '.join(allowed) or 'FALSE'})")
        parameters += [each for each in selection.purposes if each is not None]
    return " AND ".join(clauses), parameters
