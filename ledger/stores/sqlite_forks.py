"""Keeping SQLite connections from crossing a fork.

A child inherits SQLite's memory of its locks on a file, but not the locks. Even a new connection in
the child then takes none, so the parent, on closing, deletes the write-ahead log that the child
commits to. Hence idle connections are closed before a fork, and a child may not open a file that
was in use at that moment.
"""

import os
import sqlite3
import threading
from collections.abc import Callable
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

from ledger.errors import StoreError
from ledger.stores.pool import Pool


class Connection(sqlite3.Connection):
    """A connection that is known to be open until it is closed."""

    def close(self) -> None:
        super().close()
        with _forking:
            _open.pop(self, None)


_forking = threading.RLock()
_pools: WeakSet[Pool[sqlite3.Connection]] = WeakSet()
_open: WeakKeyDictionary[sqlite3.Connection, Path] = WeakKeyDictionary()
# Held for good, since closing one could checkpoint under locks that this process lacks.
_inherited: dict[sqlite3.Connection, Path] = {}


def empty_before_forks(pool: Pool[sqlite3.Connection]) -> None:
    """Have a pool's idle connections closed whenever this process forks."""
    with _forking:
        _pools.add(pool)


def tracked(file: Path, connect: Callable[[], Connection]) -> Connection:
    """Connect to a file, unless this process inherited a connection to it."""
    if file in _inherited.values():
        raise StoreError(
            f"{file} was in use when this process was forked, so its locks would not hold here; "
            'fork while no thread is using it, or start processes by "spawn"'
        )
    with _forking:
        connection = connect()
        _open[connection] = file
    return connection


def _before_fork() -> None:
    _forking.acquire()
    for pool in _pools:
        pool.close()


def _in_child() -> None:
    _inherited.update(_open)
    _forking.release()


os.register_at_fork(before=_before_fork, after_in_parent=_forking.release, after_in_child=_in_child)
