"""Reads a log's tiles, giving out nothing that does not hash to the checkpoint's root.

Trust runs downwards: the partial tiles on the right edge must fold to the root, a full tile must
hash to its slot in the tile above, and an entry to its slot in a level-0 tile. So any part can be
read in any order, or twice, and a source cannot tell two stories. A damaged hash tile is rebuilt
from what lies beneath it, so that it does not hide the entries.
"""

from collections.abc import Iterator
from contextlib import suppress

from auditor.findings import Check, Findings
from ledger.errors import StoreError, VerificationError
from ledger.formats import merkle
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import Note
from ledger.formats.tiles import (
    HEIGHT,
    WIDTH,
    Tile,
    TileSource,
    hash_levels,
    parse_hashes,
    tiles_at,
)

# A checkpoint can claim 2^63 entries, so the search for missing ones has to end somewhere.
MAX_LOST_BUNDLES = 25


def fetch(source: TileSource, path: str) -> bytes | None:
    """Read a path. Evidence that cannot be read is bad evidence, not the caller's mistake."""
    try:
        return source.read(path)
    except (StoreError, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise VerificationError(f"{path} cannot be read: {cause}") from None


def claimed_size(note: bytes | None) -> int:
    """Return the size that a checkpoint claims, unverified, or 0 if it is not a checkpoint."""
    with suppress(VerificationError):
        return Checkpoint.parse(Note.parse(note or b"").text).size
    return 0


class Tree:
    """The log that one checkpoint commits to. Damage is recorded in `findings`, once."""

    def __init__(self, source: TileSource, checkpoint: Checkpoint, findings: Findings) -> None:
        """Raise VerificationError if the tiles cannot be tied to the root at all."""
        self.size = checkpoint.size
        self._source = source
        self._root = checkpoint.root
        self._findings = findings
        self._reported: set[tuple[int | None, str]] = set()
        self._latest: dict[int, tuple[int, list[bytes]]] = {}
        self._edge = self._read_edge()

    def bundles(self, start: int = 0) -> Iterator[tuple[int, list[bytes]]]:
        """Yield runs of intact entries from `start`, with their first index. Damage leaves gaps."""
        lost = 0
        for tile in tiles_at(None, self.size, start // WIDTH):
            first = max(start, tile.index * WIDTH)
            if first == self.size:
                return
            entries = self._intact(tile)
            yield first, entries[first % WIDTH :]
            lost += not entries
            if lost == MAX_LOST_BUNDLES:
                self._report(Check.TILES, first, "too much is lost; later tiles were not read")
                return

    def entry(self, index: int) -> bytes:
        """Return one entry."""
        _, entries = next(self.bundles(index))
        if not entries:
            raise VerificationError(f"entry {index} cannot be read")
        return entries[0]

    def root_at(self, size: int) -> bytes:
        """Return the root that the log had at an earlier size."""
        return merkle.range_root(0, size, self._node) if size else merkle.EMPTY_ROOT

    def _node(self, height: int, index: int) -> bytes:
        level, rise = divmod(height, HEIGHT)
        number, offset = divmod(index << rise, WIDTH)
        return merkle.root_of(self._hashes(level, number)[offset : offset + (1 << rise)])

    def _report(self, check: Check, index: int | None, message: str) -> None:
        if (index, message) not in self._reported:
            self._reported.add((index, message))
            self._findings.add(check, index, message)

    def _read(self, tile: Tile) -> tuple[bytes, bool]:
        """Return a tile's bytes, and whether they are those of the full tile that replaced it."""
        if (data := fetch(self._source, tile.path)) is not None:
            return data, False
        full = Tile(tile.level, tile.index)
        if tile != full and (data := fetch(self._source, full.path)) is not None:
            return data, True
        raise VerificationError(f"{tile.path} is missing")

    def _stored(self, tile: Tile) -> list[bytes]:
        data, replaced = self._read(tile)
        try:
            return parse_hashes(data, WIDTH if replaced else tile.width)[: tile.width]
        except VerificationError as error:
            raise VerificationError(f"{tile.path} is damaged: {error}") from None

    def _rebuilt(self, tile: Tile) -> list[bytes]:
        if not tile.level:
            entries, _ = _split(self._read(Tile(None, tile.index, tile.width))[0], tile.width)
            if len(entries) < tile.width:
                raise VerificationError(f"the entries of {tile.path} are cut short")
            return [merkle.leaf_hash(entry) for entry in entries]
        below = (Tile(tile.level - 1, tile.index * WIDTH + slot) for slot in range(tile.width))
        return [merkle.root_of(self._stored_or_rebuilt(child)) for child in below]

    def _stored_or_rebuilt(self, tile: Tile) -> list[bytes]:
        try:
            return self._stored(tile)
        except VerificationError as error:
            self._report(Check.TILES, None, str(error))
            return self._rebuilt(tile)

    def _read_edge(self) -> dict[int, list[bytes]]:
        tiles = {
            level: Tile(level, *divmod(self.size >> HEIGHT * level, WIDTH))
            for level in hash_levels(self.size)
        }
        tiles = {level: tile for level, tile in tiles.items() if tile.width}
        edge = {level: self._stored_or_rebuilt(tile) for level, tile in tiles.items()}
        if self._fold(edge) == self._root:
            return edge
        mended = dict(edge)
        for level, tile in tiles.items():
            with suppress(VerificationError):
                mended[level] = self._rebuilt(tile)
            for trial in ({**edge, level: mended[level]}, mended):
                if self._fold(trial) == self._root:
                    for changed in (number for number in edge if edge[number] != trial[number]):
                        self._report(Check.TILES, None, f"{tiles[changed].path} has a wrong hash")
                    return trial
        raise VerificationError(
            "the tiles do not lead to the checkpoint's root: this is not the log that was signed"
        )

    def _fold(self, edge: dict[int, list[bytes]]) -> bytes:
        subtrees = []
        for level in sorted(edge, reverse=True):
            frontier = merkle.Frontier()
            frontier.extend(edge[level])
            subtrees += frontier.hashes
        return merkle.Frontier(self.size, subtrees).root()

    def _hashes(self, level: int, number: int) -> list[bytes]:
        if number == self.size >> HEIGHT * (level + 1):
            return self._edge[level]
        if (latest := self._latest.get(level)) and latest[0] == number:
            return latest[1]
        tile = Tile(level, number)
        signed = self._hashes(level + 1, number // WIDTH)[number % WIDTH]
        hashes = self._stored_or_rebuilt(tile)
        if merkle.root_of(hashes) != signed:
            self._report(Check.TILES, None, f"{tile.path} has a wrong hash")
            hashes = self._rebuilt(tile)
            if merkle.root_of(hashes) != signed:
                raise VerificationError(f"{tile.path} and what it covers were both altered")
        self._latest[level] = number, hashes
        return hashes

    def _intact(self, tile: Tile) -> list[bytes]:
        """Return a bundle's entries up to the first that is not as signed."""
        first = tile.index * WIDTH
        try:
            hashes = self._hashes(0, tile.index)
            data, replaced = self._read(tile)
        except VerificationError as error:
            span = f"entries {first} to {first + tile.width - 1}"
            self._report(Check.TILES, first, f"{span} cannot be verified: {error}")
            return []
        entries, end = _split(data, tile.width)
        framed = len(entries) == tile.width and (replaced or end == len(data))
        found = [merkle.leaf_hash(entry) for entry in entries]
        if found == hashes:
            if not framed:
                self._report(Check.TILES, None, f"{tile.path} has bytes after its last entry")
            return entries
        altered = [slot for slot, signed in enumerate(hashes) if found[slot : slot + 1] != [signed]]
        # After a wrong length the rest is misread, which says nothing about those entries.
        for slot in altered if framed else altered[:1]:
            fault = "is not the entry that was signed" if slot < len(found) else "is cut short"
            self._report(Check.ENTRY_HASH, first + slot, f"the entry in {tile.path} {fault}")
        return entries[: altered[0]]


def _split(data: bytes, width: int) -> tuple[list[bytes], int]:
    """Take up to `width` whole entries from a bundle, and say where they end."""
    entries, offset = [], 0
    for _ in range(width):
        end = offset + 2 + int.from_bytes(data[offset : offset + 2])
        if end > len(data):
            break
        entries.append(data[offset + 2 : end])
        offset = end
    return entries, offset
