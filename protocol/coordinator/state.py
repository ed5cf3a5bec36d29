"""A query in flight, kept beside the log of shard 0 so that any process can carry it on."""

from collections.abc import Callable, Mapping
from enum import StrEnum

import msgspec

from ledger.errors import InputError, StoreError
from ledger.formats.units import DAY
from ledger.shard.scrubbing import owe_scrub
from ledger.shard.shard import Shard
from ledger.util.text import counted
from protocol.audience import SegmentKey
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.terms import Terms
from protocol.estimators import Estimate
from protocol.estimators.result import Numbers
from protocol.round_plan import Tally

MAX_PERIOD = 31 * DAY
_RUNNING = "queries/running"
ENDED = "queries/ended"
LAST_TIME = 253_402_300_799_999  # The end of the year 9999.
MAX_NAME_LENGTH = 100
ASKED_BY_RUN, ASKED_BY_SCHEDULE = "run", "schedule"
_MOST_COUNTED = 2**63 - 1

Interval = tuple[float | tuple[float, float], ...] | None


class DamagedQueryError(StoreError):
    """One stored query cannot be read. The others are not affected."""


class Status(StrEnum):
    """Where a query stands."""

    RUNNING = "running"
    DONE = "done"
    REFUSED = "refused"
    CANCELLED = "cancelled"
    UNFILLED = "unfilled"  # Too few devices checked in or reported for any estimate.


class Attribution(msgspec.Struct, frozen=True):
    """What a query is called, and who asked it: a token's name, a schedule or `run`."""

    name: str | None = None
    asked_by: str | None = None


def is_query_name(name: object) -> bool:
    """Say whether a query may be called this."""
    return isinstance(name, str) and 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()


class Segment(msgspec.Struct, frozen=True, kw_only=True):
    """The result for the clients with these attributes, unless they were too few to release.

    An attribute's value is None for the clients that lack it. `difference` is from the baseline.
    """

    segment: dict[str, str | None]
    withheld: bool = False
    estimate: Numbers = None
    interval: Interval = None
    interval_unclipped: Interval = None
    reports: int = 0
    difference: Numbers = None
    difference_interval: Interval = None
    notes: tuple[str, ...] = ()


class Collection(msgspec.Struct):
    """A period in which devices are asked as they arrive. Lists of numbers are by segment."""

    start: int
    end: int
    has_cohort: bool = False  # Those to ask were settled at the start, and all are expected.
    segments: list[SegmentKey] = []  # Those that are asked. The list only grows.
    small: list[SegmentKey] = []  # Those that have too few devices to be asked.
    known: list[int] = []  # Devices that were asked or could be, at the latest census.
    known_at_start: int = 0
    largest: int = 0  # The same for the largest segment, even if it is too small.
    turnout: float = 1.0  # The share of those known that is expected to visit.
    baseline: tuple[int, str] | None = None  # Which attribute, and its value.
    arrived: list[int] = []  # Grants in the closed rounds.
    strata: int = 0
    rounds: list[RoundState] = []  # Those not yet closed, oldest first.
    stopped: str | None = None  # Why asking ended before the period did.
    previous: str | None = None  # The last period's query, until its result has been taken over.
    gaps: list[tuple[int, int]] = []  # Stretches without a grant that ended in a restart.
    prior: bytes | None = None  # The last period's coarse summary, and at the end this one's.

    @property
    def granting(self) -> RoundState | None:
        """The round that takes new visitors, if one does."""
        return next((each for each in reversed(self.rounds) if each.phase is Phase.OPEN), None)


class QueryState(msgspec.Struct, tag="query1"):
    """`dealt` clients of the shuffled cohort have had their round. Tallies go when it ends."""

    id: str
    terms: Terms
    started: int
    round_time: int
    eligible: int
    refusals: dict[str, int]
    status: Status = Status.RUNNING
    reason: str | None = None
    revision: int = 0
    dealt: int = 0
    rounds: int = 0
    granted: int = 0
    reports: int = 0
    tallies: list[Tally | None] = []
    round: RoundState | None = None
    estimate: Estimate | None = None
    unused: int = 0  # Reports that the estimate does not rest on.
    ended: int | None = None
    attribution: Attribution = Attribution()
    collection: Collection | None = None
    segments: tuple[Segment, ...] = ()
    helper_away_since: int | None = None

    @property
    def live_rounds(self) -> list[RoundState]:
        """The rounds that have not closed."""
        if self.collection:
            return self.collection.rounds
        return [self.round] if self.round else []

    def take_in(self, round_: RoundState, tally: Tally | None) -> None:
        """Add a closed round's counts to the query's. `tally` is None if it was not used."""
        round_.require_step(Phase.CLOSED)
        if round_.opened and round_.outcome:
            # A round that is too short is never decrypted, so its reports count as they came.
            reports = sum(round_.outcome.shard_reports) or round_.received
            self.rounds += 1
            self.granted += round_.granted
            self.reports += reports
            self.unused += 0 if tally else reports

    def end(self, status: Status, reason: str | None = None) -> None:
        """Mark the query as ended."""
        self.status, self.reason = status, reason

    def conclude(self, estimate: Estimate) -> None:
        """End with what the estimator found or, if that is nothing, with why."""
        self.estimate = estimate
        if estimate.estimate is None:
            self.end(Status.UNFILLED, self._shortfall())
        else:
            self.end(Status.DONE)

    def _shortfall(self) -> str:
        least = self.terms.minimums
        return (
            f"{counted(self.reports, 'report')} came in {counted(self.rounds, 'round')}, too few to "
            f"use: the policy wants {least.cohort:,} in a round (min_cohort) and {least.cell:,} for "
            "each question (min_reports_per_cell). Ask more devices, or give them longer to answer"
        )

    def __repr__(self) -> str:
        return f"QueryState(id={self.id!r}, status={self.status.value!r})"


