"""Checkpoints of SQLite's write-ahead log that cannot lose a commit.

SQLite up to 3.51.2 (but for 3.44.6 and 3.50.7) loses commits if one connection resets the log while
another starts a checkpoint. Only a writer resets it. So automatic checkpoints are off, and each one
here runs while a second connection holds the database's own write lock, which every thread and
program respects and which dies with its process. The checkpoint that the last connection makes
as it closes is safe already: it holds the whole file.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# SQLite cuts the file back to this size at each reset, so a larger one is due a checkpoint.
MAX_BYTES = 16 << 20
_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24


class WriteAheadLog:
    """The log of one database file. Methods take two idle connections to that file."""

    def __init__(self, database: Path) -> None:
        self._path = Path(f"{database}-wal")

    def is_full(self) -> bool:
        """Say whether a checkpoint is due."""
        return self._size() > MAX_BYTES

    def checkpoint(self, connection: sqlite3.Connection, guard: sqlite3.Connection) -> None:
        """Copy into the database as much of the log as its readers allow."""
        with _writers_excluded(guard):
            _copy_frames(connection)

    def empty(
        self, connection: sqlite3.Connection, guard: sqlite3.Connection, pause: float
    ) -> bool:
        """Try to leave no old page in the log or the database, pausing twice for short readers.

        A TRUNCATE checkpoint will not do: if it cannot get the write lock, it goes on without.
        """
        with _writers_excluded(guard):
            time.sleep(pause)  # For readers of earlier states, who hold back the copying.
            if not _copy_frames(connection):
                return False
            time.sleep(pause)  # For readers of the log, who hold back the reset.
        # The next write resets the log, and this one also cuts off all that follows its own page.
        [(page_bytes,)] = connection.execute("PRAGMA page_size")
        connection.execute("PRAGMA journal_size_limit = 0")
        connection.execute("BEGIN IMMEDIATE")
        [(version,)] = connection.execute("PRAGMA user_version")
        connection.execute(f"PRAGMA user_version = {version}")
        connection.execute("COMMIT")
        connection.execute(f"PRAGMA journal_size_limit = {MAX_BYTES}")
        # Some builds write a commit's last frame twice, to fill a sector.
        return bool(self._size() <= _HEADER_BYTES + 2 * (_FRAME_HEADER_BYTES + page_bytes))

    def _size(self) -> int:
        try:
            return self._path.stat().st_size
        except FileNotFoundError:
            return 0


@contextmanager
def _writers_excluded(guard: sqlite3.Connection) -> Iterator[None]:
    guard.execute("BEGIN IMMEDIATE")
    try:
        yield
    finally:
        guard.rollback()


def _copy_frames(connection: sqlite3.Connection) -> bool:
    [(is_busy, frames, copied)] = connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
    return not is_busy and frames == copied
