"""Rebuilding the cache from the log, and checking it against such a rebuild."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import chain, zip_longest
from pathlib import Path

from msgspec.structs import replace

from ledger.budget.cost import Cost
from ledger.budget.meter import Charge, charge_for
from ledger.errors import DamagedLedgerError, VerificationError, argument
from ledger.folder import Folder
from ledger.formats import entries as kinds
from ledger.formats.checkpoint import Checkpoint, verify_checkpoint
from ledger.formats.entries import Entry
from ledger.formats.note import SignerKey, VerifierKey, sign_note
from ledger.lifecycle.saved_checkpoints import SavedCheckpoint
from ledger.shard.accounts import Accounts, decode_client, require_current_rows
from ledger.shard.head import Head, read_head
from ledger.shard.log_view import parse_stored, read_entries, read_entry
from ledger.shard.shard import Shard
from ledger.stores import Row, Store, Transaction, open_store
from ledger.stores.checksummed_rows import damaged
from ledger.stores.scan import scan
from ledger.stores.schema import LEDGER
from ledger.stores.sqlite import SqliteStore

CACHE_TABLES = ("nodes", "governance", "clients", "spends", "rounds", "tickets")
_BATCH = 16_384


def repair(
    folder: Folder,
    number: int,
    saved: Sequence[SavedCheckpoint],
    trust_unsigned_entries: bool = False,
) -> None:
    """Replace a shard's cache in one transaction, provided that its log is the one signed."""
    origin, location = folder.settings.origins[number], folder.settings.stores[number]
    with closing(open_store(location, folder.path)) as store:
        with store.snapshot() as transaction:
            _require_origin(
                transaction, origin
            )  # Or `create` would make a store that is not there.
        _drop_misshapen(store)
    with (
        closing(open_store(location, folder.path, create=True)) as store,
        store.transaction() as transaction,
    ):
        rebuild(transaction, origin, saved, folder.signer if trust_unsigned_entries else None)


def rebuild(
    transaction: Transaction,
    origin: str,
    saved: Sequence[SavedCheckpoint],
    signer: Callable[[str], SignerKey] | None = None,
) -> Head:
    """Make the cache and head from the log. Only with `signer` may no checkpoint cover it all."""
    for table in CACHE_TABLES:
        transaction.query(f"DELETE FROM {table}")
    head, note = _replay(transaction, transaction, origin, saved, signer)
    transaction.query("DELETE FROM head")
    head.save(transaction, note)
    _require_links(transaction)
    return head


