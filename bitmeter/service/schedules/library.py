"""Applying, listing and pausing a ledger's schedules. The service's scheduler acts on the result."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal

import msgspec

from bitmeter.service.schedules.entries import Entries, Entry, Run, Schedule
from bitmeter.service.schedules.fit import ScheduleCheck, check_source, kinds_of_client
from bitmeter.service.schedules.reading import load_schedules
from ledger.errors import InputError
from ledger.ledger import Ledger
from ledger.policies.problems import closest, quote
from protocol.coordinator.result import Period, Result, result_of
from protocol.coordinator.state import DamagedQueryError, QueryState, QueryStates, Status
from protocol.query import Query

State = Literal["running", "waiting", "due", "failing", "paused", "removed"]


class ScheduleChange(msgspec.Struct, frozen=True):
    """What a file does to one schedule, and from when. `details` name the keys that differ."""

    name: str
    change: Literal["added", "changed", "removed", "unchanged"]
    takes_effect: int | None = None
    details: tuple[str, ...] = ()


class Applied(msgspec.Struct, frozen=True):
    """A file's check and its changes, which were made only if `applied`."""

    applied: bool
    changes: tuple[ScheduleChange, ...]
    check: ScheduleCheck


class ScheduleStatus(msgspec.Struct, frozen=True, kw_only=True):
    """Where a schedule stands. `gaps` are the latest stretches of its `missed` periods."""

    name: str
    state: State
    every: str
    anchor: str
    query: Query
    current_query: str | None
    current_period: Period | None
    next_period: Period | None
    last_result: Result | None
    missed: int
    gaps: tuple[Period, ...]
    last_error: str | None
    last_error_time: int | None


