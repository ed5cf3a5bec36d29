"""Queries from submission to result. The coordinator runs them once there are devices to ask.

A query is gathering while it has an order and no state in the coordinator. Starting it, cancelling
it and giving up on it all save that first state, so of any that race only one is heard.
"""

from contextlib import suppress

import msgspec

from bitmeter.api.local_helper import open_local
from bitmeter.remote.messages import GATHERING, QueryStatus, Stage, Submission
from bitmeter.service.access.enrolment import invited
from bitmeter.service.problems import ProblemError
from bitmeter.service.queries import check_ins
from bitmeter.service.queries.orders import START_LEASE, Order, Orders
from bitmeter.service.settings import Settings
from ledger.errors import InputError, StoreError
from ledger.formats.ids import random_id
from ledger.formats.units import SECOND
from ledger.ledger import Ledger
from protocol.audience import SegmentKey
from protocol.coordinator.collecting.census import segments_of
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.phases import RoundState
from protocol.coordinator.result import Period, period_of, result_of
from protocol.coordinator.state import (
    ASKED_BY_RUN,
    ASKED_BY_SCHEDULE,
    Attribution,
    Collection,
    QueryState,
    Status,
)
from protocol.coordinator.terms import Terms, refusal_reason
from protocol.query import Query
from protocol.strata import fewest_arrivals

_POLLS_A_STAGE = 3


