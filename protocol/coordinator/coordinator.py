"""Runs queries through the ledger, for a simulated fleet and for real devices alike.

A caller begins with `start` if it knows the cohort, or with `collect` if devices come and go. It then
calls `tickets` and `submit` for the devices that turn up, and `advance` until the query ends. All
state is durable and each step may be repeated, so a query survives a crash and several processes
may drive it at once.
"""

import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress

from ledger.errors import InputError
from ledger.formats.entries import shard_of
from ledger.formats.ids import is_id, random_id
from ledger.formats.report import Receipt, Report
from ledger.formats.units import DAY, SECOND
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from ledger.shard.policy_updates import catch_up
from ledger.shard.scrubbing import owe_scrub
from ledger.shard.sealed_rounds import Granted
from ledger.shard.shard import Shard
from ledger.util.progress import Progress
from ledger.util.text import listed
from protocol.aggregation.helper_calls import HelperError, HelperRefused, HelperUnavailable
from protocol.aggregation.helper_link import HelperLink, OpenLocal
from protocol.audience import Audience, SegmentKey, attributes_read, baseline_place, require_few
from protocol.coordinator.cohort import CohortQueries
from protocol.coordinator.collecting import seats
from protocol.coordinator.collecting.census import Census, Invited
from protocol.coordinator.collecting.collector import Collector
from protocol.coordinator.collecting.conclusion import too_few, withheld_beforehand
from protocol.coordinator.phases import RoundState
from protocol.coordinator.results import Results
from protocol.coordinator.rounds import Asked, RoundProgress, Rounds
from protocol.coordinator.state import (
    MAX_PERIOD,
    Attribution,
    Collection,
    QueryState,
    QueryStates,
    Status,
)
from protocol.coordinator.terms import Terms, refusal_reason
from protocol.coordinator.tickets import Issuer
from protocol.query import Query
from protocol.strata import check_collectable
from protocol.wire import shares
from protocol.wire.questions import MAX_BITS
from protocol.wire.sealing import SEALED_BYTES
from protocol.wire.ticket import Ticket

MAX_ROUND_TIME = DAY
_SCREENING_BATCH = 8192
# Between two rounds, a visitor waits this long at most for the first one's tally.
_HOLD_SECONDS, _HOLD_STEP_SECONDS = 0.5, 0.02
_MOST_ATTEMPTS = 4  # To find a visitor a round, while other processes cut them.
_ATTRIBUTES_LISTED = 20
_NOBODY = Attribution()
_PAYLOAD_SIZES = {SEALED_BYTES, *map(shares.sealed_bytes, range(1, MAX_BITS + 1))}


