"""A query in flight, kept beside the log of shard 0 so that any process can carry it on."""

from enum import Enum, StrEnum, auto

import msgspec

from ledger.errors import InputError, StoreError
from ledger.stores.records import RecordStore
from ledger.util.text import counted
from protocol.aggregation.interface import Minimums, Outcome
from protocol.coordinator.terms import Terms
from protocol.estimators import Estimate
from protocol.round_plan import Tally

_RUNNING = "queries/running"
_ENDED = "queries/ended"


class Status(StrEnum):
    """Where a query stands."""

    RUNNING = "running"
    DONE = "done"
    REFUSED = "refused"
    CANCELLED = "cancelled"
    UNFILLED = "unfilled"  # Too few devices checked in or reported for any estimate.


class Phase(Enum):
    """Where a round stands."""

    PLANNED = auto()  # It has a key and questions, and may be in some shards' logs.
    OPEN = auto()  # It is in every shard's log, and takes reports.
    COUNTED = auto()  # Its outcome is fixed, and it may be closed in some shards' logs.
    CLOSED = auto()  # Its key and payloads are gone, and its counts are the query's.


TRANSITIONS = {
    # A round that the policy or the clock overtook is counted as empty, without ever opening.
    Phase.PLANNED: {Phase.OPEN, Phase.COUNTED},
    Phase.OPEN: {Phase.COUNTED},
    Phase.COUNTED: {Phase.CLOSED},
    Phase.CLOSED: set(),
}


class RoundState(msgspec.Struct):
    """One round. Its phase is stored as `opened` and `outcome`; a closed round is not stored."""

    id: str
    size: int
    key: bytes
    policy: bytes
    deadline: int
    minimums: Minimums
    opened: bool = False
    granted: int = 0
    received: int = 0
    outcome: Outcome | None = None

    @property
    def phase(self) -> Phase:
        """Where the round stands."""
        if self.outcome is not None:
            return Phase.COUNTED
        return Phase.OPEN if self.opened else Phase.PLANNED

    def open(self) -> None:
        """Note that every shard has logged the round."""
        self.require_step(Phase.OPEN)
        self.opened = True

    def count(self, outcome: Outcome, granted: int = 0, received: int = 0) -> None:
        """Fix what the round gave."""
        self.require_step(Phase.COUNTED)
        self.outcome, self.granted, self.received = outcome, granted, received

    def require_step(self, phase: Phase) -> None:
        """Raise unless the round may go to this phase next."""
        if phase not in TRANSITIONS[self.phase]:
            raise RuntimeError(f"a round cannot go from {self.phase.name} to {phase.name}")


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
    unused: int = 0  # Reports in rounds that fell under the minimums.

    @property
    def live_rounds(self) -> list[RoundState]:
        """The rounds that have not closed."""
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
    """Saves by compare-and-swap, so of two processes that take a step only one is heard."""

    def __init__(self, records: RecordStore) -> None:
        self._records = records

    def get(self, query_id: str) -> QueryState:
        """Return a query's state."""
        with self._records.read(_RUNNING) as running:
            data = running.get(query_id) or running.beside(_ENDED).get(query_id)
        if data is None:
            raise InputError("there is no query with that id")
        return _decode(data)

    def running(self) -> list[QueryState]:
        """Return the queries in flight, oldest first."""
        return self._all(_RUNNING)

    def ended(self) -> list[QueryState]:
        """Return the queries that have ended, oldest first."""
        return self._all(_ENDED)

    def attachment(self, query_id: str, name: str) -> bytes | None:
        """Return something large that was saved with a query, until the query ends."""
        with self._records.read(f"query/{query_id}") as attached:
            return attached.get(name)

    def save(self, state: QueryState, attachments: dict[str, bytes] | None = None) -> bool:
        """Store the next revision. False if another process has saved one since this was read."""
        with self._records.write(_RUNNING) as running:
            ended = running.beside(_ENDED)
            stored = running.get(state.id)
            revision = _decode(stored).revision if stored else 0
            if revision != state.revision or ended.get(state.id):
                return False
            state.revision += 1
            attached = running.beside(f"query/{state.id}")
            if state.status is Status.RUNNING:
                running.put({state.id: msgspec.msgpack.encode(state)})
                attached.put(attachments or {})
            else:
                state.tallies = []
                running.delete(state.id)
                ended.put({state.id: msgspec.msgpack.encode(state)})
                attached.clear()
        return True

    def _all(self, space: str) -> list[QueryState]:
        with self._records.read(space) as records:
            stored = records.all()
        return sorted(map(_decode, stored.values()), key=lambda state: state.started)


def redacted(space: str, value: bytes) -> bytes | None:
    """Return what a backup may keep of a record, or None if it must leave the record out.

    A query in flight keeps what it takes to close its rounds, and no tally or question.
    """
    if space.startswith(("query/", "seats/")):
        return None
    if space != _RUNNING:
        return value
    state = _decode(value)
    state.tallies = []
    state.reason = state.reason or "the ledger was restored from a backup"
    if state.round and state.round.outcome:
        state.round.outcome = Outcome(state.round.outcome.shard_reports, None)
    return msgspec.msgpack.encode(state)


def _decode(data: bytes) -> QueryState:
    try:
        return msgspec.msgpack.decode(data, type=QueryState)
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a stored query is damaged, or is from a later version") from None