class QueryService:
    """Takes queries and answers for them. Any number of processes may, for one ledger."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger = ledger
        self.coordinator = Coordinator(ledger, invited=invited, open_local=open_local)
        self.orders = Orders(ledger.shards[0].records)
        self.presence = round(settings.presence * SECOND)
        self._shortest_stage = round(_POLLS_A_STAGE * settings.poll_interval * SECOND)

    def submit(self, submission: Submission, asked_by: str | None = None) -> QueryStatus:
        """Begin a collection or a gathering, unless the policy refuses it whoever is asked."""
        query, query_id = submission.query, submission.id or random_id()
        if submission.name is not None and not submission.name.isprintable():
            raise InputError("a query's name has only printable characters")
        if asked_by is not None and asked_by.casefold() in (ASKED_BY_RUN, ASKED_BY_SCHEDULE):
            asked_by = (
                f"token {asked_by}"  # A token may have any name, and must not pass for those.
            )
        attribution = Attribution(submission.name, asked_by)
        if submission.collect_time is not None:
            if submission.clients is not None:
                raise InputError(
                    "a collection asks whoever visits; do not give a number of clients"
                )
            now = self.ledger.now()
            self.collect(query, query_id, Period(now, now + submission.collect_time), attribution)
        elif self.find(query_id) is None:
            self._gather(query_id, submission, attribution)
        status = self.status(query_id)
        if status is None or status.query != query:
            raise ProblemError(409, "another query already has that id; choose a new one")
        return status

    def collect(
        self,
        query: Query,
        query_id: str,
        period: Period,
        attribution: Attribution,
        previous: str | None = None,
    ) -> None:
        """Begin a collection, unless there is a query with this id. `previous` is its last period."""
        if self.find(query_id) is not None:
            return
        terms, end = self._terms(query), period.end or period.start
        order = Order(query_id, terms, period.start, end, 0, False, 0, collects=True)
        order.attribution, order.previous = attribution, previous
        # The order comes first, so that after a crash some process takes the collection up.
        order.starting_until = self.ledger.now() + START_LEASE
        self.orders.place(order)
        try:
            self._start_collection(order)
        except InputError:
            self.orders.remove(query_id)
            raise

    def find(self, query_id: str) -> Order | QueryState | None:
        """Return a query's state, or its order until it starts."""
        order = self.orders.get(query_id)  # First, as it goes only after a state comes.
        return self.state(query_id) or order

    def state(self, query_id: str) -> QueryState | None:
        """Return a query's state, if it has started or ended."""
        with suppress(InputError):
            return self.coordinator.queries.get(query_id)
        return None

    def status(self, query_id: str) -> QueryStatus | None:
        """Say where a query stands, if there is one."""
        found = self.find(query_id)
        return None if found is None else self.describe(found)

    def describe(self, found: Order | QueryState) -> QueryStatus:
        """Say where a query stands. Every count in it is of who takes part, which is public."""
        stage = result = None
        status, period = standing_of(found)
        if isinstance(found, Order) or found.status is Status.RUNNING:
            with suppress(StoreError):  # With a shard down, there is only the status to give.
                stage = self._stage(found)
        else:
            result = result_of(found)
        name, asked_by = found.attribution.name, found.attribution.asked_by
        return QueryStatus(
            found.id, status, found.terms.query, stage, result, name, asked_by, period
        )

    def cancel(self, query_id: str, reason: str = "the query was cancelled") -> QueryStatus:
        """End a query that is gathering or running. One that has ended stays as it is."""
        if isinstance(found := self.find(query_id), Order):
            self.end(found, Status.CANCELLED, reason)
        return self.describe(self.coordinator.cancel(query_id, reason))

    def start_if_due(self, order: Order) -> None:
        """Start a gathering query if it has filled, or end it, free, if it never will."""
        now = self.ledger.now()
        is_late = now > order.deadline
        if now < order.starting_until:
            return
        if order.collects:
            if self.orders.claim(order.id, now):
                self._start_collection(order)
            return
        if not is_late and not (order.starts_when_filled and self._gathered(order) >= order.needed):
            return
        since = now - self.presence
        present, refused, rules = check_ins.gathered(self.ledger.shards, order.id, since)
        if len(present) < order.needed:
            if is_late:
                reason = (
                    f"it needed {order.needed:,} devices present, and had {len(present):,}. "
                    "If devices are online only now and then, ask them as a collection"
                )
                self.end(order, Status.UNFILLED, reason, len(present), rules)
        elif self.orders.claim(order.id, now):
            # The refused go in too, so that the log records them and the result counts them.
            segments = self._segments(order, present + refused)
            self.coordinator.start(
                order.terms.query,
                segments,
                segments=segments,
                round_time=order.round_time,
                query_id=order.id,
                attribution=order.attribution,
            )

    def checked_in(self, state: QueryState) -> int:
        """Count a round's devices that have shown, since it opened, that they are still there."""
        since = self.ledger.now() - self.presence
        return check_ins.count(self.ledger.shards, state.id, state.rounds + 1, since)

    def end(
        self,
        order: Order,
        status: Status,
        reason: str | None,
        eligible: int = 0,
        refusals: dict[str, int] | None = None,
    ) -> None:
        """End a query that has not started. If it has, nothing happens."""
        counts = eligible, refusals or {}
        state = QueryState(order.id, order.terms, order.submitted, order.round_time, *counts)
        state.attribution = order.attribution
        if order.collects:
            state.collection = Collection(order.submitted, order.deadline)
        state.end(status, reason)
        self.coordinator.queries.save(state)

    def retire(self, order: Order) -> None:
        """Forget an ended query's order and check-ins."""
        self.orders.remove(order.id)
        for shard in self.ledger.shards:
            check_ins.clear(shard, order.id)

    def _terms(self, query: Query) -> Terms:
        try:
            msgspec.msgpack.encode(query)
        except OverflowError:
            raise InputError("a number in the query is too large") from None
        return Terms.of(query, self.ledger.policy)

    def _gather(self, query_id: str, submission: Submission, attribution: Attribution) -> None:
        if min(submission.gather_time, submission.round_time) < self._shortest_stage:
            raise InputError(
                f"devices need {_POLLS_A_STAGE} polls to take part, so give the gathering and each "
                f"round at least {self._shortest_stage / SECOND:g} seconds"
            )
        terms, wanted = self._terms(submission.query), submission.clients
        fewest, now = terms.fewest_clients, self.ledger.now()
        deadline, round_time = now + submission.gather_time, submission.round_time
        order = Order(query_id, terms, now, deadline, wanted or fewest, bool(wanted), round_time)
        order.attribution = attribution
        if terms.refused_by:
            self.end(order, Status.REFUSED, refusal_reason(terms, 0))
            return
        if wanted is not None and wanted < fewest:
            raise InputError(
                f"the policy's minimums call for {fewest:,} clients for this query; "
                "wait for at least that many"
            )
        self.coordinator.check_attributes(terms)
        self.orders.place(order)

    def _start_collection(self, order: Order) -> None:
        self.coordinator.collect(
            order.terms.query,
            order.submitted,
            order.deadline,
            query_id=order.id,
            attribution=order.attribution,
            previous=order.previous,
        )

    def _segments(self, order: Order, clients: list[str]) -> dict[str, SegmentKey]:
        audience = self.coordinator.audience(order.terms.query, order.id)
        segments: dict[str, SegmentKey] = {}
        for shard, own in self.coordinator.by_shard(clients).items():
            with shard.snapshot() as now:
                segments |= segments_of(audience, now, own)
        return segments

    def _gathered(self, order: Order) -> int:
        return check_ins.count(self.ledger.shards, order.id, 0, self.ledger.now() - self.presence)

    def _stage(self, found: Order | QueryState) -> Stage | None:
        if isinstance(found, Order):
            return (
                None
                if found.collects
                else Stage(0, found.deadline, found.needed, self._gathered(found))
            )
        progress = [self.coordinator.round_progress(round_) for round_ in found.live_rounds]
        granted = sum(each.grants for each in progress)
        reports = sum(each.receipts for each in progress)
        if collection := found.collection:
            needed = fewest_arrivals(self.coordinator.collector.setting(found))
            known = sum(collection.known)
            counts = needed, known or collection.largest, known
            number = found.rounds + len(collection.rounds)
            return Stage(
                number, collection.end, *counts, found.granted + granted, found.reports + reports
            )
        if round_ := found.round:
            counts = needed_in(round_), self.checked_in(found), round_.size
            return Stage(found.rounds + 1, round_.deadline, *counts, granted, reports)
        return None


def needed_in(round_: RoundState) -> int:
    """Return how many of a round's devices must be there before any of them is charged."""
    return max(round_.minimums.cohort, -(-round_.size // 2))


def standing_of(found: Order | QueryState) -> tuple[str, Period]:
    """Return a query's status and its period."""
    if isinstance(found, QueryState):
        return found.status.value, period_of(found)
    if found.collects:
        return Status.RUNNING.value, Period(found.submitted, found.deadline)
    return GATHERING, Period(found.submitted, None)