class QueryStates:
    """Saves by compare-and-swap, so of two processes that take a step only one is heard.

    `on_end` is called with a query's id once its end is stored.
    """

    def __init__(self, home: Shard, on_end: Callable[[str], None] = lambda _: None) -> None:
        self._on_end = on_end
        self._records = home.records
        self._now = home.now

    def get(self, query_id: str) -> QueryState:
        """Return a query's state."""
        with self._records.read(_RUNNING) as running:
            found = running.get_many([query_id]) or running.beside(ENDED).get_many([query_id])
        if not found:
            raise InputError("there is no query with that id")
        return _decode(found[query_id], query_id)

    def ended_records(self, query_ids: list[str]) -> dict[str, bytes]:
        """Return ended queries as they are stored, for `readable`."""
        with self._records.read(ENDED) as records:
            return records.get_many(query_ids)

    def running(self) -> list[QueryState]:
        """Return the queries in flight, oldest first, but for any that is damaged."""
        return self._all(_RUNNING)

    def ended(self) -> list[QueryState]:
        """Return the queries that have ended, oldest first, but for any that is damaged."""
        return self._all(ENDED)

    def attachment(self, query_id: str, name: str) -> bytes | None:
        """Return something large that was saved with a query, until the query ends."""
        with self._records.read(f"query/{query_id}") as attached:
            return attached.get(name)

    def save(
        self, state: QueryState, attachments: Mapping[str, bytes | None] | None = None
    ) -> bool:
        """Store the next revision. False if another process has saved one since this was read.

        An attachment of None is deleted.
        """
        if state.status is not Status.RUNNING:
            state.ended = self._now()
        with self._records.write(_RUNNING) as running:
            ended = running.beside(ENDED)
            stored = running.get(state.id)
            revision = _decode(stored, state.id).revision if stored else 0
            if revision != state.revision or ended.get(state.id):
                return False
            state.revision += 1
            attached = running.beside(f"query/{state.id}")
            if state.status is Status.RUNNING:
                running.put({state.id: msgspec.msgpack.encode(state)})
                for name, value in (attachments or {}).items():
                    if value is None:
                        attached.delete(name)
                    else:
                        attached.put({name: value})
            else:
                state.tallies = []
                running.delete(state.id)
                ended.put({state.id: msgspec.msgpack.encode(state)})
                attached.clear()
                if state.granted:
                    owe_scrub(running)
        if state.status is not Status.RUNNING:
            self._on_end(state.id)
        return True

    def _all(self, space: str) -> list[QueryState]:
        with self._records.read(space) as records:
            stored = records.all()
        states = (readable(data, query_id) for query_id, data in stored.items())
        return sorted(filter(None, states), key=lambda state: state.started)


def redacted(space: str, value: bytes) -> bytes | None:
    """Return what a backup may keep of a record, or None if it must leave the record out.

    A query in flight keeps what it takes to close its rounds, and no tally or question. One that
    is damaged may hold anything, so it is left out.
    """
    if space.startswith(("query/", "seats/")):
        return None
    if space not in (_RUNNING, ENDED):
        return value
    if (state := readable(value)) is None:
        return None
    if space == ENDED:
        return value
    state.tallies = []
    state.reason = state.reason or "the ledger was restored from a backup"
    for round_ in state.live_rounds:
        if round_.outcome:
            round_.outcome = msgspec.structs.replace(round_.outcome, tally=None)
    return msgspec.msgpack.encode(state)


def readable(data: bytes, query_id: str | None = None) -> QueryState | None:
    """Decode a stored query, unless it is damaged, another query's or from a later version."""
    try:
        state = msgspec.msgpack.decode(data, type=QueryState)
    except (msgspec.DecodeError, TypeError, ValueError, ArithmeticError, RecursionError):
        return None
    times = [state.started, state.ended or 0]
    if state.collection:
        times += [state.collection.start, state.collection.end]
    counts = [state.granted, state.reports, *(each.reports for each in state.segments)]
    is_sound = (
        query_id in (None, state.id)
        and all(0 <= time <= LAST_TIME for time in times)
        and all(0 <= count <= _MOST_COUNTED for count in counts)
    )
    return state if is_sound else None


def _decode(data: bytes, query_id: str) -> QueryState:
    if (state := readable(data, query_id)) is None:
        raise DamagedQueryError(
            f"the stored query {query_id} is damaged, or is from a later version; "
            "look for it in a backup, or upgrade bitmeter"
        )
    return state
