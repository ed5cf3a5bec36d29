"""Forces SQLite's WAL-reset race on one store, and prints the commits that were made and kept.

Run as a program, because it patches SQLite's table of file methods. Only timing is changed: each
checkpoint of this process is held at two points while a rival process tries to commit.
"""

import _sqlite3
import ctypes
import json
import os
import sqlite3
import sys
from multiprocessing import Pipe
from pathlib import Path

from ledger.stores.schema import LEDGER
from ledger.stores.sqlite import SqliteStore

FILE_POINTER, METHODS, SHM_LOCK, UNFETCH = 7, 19, 14, 18
# The exclusive locks that a checkpoint takes as it starts, and before it copies frames.
CHECKPOINT_LOCKS = {0: (1, 10), 1: (3, 10)}
Pointer = ctypes.c_void_p
Lock = ctypes.CFUNCTYPE(ctypes.c_int, Pointer, ctypes.c_int, ctypes.c_int, ctypes.c_int)
Unfetch = ctypes.CFUNCTYPE(ctypes.c_int, Pointer, ctypes.c_int64, Pointer)


def rival(path, pipe):
    """A plain SQLite program, as an earlier release is. It gives up at once on a lock."""
    while number := pipe.recv():
        database = sqlite3.connect(path, timeout=0, isolation_level=None)
        try:
            if number == 1:  # A finished checkpoint lets the next commit reset the log.
                database.execute("INSERT INTO governance VALUES (1)")
                database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
            else:
                database.execute("INSERT INTO spends VALUES (?, '')", (number,))
            pipe.send(True)
        except sqlite3.OperationalError:
            pipe.send(False)
        database.close()


class Race:
    def __init__(self, pipe):
        self.pipe, self.holds, self.made, self.alive = pipe, 0, [], []

    def hold(self):
        self.holds += 1
        self.pipe.send(self.holds)
        if self.pipe.recv():
            self.made.append(self.holds)

    def patched(self, connection):
        file, handle = Pointer(), Pointer.from_address(id(connection) + object.__basicsize__)
        library = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
        library.sqlite3_file_control(handle, b"main", FILE_POINTER, ctypes.byref(file))
        slot = Pointer.from_address(file.value)
        methods = (Pointer * METHODS).from_buffer_copy((Pointer * METHODS).from_address(slot.value))
        lock, unfetch = Lock(methods[SHM_LOCK]), Unfetch(methods[UNFETCH])

        @Lock
        def held_lock(file, offset, count, flags):
            if (offset, flags) == CHECKPOINT_LOCKS.get(self.holds):
                self.hold()
            return lock(file, offset, count, flags)

        @Unfetch
        def held_unfetch(file, offset, page):
            if self.holds == 1:  # The checkpoint has read a header that the rival changed.
                self.hold()
            return unfetch(file, offset, page)

        methods[SHM_LOCK] = ctypes.cast(held_lock, Pointer)
        methods[UNFETCH] = ctypes.cast(held_unfetch, Pointer)
        slot.value = ctypes.addressof(methods)
        self.alive += [methods, held_lock, held_unfetch]
        return connection


def main(path, occasion):
    ours, theirs = Pipe()
    if os.fork() == 0:
        ours.close()
        rival(path, theirs)
        os._exit(0)
    theirs.close()
    store, race = SqliteStore(path, LEDGER, create=True), Race(ours)
    bystander = sqlite3.connect(path)  # Keeps the log in being.
    bystander.execute("SELECT * FROM head").fetchall()
    connect = sqlite3.connect
    sqlite3.connect = lambda *arguments, **options: race.patched(connect(*arguments, **options))
    size = 17 << 20 if occasion == "full log" else 1 << 16
    for number, payload in enumerate([bytes(size), b"", b""]):
        with store.transaction() as transaction:
            transaction.insert("payloads", [(number, payload)])
        if number == 0 and occasion == "scrub":
            store.scrub()
    ours.send(0)
    os.wait()
    bystander.close()
    store.close()
    with store.snapshot() as transaction:
        rows = transaction.query("SELECT idx FROM governance UNION SELECT chunk FROM spends")
        [(own,)] = transaction.query("SELECT count(*) FROM payloads")
    kept = [number for (number,) in rows]
    print(json.dumps({"holds": race.holds, "made": race.made, "kept": kept, "own": own}))
    store.close()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
