"""Removing deleted rows from PostgreSQL's tables, and checking that they went.

VACUUM succeeds whether or not it removes anything: it skips a table that the role does not own, and
keeps each row that an open transaction might still read.
"""

import time
from collections.abc import Sequence
from typing import Any

import psycopg

from ledger.stores import pool

_POLL_SECONDS = 0.02
# Everything else queues behind a VACUUM FULL that is waiting for its lock.
_MAX_LOCK_WAIT_SECONDS = 2.0
_NOT_OWNER = "the role does not own the table {table}, so it may not vacuum it; use the owner"
_HELD_BACK = (
    "the server kept deleted rows of the table {table}, for an open or prepared transaction, "
    "a standby or a replication slot"
)
_OLDER_TRANSACTIONS = """
    SELECT FROM pg_stat_activity
    WHERE pid <> pg_backend_pid() AND pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum)
    AND (age(backend_xid) >= age(%(xid)s::xid)
        OR datname = current_database() AND age(backend_xmin) >= age(%(xid)s::xid))
"""
# A vacuum that freezes rows records the oldest transaction that it had to allow for.
_VACUUMED_SINCE = "SELECT age(relfrozenxid) < age(%s::xid) FROM pg_class WHERE oid = %s::regclass"
_MAY_VACUUM = """
    SELECT pg_has_role(relowner, 'USAGE') OR pg_has_role(datdba, 'USAGE') FROM pg_class, pg_database
    WHERE pg_class.oid = %s::regclass AND datname = current_database()
"""


def vacuum(
    connection: psycopg.Connection[Any], tables: Sequence[str], full: Sequence[str], wait: float
) -> str | None:
    """Remove the rows deleted so far, or say why not. Tables in `full` also get new files."""
    [(xid,)] = connection.execute("SELECT mod(txid_current(), 4294967296)::text")
    deadline = time.monotonic() + wait
    while connection.execute(_OLDER_TRANSACTIONS, {"xid": xid}).rowcount:
        if time.monotonic() >= deadline:
            return pool.BEING_READ
        time.sleep(_POLL_SECONDS)
    lock_wait = max(1, round(1000 * min(wait, _MAX_LOCK_WAIT_SECONDS)))
    connection.execute(f"SET lock_timeout = {lock_wait}")
    for table in tables:
        # The planner's statistics quote rows, so they are taken anew too.
        options = "FULL, FREEZE, ANALYZE" if table in full else "FREEZE, TRUNCATE false"
        name = f"bitmeter.{table}"
        while not _vacuumed(connection, f"VACUUM ({options}) {name}", name, xid):
            if connection.execute(_MAY_VACUUM, (name,)).fetchall() != [(True,)]:
                return _NOT_OWNER.format(table=table)
            if time.monotonic() >= deadline:
                return _HELD_BACK.format(table=table)
            time.sleep(min(wait, _MAX_LOCK_WAIT_SECONDS))
    return None


def _vacuumed(connection: psycopg.Connection[Any], statement: str, name: str, xid: str) -> bool:
    try:
        connection.execute(statement)
    except psycopg.errors.LockNotAvailable:
        return False
    return connection.execute(_VACUUMED_SINCE, (xid, name)).fetchall() == [(True,)]
