"""C2SP tlog-tiles (c2sp.org/tlog-tiles): the paths and bytes in which a log is published."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from ledger.errors import VerificationError

HEIGHT = 8
WIDTH = 1 << HEIGHT
MAX_ENTRY_BYTES = 65_535
MAX_BUNDLE_BYTES = WIDTH * (MAX_ENTRY_BYTES + 2)

_PATH = re.compile(r"tile/(entries|[0-9]{1,2})/((?:x[0-9]{3}/){0,6}[0-9]{3})(?:\.p/([0-9]{1,3}))?")


class TileSource(Protocol):
    """One log, wherever it is kept: a folder, a URL or a ledger's store."""

    def read(self, path: str) -> bytes | None:
        """Return the bytes of "checkpoint" or of a tile path, or None if there are none."""


@dataclass(frozen=True)
class Tile:
    """Up to 256 hashes of one level, or up to 256 entries when `level` is None."""

    level: int | None
    index: int
    width: int = WIDTH

    @classmethod
    def parse(cls, path: str) -> "Tile":
        """Read a tile's path, refusing any second spelling."""
        if match := _PATH.fullmatch(path):
            level = None if match[1] == "entries" else int(match[1])
            tile = cls(level, int(re.sub("[x/]", "", match[2])), int(match[3] or WIDTH))
            if tile.path == path and 0 < tile.width <= WIDTH and (level or 0) < 64:
                return tile
        raise VerificationError("not the path of a tile")

    @property
    def path(self) -> str:
        """Where the tile is, under the log's prefix."""
        groups = [f"{int(group):03d}" for group in f"{self.index:,}".split(",")]
        number = "/".join([*(f"x{group}" for group in groups[:-1]), groups[-1]])
        partial = f".p/{self.width}" if self.width < WIDTH else ""
        return f"tile/{'entries' if self.level is None else self.level}/{number}{partial}"


def tiles_at(level: int | None, size: int, first: int = 0) -> Iterator[Tile]:
    """Yield one level's tiles for a log of `size` entries, from tile number `first`."""
    count = size >> HEIGHT * (level or 0)
    for index in range(first, -(-count // WIDTH)):
        yield Tile(level, index, min(WIDTH, count - index * WIDTH))


def hash_levels(size: int) -> range:
    """Return the levels that have any tile in a log of `size` entries."""
    return range(-(-size.bit_length() // HEIGHT))


def shard_prefix(shard: int, shards: int) -> str:
    """Return the folder of one shard in an export or URL: none if it is the only one."""
    return f"shard-{shard}/" if shards > 1 else ""


def format_bundle(entries: Sequence[bytes]) -> bytes:
    """Frame each entry with its two-byte length."""
    return b"".join(len(entry).to_bytes(2) + entry for entry in entries)


def parse_bundle(data: bytes, width: int) -> list[bytes]:
    """Split a bundle that must hold exactly `width` entries."""
    entries: list[bytes] = []
    offset = 0
    for _ in range(width):
        end = offset + 2 + int.from_bytes(data[offset : offset + 2])
        if end > len(data):
            raise VerificationError(f"the bundle ends after {len(entries)} of {width} entries")
        entries.append(data[offset + 2 : end])
        offset = end
    if offset != len(data):
        raise VerificationError(f"the bundle has bytes left over after its {width} entries")
    return entries


def parse_hashes(data: bytes, width: int) -> list[bytes]:
    """Split a tile that must hold exactly `width` hashes."""
    if len(data) != 32 * width:
        raise VerificationError(f"expected {32 * width} bytes of hashes, found {len(data)}")
    return [data[offset : offset + 32] for offset in range(0, len(data), 32)]
