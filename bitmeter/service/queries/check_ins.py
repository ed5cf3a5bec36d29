"""Who has checked in for a query, kept in each client's own shard. None of it is a charge.

Stage 0 is the gathering, and stage n the roll call of round n. A check-in's value sorts by stage
and then time, so the store can count those present. A refusal's sorts before them all.
"""

from collections import Counter
from collections.abc import Sequence

from ledger.shard.shard import Shard
from ledger.stores import Transaction
from ledger.stores.records import Records

_PREFIX = "service/roll/1/"
_REFUSED, _PRESENT = b"\x00", b"\x01"


def records(transaction: Transaction, query_id: str) -> Records:
    """Return one query's marks, by pseudonym."""
    return Records(transaction, _PREFIX + query_id)


def present_mark(stage: int, time: int) -> bytes:
    """Return the mark of a device that was there at `time`."""
    return _PRESENT + stage.to_bytes(4) + max(time, 0).to_bytes(8)


def refused_mark(rule: str) -> bytes:
    """Return the mark of a device that the ledger would refuse."""
    return _REFUSED + rule.encode()


def count(shards: Sequence[Shard], query_id: str, stage: int, since: int) -> int:
    """Count the devices that have checked in for a stage since a time."""
    sql = "SELECT count(*) FROM records WHERE space = ? AND value >= ? AND value < ?"
    bounds = present_mark(stage, since), present_mark(stage + 1, 0)
    total = 0
    for shard in shards:
        with shard.store.snapshot() as transaction:
            total += transaction.query(sql, (_PREFIX + query_id, *bounds))[0][0]
    return total


def gathered(
    shards: Sequence[Shard], query_id: str, since: int
) -> tuple[list[str], list[str], dict[str, int]]:
    """Return those present since a time, those refused, and how many each rule refused."""
    present, refused, rules = [], [], Counter[str]()
    least = present_mark(0, since)
    for shard in shards:
        with shard.store.snapshot() as transaction:
            marks = records(transaction, query_id).all()
        for client, mark in marks.items():
            if mark >= least:
                present.append(client)
            elif mark.startswith(_REFUSED):
                refused.append(client)
                rules[mark[1:].decode()] += 1
    return present, refused, dict(rules)


def queries_in(shard: Shard) -> list[str]:
    """Return the queries that have marks in a shard."""
    sql = "SELECT DISTINCT space FROM records WHERE space >= ? AND space <= ?"
    with shard.store.snapshot() as transaction:
        rows = transaction.query(sql, (_PREFIX + "0" * 24, _PREFIX + "f" * 24))
    return [space.removeprefix(_PREFIX) for (space,) in rows]


def clear(shard: Shard, query_id: str) -> None:
    """Forget who checked in for a query."""
    with shard.store.transaction() as transaction:
        records(transaction, query_id).clear()
