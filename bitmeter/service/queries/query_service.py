"""Queries from submission to result. The coordinator runs them once enough devices are present.

A query is gathering while it has an order and no state in the coordinator. Starting it, cancelling
it and giving up on it all save that first state, so of any that race only one is heard.
"""

from contextlib import suppress

import msgspec

from bitmeter.remote.messages import GATHERING, QueryStatus, Stage, Submission
from bitmeter.service.problems import ProblemError
from bitmeter.service.queries import check_ins
from bitmeter.service.settings import Settings
from ledger.errors import InputError, StoreError
from ledger.formats.ids import random_id
from ledger.formats.units import SECOND
from ledger.ledger import Ledger
from ledger.stores.records import Records
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import result_of
from protocol.coordinator.state import QueryState, RoundState, Status
from protocol.coordinator.terms import Terms, refusal_reason
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT

_ORDERS = "service/orders"
_START_LEASE = 10 * SECOND
_POLLS_A_STAGE = 3


class Order(msgspec.Struct, tag="order1"):
    """A query that the service has taken on. It goes when the query has ended."""

    id: str
    terms: Terms
    submitted: int
    deadline: int
    needed: int
    starts_when_filled: bool
    round_time: int
    starting_until: int = 0  # Spares the log a second screening by another process.


class QueryService:
    """Takes queries and answers for them. Any number of processes may, for one ledger."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self.ledger = ledger
        self.coordinator = Coordinator(ledger)
        self.presence = round(settings.presence * SECOND)
        self._shortest_stage = round(_POLLS_A_STAGE * settings.poll_interval * SECOND)
        self._records = ledger.shards[0].records

    def submit(self, submission: Submission) -> QueryStatus:
        """Begin gathering devices for a query, unless the policy refuses it whoever is asked."""
        query_id = submission.id or random_id()
        if self.find(query_id) is None:
            order = self._order_for(query_id, submission)
            if order.terms.refused_by:
                self.end(order, Status.REFUSED, refusal_reason(order.terms, 0))
            else:
                self._place(order)
        status = self.status(query_id)
        if status is None or status.query != submission.query:
            raise ProblemError(409, "another query already has that id; choose a new one")
        return status

    def find(self, query_id: str) -> Order | QueryState | None:
        """Return a query's state, or its order while it gathers."""
        with self._records.read(_ORDERS) as records:
            # First, as it goes only after a state comes.
            order = _read_order(records, query_id)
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

    def latest(self) -> list[Order | QueryState]:
        """Return every query, newest first."""
        states = self.coordinator.queries
        found: dict[str, Order | QueryState] = {order.id: order for order in self.orders()}
        found |= {state.id: state for state in (*states.running(), *states.ended())}
        return sorted(found.values(), key=time_of, reverse=True)

    def describe(self, found: Order | QueryState) -> QueryStatus:
        """Say where a query stands. Every count in it is of who takes part, which is public."""
        query, stage = found.terms.query, None
        if isinstance(found, Order):
            with suppress(StoreError):  # With a shard down, there is only the status to give.
                stage = Stage(0, found.deadline, found.needed, self._gathered(found))
            return QueryStatus(found.id, GATHERING, query, stage)
        if found.status is not Status.RUNNING:
            return QueryStatus(found.id, found.status.value, query, result=result_of(found))
        if round_ := found.round:
            with suppress(StoreError):
                _, granted, reports = self.coordinator.round_progress(round_)
                counts = needed_in(round_), self.checked_in(found), round_.size
                stage = Stage(found.rounds + 1, round_.deadline, *counts, granted, reports)
        return QueryStatus(found.id, found.status.value, query, stage)

    def cancel(self, query_id: str, reason: str = "the query was cancelled") -> QueryStatus:
        """End a query that is gathering or running. One that has ended stays as it is."""
        if isinstance(found := self.find(query_id), Order):
            self.end(found, Status.CANCELLED, reason)
        return self.describe(self.coordinator.cancel(query_id, reason))

    def orders(self) -> list[Order]:
        """Return the queries in flight, oldest first."""
        with self._records.read(_ORDERS) as records:
            stored = records.all()
        return sorted(map(_decode, stored.values()), key=time_of)

    def start_if_due(self, order: Order) -> None:
        """Start a gathering query if it has filled, or end it, free, if it never will."""
        now = self.ledger.now()
        is_late = now > order.deadline
        if now < order.starting_until:
            return
        if not is_late and not (order.starts_when_filled and self._gathered(order) >= order.needed):
            return
        present, refused, rules = check_ins.gathered(
            self.ledger.shards, order.id, now - self.presence
        )
        if len(present) < order.needed:
            if is_late:
                reason = f"it needed {order.needed:,} devices present, and had {len(present):,}"
                self.end(order, Status.UNFILLED, reason, len(present), rules)
        elif self._claim(order, now):
            # The refused go in too, so that the log records them and the result counts them.
            self.coordinator.start(
                order.terms.query, present + refused, round_time=order.round_time, query_id=order.id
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
        state.status, state.reason = status, reason
        self.coordinator.queries.save(state)

    def retire(self, order: Order) -> None:
        """Forget an ended query's order and check-ins."""
        with self._records.write(_ORDERS) as records:
            records.delete(order.id)
        for shard in self.ledger.shards:
            check_ins.clear(shard, order.id)

    def _gathered(self, order: Order) -> int:
        return check_ins.count(self.ledger.shards, order.id, 0, self.ledger.now() - self.presence)

    def _order_for(self, query_id: str, submission: Submission) -> Order:
        if min(submission.gather_time, submission.round_time) < self._shortest_stage:
            raise InputError(
                f"devices need {_POLLS_A_STAGE} polls to take part, so give the gathering and each "
                f"round at least {self._shortest_stage / SECOND:g} seconds"
            )
        try:
            msgspec.msgpack.encode(submission.query)
        except OverflowError:
            raise InputError("a number in the query is too large") from None
        terms, wanted = Terms.of(submission.query, self.ledger.policy), submission.clients
        fewest, now = terms.fewest_clients, self.ledger.now()
        if wanted is not None and wanted < fewest and not terms.refused_by:
            raise InputError(
                f"the policy's minimums call for {fewest:,} clients for this query; "
                "wait for at least that many"
            )
        deadline = now + submission.gather_time
        return Order(
            query_id, terms, now, deadline, wanted or fewest, bool(wanted), submission.round_time
        )

    def _place(self, order: Order) -> None:
        with self._records.write(_ORDERS) as records:
            placed = records.all()
            if order.id not in placed and len(placed) < MAX_QUERIES_IN_FLIGHT:
                records.put({order.id: msgspec.msgpack.encode(order)})
            elif order.id not in placed:
                raise ProblemError(
                    429, f"{MAX_QUERIES_IN_FLIGHT} queries are in flight; wait, or cancel one"
                )

    def _claim(self, order: Order, now: int) -> bool:
        with self._records.write(_ORDERS) as records:
            stored = _read_order(records, order.id)
            if stored is None or now < stored.starting_until:
                return False
            stored.starting_until = now + _START_LEASE
            records.put({order.id: msgspec.msgpack.encode(stored)})
        return True


def needed_in(round_: RoundState) -> int:
    """Return how many of a round's devices must be there before any of them is charged."""
    return max(round_.minimums.cohort, -(-round_.size // 2))


def time_of(found: Order | QueryState) -> int:
    """Return when a query was submitted, or, once it has, when it started."""
    return found.submitted if isinstance(found, Order) else found.started


def _read_order(records: Records, query_id: str) -> Order | None:
    data = records.get(query_id)
    return None if data is None else _decode(data)


def _decode(data: bytes) -> Order:
    try:
        return msgspec.msgpack.decode(data, type=Order)
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a stored query is damaged, or is from a later version") from None
