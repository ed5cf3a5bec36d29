"""The background thread that moves queries on, and tells polls which queries want devices."""

import threading
import time
from collections.abc import Callable, Container
from contextlib import suppress
from dataclasses import dataclass, replace

from bitmeter.service.access import enrolment
from bitmeter.service.queries import check_ins
from bitmeter.service.queries.orders import Order
from bitmeter.service.queries.query_service import QueryService, needed_in
from bitmeter.service.telemetry import Telemetry
from ledger.errors import BitmeterError, InputError, StoreError
from protocol.aggregation.helper_calls import HelperUnavailable
from protocol.audience import Audience
from protocol.coordinator.state import DamagedQueryError, QueryState, Status
from protocol.coordinator.terms import Terms
from protocol.wire.messages import Offer
from protocol.wire.ticket import shapes_digest

_TICK_SECONDS = 0.25
_SWEEP_SECONDS = 600.0


@dataclass(frozen=True)
class ActiveQuery:
    """A query in flight, as polls see it. A stale one can delay a grant, but never adds one.

    A collection comes with its state. A gathered query wants its whole audience at stage 0. Later
    it wants the round's `members` now and the other `waiting` afterwards, and grants are made once
    it is `released`.
    """

    offer: Offer
    audience: Audience
    collection: QueryState | None = None
    stage: int = 0
    round: str | None = None
    members: Container[str] = ()
    waiting: Container[str] = ()
    released: bool = False

    @property
    def id(self) -> str:
        """The query's id."""
        return self.offer.query


class QueryRunner:
    """Every process runs one. Each step is safe to repeat, so none needs to lead.

    `start_periods` starts what schedules have due, and returns when their next period begins.
    """

    def __init__(
        self,
        queries: QueryService,
        telemetry: Telemetry,
        poll_interval: float,
        start_periods: Callable[[], int | None],
    ) -> None:
        self.active_queries: dict[str, ActiveQuery] = {}
        self.next_start: int | None = None  # In ledger time, as of the last step.
        self._start_periods = start_periods
        self._queries = queries
        self._telemetry = telemetry
        self._interval = min(_TICK_SECONDS, poll_interval / 2)
        self._next_sweep = 0.0
        self._wake, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="runner", daemon=True)

    def start(self) -> None:
        """Take up whatever is in flight, and keep at it."""
        # Before any poll, or a waiting device would be told that nothing waits. A helper reads the
        # log from this service, which does not answer yet.
        with self._queries.coordinator.helper_link.paused():
            self.step()
        self._thread.start()

    def current(self) -> list[ActiveQuery]:
        """Return the queries that want devices, with any collection begun since the last step.

        A device may visit only once, so it must not miss one that another process has just begun.
        """
        known = self.active_queries
        active = list(known.values())
        with suppress(StoreError):
            for query_id in set(self._queries.orders.ids()) - known.keys():
                try:
                    state = self._queries.state(query_id)
                except DamagedQueryError:
                    continue
                if state and state.collection and state.status is Status.RUNNING:
                    active.append(self._offered(state.id, state.terms, collection=state))
        return active

    def wake(self) -> None:
        """Take the next step now."""
        self._wake.set()

    def stop(self) -> None:
        """Finish the step in hand."""
        self._stopping = True
        self._wake.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._stopping:
            self._wake.clear()
            started = time.monotonic()
            self.step()
            # Counting a large fleet's check-ins must not take all of the store's time.
            self._wake.wait(max(self._interval, min(2 * (time.monotonic() - started), 2.0)))

    def step(self) -> None:
        """Do all that is due, and log what fails."""
        try:
            self.next_start = self._start_periods()
        except Exception as error:  # Queries in flight carry on.
            self._telemetry.trouble(error)
        try:
            self._tick()
        except Exception as error:
            self._telemetry.trouble(error)

    def _tick(self) -> None:
        active_queries = {}
        orders = self._queries.orders.all()
        for order in orders:
            try:
                active = self._drive(order)
            except DamagedQueryError as error:  # Offering it would fail every device's visit.
                self._telemetry.trouble(error)
                active = None
            except (BitmeterError, OSError) as error:
                self._telemetry.trouble(error)
                active = self.active_queries.get(order.id)  # The shards that are up carry on.
            except Exception as error:
                self._telemetry.trouble(error)
                active = None
                self._queries.cancel(order.id, "the service failed at this query; see its log")
            if active:
                active_queries[order.id] = active
        gone, self.active_queries = (
            self.active_queries.keys() - active_queries.keys(),
            active_queries,
        )
        self._telemetry.queries.set(len(active_queries))
        for query_id in gone:
            with suppress(DamagedQueryError):
                self._queries.coordinator.advance(query_id)  # Lets go of its cohort.
        if time.monotonic() >= self._next_sweep:
            self._next_sweep = time.monotonic() + _SWEEP_SECONDS
            self._sweep()

    def _drive(self, order: Order) -> ActiveQuery | None:
        queries = self._queries
        if queries.state(order.id) is None:
            try:
                queries.start_if_due(order)
            except InputError as error:  # Under a policy that came while it gathered.
                queries.end(order, Status.CANCELLED, str(error))
            if queries.state(order.id) is None:
                return None if order.collects else self._offered(order.id, order.terms)
        try:
            state = queries.coordinator.advance(order.id)
        except HelperUnavailable as error:
            self._telemetry.trouble(error)
            state = queries.coordinator.queries.get(order.id)
        if state.status is Status.RUNNING:
            return self._active(state)
        self._telemetry.event("query ended", query=order.id, status=state.status.value)
        queries.retire(order)
        return None

    def _active(self, state: QueryState) -> ActiveQuery | None:
        if state.collection:
            return self._offered(state.id, state.terms, collection=state)
        coordinator, round_, known = (
            self._queries.coordinator,
            state.round,
            self.active_queries.get(state.id),
        )
        if round_ is None:
            return known
        if known and known.round == round_.id:
            if known.released:
                return known
            members, waiting = known.members, known.waiting
        else:
            members, waiting = coordinator.members(state), coordinator.waiting(state)
        # Once anyone is charged, stopping would only waste that charge.
        released = (
            self._queries.checked_in(state) >= needed_in(round_)
            or coordinator.round_progress(round_).decisions > 0
        )
        return replace(
            self._offered(state.id, state.terms),
            stage=state.rounds + 1,
            round=round_.id,
            members=members,
            waiting=waiting,
            released=released,
        )

    def _offered(
        self, query_id: str, terms: Terms, collection: QueryState | None = None
    ) -> ActiveQuery:
        offer = Offer(query_id, terms.cost, terms.query.metrics, shapes_digest(terms.metrics))
        return ActiveQuery(
            offer, self._queries.coordinator.audience(terms.query, query_id), collection
        )

    def _sweep(self) -> None:
        """Drop expired enrolment tokens, and check-ins that came in as their query ended."""
        for shard in self._queries.ledger.shards:
            with suppress(StoreError):
                marked = set(
                    check_ins.queries_in(shard)
                )  # First, or a new query would pass for ended.
                for query_id in marked - {order.id for order in self._queries.orders.all()}:
                    check_ins.clear(shard, query_id)
                enrolment.drop_expired(shard)
        with suppress(StoreError):
            self._queries.coordinator.sweep_seats()