class Coordinator:
    """See the module's description. `executor` shares out the work of opening payloads.

    `invited` names the clients that have no device yet and that a collection should expect.
    `open_local` runs a helper that is attached as a folder.
    """

    def __init__(
        self,
        ledger: Ledger,
        executor: Executor | None = None,
        invited: Invited = lambda *_: (),
        open_local: OpenLocal | None = None,
    ) -> None:
        self.ledger = ledger
        self.results = Results(ledger.shards[0])
        self.queries = QueryStates(ledger.shards[0], self.results.keep_up)
        self.helper_link = HelperLink(ledger, executor, open_local)
        self._rounds = Rounds(ledger, self.queries, executor, self.helper_link)
        self._cohorts = CohortQueries(self._rounds, self.queries)
        self.collector = Collector(self._rounds, self.queries, invited)

    def start(
        self,
        query: Query,
        clients: Iterable[str],
        *,
        segments: Mapping[str, SegmentKey] | None = None,
        round_time: int = MAX_ROUND_TIME,
        query_id: str | None = None,
        attribution: Attribution = _NOBODY,
        progress: Progress | None = None,
    ) -> QueryState:
        """Settle who is eligible, logging each refusal, and open the first round if enough are.

        The caller has applied the query's filter and sample. With a breakdown it gives each client's
        segment, and the cohort is asked as a collection that lasts `round_time` at most.
        """
        if not SECOND <= round_time <= MAX_ROUND_TIME:
            raise InputError("a round lasts from one second to 24 hours")
        catch_up(self.ledger.shards)
        terms = Terms.of(query, self.ledger.policy)
        state = QueryState(query_id or random_id(), terms, self.ledger.now(), round_time, 0, {})
        state.attribution, segments = attribution, segments or {}
        if query.by:
            self.divide(state, Counter(segments.values()))  # Bad input comes before any entry.
        try:
            state.terms = terms = self._rounds.with_helper(terms)
        except HelperError as error:
            state.end(Status.REFUSED, str(error))
            self.queries.save(state)
            return self.advance(state.id)
        eligible, state.refusals = self._screen(state.id, terms, clients, progress)
        if query.by:
            self.divide(state, Counter(segments[client] for client in eligible))
            self.queries.save(state)
        else:
            state.eligible = len(eligible)
            if reason := refusal_reason(terms, len(eligible)):
                state.end(Status.REFUSED, reason)
            self._cohorts.begin(state, eligible)
        return self.advance(state.id)

    def divide(self, state: QueryState, sizes: Mapping[SegmentKey, int]) -> None:
        """Settle which segments of a known cohort are large enough to ask. Nothing is written."""
        terms, now = state.terms, self.ledger.now()
        earlier = state.collection
        state.collection = collection = Collection(now, now + state.round_time, has_cohort=True)
        state.end(Status.RUNNING)
        if earlier:  # A segment is still named if none of its clients is eligible any more.
            collection.small = [*earlier.segments, *earlier.small]
        if terms.refused_by:
            state.end(Status.REFUSED, refusal_reason(terms, 0))
            return
        self._admit(state, collection, sizes)
        state.eligible = sum(collection.known)
        state.segments = withheld_beforehand(state, collection)
        if not collection.segments:
            state.end(Status.REFUSED, too_few(collection, self.collector.setting(state)))

    def collect(
        self,
        query: Query,
        start: int,
        end: int,
        *,
        query_id: str | None = None,
        attribution: Attribution = _NOBODY,
        previous: str | None = None,
    ) -> QueryState:
        """Begin asking each device that visits until `end`. Giving an id again starts nothing new.

        `start` may be past, or a moment ahead. `previous` is the id of the same query's last
        period: its result places the first questions, and its turnout sizes the rounds.
        """
        if not SECOND <= end - start <= MAX_PERIOD:
            raise InputError(f"a collection lasts from one second to {MAX_PERIOD // DAY} days")
        catch_up(self.ledger.shards)
        terms = Terms.of(query, self.ledger.policy)
        state = QueryState(query_id or random_id(), terms, self.ledger.now(), DAY, 0, {})
        state.attribution, state.collection = attribution, (collection := Collection(start, end))
        reason = refusal_reason(terms, 0) if terms.refused_by else None
        try:
            state.terms = self._rounds.with_helper(terms)
        except HelperRefused as error:
            reason = reason or str(error)
        except HelperUnavailable:
            pass  # It may be back long before the period ends.
        if reason:
            state.end(Status.REFUSED, reason)
        else:
            census = self.collector.census(state, end)
            require_attributes(query, census)
            self._admit(state, collection, census.waiting)
            collection.known_at_start = sum(collection.known)
            collection.previous = previous
        self.queries.save(state)
        with suppress(HelperUnavailable):
            return self.advance(state.id)
        return self.queries.get(state.id)

    def check_attributes(self, terms: Terms) -> None:
        """Refuse, before devices are gathered, a filter or breakdown that could not work."""
        query = terms.query
        if attributes_read(query):
            now = self.ledger.now()
            state = QueryState("", terms, now, DAY, 0, {})
            census = self.collector.census(state, now)
            require_attributes(query, census)
            if query.by:
                self._admit(state, Collection(now, now), census.waiting)

    def by_shard(self, clients: Iterable[str]) -> dict[Shard, list[str]]:
        """Sort pseudonyms into their shards."""
        return self._rounds.by_shard(clients)

    def audience(self, query: Query, query_id: str) -> Audience:
        """Return whom a query is for."""
        return Audience(query, query_id, self.ledger.folder.link_key)

    def members(self, state: QueryState) -> Mapping[str, int]:
        """Return the clients of the round that is taking reports, if one is."""
        return self._cohorts.members(state)

    def waiting(self, state: QueryState) -> frozenset[str]:
        """Return the eligible clients whose round has not closed yet."""
        return frozenset(self._cohorts.waiting(state))

    def grant(self, query_id: str, clients: Mapping[str, SegmentKey]) -> dict[str, Asked]:
        """Charge those of these clients whose turn it is, once. Each comes with its segment.

        One that has already reported gets nothing; one that asks again gets the same grant.
        While the query's helper is away this raises `HelperError`, and charges nobody.
        """
        state = self.queries.get(query_id)
        if state.collection is None:
            return self._cohorts.grant(state, clients)
        asked: dict[str, Asked] = {}
        for _ in range(_MOST_ATTEMPTS):
            if state.status is not Status.RUNNING or state.reason or state.collection is None:
                break
            waiting = {client: key for client, key in clients.items() if client not in asked}
            granted, is_held_up = self.collector.seating.grant(state, state.collection, waiting)
            asked |= granted
            if not is_held_up or self._rounds.now() >= state.collection.end:
                break
            try:
                state = self._await_round(query_id)
            except HelperError:
                if not asked:
                    raise
                break  # These are charged, so they must get their tickets.
        return asked

    def tickets(
        self,
        query_id: str,
        known_sizes: Mapping[str, int],
        segments: Mapping[str, SegmentKey] | None = None,
    ) -> dict[str, Ticket]:
        """`grant`, with the proofs for clients that last saw the log at these sizes."""
        keys = {client: (segments or {}).get(client, ()) for client in known_sizes}
        asked = self.grant(query_id, keys)
        tickets: dict[str, Ticket] = {}
        for shard, clients in self._rounds.by_shard(asked).items():
            own = {client: asked[client] for client in clients}
            tickets |= issue(Issuer(shard), own, known_sizes)
        return tickets

    def submit(self, reports: Sequence[Report]) -> list[Receipt]:
        """Take reports, of any rounds, and say what became of each."""
        shards = self.ledger.shards
        receipts = [Receipt.MALFORMED] * len(reports)
        batches: dict[tuple[str, int], list[int]] = {}
        for place, report in enumerate(reports):
            if (
                len(report.sealed) in _PAYLOAD_SIZES
                and is_id(report.client)
                and is_id(report.round)
            ):
                batch = report.round, shard_of(report.client, len(shards))
                batches.setdefault(batch, []).append(place)
        for (round_id, number), places in sorted(batches.items()):
            own = [reports[place] for place in places]
            made = sealed_rounds.record(shards[number], round_id, own, shares.payload_size)
            for place, receipt in zip(places, made, strict=True):
                receipts[place] = receipt
        return receipts

    def advance(
        self, query_id: str, *, close: str | None = None, hurry: bool = False
    ) -> QueryState:
        """Take every step that is due, and return the state reached.

        A round ends at its deadline, when everyone has answered, or when `close` is its id. With
        `hurry`, a collection opens its next round without waiting for the last one's tally.
        """
        is_ending = False
        while (state := self.queries.get(query_id)).status is Status.RUNNING:
            if state.collection:
                has_moved = self.collector.step(state, state.collection, close, hurry)
            else:
                has_moved = self._cohorts.step(state, close)
            if not has_moved:
                return state
            is_ending = True
        self._cohorts.forget(query_id)
        self.collector.forget(query_id)
        if is_ending:
            for shard in self.ledger.shards:
                _erase_traces(shard, query_id)
        return state

    def end_period(self, query_id: str) -> QueryState:
        """End a collection now, with a result from the reports that have come."""
        while (state := self.queries.get(query_id)).status is Status.RUNNING and state.collection:
            state.collection.end = min(state.collection.end, self._rounds.now())
            if self.queries.save(state):
                for round_ in state.live_rounds:
                    self.advance(query_id, close=round_.id)
                return self.advance(query_id)
        return state

    def cancel(self, query_id: str, reason: str = "the query was cancelled") -> QueryState:
        """End a query without a result, dropping its payloads unopened. Nothing is refunded."""
        while (state := self.queries.get(query_id)).status is Status.RUNNING and not state.reason:
            state.reason = reason
            self.queries.save(state)
        return self.advance(query_id)

    def round_progress(self, round_: RoundState) -> RoundProgress:
        """Count an open round's decisions, grants and receipts over all shards."""
        return self._rounds.progress(round_)

    def sweep_keys(self) -> int:
        """Destroy the round keys that a crash left behind, and return how many there were."""
        with self._rounds.swept() as count:
            return count

    def sweep_seats(self) -> None:
        """Erase the seats of any collection whose end a crash cut short."""
        for shard in self.ledger.shards:
            # Listed first, or a new collection would pass for one that has ended.
            spaces = shard.records.spaces(seats.PREFIX, seats.PREFIX + "~")
            running = {state.id for state in self.queries.running()}
            for query_id in {space.split("/")[1] for space in spaces} - running:
                _erase_traces(shard, query_id)

    def _admit(
        self, state: QueryState, collection: Collection, sizes: Mapping[SegmentKey, int]
    ) -> None:
        query = state.terms.query
        check_collectable(query, state.terms.setting(0).domains)
        require_few(query, len(sizes))
        collection.baseline = baseline_place(query, [*sizes, *collection.small])
        self.collector.admit(state, collection, sizes)

    def _await_round(self, query_id: str) -> QueryState:
        """Drive a collection that is between two rounds until the next one is open."""
        give_up = time.monotonic() + _HOLD_SECONDS
        while True:
            hurry = time.monotonic() >= give_up
            state = self.advance(query_id, hurry=hurry)
            collection = state.collection
            if hurry or not collection or collection.granting or state.status is not Status.RUNNING:
                return state
            time.sleep(_HOLD_STEP_SECONDS)

    def _screen(
        self, query_id: str, terms: Terms, given: Iterable[str], progress: Progress | None
    ) -> tuple[list[str], dict[str, int]]:
        clients = sorted(set(given))  # Or the batches would show the order that they came in.
        eligible: list[str] = []
        refusals: Counter[str] = Counter()
        for start in range(0, len(clients), _SCREENING_BATCH):
            batch = clients[start : start + _SCREENING_BATCH]
            for shard, own in self._rounds.by_shard(batch).items():
                breaches = sealed_rounds.screen(shard, query_id, terms.cost, own)
                eligible += [client for client in own if client not in breaches]
                refusals.update(breach.rule for breach in breaches.values())
            if progress:
                progress("Checking budgets", start + len(batch), len(clients))
        return eligible, dict(refusals)


