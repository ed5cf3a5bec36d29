"""Clients' rows in the cache. A decision touches one small row, however long the history."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from zlib import crc32

import msgspec

from ledger.budget.cost import Cost
from ledger.budget.meter import Account, Breach, Charge, Meter, Spend
from ledger.formats.entries import RoundEntry, TierEntry
from ledger.formats.policy import REVOKED
from ledger.shard.log_view import read_entry
from ledger.stores import Transaction
from ledger.stores.checksummed_rows import damaged, pack, unpack

# A spend's time, round and grant index. A full chunk of them moves to the table `spends`.
_SPEND = struct.Struct(">QQQ")
_CHUNK_BYTES = 8 * _SPEND.size
_CACHED_COSTS = 100_000
_SUMMED_AT_ONCE = 1 << 16
_CACHED_SUMS = 1 << 14
_SELECT = "SELECT enrolled_at, client, state FROM clients"

_ACCOUNT = msgspec.msgpack.Decoder(Account)
_encode = msgspec.msgpack.Encoder().encode


class ClientState(msgspec.Struct, array_like=True, gc=False):
    """An encoded account, the device's key, the latest spends, and the chunk before those.

    `tier_entries` has the tier and the index of each of the client's joins and leaves, in order.
    """

    sums: bytes = _encode(Account())
    key: bytes | None = None
    revoked: bool = False
    recent: bytes = b""
    chunk: int = 0
    tiers: tuple[str, ...] = ()
    tier_entries: tuple[tuple[str, int], ...] = ()

    def account(self) -> Account:
        """Return a copy of the running sums."""
        return _ACCOUNT.decode(self.sums)


# Sums are counts of a few costs, so a fleet has few different ones, and each is worked out once.
@lru_cache(maxsize=_CACHED_SUMS)
def _sure_after(sums: bytes, meter: Meter) -> int | None:
    return meter.sure_after(_ACCOUNT.decode(sums))


@lru_cache(maxsize=_CACHED_SUMS)
def _charged(sums: bytes, charge: Charge) -> bytes:
    account = _ACCOUNT.decode(sums)
    account.charge(charge)
    return _encode(account)


class ClientRow(msgspec.Struct, gc=False):
    """A client's row, decoded. `stored` is its state as it was read."""

    enrolled_at: int
    pseudonym: str
    state: ClientState
    stored: bytes = b""


_STATE = msgspec.msgpack.Decoder(ClientState)
_CHUNK = msgspec.msgpack.Decoder(tuple[bytes, int])
_REVOKED = Breach(REVOKED)


def decode_client(enrolled_at: int, pseudonym: str, state: bytes) -> ClientRow:
    """Decode a row of `clients`."""
    place = crc32(f"{pseudonym}".encode(), enrolled_at)
    return ClientRow(enrolled_at, pseudonym, unpack(state, place, _STATE), state)


def _encode_state(client: ClientRow) -> bytes:
    return pack(client.state, crc32(client.pseudonym.encode(), client.enrolled_at))


def _chunk_place(client: ClientRow, chunk: int) -> int:
    return crc32(chunk.to_bytes(8), client.enrolled_at)


def _sum_of(checksums: bytes) -> int:
    return sum(struct.unpack_from(f">{len(checksums) // 4}I", checksums))


def _sum_of_checksums(rows: Iterable[bytes]) -> int:
    return _sum_of(b"".join([row[-4:] for row in rows]))


def require_current_rows(transaction: Transaction, row_sum: int) -> None:
    """Read every client's checksum. A row from an older state passes its own, but not their sum."""
    following = "SELECT min(enrolled_at) FROM clients WHERE enrolled_at >= ?"
    span, end = "clients WHERE enrolled_at >= ? AND enrolled_at < ?", 0
    while (start := transaction.query(following, (end,))[0][0]) is not None:
        end = start + _SUMMED_AT_ONCE
        checksums = transaction.concatenate("substr(state, length(state) - 3)", span, (start, end))
        row_sum -= _sum_of(checksums)
    if row_sum:
        raise damaged("a client's meter is missing, altered, or older than the log")


