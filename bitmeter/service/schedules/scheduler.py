"""Starts each period of each schedule, once. Every process runs one, and none needs to lead.

A period is first reserved in its schedule's entry, together with its query's id. Any process may
then start it, since starting one id again does nothing.
"""

import hashlib
from contextlib import suppress

import msgspec

from bitmeter.service.problems import ProblemError
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.schedules.entries import Entries, Entry, Run
from bitmeter.service.telemetry import Telemetry
from ledger.errors import BitmeterError, InputError
from ledger.formats.ids import ID_LENGTH
from ledger.formats.units import MINUTE, SECOND, format_time
from protocol.coordinator.result import Period
from protocol.coordinator.state import ASKED_BY_SCHEDULE, Attribution, DamagedQueryError, Status
from protocol.coordinator.terms import Terms, refusal_reason
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT

# A collection is made ready this long before its period, so that the first visitor finds it.
_LEAD_SHARE, _LONGEST_LEAD = 0.25, MINUTE
# A start that failed has counted the fleet, so it is not tried again at once.
_RETRY_SHARE, _LONGEST_RETRY = 0.05, 30 * SECOND
_NO_ROOM = f"{MAX_QUERIES_IN_FLIGHT} queries are in flight; it starts when one has ended"


class Scheduler:
    """See the module's description."""

    def __init__(self, queries: QueryService, telemetry: Telemetry) -> None:
        self._queries = queries
        self._ledger = queries.ledger
        self._entries = Entries(queries.ledger.shards[0].records)
        self._telemetry = telemetry

    def step(self) -> int | None:
        """Start what is due, and return when the next period of any schedule begins."""
        starts = []
        for entry in self._entries.all().values():
            try:
                self._advance(entry)
            except Exception as error:  # One schedule's trouble holds up no other.
                self._telemetry.trouble(error)
            if entry.is_active:
                starts.append(_next_start(entry, self._ledger.now()))
        return min(starts, default=None)

    def _advance(self, entry: Entry) -> None:
        now, latest = self._ledger.now(), entry.runs[-1] if entry.runs else None
        if latest and latest.is_withdrawn:
            self._withdraw(entry, latest)
        elif latest and not latest.is_started:
            self._start(entry, latest)
        elif entry.is_removed and now >= entry.owed_from:
            with self._entries.edit() as entries:
                if entries.get(entry.name) == entry:
                    del entries[entry.name]
        elif entry.is_active and now >= entry.retry_at and _is_due(entry, now):
            if obstacle := self._obstacle(entry):
                if (entry.is_failing, entry.error) != (True, obstacle):
                    self._fail(entry, obstacle)
            elif run := self._reserve(entry, now):
                self._start(entry, run)

    def _obstacle(self, entry: Entry) -> str | None:
        """Find, without a write, what would stop a start. A refused query would use up its period."""
        try:
            terms = Terms.of(entry.schedule.query, self._ledger.policy)
        except InputError as error:
            return str(error)
        if terms.refused_by:
            return refusal_reason(terms, 0)
        return _NO_ROOM if len(self._queries.orders.ids()) >= MAX_QUERIES_IN_FLIGHT else None

    def _reserve(self, entry: Entry, now: int) -> Run | None:
        """Take the next period, unless the entry has changed since it was read."""
        states = []
        for earlier in entry.runs:
            with suppress(DamagedQueryError):
                if state := self._queries.state(earlier.id):
                    states.append(state)
        done = [state.id for state in states if state.status is Status.DONE]
        previous = last_done = done[-1] if done else entry.last_done
        if states and states[-1].status is Status.RUNNING:
            previous = states[-1].id  # It hands on its own result, or else the one before.
        period = entry.next_period(now)
        run = Run(self._query_id(entry, period.start), period, entry.schedule.query, previous)
        with self._entries.edit() as entries:
            if (stored := entries.get(entry.name)) is None or stored != entry:
                return None
            stored.note_missed(now)
            stored.add_run(run)
            stored.last_done = last_done
        if missed := stored.missed - entry.missed:
            self._telemetry.event("periods missed", schedule=entry.name, periods=missed)
        return run

    def _query_id(self, entry: Entry, start: int) -> str:
        """Keyed, so that no analyst can work out an id and submit a query under it first."""
        period = self._ledger.shards[0].origin, entry.name, entry.revision, start
        return hashlib.blake2s(
            msgspec.json.encode(period),
            key=self._ledger.folder.link_key,
            person=b"bm-sched",
            digest_size=ID_LENGTH // 2,
        ).hexdigest()

    def _start(self, entry: Entry, run: Run) -> None:
        attribution = Attribution(entry.name, ASKED_BY_SCHEDULE)
        found = self._queries.find(run.id)
        if found is None and self._ledger.now() >= run.period.end:
            self._release(entry, run)
            return
        if found and found.attribution != attribution:  # Its id was seen during a failed start.
            self._release(entry, run)
            return
        try:
            self._queries.collect(run.query, run.id, Period(*run.period), attribution, run.previous)
        except ProblemError:
            self._fail(entry, _NO_ROOM, run)
        except InputError as error:
            self._fail(entry, str(error), run)
        except (BitmeterError, OSError) as error:
            self._fail(entry, str(error))  # It may be half started, so it keeps its period.
        else:
            state = self._queries.state(run.id)  # None while another process is starting it.
            if state and state.attribution == attribution:
                self._confirm(entry, run)

    def _confirm(self, entry: Entry, run: Run) -> None:
        with self._entries.edit() as entries:
            stored = entries.get(entry.name)
            is_news = False
            if stored and stored.holds(run):
                is_news = not stored.runs[-1].is_started
                stored.runs[-1].is_started, stored.is_failing = True, False
        if is_news:
            start, end = map(format_time, run.period)
            self._telemetry.event(
                "period started", schedule=entry.name, query=run.id, start=start, end=end
            )
        elif stored is None or (
            stored.revision != entry.revision and all(own.id != run.id for own in stored.runs)
        ):
            self._queries.cancel(run.id, "its schedule changed while it was being started")

    def _withdraw(self, entry: Entry, run: Run) -> None:
        """Cancel a period that was made ready before a change. One that has charged anyone stays."""
        state, collector = self._queries.state(run.id), self._queries.coordinator.collector
        has_charged = state and state.collection and any(collector.arrived(state, state.collection))
        if not has_charged and self._queries.find(run.id):
            self._queries.cancel(run.id, "its schedule was paused or changed before it began")
            state = self._queries.state(run.id)
            if state and state.status is Status.RUNNING:
                return
            has_charged = bool(state and state.granted)
        if not has_charged:
            self._release(entry, run)
            return
        with self._entries.edit() as entries:
            if (stored := entries.get(entry.name)) and stored.holds(run):
                stored.runs[-1].is_withdrawn, stored.runs[-1].is_started = False, True

    def _release(self, entry: Entry, run: Run) -> None:
        """Have a period planned again, under another id."""
        with self._entries.edit() as entries:
            if (stored := entries.get(entry.name)) and stored.holds(run):
                stored.drop_run()
                stored.revision += 1

    def _fail(self, entry: Entry, reason: str, unstarted: Run | None = None) -> None:
        """Record why a schedule cannot start. Only the process that first does so logs it."""
        now = self._ledger.now()
        with self._entries.edit() as entries:
            if (stored := entries.get(entry.name)) is None or stored.revision != entry.revision:
                return
            if unstarted and stored.holds(unstarted) and not stored.runs[-1].is_started:
                stored.drop_run()
                pause = round(_RETRY_SHARE * stored.schedule.cadence.shortest)
                stored.retry_at = now + min(pause, _LONGEST_RETRY)
            if (stored.is_failing, stored.error) == (True, reason):
                return
            stored.is_failing, stored.error, stored.error_time = True, reason, now
        self._telemetry.trouble(InputError(f"the schedule {entry.name} cannot start: {reason}"))


def _is_due(entry: Entry, now: int) -> bool:
    lead = min(round(_LEAD_SHARE * entry.schedule.cadence.shortest), _LONGEST_LEAD)
    return now >= entry.next_period(now).start - lead


def _next_start(entry: Entry, now: int) -> int:
    if entry.runs and entry.runs[-1].period.start > now:
        return entry.runs[-1].period.start
    period = entry.next_period(now)
    return period.start if period.start > now else period.end