class Schedules:
    """A ledger's recurring queries. A running service follows each change within a second."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._entries = Entries(ledger.shards[0].records)
        self._states = QueryStates(ledger.shards[0])

    def apply(self, file: str | Path, *, force: bool = False, dry_run: bool = False) -> Applied:
        """Make the ledger's schedules those of a file, if it passes the check or `force` is set.

        A period that is under way runs to its end as it began, and a pause stays.
        """
        source = load_schedules(file)
        check = check_source(source, self._ledger)
        entries, now = self._entries.all(), self._ledger.now()
        void = {run.id for entry in entries.values() for run in entry.runs if self._is_void(run)}
        if dry_run or not (check.ok or force):
            return Applied(False, _update(entries, source.schedules, void, now), check)
        with self._entries.edit() as entries:
            return Applied(True, _update(entries, source.schedules, void, now), check)

    def all(self) -> list[ScheduleStatus]:
        """Return every schedule, by name. A removed one is listed until its last period is over."""
        entries, now = self._entries.all(), self._ledger.now()
        shown = [entry for entry in entries.values() if not _is_gone(entry, now)]
        return [self._status(entry, now) for entry in shown]

    def pause(self, name: str) -> ScheduleStatus:
        """Start no more periods. The one under way runs to its result."""
        return self._set_paused(name, True)

    def resume(self, name: str) -> ScheduleStatus:
        """Start periods again, beginning with the rest of this one unless it has been run."""
        return self._set_paused(name, False)

    def _set_paused(self, name: str, is_paused: bool) -> ScheduleStatus:
        now = self._ledger.now()
        with self._entries.edit() as entries:
            names = [entry.name for entry in entries.values() if not entry.is_removed]
            if name not in names:
                meant = closest(name, names)
                advice = "`bitmeter schedule list` shows them"
                if meant:
                    advice = f"did you mean {quote(meant)}?"
                raise InputError(f"there is no schedule {quote(name)}; {advice}")
            if (entry := entries[name]).is_paused != is_paused:
                entry.interrupt(now)
                entry.is_paused = is_paused
        return self._status(entry, now)

    def _state(self, query_id: str | None) -> QueryState | None:
        try:
            return self._states.get(query_id) if query_id else None
        except (InputError, DamagedQueryError):
            return None

    def _is_void(self, run: Run) -> bool:
        """Say whether a run is over, and charged nobody."""
        state = self._state(run.id)
        return state is not None and state.status is not Status.RUNNING and not state.granted

    def _status(self, entry: Entry, now: int) -> ScheduleStatus:
        entry.note_missed(now)
        current = ended = upcoming = None

        for run in entry.runs:
            found = self._state(run.id)
            if found and found.status is not Status.RUNNING:
                ended = found
            elif found and run.period.start <= now < run.period.end:
                current = run
        if entry.is_active:
            upcoming = entry.next_period(now)
            if entry.runs and (now < entry.runs[-1].period.start or not entry.runs[-1].is_started):
                free_from = max(entry.runs[-1].period.start, entry.not_before)
                upcoming = entry.schedule.cadence.next_period(free_from, now)
        ended = ended or self._state(entry.last_done)
        is_due = upcoming is not None and upcoming.start <= now
        cadence = entry.schedule.cadence
        return ScheduleStatus(
            name=entry.name,
            state=_state_of(entry, current is not None, is_due),
            every=cadence.every_text,
            anchor=cadence.anchor_text,
            query=entry.schedule.query,
            current_query=current.id if current else None,
            current_period=Period(*current.period) if current else None,
            next_period=Period(*upcoming) if upcoming else None,
            last_result=result_of(ended) if ended else None,
            missed=entry.missed,
            gaps=tuple(Period(*gap) for gap in entry.gaps),
            last_error=entry.error,
            last_error_time=entry.error_time,
        )


def _state_of(entry: Entry, is_running: bool, is_due: bool) -> State:
    if entry.is_removed:
        return "removed"
    if entry.is_paused:
        return "paused"
    if entry.is_failing:
        return "failing"
    if is_running:
        return "running"
    return "due" if is_due else "waiting"


def _is_gone(entry: Entry, now: int) -> bool:
    return entry.is_removed and now >= entry.owed_from


def _update(
    entries: dict[str, Entry], wanted: Mapping[str, Schedule], void: set[str], now: int
) -> tuple[ScheduleChange, ...]:
    """Make `entries` match `wanted`. `void` has the runs that are over and charged nobody."""
    changes = []
    for name, entry in entries.items():
        if name not in wanted and not entry.is_removed:
            entry.interrupt(now)
            entry.is_removed = True
            changes.append(ScheduleChange(name, "removed", _free_from(entry, now)))
    superseded = [
        run
        for name, entry in entries.items()
        for run in entry.runs
        if run.id not in void and run.period.start <= now < run.period.end
        if name not in wanted or run.query != wanted[name].query
    ]
    for name, schedule in wanted.items():
        entry = entries.setdefault(name, Entry(name, schedule, is_removed=True))
        if not entry.is_removed and entry.schedule == schedule:
            changes.append(ScheduleChange(name, "unchanged"))
            continue
        is_new, details = entry.is_removed, tuple(_differences(entry.schedule, schedule))
        entry.interrupt(now)
        if entry.runs and entry.runs[-1].id in void and entry.runs[-1].period.start <= now:
            entry.owed_from = now
        if is_new:
            entry.is_removed = entry.is_paused = False
        entry.schedule = schedule
        # Under another name it would otherwise charge the same clients twice in one period.
        alike = [run for run in superseded if _ask_alike(run.query, schedule.query)]
        entry.not_before = max([now, *(run.period.end for run in alike)])
        free_from = max(_free_from(entry, now), entry.not_before)
        start = schedule.cadence.next_period(free_from, now).start
        if is_new:
            changes.append(ScheduleChange(name, "added", start))
        else:
            changes.append(ScheduleChange(name, "changed", start, details))
    return tuple(sorted(changes, key=lambda change: change.name))


def _free_from(entry: Entry, now: int) -> int:
    """Return when the period under way ends, or `now` if none is."""
    if entry.runs and entry.runs[-1].is_withdrawn:
        return max(entry.runs[-1].period.start, now)
    return max(entry.owed_from, now)


def _ask_alike(one: Query, other: Query) -> bool:
    """Say whether two queries ask about the same metrics, and can ask the same client."""
    kinds = kinds_of_client({"one": one, "other": other})
    return set(one.metrics) == set(other.metrics) and any(len(kind) == 2 for kind in kinds)


def _differences(old: Schedule, new: Schedule) -> Iterator[str]:
    before, after = _as_written(old), _as_written(new)
    for key, value in after.items():
        if value != before[key]:
            yield f"{key}: {before[key]} -> {value}"


def _as_written(schedule: Schedule) -> dict[str, str]:
    keys = {"every": schedule.cadence.every_text, "anchor": schedule.cadence.anchor_text}
    for key, value in msgspec.structs.asdict(schedule.query).items():
        if value is None or value == ():
            text = "none"
        else:
            text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
        keys["metric" if key == "metrics" else key] = text
    return keys
