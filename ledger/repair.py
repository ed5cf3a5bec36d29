"""Rebuilding the cache from the log, and checking it against such a rebuild."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from itertools import zip_longest
from pathlib import Path

from ledger.accounts import Accounts, decode_client
from ledger.cache_rows import damaged
from ledger.cost import Cost
from ledger.errors import DamagedLedgerError, VerificationError
from ledger.formats import entries as kinds
from ledger.formats.checkpoint import verify_checkpoint
from ledger.formats.entries import Entry
from ledger.formats.note import VerifierKey
from ledger.head import Head, read_head
from ledger.meter import Charge, charge_for
from ledger.shard import Shard
from ledger.stores import Row, Transaction
from ledger.stores.schema import LEDGER
from ledger.stores.sqlite import SqliteStore
from ledger.view import parse_stored, read_entries

CACHE_TABLES = ("nodes", "governance", "clients", "spends", "rounds", "tickets")
_BATCH = 16_384


def repair(shard: Shard) -> None:
    """Replace a shard's cache in one transaction, provided that its log matches its checkpoint."""
    with shard.store.transaction() as transaction:
        for table in CACHE_TABLES:
            transaction.query(f"DELETE FROM {table}")
        head, note = _rebuild(transaction, transaction)
        head.save(transaction, note)


def verify_cache(shard: Shard) -> None:
    """Rebuild a shard's cache in a scratch database, and raise at the first difference."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(SqliteStore(Path(scratch, "cache.db"), LEDGER, create=True)) as store,
        store.transaction() as rebuilt,
        shard.store.snapshot() as actual,
    ):
        if _rebuild(actual, rebuilt) != read_head(actual):
            raise damaged("the head differs from the log")
        for table in CACHE_TABLES:
            if any(a != b for a, b in zip_longest(_rows(actual, table), _rows(rebuilt, table))):
                raise damaged(f"the table {table} differs from the log")


def _rows(transaction: Transaction, table: str) -> Iterator[object]:
    columns, key = list(LEDGER.tables[table].columns), LEDGER.tables[table].key
    order, marks = ", ".join(key), ", ".join("?" * len(key))
    where, last = "", list[object]()
    while rows := transaction.query(
        f"SELECT * FROM {table} {where} ORDER BY {order} LIMIT {_BATCH}", last
    ):
        yield from map(_without_shortcuts if table == "clients" else tuple, rows)
        where, last = f"WHERE ({order}) > ({marks})", [rows[-1][columns.index(c)] for c in key]


def _without_shortcuts(row: Row) -> object:
    client = decode_client(*row)
    client.state.expired = {}
    return client


def _rebuild(log: Transaction, cache: Transaction) -> tuple[Head, bytes]:
    notes = log.query("SELECT checkpoint FROM head")
    [(last,)] = log.query("SELECT max(idx) FROM entries")
    if not notes or last is None or type(notes[0][0]) is not bytes:
        raise DamagedLedgerError("the log or its checkpoint is missing; restore a backup")
    replay = _Replay(cache)
    for start in range(0, last + 1, _BATCH):
        replay.add(read_entries(log, start, min(start + _BATCH, last + 1)))
    head, note = replay.head, notes[0][0]
    try:
        checkpoint = verify_checkpoint(note, VerifierKey.parse(head.log_key))
        if (checkpoint.size, checkpoint.root) != (head.size, head.root()):
            raise VerificationError("its entries have another root")
    except VerificationError as error:
        raise DamagedLedgerError(
            f"the log does not match its checkpoint ({error}), and nothing can be rebuilt from "
            "it; restore a backup"
        ) from None
    return head, note


class _Replay:
    """Does to empty cache tables what the commits that wrote the entries did."""

    def __init__(self, cache: Transaction) -> None:
        self.head = Head()
        self._cache = cache
        self._charges: dict[int, Charge] = {}
        self._metered: list[int] = []
        self._sealed: dict[int, str] = {}

    def add(self, raw: list[bytes]) -> None:
        first = self.head.size
        entries = [parse_stored(data, index) for index, data in enumerate(raw, first)]
        self._accounts = Accounts(self._cache, {})
        named = {client for entry in entries if (client := getattr(entry, "client", None))}
        self._clients = self._accounts.by_pseudonym(list(named))
        for index, entry in enumerate(entries, first):
            try:
                self._apply(index, entry)
            except KeyError:
                raise DamagedLedgerError(
                    f"entry {index} names an unknown client or round; restore a backup"
                ) from None
        self._accounts.save()
        self.head.grow(self._cache, raw)

    def _apply(self, index: int, entry: Entry) -> None:
        if entry.time != self.head.time:
            while self._metered:  # A metered-only round ends with its commit.
                del self._charges[self._metered.pop()]
            self.head.time = entry.time
        cache = self._cache
        match entry:
            case kinds.GrantEntry() | kinds.RefusalEntry():
                self._decide(index, entry)
            case kinds.ReceiptEntry():
                cache.query(
                    "UPDATE tickets SET received_at = ? WHERE round = ? AND enrolled_at = ?",
                    (index, entry.round, self._clients[entry.client].enrolled_at),
                )
            case kinds.EnrolEntry() if entry.client not in self._clients:
                self._clients[entry.client] = self._accounts.add(index, entry.client, entry.key)
            case kinds.EnrolEntry():
                self._clients[entry.client].state.key = entry.key
                self._accounts.touch(self._clients[entry.client])
            case kinds.RevokeEntry():
                self._clients[entry.client].state.revoked = True
                self._accounts.touch(self._clients[entry.client])
            case kinds.RoundEntry():
                self._charges[index] = charge_for(Cost.of_round(entry))
                if entry.key is None:
                    self._metered.append(index)
                else:
                    self._sealed[index] = entry.id
                    cache.insert("rounds", [(entry.id, index, None)])
            case kinds.CloseEntry():
                del self._charges[entry.round]
                id_ = self._sealed.pop(entry.round)
                cache.query("UPDATE rounds SET closed_at = ? WHERE id = ?", (index, id_))
                cache.query("DELETE FROM tickets WHERE round = ?", (entry.round,))
            case _:
                self.head.govern(cache, index, entry)

    def _decide(self, index: int, entry: kinds.GrantEntry | kinds.RefusalEntry) -> None:
        client, granted = self._clients[entry.client], isinstance(entry, kinds.GrantEntry)
        if granted:
            self._accounts.charge(
                client, self._charges[entry.round], entry.time, entry.round, index
            )
        if entry.round in self._sealed:
            ticket = (entry.round, client.enrolled_at, index if granted else None, None)
            self._cache.insert("tickets", [ticket])
