"""What the engines share: idle connections, the queue of writing threads, and common refusals."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Generic, Protocol, TypeVar

from ledger.errors import DamagedLedgerError, StoreError

LOCK_SECONDS = 30.0
BUSY = "another writer holds it; try again when that has finished"
BEING_READ = "a long reader, such as a backup or an audit, still uses an earlier state"
BAD_TEXT = "text to be stored must be valid Unicode without NUL characters"
_MOST_IDLE = 16


class _Closable(Protocol):
    def close(self) -> None: ...


C = TypeVar("C", bound=_Closable)


class Pool(Generic[C]):
    """Connections between transactions. One that has seen any failure is never used again."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._idle: list[C] = []
        self._pid = os.getpid()
        self._writing = threading.Lock()

    @contextmanager
    def turn_to_write(self) -> Iterator[None]:
        """Queue this process's writers, since SQLite's own waiting sleeps and is unfair."""
        if not self._writing.acquire(timeout=LOCK_SECONDS):
            raise StoreError(f"{self._place}: it is locked; {BUSY}")
        try:
            yield
        finally:
            self._writing.release()

    def take(self) -> C | None:
        """Return an idle connection, if there is one."""
        if self._pid != os.getpid():
            raise StoreError(
                f"{self._place} was opened before a fork; open it anew in each process"
            )
        try:
            return self._idle.pop()
        except IndexError:
            return None

    @contextmanager
    def lent(self, connection: C) -> Iterator[C]:
        """Keep a connection for reuse if the block ends well. Otherwise closing rolls it back."""
        try:
            yield connection
        except BaseException:
            with suppress(Exception):
                connection.close()
            raise
        if len(self._idle) < _MOST_IDLE:
            self._idle.append(connection)
        else:
            connection.close()

    def close(self) -> None:
        """Close the idle connections, unless they are a parent process's."""
        while self._pid == os.getpid() and (connection := self.take()):
            connection.close()


def damaged_tables(place: object, code: str) -> DamagedLedgerError:
    """Return the error for a statement that the store's tables should have accepted."""
    return DamagedLedgerError(
        f"{place}: its tables are damaged ({code}); run `bitmeter repair`, or restore a backup"
    )


def other_format(place: object, found: int, known: int) -> StoreError:
    """Return the error for a store that this version cannot read."""
    return StoreError(
        f"{place} has store format {found}, and this bitmeter reads format {known}; "
        + ("upgrade bitmeter" if found > known else "restore it from a backup")
    )
