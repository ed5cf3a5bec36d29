"""Scrubs that a shard owes: each is marked in the store until it has been done, by any process."""

import os
import threading
import time
from contextlib import suppress

from ledger.errors import StoreError
from ledger.stores import Store, Transaction
from ledger.stores.records import Records, RecordStore

# What a query leaves its traces in, and what a forgotten client does.
QUERY_TABLES = ("payloads", "records")
CLIENT_TABLES = ("links", "records")
# Writers wait while a table is rewritten, so a query's end leaves a larger one in place.
MAX_REWRITTEN_ROWS = 100_000

_SPACE = "scrubs-owed"
_AFTER_QUERY, _AFTER_FORGETTING = "query", "forgetting"
_WAIT_SECONDS = 0.25
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 2.0, 300.0
_LOOK_EVERY_SECONDS = 60.0


def owe_scrub(records: Records, *, forgetting: bool = False) -> None:
    """Mark a scrub as owed, in the transaction that deletes what must not stay on the disk."""
    # A new value each time, so that a scrub which began earlier does not clear this mark.
    records.beside(_SPACE).put({_AFTER_FORGETTING if forgetting else _AFTER_QUERY: os.urandom(8)})


class Scrubber:
    """Does a store's owed scrubs, and tries again in the background while one is held up."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._records = RecordStore(store)
        self._lock = threading.Lock()
        self._retry: threading.Thread | None = None
        self._closing = threading.Event()
        self._next_look = 0.0

    def scrub(self) -> bool:
        """Owe a scrub for a query's end and try it once, briefly. Say whether it is done."""
        try:
            with self._records.write(_SPACE) as marks:
                owe_scrub(marks)
            self.settle()
        except StoreError:
            self.retry_later()
            return False
        return True

    def settle(self, wait: float | None = None) -> None:
        """Do what is owed, or raise `StoreError`. With `wait`, wait that long for readers."""
        with self._records.read(_SPACE) as marks:
            owed = marks.all()
        if not owed:
            return
        if wait is None:  # Rewrite nothing for as long as it would be in vain.
            wait = _WAIT_SECONDS
            self._store.scrub(wait=wait)
        tables = set(CLIENT_TABLES if _AFTER_FORGETTING in owed else ())
        if _AFTER_QUERY in owed:
            tables.update(filter(self._is_small, QUERY_TABLES))
        self._store.scrub(sorted(tables), wait=wait)
        with self._records.write(_SPACE) as marks:
            for name, _ in owed.items() & marks.all().items():
                marks.delete(name)

    def look(self, transaction: Transaction) -> None:
        """Now and then, take over a scrub that another process left undone."""
        if (now := time.monotonic()) >= self._next_look:
            self._next_look = now + _LOOK_EVERY_SECONDS
            if Records(transaction, _SPACE).all():
                self.retry_later()

    def retry_later(self) -> None:
        """Keep trying in the background, less and less often."""
        with self._lock:
            if self._retry is None:
                self._retry = threading.Thread(target=self._keep_trying, name="scrub", daemon=True)
                self._retry.start()

    def close(self) -> None:
        """Stop retrying, after one last try."""
        if retry := self._retry:
            self._closing.set()
            retry.join()
            self._closing.clear()

    def _keep_trying(self) -> None:
        delay = _FIRST_RETRY_SECONDS
        while True:
            is_last = self._closing.wait(delay)
            delay = min(2 * delay, _LAST_RETRY_SECONDS)
            is_done = False
            with suppress(StoreError):
                self.settle()
                is_done = True
            if is_done or is_last:
                with self._lock:
                    self._retry, self._next_look = None, 0.0
                return

    def _is_small(self, table: str) -> bool:
        with self._store.snapshot() as transaction:
            sql = f"SELECT 1 FROM {table} LIMIT 1 OFFSET {MAX_REWRITTEN_ROWS}"
            return not transaction.query(sql)
