"""Answers one shard's polls, a batch at a time: check-ins, grants, and news of the log."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from bitmeter.service.queries import check_ins as roll
from bitmeter.service.queries.query_service import Desk
from bitmeter.service.queries.runner import Notice
from ledger.shard.head import Head
from ledger.shard.shard import Shard, Snapshot
from ledger.witnesses.cosigning import WitnessError
from protocol.coordinator.tickets import Issuer, require_witnesses
from protocol.wire.messages import Offer, Poll, PollReply, Update
from protocol.wire.ticket import Ticket

# With witnesses, a checkpoint can gain cosignatures, and only a new issuer has them.
_ISSUER_SECONDS = 1.0


class Newsroom:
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
    desk: Desk,
    shard: Shard,
    newsroom: Newsroom,
    notices: Sequence[Notice],
    polls: Sequence[tuple[str, Poll]],
    pause: int,
) -> list[PollReply]:
    """Reply to each (pseudonym, poll). The batch shares its commits."""
    callers = [_Caller(client, poll) for client, poll in polls]
    with shard.snapshot() as now:
        head, digest = now.head, now.rulebook.digest
        # A device that has not seen the policy in force cannot know what it would accept.
        informed = [caller for caller in callers if caller.poll.policy == digest]
        marks = {n.offer.query: _take_roll(now, n, callers, digest, desk.presence) for n in notices}
    if any(marks.values()):
        with shard.store.transaction() as transaction:
            for query_id, changed in marks.items():
                roll.records(transaction, query_id).put(changed)
    for notice in notices:
        if notice.released:
            _grant(desk, shard, notice, informed)
    curious = [c for c in callers if c.poll.policy != digest or not c.poll.check_in]
    made = newsroom.updates(
        head, digest, [(caller.poll.size, caller.poll.policy) for caller in curious]
    )
    updates = {id(caller): update for caller, update in zip(curious, made, strict=True)}
    return [
        PollReply(pause, tuple(c.offers.values()), updates.get(id(c)), c.query, c.ticket)
        for c in callers
    ]


def _take_roll(
    now: Snapshot, notice: Notice, callers: list[_Caller], digest: bytes, presence: int
) -> dict[str, bytes]:
    """Make the offer to those it is for, and return the marks that have changed."""
    offer, query_id = notice.offer, notice.offer.query
    if notice.stage:
        its_turn = replace(offer, round=notice.round)
        for caller in callers:
            if caller.client in notice.waiting:
                caller.offers[query_id] = its_turn if caller.client in notice.members else offer
        callers = [] if notice.released else [c for c in callers if c.client in notice.members]
    if not callers:
        return {}
    names = [caller.client for caller in callers]
    known = roll.records(now.transaction, query_id).get_many(names)
    clients, meter = now.accounts.by_pseudonym(names), now.rulebook.meter(offer.cost)
    here, absent = roll.present_mark(notice.stage, now.time), roll.present_mark(0, 0)
    fresh = roll.present_mark(notice.stage, now.time - presence // 4)
    changed = {}
    for caller in callers:
        client, was = caller.client, known.get(caller.client, absent)
        if breach := now.accounts.check(clients[client], meter, now.time):
            mark = roll.refused_mark(breach.rule)
        else:
            caller.offers.setdefault(query_id, offer)
            accepts = query_id in caller.poll.check_in and caller.poll.policy == digest
            mark = absent if not accepts else was if was >= fresh else here
        if mark != was:
            changed[client] = mark
    return changed


def _grant(desk: Desk, shard: Shard, notice: Notice, callers: list[_Caller]) -> None:
    """Charge the members who ask now. One ticket a poll: its proof starts from the stated size."""
    query_id = notice.offer.query
    asking = [
        caller
        for caller in callers
        if not caller.ticket
        and query_id in caller.poll.check_in
        and caller.client in notice.members
    ]
    if not asking:
        return
    try:
        require_witnesses([shard])
    except WitnessError:
        return  # Devices would refuse these grants, so they wait, uncharged. The witnessing logs why.
    sizes = {caller.client: caller.poll.size for caller in asking}
    tickets = desk.coordinator.tickets(query_id, sizes)
    for caller in asking:
        if caller.client not in tickets:
            caller.offers[query_id] = replace(notice.offer, round=notice.round, over=True)
        elif caller.poll.size == sizes[caller.client]:
            caller.query, caller.ticket = query_id, tickets[caller.client]
