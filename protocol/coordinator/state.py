"""A query in flight, kept beside the log of shard 0 so that any process can carry it on."""

from enum import StrEnum

import msgspec

from ledger.errors import InputError, StoreError
from ledger.stores import Store
from ledger.stores.records import Records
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
    UNFILLED = "unfilled"  # Too few devices checked in, so it never started.


class RoundState(msgspec.Struct):
    """A round moves from planned to `opened` in every shard, to having an `outcome`, to gone."""

    id: str
    size: int
    key: bytes
    policy: bytes
    deadline: int
    minimums: Minimums
    opened: bool = False
    granted: int = 0
    outcome: Outcome | None = None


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

    def __repr__(self) -> str:
        return f"QueryState(id={self.id!r}, status={self.status.value!r})"


class QueryStates:
    """Saves by compare-and-swap, so of two processes that take a step only one is heard."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def get(self, query_id: str) -> QueryState:
        """Return a query's state."""
        with self._store.snapshot() as transaction:
            data = Records(transaction, _RUNNING).get(query_id)
            data = data or Records(transaction, _ENDED).get(query_id)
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
        with self._store.snapshot() as transaction:
            return Records(transaction, f"query/{query_id}").get(name)

    def save(self, state: QueryState, attachments: dict[str, bytes] | None = None) -> bool:
        """Store the next revision. False if another process has saved one since this was read."""
        with self._store.transaction() as transaction:
            running, ended = Records(transaction, _RUNNING), Records(transaction, _ENDED)
            stored = running.get(state.id)
            revision = _decode(stored).revision if stored else 0
            if revision != state.revision or ended.get(state.id):
                return False
            state.revision += 1
            attached = Records(transaction, f"query/{state.id}")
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
        with self._store.snapshot() as transaction:
            stored = Records(transaction, space).all()
        return sorted(map(_decode, stored.values()), key=lambda state: state.started)


def _decode(data: bytes) -> QueryState:
    try:
        return msgspec.msgpack.decode(data, type=QueryState)
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a stored query is damaged, or is from a later version") from None