class Accounts:
    """Reads and changes clients inside one transaction. Load each client once."""

    def __init__(self, transaction: Transaction, costs: dict[int, Cost]) -> None:
        self._transaction = transaction
        self._committed_costs = costs
        # Kept apart: if this transaction fails, its indexes will belong to other rounds.
        self._new_costs: dict[int, Cost] = {}
        self._added: dict[int, ClientRow] = {}
        self._changed: dict[int, ClientRow] = {}
        self._chunks: dict[int, bytes] = {}

    def by_pseudonym(self, pseudonyms: Sequence[str]) -> dict[str, ClientRow]:
        """Return those of `pseudonyms` that are enrolled."""
        rows = self._transaction.query_among(f"{_SELECT} WHERE client", pseudonyms)
        return {row[1]: decode_client(*row) for row in rows}

    def page(self, after: int = -1, count: int = 4096) -> list[ClientRow]:
        """Return clients in order of enrolment, from the one after `after`."""
        sql = f"{_SELECT} WHERE enrolled_at > ? ORDER BY enrolled_at LIMIT ?"
        return [decode_client(*row) for row in self._transaction.query(sql, (after, count))]

    def add(self, enrolled_at: int, pseudonym: str, key: bytes | None) -> ClientRow:
        """Start a client's row."""
        client = self._added[enrolled_at] = ClientRow(enrolled_at, pseudonym, ClientState(key=key))
        return client

    def touch(self, client: ClientRow) -> None:
        """Have a changed client saved."""
        self._changed[client.enrolled_at] = client

    def note_tier(self, client: ClientRow, index: int, entry: TierEntry) -> None:
        """Have a client join or leave a tier, as the entry at `index` says."""
        state = client.state
        tiers = set(state.tiers) - {entry.tier}
        if entry.action == "join":
            tiers.add(entry.tier)
        state.tiers = tuple(sorted(tiers))
        state.tier_entries = (*state.tier_entries, (entry.tier, index))
        self.touch(client)

    def note_round(self, index: int, cost: Cost) -> None:
        """Remember the cost of a round that this transaction opens."""
        self._new_costs[index] = cost

    def check(self, client: ClientRow, meter: Meter, now: int) -> Breach | None:
        """Return what forbids the meter's cost to this client, if anything does."""
        state = client.state
        if state.revoked:
            return _REVOKED
        if state.tiers:
            meter = meter.for_members(state.tiers)
        wait = _sure_after(state.sums, meter)
        if wait == 0 or (wait and now - _SPEND.unpack(state.recent[-_SPEND.size :])[0] >= wait):
            return None
        account = state.account()
        breach = meter.check(account, self.history(client), now)
        state.sums = _encode(account)
        return breach

    def charge(self, client: ClientRow, charge: Charge, time: int, round_: int, index: int) -> None:
        """Count one grant."""
        state = client.state
        state.sums = _charged(state.sums, charge)
        if len(state.recent) == _CHUNK_BYTES:
            # Chunks are chained, and named after the grant that follows, so the table only appends.
            self._chunks[index] = pack((state.recent, state.chunk), _chunk_place(client, index))
            state.recent, state.chunk = b"", index
        state.recent += _SPEND.pack(time, round_, index)
        self._changed[client.enrolled_at] = client

    def history(self, client: ClientRow) -> Iterator[Spend]:
        """Yield a client's spends from the newest back, reading no further than asked."""
        spends, chunk, known = client.state.recent, client.state.chunk, self._committed_costs
        while True:
            for time, round_, index in reversed(list(_SPEND.iter_unpack(spends))):
                yield Spend(time, known.get(round_) or self._cost(round_), index)
            if not chunk:
                return
            if (body := self._chunks.get(chunk)) is None:
                rows = self._transaction.query("SELECT body FROM spends WHERE chunk = ?", (chunk,))
                if not rows:
                    raise damaged("part of a client's history is missing")
                [(body,)] = rows
            spends, chunk = unpack(body, _chunk_place(client, chunk), _CHUNK)

    def save(self) -> int:
        """Write every added or changed row, and return the change in the sum of their checksums."""
        added, changed = self._added, self._changed
        new = [(at, client.pseudonym, _encode_state(client)) for at, client in added.items()]
        updates = [(at, _encode_state(changed[at])) for at in sorted(changed.keys() - added.keys())]
        self._transaction.insert("clients", new)
        self._transaction.insert("spends", list(self._chunks.items()))
        self._transaction.upsert("clients", ["enrolled_at"], "state", updates)
        written = _sum_of_checksums([row[2] for row in new] + [row[1] for row in updates])
        return written - _sum_of_checksums([client.stored for client in changed.values()])

    def _cost(self, round_: int) -> Cost:
        cost = self._new_costs.get(round_)
        if cost is None:
            entry = read_entry(self._transaction, round_)
            if not isinstance(entry, RoundEntry):
                raise damaged(f"a spend points to entry {round_}, which is not a round")
            if len(self._committed_costs) > _CACHED_COSTS:
                self._committed_costs.clear()
            cost = self._committed_costs[round_] = Cost.of_round(entry)
        return cost