def verify_cache(shard: Shard, saved: Sequence[SavedCheckpoint] = ()) -> None:
    """Rebuild a shard's cache in a scratch database, and raise at the first difference."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        closing(SqliteStore(Path(scratch, "cache.db"), LEDGER, create=True)) as store,
        store.transaction() as rebuilt,
        shard.store.snapshot() as actual,
    ):
        head, note = _replay(actual, rebuilt, shard.origin, saved)
        stored, stored_note = read_head(actual)
        if (replace(head, row_sum=stored.row_sum), note) != (stored, stored_note):
            raise damaged("the head differs from the log")
        for table in CACHE_TABLES:
            if any(a != b for a, b in zip_longest(_rows(actual, table), _rows(rebuilt, table))):
                raise damaged(f"the table {table} differs from the log")
        require_current_rows(actual, stored.row_sum)
        _require_links(actual)
        for table in LEDGER.tables:
            _require_shape(actual, table)


def _require_shape(transaction: Transaction, table: str) -> None:
    """Run a statement that fails unless the table has just the columns it should."""
    columns = ", ".join(LEDGER.tables[table].columns)
    transaction.query(f"SELECT {columns} FROM {table} UNION ALL SELECT * FROM {table} LIMIT 0")


def _drop_misshapen(store: Store) -> None:
    """Drop each cache table that has lost or gained a column, so that it can be made again."""
    for table in CACHE_TABLES:
        try:
            with store.snapshot() as transaction:
                _require_shape(transaction, table)
        except DamagedLedgerError:
            with store.transaction() as transaction:
                transaction.query(f"DROP TABLE IF EXISTS {table}")


def _rows(transaction: Transaction, table: str) -> Iterator[object]:
    rows = chain.from_iterable(scan(transaction, table))
    return map(_without_shortcuts, rows) if table == "clients" else rows


def _without_shortcuts(row: Row) -> object:
    client = decode_client(*row)
    return (
        client.enrolled_at,
        client.pseudonym,
        client.state.account().totals,
        replace(client.state, sums=b""),
    )


def _require_origin(log: Transaction, origin: str) -> None:
    try:
        genesis = read_entry(log, 0)
    except DamagedLedgerError:
        genesis = None
    if not isinstance(genesis, kinds.GenesisEntry) or origin != genesis.log_key.split("+")[0]:
        raise DamagedLedgerError(
            f"the store does not hold the log {origin}; check ledger.json, or restore a backup"
        )


def _require_links(transaction: Transaction) -> None:
    """Each client has one link or, once forgotten, one tombstone."""
    [(links, live, distinct, clients)] = transaction.query(
        "SELECT count(*), count(links.enrolled_at), count(DISTINCT clients.enrolled_at), "
        "(SELECT count(*) FROM clients) "
        "FROM links LEFT JOIN clients ON clients.enrolled_at = links.enrolled_at"
    )
    if links < clients or live != distinct:
        raise DamagedLedgerError(
            "links from ids to clients are missing or wrong, and the log cannot rebuild them; "
            "restore a backup"
        )


def _replay(
    log: Transaction,
    cache: Transaction,
    origin: str,
    saved: Sequence[SavedCheckpoint],
    signer: Callable[[str], SignerKey] | None = None,
) -> tuple[Head, bytes]:
    """Replay the log, which must extend every checkpoint known, and return its head and note."""
    _require_origin(log, origin)
    [(size,)] = log.query("SELECT max(idx) + 1 FROM entries")
    known = [*_own_checkpoint(log, origin), *saved]
    for each in known:
        if each.checkpoint.size > size:
            raise DamagedLedgerError(
                f"the log {origin} has {size:,} entries and {each.name} covers "
                f"{each.checkpoint.size:,}: it is cut short or an old copy, and using it would "
                "fork the log and free budgets; restore a later copy"
            )
    replay = _Replay(cache)
    for end in sorted({*range(_BATCH, size, _BATCH), *(k.checkpoint.size for k in known), size}):
        replay.add(read_entries(log, replay.head.size, end))
        for each in known:
            if each.checkpoint.size == end and each.checkpoint.root != replay.head.root():
                raise DamagedLedgerError(
                    f"the log {origin} does not match {each.name}, and nothing can be rebuilt "
                    "from it; restore a backup"
                )
    head = replay.head
    for each in known:
        with suppress(VerificationError):
            if verify_checkpoint(each.note, VerifierKey.parse(head.log_key)).size == size:
                return head, each.note
    if signer is None:
        raise DamagedLedgerError(
            f"no signed checkpoint covers all {size:,} entries of {origin}, so some may be missing "
            "or altered; repair the ledger with the latest export or kept checkpoint as "
            f"{argument('checkpoints', '--checkpoint')}, or vouch for the entries with "
            f"{argument('trust_unsigned_entries=True')}"
        )
    return head, sign_note(Checkpoint(origin, size, head.root()).text(), [signer(head.log_key)])


def _own_checkpoint(log: Transaction, origin: str) -> Iterator[SavedCheckpoint]:
    for (note,) in log.query("SELECT checkpoint FROM head"):
        with suppress(VerificationError):
            own = SavedCheckpoint.parse(note if type(note) is bytes else b"", "its own checkpoint")
            if own.checkpoint.origin == origin:
                yield own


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
        self._tickets: list[tuple[int, int, int | None, None]] = []
        self._receipts: list[tuple[int, int, int]] = []
        for index, entry in enumerate(entries, first):
            try:
                self._apply(index, entry)
            except KeyError:
                raise DamagedLedgerError(
                    f"entry {index} names an unknown client or round; restore a backup"
                ) from None
        self.head.row_sum += self._accounts.save()
        self._cache.insert("tickets", [row for row in self._tickets if row[0] in self._sealed])
        received = [row for row in self._receipts if row[0] in self._sealed]
        self._cache.upsert("tickets", ["round", "enrolled_at"], "received_at", received)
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
                self._receipts.append((entry.round, self._clients[entry.client].enrolled_at, index))
            case kinds.EnrolEntry() if entry.client not in self._clients:
                self._clients[entry.client] = self._accounts.add(index, entry.client, entry.key)
            case kinds.EnrolEntry():
                self._clients[entry.client].state.key = entry.key
                self._accounts.touch(self._clients[entry.client])
            case kinds.RevokeEntry():
                self._clients[entry.client].state.revoked = True
                self._accounts.touch(self._clients[entry.client])
            case kinds.TierEntry():
                self._accounts.note_tier(self._clients[entry.client], index, entry)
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
            self._tickets.append(
                (entry.round, client.enrolled_at, index if granted else None, None)
            )