def issue(
    issuer: Issuer, asked: Mapping[str, Asked], known_sizes: Mapping[str, int]
) -> dict[str, Ticket]:
    """Return a ticket for each of one shard's grants, all under the issuer's checkpoint."""
    rounds: dict[int, dict[str, Granted]] = {}
    for client, (grant, _) in asked.items():
        rounds.setdefault(grant.entry.round, {})[client] = grant
    openings = {client: each.opening for client, each in asked.items()}
    tickets: dict[str, Ticket] = {}
    for grants in rounds.values():
        tickets |= issuer.tickets(grants, openings, known_sizes)
    return tickets


def require_attributes(query: Query, census: Census) -> None:
    """Refuse a query about an attribute that no client has, which is most likely misspelt."""
    for name in attributes_read(query):
        if census.clients and name not in census.attributes:
            known = listed(sorted(census.attributes)[:_ATTRIBUTES_LISTED]) or "none"
            raise InputError(
                f"no client has the attribute {name!r} (they have {known}); check its spelling, "
                "or set it with `bitmeter attributes set`"
            )


def _erase_traces(shard: Shard, query_id: str) -> None:
    """Drop an ended query's seats, and wipe all that it deleted from the store's files."""
    with shard.records.write(seats.space(query_id)) as records:
        seats.Seats(records, query_id).clear()
        owe_scrub(records)
    shard.scrub()
