"""Answers one shard's polls and visits, a batch at a time: offers, check-ins, grants and news."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace as replace_fields

from msgspec.structs import replace

from bitmeter.service.access import formats
from bitmeter.service.queries import check_ins
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.queries.runner import ActiveQuery
from bitmeter.service.settings import Settings
from bitmeter.service.shards.callers import Caller
from bitmeter.service.shards.checkpoints import CheckpointCache, Seen, rows_with_tiers
from ledger.admin.erasure import writing_about
from ledger.errors import StoreError
from ledger.formats.entries import PolicyEntry, RoundEntry, parse_entry
from ledger.formats.units import SECOND
from ledger.shard.shard import Shard, Snapshot
from ledger.witnesses.cosigning import WitnessError
from protocol.aggregation.helper_calls import HelperError
from protocol.coordinator.collecting import visits
from protocol.coordinator.collecting.census import segments_of
from protocol.coordinator.coordinator import issue
from protocol.coordinator.rounds import Asked
from protocol.coordinator.state import QueryState, Status
from protocol.coordinator.tickets import Issuer, require_witnesses
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT, Poll, PollReply, VisitReply
from protocol.wire.ticket import Included, Ticket

# A check-in is written again once this share of its time has passed.
_RENEWAL_SHARE = 4

# A pseudonym, its device's poll, and the latest format that the device follows.
SignedPoll = tuple[str, Poll, int]


class Polls:
    """A batch shares its commits. One that has nothing to be asked or told writes nothing."""

    def __init__(
        self, queries: QueryService, shard: Shard, checkpoints: CheckpointCache, settings: Settings
    ) -> None:
        self._queries = queries
        self._shard = shard
        self._checkpoints = checkpoints
        self._pause = round(settings.poll_interval * SECOND)
        self._visit_interval = round(settings.visit_interval * SECOND)

    def answer_polls(
        self, active: Sequence[ActiveQuery], polls: Sequence[SignedPoll]
    ) -> list[PollReply | None]:
        """Reply to each poll, with one ticket at most. None is for a device that must upgrade."""
        callers = self._answer(active, polls, is_visit=False)
        return [None if each.is_outdated else each.poll_reply() for each in callers]

    def answer_visits(
        self, active: Sequence[ActiveQuery], polls: Sequence[SignedPoll], next_start: int | None
    ) -> list[VisitReply | None]:
        """Reply to each poll, with every ticket that is due. None is as in `answer_polls`.

        `next_start` is when a schedule's next period begins, which each device is told of.
        """
        callers = self._answer(active, polls, is_visit=True)
        if next_start is not None and (wait := next_start - self._shard.now()) > 0:
            for caller in callers:
                # The new period is no shorter than what is left of the old one.
                caller.recall(wait, 2 * wait)
        return [None if each.is_outdated else each.visit_reply() for each in callers]

    def _answer(
        self, active: Sequence[ActiveQuery], polls: Sequence[SignedPoll], is_visit: bool
    ) -> list[Caller]:
        active = list(filter(None, map(self._afresh, active)))
        callers = [
            Caller(client, poll, is_visit, self._pause, self._visit_interval, format_)
            for client, poll, format_ in polls
        ]
        marks: dict[str, dict[str, bytes]] = {}
        refused: list[tuple[QueryState, list[str]]] = []
        with self._shard.snapshot() as now:
            head, digest = now.head, now.compiled_policy.digest
            for caller in callers:
                if caller.format < head.format:
                    caller.turn_away()
            current = [each for each in callers if not each.is_outdated]
            standings = formats.changed_standings(now, {c.client: c.is_outdated for c in callers})
            rows = rows_with_tiers(now, [each.client for each in current])
            for query in active:
                if query.collection:
                    refused.append(
                        (query.collection, self._offer(now, query, query.collection, current))
                    )
                else:
                    marks[query.id] = self._call_roll(now, query, callers)
        formats.record_standings(self._shard, standings)
        for query_id, changed in marks.items():
            if changed:
                space = check_ins.space(query_id)
                with writing_about(self._shard, space, changed) as (records, live):
                    records.put({client: changed[client] for client in live})
        for state, clients in refused:
            visits.count_refusals(self._shard, state, clients)
        by_id = {query.id: query for query in active}
        for caller in callers:
            _put_in_order(caller, by_id)
        # A device that has not seen the policy in force cannot know what it would accept.
        self._grant(by_id, [each for each in callers if each.poll.policy == digest])
        curious = [each for each in current if _needs_update(each, digest, each.client in rows)]
        seen = [Seen(each.poll.size, each.poll.policy, rows.get(each.client)) for each in curious]
        for caller, update in zip(
            curious, self._checkpoints.updates(head, digest, seen), strict=True
        ):
            caller.update = update
        return callers

    def _afresh(self, query: ActiveQuery) -> ActiveQuery | None:
        """Read a collection's state again, or a grant in its newest round would go unnoticed."""
        if query.collection is None:
            return query
        with suppress(StoreError):
            state = self._queries.state(query.id)
            if state is None or state.status is not Status.RUNNING:
                return None
            return replace_fields(query, collection=state)
        return query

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
                caller.recall(standing.not_before - now.time, _time_left(state, now.time))
            elif standing.refusal is None:
                caller.offers[query.id] = replace(query.offer, round=standing.round)
                caller.due[query.id] = standing.segment
                if standing.round:
                    caller.unanswered.add(query.id)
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
                if caller.is_visit and not poll.check_in:
                    mark = max(was, absent)  # It has yet to judge, so it withdraws nothing.
                elif query.id not in poll.check_in or poll.policy != now.compiled_policy.digest:
                    mark = absent
                elif was >= fresh:
                    mark = was  # Recent enough, which saves a write.
                else:
                    mark = here
            if mark != was:
                changed[client] = mark
        return changed

    def _grant(self, active: dict[str, ActiveQuery], callers: list[Caller]) -> None:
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
            for client, line in lines.items():
                for query_id in line:
                    self._put_off(active[query_id], [asking[client]])
            return
        asked: dict[str, dict[str, Asked]] = {}
        served: dict[str, Caller] = {}
        while turns := _next_turns(lines):
            for query_id, clients in turns.items():
                granted = self._charge(active[query_id], [asking[client] for client in clients])
                asked.setdefault(query_id, {}).update(granted)
                for client in granted:
                    served[client] = asking[client]
                    if not asking[client].is_visit:
                        lines[client].clear()
        if served:
            self._count_outbid(active, list(served.values()))
            self._hand_out(asked, served)

    def _charge(self, query: ActiveQuery, callers: list[Caller]) -> dict[str, Asked]:
        segments = {caller.client: caller.due[query.id] for caller in callers}
        try:
            granted = self._queries.coordinator.grant(query.id, segments)
        except HelperError:  # Their answers might never be counted, so they wait, uncharged.
            self._put_off(query, callers)
            return {}
        left_out = [caller for caller in callers if caller.client not in granted]
        if query.collection is None:
            for caller in left_out:
                caller.offers[query.id] = replace(query.offer, round=query.round, over=True)
        elif left_out:
            self._put_off(query, left_out)
            # Another query may have just taken their budget.
            visits.count_refusals(self._shard, query.collection, [each.client for each in left_out])
        return granted

    def _put_off(self, query: ActiveQuery, callers: list[Caller]) -> None:
        """Have devices try a collection again later. None stays online to wait for one."""
        if query.collection:
            time_left = _time_left(query.collection, self._queries.ledger.now())
            for caller in callers:
                del caller.offers[query.id]
                caller.recall(0, time_left)

    def _count_outbid(self, active: dict[str, ActiveQuery], served: list[Caller]) -> None:
        """Count the refusals that these grants have caused. Their devices may not come again."""
        for query in active.values():
            if query.collection:
                passed_over = [
                    caller.client
                    for caller in served
                    if query.id in caller.due and query.id not in caller.poll.check_in
                ]
                visits.count_refusals(self._shard, query.collection, passed_over)

    def _hand_out(self, asked: dict[str, dict[str, Asked]], served: dict[str, Caller]) -> None:
        issuer = Issuer(self._shard)
        sizes = {client: caller.poll.size for client, caller in served.items()}
        for query_id, granted in asked.items():
            for client, ticket in issue(issuer, granted, sizes).items():
                served[client].tickets[query_id] = ticket
        # A round names another policy if that changed just now, or changed and changed back.
        unsure = [
            caller
            for caller in served.values()
            if caller.is_visit
            and any(_policy_named(each) != caller.poll.policy for each in caller.tickets.values())
        ]
        if unsure:
            policy = _policy_in_force(issuer)
            for caller in unsure:
                caller.policy = policy


