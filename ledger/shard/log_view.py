"""One shard's log as of one checkpoint: its entries, proofs and tiles, whatever is appended."""

from collections.abc import Iterator, Sequence

from ledger.errors import DamagedLedgerError, VerificationError
from ledger.formats import merkle, tiles
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import Entry, parse_entry
from ledger.formats.note import Note
from ledger.stores import Store, Transaction
from ledger.stores.checksummed_rows import damaged

# Lower nodes are hashed again from at most 64 entries, which halves the size of the store.
STORED_HEIGHT = 6
_SCAN_ROWS = 8192
_CACHED_NODES = 1 << 17


def read_entries(transaction: Transaction, start: int, end: int) -> list[bytes]:
    """Return entries [start, end), every one of which must be there."""
    sql = "SELECT body FROM entries WHERE idx >= ? AND idx < ? ORDER BY idx"
    rows = transaction.query(sql, (start, end))
    if len(rows) != end - start:
        raise DamagedLedgerError(
            f"the log lacks entries among {start} to {end - 1}; restore a backup"
        )
    return [body if type(body) is bytes else str(body).encode() for (body,) in rows]


def parse_stored(data: bytes, index: int) -> Entry:
    """Parse an entry of our own log."""
    try:
        return parse_entry(data)
    except VerificationError as error:
        raise DamagedLedgerError(f"entry {index} is damaged ({error}); restore a backup") from None


def read_entry(transaction: Transaction, index: int) -> Entry:
    """Return one entry, parsed."""
    return parse_stored(read_entries(transaction, index, index + 1)[0], index)


class LogView:
    """A `TileSource` and a prover. Entries never change, so it holds no lock."""

    def __init__(self, store: Store, note: bytes) -> None:
        self.note = note
        self.checkpoint = Checkpoint.parse(Note.parse(note).text)
        self.size = self.checkpoint.size
        self._store = store
        self._nodes: dict[tuple[int, int], bytes] = {}

    def raw_entries(self, start: int, end: int) -> list[bytes]:
        """Return the bytes of entries [start, end), stopping at the checkpoint."""
        with self._store.snapshot() as transaction:
            return read_entries(transaction, min(start, self.size), min(end, self.size))

    def entries(self, start: int = 0) -> Iterator[tuple[int, Entry]]:
        """Yield every entry from `start` on, with its index."""
        for first in range(start, self.size, _SCAN_ROWS):
            for index, data in enumerate(self.raw_entries(first, first + _SCAN_ROWS), first):
                yield index, parse_stored(data, index)

    def prove_inclusion(self, index: int) -> list[bytes]:
        """Prove that an entry is under this checkpoint."""
        return merkle.prove_inclusion(index, self.size, self._node)

    def prove_consistency(self, old_size: int) -> list[bytes]:
        """Prove that this checkpoint extends the one of `old_size`; empty where no proof exists."""
        if not 0 < old_size <= self.size:
            return []
        return merkle.prove_consistency(old_size, self.size, self._node)

    def read(self, path: str) -> bytes | None:
        """Return the checkpoint or a tile by its tlog-tiles path, or None if there is none."""
        if path == "checkpoint":
            return self.note
        try:
            tile = tiles.Tile.parse(path)
        except VerificationError:
            return None
        height = tiles.HEIGHT * (tile.level or 0)
        start = tile.index * tiles.WIDTH
        end = start + tile.width
        if end << height > self.size:
            return None
        if height:
            return b"".join(self._stored_nodes(height, start, end))
        entries = self.raw_entries(start, end)
        if tile.level is None:
            return tiles.format_bundle(entries)
        return b"".join(map(merkle.leaf_hash, entries))

    def _node(self, height: int, index: int) -> bytes:
        try:
            return self._nodes[height, index]
        except KeyError:
            pass
        if height >= STORED_HEIGHT:
            nodes = {(height, index): self._stored_nodes(height, index, index + 1)[0]}
        else:
            nodes = self._hash_block(index << height >> STORED_HEIGHT << STORED_HEIGHT)
        if len(self._nodes) > _CACHED_NODES:
            self._nodes = {}
        self._nodes.update(nodes)
        return nodes[height, index]

    def _hash_block(self, start: int) -> dict[tuple[int, int], bytes]:
        row = list(map(merkle.leaf_hash, self.raw_entries(start, start + (1 << STORED_HEIGHT))))
        nodes = {}
        for height in range(STORED_HEIGHT + 1):
            for index, digest in enumerate(row, start >> height):
                nodes[height, index] = digest
            row = merkle.parents(row)
        return nodes

    def _stored_nodes(self, height: int, start: int, end: int) -> Sequence[bytes]:
        sql = "SELECT hash FROM nodes WHERE height = ? AND idx >= ? AND idx < ? ORDER BY idx"
        with self._store.snapshot() as transaction:
            hashes = [digest for (digest,) in transaction.query(sql, (height, start, end))]
        if len(hashes) != end - start or any(type(digest) is not bytes for digest in hashes):
            raise damaged("hashes of the tree are missing")
        return hashes
