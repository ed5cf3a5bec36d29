"""Answers one shard's polls, a batch at a time: check-ins, grants, and news of the log."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from bitmeter.service.queries import check_ins
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.queries.runner import ActiveQuery
from ledger.shard.head import Head
from ledger.shard.shard import Shard, Snapshot
from ledger.witnesses.cosigning import WitnessError
from protocol.coordinator.tickets import Issuer, require_witnesses
from protocol.wire.messages import Offer, Poll, PollReply, Update
from protocol.wire.ticket import Ticket

# With witnesses, a checkpoint can gain cosignatures, and only a new issuer has them.
_ISSUER_SECONDS = 1.0


class CheckpointCache:
    """Shares one issuer, and the proofs it has made, among requests that find the log unchanged."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._latest: tuple[Issuer, float] | None = None

    def issuer(self, size: int) -> Issuer:
        """Return an issuer whose checkpoint has at least `size` entries."""
        latest = self._latest
        if latest is None or latest[0].view.size < size or time.monotonic() > latest[1]:
            latest = self._latest = Issuer(self._shard), time.monotonic() + _ISSUER_SECONDS
        return latest[0]

    def latest(self) -> Issuer:
        """Return an issuer that knows of every commit so far."""
        return self.issuer(self._shard.view().size)

    def updates(
        self, head: Head, digest: bytes, seen: Sequence[tuple[int, bytes | None]]
    ) -> list[Update]:
        """Return news, no older than `head`, for each size and policy digest that devices saw."""
        if not seen:
            return []
        issuer = self.issuer(head.size)
        policy = issuer.included(head.policy_at) if any(d != digest for _, d in seen) else None
        return [Update(issuer.news(size), None if d == digest else policy) for size, d in seen]


@dataclass
class _Caller:
    client: str
    poll: Poll
    offers: dict[str, Offer] = field(default_factory=dict)
    query: str | None = None
    ticket: Ticket | None = None


def answer_polls(
    queries: QueryService,
    shard: Shard,
    checkpoints: CheckpointCache,
    active_queries: Sequence[ActiveQuery],
    polls: Sequence[tuple[str, Poll]],
    pause: int,
) -> list[PollReply]:
    """Reply to each (pseudonym, poll). The batch shares its commits."""
    callers = [_Caller(client, poll) for client, poll in polls]
    with shard.snapshot() as now:
        head, digest = now.head, now.compiled_policy.digest
        # A device that has not seen the policy in force cannot know what it would accept.
        informed = [caller for caller in callers if caller.poll.policy == digest]
        marks = {
            n.offer.query: _record_check_ins(now, n, callers, digest, queries.presence)
            for n in active_queries
        }
    for query_id, changed in marks.items():
        if changed:
            with shard.records.write(check_ins.space(query_id)) as records:
                records.put(changed)
    for active in active_queries:
        if active.released:
            _grant(queries, shard, active, informed)
    curious = [c for c in callers if c.poll.policy != digest or not c.poll.check_in]
    made = checkpoints.updates(
        head, digest, [(caller.poll.size, caller.poll.policy) for caller in curious]
    )
    updates = {id(caller): update for caller, update in zip(curious, made, strict=True)}
    return [
        PollReply(pause, tuple(c.offers.values()), updates.get(id(c)), c.query, c.ticket)
        for c in callers
    ]


def _record_check_ins(
    now: Snapshot, active: ActiveQuery, callers: list[_Caller], digest: bytes, presence: int
) -> dict[str, bytes]:
    """Make the offer to those it is for, and return the marks that have changed."""
    offer, query_id = active.offer, active.offer.query
    if active.stage:
        its_turn = replace(offer, round=active.round)
        for caller in callers:
            if caller.client in active.waiting:
                caller.offers[query_id] = its_turn if caller.client in active.members else offer
        callers = [] if active.released else [c for c in callers if c.client in active.members]
    if not callers:
        return {}
    names = [caller.client for caller in callers]
    known = now.records(check_ins.space(query_id)).get_many(names)
    clients, meter = now.accounts.by_pseudonym(names), now.compiled_policy.meter(offer.cost)
    here, absent = check_ins.present_mark(active.stage, now.time), check_ins.present_mark(0, 0)
    fresh = check_ins.present_mark(active.stage, now.time - presence // 4)
    changed = {}
    for caller in callers:
        client, was = caller.client, known.get(caller.client, absent)
        if breach := now.accounts.check(clients[client], meter, now.time):
            mark = check_ins.refused_mark(breach.rule)
        else:
            caller.offers.setdefault(query_id, offer)
            accepts = query_id in caller.poll.check_in and caller.poll.policy == digest
            if not accepts:
                mark = absent
            elif was >= fresh:
                mark = was  # Recent enough, which saves a write.
            else:
                mark = here
        if mark != was:
            changed[client] = mark
    return changed


def _grant(
    queries: QueryService, shard: Shard, active: ActiveQuery, callers: list[_Caller]
) -> None:
    """Charge the members who ask now. One ticket a poll: its proof starts from the stated size."""
    query_id = active.offer.query
    asking = [
        caller
        for caller in callers
        if not caller.ticket
        and query_id in caller.poll.check_in
        and caller.client in active.members
    ]
    if not asking:
        return
    try:
        require_witnesses([shard])
    except WitnessError:
        return  # Devices would refuse these grants, so they wait, uncharged. The witnessing logs why.
    sizes = {caller.client: caller.poll.size for caller in asking}
    tickets = queries.coordinator.tickets(query_id, sizes)
    for caller in asking:
        if caller.client not in tickets:
            caller.offers[query_id] = replace(active.offer, round=active.round, over=True)
        elif caller.poll.size == sizes[caller.client]:
            caller.query, caller.ticket = query_id, tickets[caller.client]
