"""Clients' rows in the cache. A decision touches one small row, however long the history."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from zlib import crc32

import msgspec

from ledger.cache_rows import damaged, pack, unpack
from ledger.cost import Cost
from ledger.formats.entries import RoundEntry
from ledger.formats.policy import REVOKED
from ledger.meter import Account, Breach, Charge, Meter, Spend
from ledger.stores import Transaction
from ledger.view import read_entry

# Spends as a flat list of time, round and grant index. A full chunk moves to `spends`.
_CHUNK_LENGTH = 3 * 8
_CACHED_COSTS = 100_000
_SELECT = "SELECT enrolled_at, client, state FROM clients"


class ClientState(Account, array_like=True, gc=False):
    """An account, the device's key, and the latest spends."""

    key: bytes | None = None
    revoked: bool = False
    recent: list[int] = msgspec.field(default_factory=list)
    chunks: int = 0


class Client(msgspec.Struct, gc=False):
    """A client's row, decoded. `stored` is its state as it was read."""

    enrolled_at: int
    pseudonym: str
    state: ClientState
    stored: bytes = b""


_STATE = msgspec.msgpack.Decoder(ClientState)
_CHUNK = msgspec.msgpack.Decoder(list[int])
_REVOKED = Breach(REVOKED)


def decode_client(enrolled_at: int, pseudonym: str, state: bytes) -> Client:
    """Decode a row of `clients`."""
    place = crc32(f"{pseudonym}".encode(), enrolled_at)
    return Client(enrolled_at, pseudonym, unpack(state, place, _STATE), state)


def _encode_state(client: Client) -> bytes:
    return pack(client.state, crc32(client.pseudonym.encode(), client.enrolled_at))


def _chunk_place(client: Client, chunk: int) -> int:
    return crc32(chunk.to_bytes(8), client.enrolled_at)


def _sum_of_checksums(rows: Iterable[bytes]) -> int:
    checksums = b"".join([row[-4:] for row in rows])
    return sum(struct.unpack(f">{len(checksums) // 4}I", checksums))


def require_current_rows(transaction: Transaction, row_sum: int) -> None:
    """Read every client's checksum. A row from an older state passes its own, but not their sum."""
    sql = (
        "SELECT enrolled_at, substr(state, length(state) - 3) FROM clients "
        "WHERE enrolled_at > ? ORDER BY enrolled_at LIMIT 65536"
    )
    after = -1
    while rows := transaction.query(sql, (after,)):
        try:
            row_sum -= _sum_of_checksums([checksum for _, checksum in rows])
        except (TypeError, struct.error):
            raise damaged("a row fails its checksum") from None
        after = rows[-1][0]
    if row_sum:
        raise damaged("a client's meter is missing, or older than the log")


class Accounts:
    """Reads and changes clients inside one transaction. Load each client once."""

    def __init__(self, transaction: Transaction, costs: dict[int, Cost]) -> None:
        self._transaction = transaction
        self._committed_costs = costs
        # Kept apart: if this transaction fails, its indexes will belong to other rounds.
        self._new_costs: dict[int, Cost] = {}
        self._added: dict[int, Client] = {}
        self._changed: dict[int, Client] = {}

    def by_pseudonym(self, pseudonyms: Sequence[str]) -> dict[str, Client]:
        """Return those of `pseudonyms` that are enrolled."""
        rows = self._transaction.query_among(f"{_SELECT} WHERE client", pseudonyms)
        return {row[1]: decode_client(*row) for row in rows}

    def page(self, after: int = -1, count: int = 4096) -> list[Client]:
        """Return clients in order of enrolment, from the one after `after`."""
        sql = f"{_SELECT} WHERE enrolled_at > ? ORDER BY enrolled_at LIMIT ?"
        return [decode_client(*row) for row in self._transaction.query(sql, (after, count))]

    def add(self, enrolled_at: int, pseudonym: str, key: bytes | None) -> Client:
        """Start a client's row."""
        client = self._added[enrolled_at] = Client(enrolled_at, pseudonym, ClientState(key=key))
        return client

    def touch(self, client: Client) -> None:
        """Have a changed client saved."""
        self._changed[client.enrolled_at] = client

    def note_round(self, index: int, cost: Cost) -> None:
        """Remember the cost of a round that this transaction opens."""
        self._new_costs[index] = cost

    def check(self, client: Client, meter: Meter, now: int) -> Breach | None:
        """Return what forbids the meter's cost to this client, if anything does."""
        if client.state.revoked:
            return _REVOKED
        return meter.check(client.state, self.history(client), now)

    def charge(self, client: Client, charge: Charge, time: int, round_: int, index: int) -> None:
        """Count one grant."""
        state = client.state
        state.charge(charge)
        if len(state.recent) == _CHUNK_LENGTH:
            body = pack(state.recent, _chunk_place(client, state.chunks))
            self._transaction.insert("spends", [(client.enrolled_at, state.chunks, body)])
            state.recent = []
            state.chunks += 1
        state.recent += (time, round_, index)
        self._changed[client.enrolled_at] = client

    def history(self, client: Client) -> Iterator[Spend]:
        """Yield a client's spends from the newest back, reading no further than asked."""
        flat, chunk = client.state.recent, client.state.chunks
        while True:
            for at in range(len(flat) - 3, -1, -3):
                yield Spend(flat[at], self._cost(flat[at + 1]), flat[at + 2])
            if chunk == 0:
                return
            chunk -= 1
            sql = "SELECT body FROM spends WHERE enrolled_at = ? AND chunk = ?"
            rows = self._transaction.query(sql, (client.enrolled_at, chunk))
            if not rows:
                raise damaged("part of a client's history is missing")
            flat = unpack(rows[0][0], _chunk_place(client, chunk), _CHUNK)

    def save(self) -> int:
        """Write every added or changed row, and return the change in the sum of their checksums."""
        added, changed = self._added, self._changed
        new = [(at, client.pseudonym, _encode_state(client)) for at, client in added.items()]
        updates = [(_encode_state(changed[at]), at) for at in sorted(changed.keys() - added.keys())]
        self._transaction.insert("clients", new)
        if updates:
            sql = "UPDATE clients SET state = ? WHERE enrolled_at = ?"
            self._transaction.execute_many(sql, updates)
        written = _sum_of_checksums([row[2] for row in new] + [row[0] for row in updates])
        return written - _sum_of_checksums([client.stored for client in changed.values()])

    def _cost(self, round_: int) -> Cost:
        cost = self._committed_costs.get(round_) or self._new_costs.get(round_)
        if cost is None:
            entry = read_entry(self._transaction, round_)
            if not isinstance(entry, RoundEntry):
                raise damaged(f"a spend points to entry {round_}, which is not a round")
            if len(self._committed_costs) > _CACHED_COSTS:
                self._committed_costs.clear()
            cost = self._committed_costs[round_] = Cost.of_round(entry)
        return cost
