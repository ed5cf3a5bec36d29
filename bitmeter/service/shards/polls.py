"""Answers one shard's polls and visits, a batch at a time: offers, check-ins, grants and news."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from bitmeter.service.queries import check_ins
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.queries.runner import ActiveQuery
from bitmeter.service.settings import Settings
from bitmeter.service.shards.checkpoints import CheckpointCache
from ledger.formats.units import SECOND
from ledger.shard.shard import Shard, Snapshot
from ledger.witnesses.cosigning import WitnessError
from protocol.audience import SegmentKey
from protocol.coordinator.collecting import visits
from protocol.coordinator.collecting.census import segments_of
from protocol.coordinator.coordinator import issue
from protocol.coordinator.rounds import Asked
from protocol.coordinator.state import QueryState
from protocol.coordinator.tickets import Issuer, require_witnesses
from protocol.wire.messages import Offer, Poll, Update
from protocol.wire.ticket import Ticket

# A check-in is written again once this share of its time has passed.
_RENEWAL_SHARE = 4


@dataclass
class Caller:
    """One request, and its reply in the making. Offers are in the order drawn for the client."""

    client: str
    poll: Poll
    come_back: int  # Milliseconds until a visit could be of use.
    offers: dict[str, Offer] = field(default_factory=dict)
    update: Update | None = None
    tickets: dict[str, Ticket] = field(default_factory=dict)
    # The queries that would grant to it now, each with the client's segment.
    due: dict[str, SegmentKey] = field(default_factory=dict)


class Polls:
    """A batch shares its commits. One that has nothing to be asked or told writes nothing."""

    def __init__(
        self, queries: QueryService, shard: Shard, checkpoints: CheckpointCache, settings: Settings
    ) -> None:
        self._queries = queries
        self._shard = shard
        self._checkpoints = checkpoints
        self.pause = round(settings.poll_interval * SECOND)
        self._visit_interval = round(settings.visit_interval * SECOND)

    def answer(
        self, active: Sequence[ActiveQuery], polls: Sequence[tuple[str, Poll]], most_tickets: int
    ) -> list[Caller]:
        """Reply to each (pseudonym, poll), with at most so many tickets."""
        callers = [Caller(client, poll, self._visit_interval) for client, poll in polls]
        marks: dict[str, dict[str, bytes]] = {}
        refused: list[tuple[QueryState, list[str]]] = []
        with self._shard.snapshot() as now:
            head, digest = now.head, now.compiled_policy.digest
            for query in active:
                if query.collection:
                    refused.append(
                        (query.collection, self._offer(now, query, query.collection, callers))
                    )
                else:
                    marks[query.id] = self._call_roll(now, query, callers)
        for query_id, changed in marks.items():
            if changed:
                with self._shard.records.write(check_ins.space(query_id)) as records:
                    records.put(changed)
        for state, clients in refused:
            visits.count_refusals(self._shard, state, clients)
        by_id = {query.id: query for query in active}
        for caller in callers:
            order = sorted(caller.offers, key=lambda id_: by_id[id_].audience.rank(caller.client))
            caller.offers = {query_id: caller.offers[query_id] for query_id in order}
        # A device that has not seen the policy in force cannot know what it would accept.
        self._grant(by_id, [each for each in callers if each.poll.policy == digest], most_tickets)
        curious = [each for each in callers if each.poll.policy != digest or not each.poll.check_in]
        seen = [(each.poll.size, each.poll.policy) for each in curious]
        for caller, update in zip(
            curious, self._checkpoints.updates(head, digest, seen), strict=True
        ):
            caller.update = update
        return callers

    def _offer(
        self, now: Snapshot, query: ActiveQuery, state: QueryState, callers: list[Caller]
    ) -> list[str]:
        """Offer a collection to those it is for, and return those newly found without budget."""
        clients = [caller.client for caller in callers]
        standings = visits.standings(state, query.audience, now, clients)
        for caller in callers:
            if (standing := standings.get(caller.client)) is None:
                continue
            if standing.not_before is not None:
                wait = max(standing.not_before - now.time, self.pause)
                caller.come_back = min(caller.come_back, wait)
            elif standing.refusal is None:
                caller.offers[query.id] = replace(query.offer, round=standing.round)
                caller.due[query.id] = standing.segment
        return [client for client, standing in standings.items() if standing.is_refusal_new]

    def _call_roll(
        self, now: Snapshot, query: ActiveQuery, callers: list[Caller]
    ) -> dict[str, bytes]:
        """Offer a gathered query to those it is for, and return the check-ins that have changed."""
        if query.stage:
            its_turn = replace(query.offer, round=query.round)
            for caller in callers:
                if caller.client in query.waiting:
                    is_member = caller.client in query.members
                    caller.offers[query.id] = its_turn if is_member else query.offer
                    caller.come_back = self.pause
                    if is_member and query.released:
                        caller.due[query.id] = ()
            wanted = () if query.released else query.members
        else:
            wanted = segments_of(query.audience, now, [caller.client for caller in callers])
        callers = [caller for caller in callers if caller.client in wanted]
        return self._check_in(now, query, callers) if callers else {}

    def _check_in(
        self, now: Snapshot, query: ActiveQuery, callers: list[Caller]
    ) -> dict[str, bytes]:
        names = [caller.client for caller in callers]
        known = now.records(check_ins.space(query.id)).get_many(names)
        clients, meter = (
            now.accounts.by_pseudonym(names),
            now.compiled_policy.meter(query.offer.cost),
        )
        here, absent = check_ins.present_mark(query.stage, now.time), check_ins.present_mark(0, 0)
        fresh = check_ins.present_mark(
            query.stage, now.time - self._queries.presence // _RENEWAL_SHARE
        )
        changed = {}
        for caller in callers:
            client, poll = caller.client, caller.poll
            was = known.get(client, absent)
            if breach := now.accounts.check(clients[client], meter, now.time):
                mark = check_ins.refused_mark(breach.rule)
            else:
                caller.offers.setdefault(query.id, query.offer)
                caller.come_back = self.pause
                if query.id not in poll.check_in or poll.policy != now.compiled_policy.digest:
                    mark = absent
                elif was >= fresh:
                    mark = was  # Recent enough, which saves a write.
                else:
                    mark = here
            if mark != was:
                changed[client] = mark
        return changed

    def _grant(self, active: dict[str, ActiveQuery], callers: list[Caller], most: int) -> None:
        """Charge each caller for what it accepts, in its own order, and give it the tickets."""
        # One request for each client: a ticket's proof starts from the size that it states.
        asking = {caller.client: caller for caller in callers}
        lines = {
            client: [
                id_ for id_ in caller.offers if id_ in caller.due and id_ in caller.poll.check_in
            ]
            for client, caller in asking.items()
        }
        if not any(lines.values()):
            return
        try:
            require_witnesses([self._shard])
        except WitnessError:
            # Devices would refuse these grants, so they wait, uncharged. The witnessing logs why.
            for caller in asking.values():
                caller.come_back = self.pause
            return
        asked: dict[str, dict[str, Asked]] = {query_id: {} for query_id in active}
        held = dict.fromkeys(asking, 0)
        while turns := _next_turns(lines, held, most):
            for query_id, clients in turns.items():
                granted = self._charge(active[query_id], [asking[client] for client in clients])
                asked[query_id] |= granted
                for client in granted:
                    held[client] += 1
        if any(held.values()):
            issuer, sizes = Issuer(self._shard), {name: c.poll.size for name, c in asking.items()}
            for query_id, granted in asked.items():
                for client, ticket in issue(issuer, granted, sizes).items():
                    asking[client].tickets[query_id] = ticket

    def _charge(self, query: ActiveQuery, callers: list[Caller]) -> dict[str, Asked]:
        segments = {caller.client: caller.due[query.id] for caller in callers}
        granted = self._queries.coordinator.grant(query.id, segments)
        left_out = [caller for caller in callers if caller.client not in granted]
        for caller in left_out:
            if query.collection:
                del caller.offers[query.id]
            else:
                caller.offers[query.id] = replace(query.offer, round=query.round, over=True)
        if query.collection and left_out:  # Another query may have just taken their budget.
            visits.count_refusals(self._shard, query.collection, [each.client for each in left_out])
        return granted


def _next_turns(
    lines: dict[str, list[str]], held: dict[str, int], most: int
) -> dict[str, list[str]]:
    """Take the first query from each client's line, and group the clients by it."""
    turns: dict[str, list[str]] = {}
    for client, line in lines.items():
        if line and held[client] < most:
            turns.setdefault(line.pop(0), []).append(client)
    return turns