def _needs_update(caller: Caller, digest: bytes, has_tiers: bool) -> bool:
    """A device that waits for its turn gets no news, unless it may have joined a tier meanwhile."""
    if caller.tickets:
        return False
    return has_tiers or caller.poll.policy != digest or not caller.poll.check_in


def _put_in_order(caller: Caller, active: dict[str, ActiveQuery]) -> None:
    """First what is paid for, then what would be granted now, each in the client's drawn order."""

    def place(query_id: str) -> tuple[bool, bool, bytes]:
        rank = active[query_id].audience.rank(caller.client)
        return query_id not in caller.unanswered, query_id not in caller.due, rank

    # For a moment, a query that has ended may be listed beside the one that took its place.
    order = sorted(caller.offers, key=place)[:MAX_QUERIES_IN_FLIGHT]
    caller.offers = {query_id: caller.offers[query_id] for query_id in order}


def _next_turns(lines: dict[str, list[str]]) -> dict[str, list[str]]:
    """Take the first query from each client's line, and group the clients by it."""
    turns: dict[str, list[str]] = {}
    for client, line in lines.items():
        if line:
            turns.setdefault(line.pop(0), []).append(client)
    return turns


def _time_left(state: QueryState, now: int) -> int:
    return state.collection.end - now if state.collection else 0


def _policy_named(ticket: Ticket) -> bytes | None:
    entry = parse_entry(ticket.round.entry)
    return entry.policy if isinstance(entry, RoundEntry) else None


def _policy_in_force(issuer: Issuer) -> Included:
    places = [at for at, entry in issuer.shard.governance() if isinstance(entry, PolicyEntry)]
    return issuer.included(max(at for at in places if at < issuer.view.size))
