"""Who has checked in for a query, kept in each client's own shard. None of it is a charge.

Stage 0 is the gathering, and stage n the roll call of round n. A check-in's value sorts by stage
and then time, so the store can count those present. A refusal's sorts before them all.
"""

from collections import Counter
from collections.abc import Sequence

from ledger.formats.ids import ID_LENGTH
from ledger.shard.shard import Shard

_PREFIX = "service/roll/1/"
_REFUSED, _PRESENT = b"\x00", b"\x01"


def space(query_id: str) -> str:
    """Name the records that hold one query's check-ins, by pseudonym."""
    return _PREFIX + query_id


def present_mark(stage: int, time: int) -> bytes:
    """Return the mark of a device that was there at `time`."""
    return _PRESENT + stage.to_bytes(4) + max(time, 0).to_bytes(8)


def refused_mark(rule: str) -> bytes:
    """Return the mark of a device that the ledger would refuse."""
    return _REFUSED + rule.encode()


def count(shards: Sequence[Shard], query_id: str, stage: int, since: int) -> int:
    """Count the devices that have checked in for a stage since a time."""
    bounds = present_mark(stage, since), present_mark(stage + 1, 0)
    total = 0
    for shard in shards:
        with shard.records.read(space(query_id)) as records:
            total += records.count_between(*bounds)
    return total


def gathered(
    shards: Sequence[Shard], query_id: str, since: int
) -> tuple[list[str], list[str], dict[str, int]]:
    """Return those present since a time, those refused, and how many each rule refused."""
    present, refused, rules = [], [], Counter[str]()
    least = present_mark(0, since)
    for shard in shards:
        with shard.records.read(space(query_id)) as records:
            marks = records.all()
        for client, mark in marks.items():
            if mark >= least:
                present.append(client)
            elif mark.startswith(_REFUSED):
                refused.append(client)
                rules[mark[1:].decode()] += 1
    return present, refused, dict(rules)


def queries_in(shard: Shard) -> list[str]:
    """Return the queries that have marks in a shard."""
    names = shard.records.spaces(space("0" * ID_LENGTH), space("f" * ID_LENGTH))
    return [name.removeprefix(_PREFIX) for name in names]


def clear(shard: Shard, query_id: str) -> None:
    """Forget who checked in for a query."""
    with shard.records.write(space(query_id)) as records:
        records.clear()
