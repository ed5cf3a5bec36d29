"""What a ledger keeps of its schedules, in shard 0, where any process can carry them on."""

from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from bitmeter.service.schedules.cadence import Cadence, Span
from ledger.errors import StoreError
from ledger.stores.records import RecordStore
from protocol.query import Query

_SPACE = "service/schedules"
_KEPT = 8  # Of a schedule's latest runs, and of its latest gaps.


class Schedule(msgspec.Struct, frozen=True):
    """A query, and when to ask it."""

    cadence: Cadence
    query: Query


class Run(msgspec.Struct):
    """One period's collection. It is written down first, and started afterwards."""

    id: str
    period: Span
    query: Query
    previous: str | None
    is_started: bool = False
    is_withdrawn: bool = False  # It is to be cancelled, if nobody has been charged yet.


class Entry(msgspec.Struct, tag="schedule1"):
    """A schedule and its progress. No two of its periods overlap."""

    name: str
    schedule: Schedule
    owed_from: int = 0  # The end of the last period that was reserved or given up on.
    not_before: int = 0  # Nothing is owed from before it was applied, changed or resumed.
    revision: int = 0  # Rises whenever a period may have to be planned differently.
    is_paused: bool = False
    is_removed: bool = False  # It is remembered until its last period is over.
    runs: list[Run] = []  # Oldest first.
    last_done: str | None = None  # The latest run known to have given an estimate.
    missed: int = 0
    gaps: list[Span] = []
    error: str | None = None
    error_time: int | None = None
    is_failing: bool = False
    retry_at: int = 0

    @property
    def is_active(self) -> bool:
        """Whether further periods are to run."""
        return not (self.is_paused or self.is_removed)

    def next_period(self, now: int) -> Span:
        """Return the next period that has no run."""
        return self.schedule.cadence.next_period(max(self.owed_from, self.not_before), now)

    def note_missed(self, now: int) -> None:
        """Give up on the periods that it is too late to run."""
        if not self.is_active:
            return
        cadence = self.schedule.cadence
        first, upcoming = self.next_period(0).start, self.next_period(now).start
        if count := cadence.number_at(upcoming) - cadence.number_at(first):
            self.missed += count
            if self.gaps and self.gaps[-1].end == first:
                first = self.gaps.pop().start
            self.gaps = [*self.gaps, Span(first, upcoming)][-_KEPT:]
            self.owed_from = upcoming

    def add_run(self, run: Run) -> None:
        """Reserve a period, so that no other run can have any of it."""
        self.runs = [*self.runs, run][-_KEPT:]
        self.owed_from = run.period.end

    def holds(self, run: Run) -> bool:
        """Say whether this is the latest run."""
        return bool(self.runs) and self.runs[-1].id == run.id

    def drop_run(self) -> None:
        """Free the period of the latest run, which charged nobody."""
        self.owed_from = self.runs.pop().period.start

    def interrupt(self, now: int) -> None:
        """Close the books before a change. A period that is under way runs to its end."""
        self.note_missed(now)
        self.revision += 1
        self.is_failing, self.retry_at = False, 0
        self.not_before = max(self.not_before, now)
        if self.runs and (not self.runs[-1].is_started or now < self.runs[-1].period.start):
            self.runs[-1].is_withdrawn = True


class Entries:
    """Any number of processes may share them."""

    def __init__(self, records: RecordStore) -> None:
        self._records = records

    def all(self) -> dict[str, Entry]:
        """Return copies of the entries, by name."""
        with self._records.read(_SPACE) as records:
            return _decode(records.all())

    @contextmanager
    def edit(self) -> Iterator[dict[str, Entry]]:
        """Yield the entries with all other writers shut out, and store what was changed."""
        with self._records.write(_SPACE) as records:
            stored = records.all()
            entries = _decode(stored)
            yield entries
            for name in stored.keys() - entries.keys():
                records.delete(name)
            encoded = {name: msgspec.json.encode(entry) for name, entry in entries.items()}
            records.put({name: data for name, data in encoded.items() if data != stored.get(name)})


def _decode(stored: dict[str, bytes]) -> dict[str, Entry]:
    try:
        return {name: msgspec.json.decode(data, type=Entry) for name, data in stored.items()}
    except (msgspec.DecodeError, TypeError):
        raise StoreError("a stored schedule is damaged, or is from a later version") from None
