"""Faults that a child arranges for itself, around the real stores and files.

Each returns an `arrange(journal)`, and journals "struck" if it came to pass.
"""

import copy
import errno
import itertools
import os
import resource
import signal
import sqlite3
import time
from contextlib import ExitStack, contextmanager

from ledger.errors import StoreError
from ledger.stores import pool
from ledger.stores.postgres import PostgresStore
from ledger.stores.sqlite import SqliteStore

# Before a write begins; when it is made but not yet committed; and once it has landed.
MOMENTS = ("before", "not landed", "landed")


def _watch_writes(journal, number, moment, strike):
    """Call `strike(store)` at one moment of the nth transaction or file sync; a sync has no store."""
    numbers = itertools.count()

    def points(store):
        own = next(numbers)
        journal.add("write")

        def reach(now):
            if (own, now) == (number, moment):
                journal.add("struck")
                strike(store)

        return reach

    def watched(transaction):
        @contextmanager
        def wrapper(store):
            reach = points(store)
            reach("before")
            with transaction(store) as writing:
                yield writing
                reach("not landed")
            reach("landed")

        return wrapper

    def watched_sync(descriptor, sync=os.fsync):
        reach = points(None)
        reach("before")
        reach("not landed")
        sync(descriptor)
        reach("landed")

    os.fsync = watched_sync
    for engine in (SqliteStore, PostgresStore):
        engine.transaction = watched(engine.transaction)


def counting(journal):
    _watch_writes(journal, None, None, None)


def failed_write(number, moment):
    def strike(store):
        raise StoreError("the write failed") if store else OSError(errno.EIO, "Input/output error")

    return lambda journal: _watch_writes(journal, number, moment, strike)


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def death_at_write(number, moment):
    return lambda journal: _watch_writes(journal, number, moment, die)


def interrupt_at_write(number):
    def strike(_):
        signal.raise_signal(signal.SIGINT)

    return lambda journal: _watch_writes(journal, number, "not landed", strike)


def locked_from(number):
    """Another connection takes the database's write lock, and keeps it."""
    held = ExitStack()

    def strike(store):
        if store:
            rival = copy.copy(store)
            rival._pool = pool.Pool("the rival")
            held.enter_context(rival.transaction())

    def arrange(journal):
        pool.LOCK_SECONDS = 0.02
        _watch_writes(journal, number, "before", strike)

    return arrange


def clock_jump(number, seconds):
    def strike(_, now=time.time_ns):
        time.time_ns = lambda: now() + seconds * 10**9

    return lambda journal: _watch_writes(journal, number, "landed", strike)


def _connecting(change):
    connect = sqlite3.connect
    sqlite3.connect = lambda *arguments, **options: change(connect, *arguments, **options)


def read_only(journal):
    os.environ["PGOPTIONS"] = "-c default_transaction_read_only=on"
    _connecting(lambda connect, name, **options: connect(name.replace("=rw", "=ro"), **options))


def full_database(spare_pages):
    """SQLite's own disk-full error, once a file would grow by more than this."""

    def limited(connect, *arguments, **options):
        connection = connect(*arguments, **options)
        [(pages,)] = connection.execute("PRAGMA page_count")
        connection.execute(f"PRAGMA max_page_count = {max(1, pages + spare_pages)}")
        return connection

    return lambda journal: _connecting(limited)


def file_size_limit(size):
    """The kernel cuts short, and then fails, any write past this offset of any file."""
    return lambda journal: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
