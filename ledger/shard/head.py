"""The head of a shard: all that the next commit must know of the log so far."""

from collections.abc import Sequence

import msgspec

from ledger.errors import DamagedLedgerError
from ledger.formats import merkle
from ledger.formats.entries import Entry, GenesisEntry, KeyEntry, PolicyEntry
from ledger.shard.log_view import STORED_HEIGHT
from ledger.stores import Transaction, checksummed_rows

# What enters the head's checksum, by format. A bitmeter that knows only format 1 would overlook
# tiers and drop them from the rows that it writes, so it must find the head unreadable.
_PLACES = {1: 0, 2: 2}


class Head(msgspec.Struct, array_like=True):
    """The tree's size and frontier, ledger time, and who holds each role."""

    size: int = 0
    frontier: list[bytes] = []
    time: int = 0
    policy_at: int = 0
    policy_serial: int = 0
    log_key: str = ""
    log_key_serial: int = 0
    policy_keys: tuple[str, ...] = ()
    policy_threshold: int = 0
    policy_key_serial: int = 0
    row_sum: int = 0  # Of the checksums of all clients' rows.
    format: int = 1

    def govern(self, transaction: Transaction, index: int, entry: Entry) -> None:
        """Take note of an entry if it sets the policy or a key."""
        if isinstance(entry, GenesisEntry):
            self.log_key = entry.log_key
            self.policy_keys, self.policy_threshold = entry.policy_keys, entry.policy_threshold
        elif isinstance(entry, PolicyEntry):
            self.policy_at, self.policy_serial = index, entry.serial
            self.format = entry.policy.version
        elif not isinstance(entry, KeyEntry):
            return
        elif entry.role == "log":
            self.log_key, self.log_key_serial = entry.keys[0], entry.serial
        else:
            self.policy_keys, self.policy_threshold = entry.keys, entry.threshold
            self.policy_key_serial = entry.serial
        transaction.insert("governance", [(index,)])

    def grow(self, transaction: Transaction, entries: Sequence[bytes]) -> None:
        """Add entries to the tree, storing its new upper nodes."""
        frontier = merkle.Frontier(self.size, self.frontier)
        levels = frontier.extend(list(map(merkle.leaf_hash, entries)))
        nodes = [
            (height, index, digest)
            for height, (first, row) in enumerate(levels[STORED_HEIGHT:], STORED_HEIGHT)
            for index, digest in enumerate(row, first)
        ]
        transaction.insert("nodes", nodes)
        self.size, self.frontier = frontier.size, frontier.hashes

    def root(self) -> bytes:
        """Return the tree's root."""
        return merkle.Frontier(self.size, self.frontier).root()

    def save(self, transaction: Transaction, note: bytes) -> None:
        """Store this head with its signed checkpoint."""
        transaction.query(
            "INSERT INTO head VALUES (0, ?, ?) ON CONFLICT (id) "
            "DO UPDATE SET checkpoint = excluded.checkpoint, state = excluded.state",
            (note, checksummed_rows.pack(self, _PLACES[self.format])),
        )


_DECODER = msgspec.msgpack.Decoder(Head)


def read_head(transaction: Transaction) -> tuple[Head, bytes]:
    """Return the head and its checkpoint, which must be at the end of the log."""
    rows = transaction.query("SELECT state, checkpoint, (SELECT max(idx) FROM entries) FROM head")
    if not rows:
        raise checksummed_rows.damaged("the head is missing")
    [(state, note, last)] = rows
    try:
        head = checksummed_rows.unpack(state, _PLACES[1], _DECODER)
    except DamagedLedgerError:
        head = checksummed_rows.unpack(state, _PLACES[2], _DECODER)
    if last != head.size - 1 or type(note) is not bytes:
        raise checksummed_rows.damaged("the head is not at the end of the log")
    return head, note
