"""Counting, before anyone is charged, the devices that a collection could yet ask."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from ledger.budget.cost import Cost
from ledger.shard.attributes import ATTRIBUTES, read_attributes
from ledger.shard.shard import Shard, Snapshot
from protocol.audience import MAX_SEGMENTS, Audience, SegmentKey
from protocol.coordinator.collecting.seats import Seats

OUTDATED = "devices/outdated"  # The records of clients whose device was last told to upgrade.

# Given clients that have no device yet, returns those who may enrol one at any moment.
Invited = Callable[[Snapshot, Sequence[str]], Collection[str]]


@dataclass
class Census:
    """The devices not yet asked in each segment, and what attributes the ledger's clients have."""

    waiting: Counter[SegmentKey] = field(default_factory=Counter)
    attributes: set[str] = field(default_factory=set)
    clients: int = 0


def segments_of(
    audience: Audience, snapshot: Snapshot, clients: Sequence[str]
) -> dict[str, SegmentKey]:
    """Return the segment of each of these clients that a query is for."""
    sampled = list(filter(audience.samples, clients))
    if not audience.reads_attributes:
        return dict.fromkeys(sampled, ())
    known = read_attributes(snapshot.records(ATTRIBUTES), sampled)
    keys = {client: audience.segment_of(known.get(client, {})) for client in sampled}
    return {client: key for client, key in keys.items() if key is not None}


def take_census(
    shards: Sequence[Shard],
    query_id: str,
    audience: Audience,
    cost: Cost,
    end: int,
    invited: Invited,
) -> Census:
    """Count the audience's devices whose budgets will have room before `end`."""
    census = Census()
    for shard in shards:
        after = -1
        # A snapshot for each page, since a long reader would hold up the store's upkeep.
        while len(census.waiting) <= MAX_SEGMENTS:
            with shard.snapshot() as now:
                if not (page := now.accounts.page(after)):
                    break
                after, meter = page[-1].enrolled_at, now.compiled_policy.meter(cost)
                rows = {row.pseudonym: row for row in page if not row.state.revoked}
                census.clients += len(rows)
                if audience.reads_attributes:
                    for known in read_attributes(now.records(ATTRIBUTES), list(rows)).values():
                        census.attributes.update(known)
                outdated = now.records(OUTDATED).get_many(list(rows)) if now.head.format > 1 else {}
                reachable = [c for c, row in rows.items() if row.state.key and c not in outdated]
                reachable += invited(now, [c for c, row in rows.items() if not row.state.key])
                keys = segments_of(audience, now, reachable)
                seated = Seats(now.records(""), query_id).of(list(keys))
                for client, key in keys.items():
                    breach = now.accounts.check(rows[client], meter, now.time)
                    has_room = breach is None or (breach.frees is not None and breach.frees < end)
                    census.waiting[key] += has_room and client not in seated
    return census
