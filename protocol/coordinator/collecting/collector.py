"""The steps of a collection: opening rounds, cutting them by arrivals, and the result.

Rounds overlap. The next opens while the last still waits for its reports, so that a visitor always
finds one. Each round is a stratum, which `protocol.strata` plans and reads.
"""

import os
import time
from collections import Counter
from collections.abc import Mapping
from itertools import zip_longest

import msgspec

from ledger.errors import InputError
from ledger.formats.entries import shard_of
from ledger.shard import sealed_rounds
from ledger.shard.policy_updates import catch_up
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable
from protocol.aggregation.interface import Minimums, strictest
from protocol.audience import MAX_SEGMENTS, Audience, SegmentKey, in_order
from protocol.coordinator.collecting import gaps, pacing
from protocol.coordinator.collecting.census import Census, Invited, take_census
from protocol.coordinator.collecting.conclusion import conclude_collection
from protocol.coordinator.collecting.seats import Seat, Seats, space
from protocol.coordinator.collecting.visits import Script, Seating
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.rounds import Rounds
from protocol.coordinator.state import (
    Collection,
    DamagedQueryError,
    QueryState,
    QueryStates,
    Status,
)
from protocol.coordinator.terms import minimums_of
from protocol.estimators import Setting
from protocol.strata import Outlook, Stratum, fewest_arrivals, plan_round
from protocol.strata.seating import group_counts

# A larger round takes too long to open for visitors to wait for its tally.
_MOST_AWAITED = 4000
# Counting the fleet again may take this share of a process's time.
_CENSUS_SHARE = 0.05
_LOOKS_A_PERIOD = 48
_SEED_BYTES = 32
# Only periods that still run make this search longer, and few of one query can run at once.
_MOST_PERIODS_BACK = 8
_TOO_SLOW = "devices visited too seldom to fill another round, which may last a day at most"


class Collector:
    """See the module's description."""

    def __init__(self, rounds: Rounds, queries: QueryStates, invited: Invited) -> None:
        self.seating = Seating(rounds, queries)
        self._rounds = rounds
        self._shards = rounds.ledger.shards
        self._queries = queries
        self._invited = invited
        self._next_census: dict[str, float] = {}
        self._next_look: dict[str, int] = {}
        self._taken_up: set[str] = set()

    def census(self, state: QueryState, end: int) -> Census:
        """Count the devices that a collection could yet ask."""
        started = time.monotonic()
        audience = Audience(state.terms.query, state.id, self._rounds.ledger.folder.link_key)
        census = take_census(self._shards, state.id, audience, state.terms.cost, end, self._invited)
        self._next_census[state.id] = started + (time.monotonic() - started) / _CENSUS_SHARE
        return census

    def admit(
        self, state: QueryState, collection: Collection, waiting: Mapping[SegmentKey, int]
    ) -> None:
        """Number the segments that are large enough to be asked, and name the rest."""
        arrived = dict(zip(collection.segments, self.arrived(state, collection), strict=True))
        fewest = fewest_arrivals(self.setting(state))
        others = in_order(list({*waiting, *collection.small} - set(arrived)))
        others = others[: MAX_SEGMENTS - len(arrived)]
        collection.segments += [key for key in others if waiting.get(key, 0) >= fewest]
        collection.small = [key for key in others if waiting.get(key, 0) < fewest]
        collection.known = [
            waiting.get(key, 0) + arrived.get(key, 0) for key in collection.segments
        ]
        collection.largest = max([*collection.known, *waiting.values()], default=0)

    def arrived(self, state: QueryState, collection: Collection) -> list[int]:
        """Count each segment's grants so far."""
        parts = [[0] * len(collection.segments), collection.arrived]
        parts += [self._seated(state, round_) for round_ in collection.rounds]
        return [sum(counts) for counts in zip_longest(*parts, fillvalue=0)]

    def granted_in(self, state: QueryState, round_: RoundState) -> int:
        """Count one open round's grants."""
        return sum(self._seated(state, round_))

    def setting(self, state: QueryState) -> Setting:
        """Return the facts to plan from, with any minimums that were raised since the start."""
        least = minimums_of(self._rounds.ledger.policy, state.terms.minimums)
        return msgspec.structs.replace(state.terms, minimums=least).setting(0)

    def forget(self, query_id: str) -> None:
        """Let go of what this process remembers of an ended query."""
        self.seating.forget(query_id)
        self._next_census.pop(query_id, None)
        self._next_look.pop(query_id, None)
        self._taken_up.discard(query_id)

    def step(
        self, state: QueryState, collection: Collection, close: str | None, hurry: bool
    ) -> bool:
        """Take the next step, and say whether one was due.

        The round `close` waits for no more reports. With `hurry`, a visitor is waiting, so the next
        round opens without the last one's tally.
        """
        now = self._rounds.now()
        if state.id not in self._taken_up and self._take_up(state, collection, now):
            return True
        for round_ in collection.rounds:
            if round_.phase is Phase.PLANNED:
                self._rounds.open(state, round_)
                return self._saved(state)
            if round_.phase is Phase.COUNTED:
                return self._close(state, collection, round_)
        is_over = self._is_over(state, collection, now)
        for round_ in collection.rounds:
            if round_.phase is Phase.OPEN and (is_over or round_ is not collection.granting):
                round_.cut()
                return self._saved(state)
        trouble = None
        try:
            if not is_over and self._keep_granting(state, collection, now, hurry):
                return True
        except HelperRefused as error:
            collection.stopped = str(error)
            return self._saved(state)
        except HelperUnavailable as error:
            trouble = error  # The helper may be waiting for the close of a round below.
        for round_ in collection.rounds:
            if round_.phase is Phase.DRAINING and self._is_drained(state, round_, now, close):
                self._count(state, round_)
                return self._saved(state)
        if is_over and not collection.rounds:
            return self._finish(state, collection)
        if trouble:
            raise trouble
        return False

    def _take_up(self, state: QueryState, collection: Collection, now: int) -> bool:
        """On first meeting a collection, record any outage that this process may be ending."""
        times = [pacing.asking_began(state, collection)]
        for round_ in collection.rounds:
            times.append(round_.planned)
            for shard in self._shards:
                with shard.records.read(space(state.id)) as records:
                    times.append(Seats(records, state.id).occupancy(round_.id).latest)
        # Between two rounds, the time of the last grant is not known.
        is_known = bool(collection.rounds or (collection.segments and not collection.strata))
        is_asking = not (collection.has_cohort or collection.stopped)
        has_gap = is_known and is_asking and gaps.record_gap(collection, max(times), now)
        if not has_gap or self._queries.save(state):
            self._taken_up.add(state.id)
        return has_gap

    def _is_over(self, state: QueryState, collection: Collection, now: int) -> bool:
        if collection.stopped is None and now < collection.end:
            collection.stopped = state.terms.outdated_by(self._rounds.ledger.policy)
        if state.reason or collection.stopped or now >= collection.end:
            return True
        return collection.has_cohort and sum(self.arrived(state, collection)) >= state.eligible

    def _keep_granting(
        self, state: QueryState, collection: Collection, now: int, hurry: bool
    ) -> bool:
        """Open a round if none is granting, or if the one that is should give way."""
        round_ = collection.granting
        if round_ is None:
            if not collection.segments:
                return self._count_again(state, collection) and self._saved(state)
            if hurry or not (collection.rounds or self._awaits_last_period(collection, now)):
                return self._plan(state, collection, now)
            return False
        arrived, least = self.arrived(state, collection), self.setting(state)
        is_outdated = minimums_of(self._rounds.ledger.policy, round_.minimums) != round_.minimums
        granted, began = self.granted_in(state, round_), pacing.asking_began(state, collection)
        if is_outdated or pacing.is_running_out(collection, round_, now):
            rate = pacing.rate(round_, sum(arrived), began, now)
            if not is_outdated:  # The period's rate may have an earlier outage in it.
                rate = max(rate, pacing.rate(round_, granted, round_.planned, now))
            if pacing.would_fill(collection, rate, least.min_cohort, now):
                return self._plan(state, collection, now)
            if not is_outdated and now < pacing.last_grant_time(collection, round_):
                return False
            collection.stopped = _TOO_SLOW
            return self._saved(state)
        is_stale = granted >= round_.size or self._may_have_new_segments(state, collection, now)
        if is_stale and self._count_again(state, collection):
            return self._saved(state)
        expected = sum(pacing.forecast(collection, arrived, began, now))
        if not pacing.is_due_to_be_cut(collection, round_, granted, expected, now):
            return False
        if collection.has_cohort or (round_.awaited and granted <= _MOST_AWAITED):
            round_.cut()
            return self._saved(state)
        return self._plan(state, collection, now)

    def _awaits_last_period(self, collection: Collection, now: int) -> bool:
        """The first round is best placed by the last period's result, so it waits for a visitor."""
        if now < (pacing.first_round_time(collection) if collection.previous else collection.start):
            return True
        return any(state.id == collection.previous for state in self._queries.running())

    def _may_have_new_segments(self, state: QueryState, collection: Collection, now: int) -> bool:
        """Say yes now and then, so that a segment which has grown large enough is asked too."""
        if not state.terms.query.by or now < self._next_look.get(state.id, 0):
            return False
        self._next_look[state.id] = now + (collection.end - collection.start) // _LOOKS_A_PERIOD
        return True

    def _count_again(self, state: QueryState, collection: Collection) -> bool:
        """Take in devices that have enrolled since, and say whether that changed anything."""
        if collection.has_cohort or time.monotonic() < self._next_census.get(state.id, 0):
            return False
        before = list(collection.segments), collection.known, collection.largest
        self.admit(state, collection, self.census(state, collection.end).waiting)
        return (collection.segments, collection.known, collection.largest) != before

    def _plan(self, state: QueryState, collection: Collection, now: int) -> bool:
        catch_up(self._shards)
        state.terms = self._rounds.with_helper(state.terms)
        self._inherit(state, collection)
        policy = self._rounds.ledger.policy
        scripts = [self.seating.script(state, round_) for round_ in collection.rounds]
        arrived = self.arrived(state, collection)
        expected = pacing.forecast(collection, arrived, pacing.asking_began(state, collection), now)
        design = plan_round(
            self.setting(state),
            self._strata(state, collection),
            [script.design for script in scripts if script],
            Outlook(tuple(arrived), tuple(expected), len(self._shards)),
            collection.prior,
        )
        room = self.setting(state).cell_room
        groups = group_counts(design, expected, room) if state.terms.helper else ()
        script = msgspec.msgpack.encode(Script(design, os.urandom(_SEED_BYTES), groups))
        with self._rounds.swept():
            deadline = pacing.deadline_from(collection, now)
            round_ = self._rounds.plan(state.terms, policy, design.size, deadline)
            round_.planned, round_.segments = now, len(collection.segments)
            round_.least_next, round_.awaited = design.least_next, design.awaited
            collection.rounds.append(round_)
            if not self._queries.save(state, {f"script/{round_.id}": script}):
                self._rounds.discard(state.terms, round_)
        return True

    def _inherit(self, state: QueryState, collection: Collection) -> None:
        """Start from the last result that there is. While the last period runs, look again later."""
        query_id, is_settled = collection.previous, True
        for _ in range(_MOST_PERIODS_BACK):
            earlier = self._same_query(state, query_id)
            if earlier is None or (before := earlier.collection) is None:
                break
            is_settled &= earlier.status is not Status.RUNNING
            collection.prior, collection.turnout = before.prior, before.turnout
            if earlier.status is Status.DONE:
                length = collection.end - pacing.asking_began(state, collection)
                collection.turnout = pacing.turnout_after(earlier, before, length)
                break
            query_id = before.previous
        if is_settled:
            collection.previous = None

    def _same_query(self, state: QueryState, query_id: str | None) -> QueryState | None:
        """Return another query's state, if it asked the same thing of the same metrics."""
        try:
            other = self._queries.get(query_id) if query_id else None
        except (InputError, DamagedQueryError):
            return None
        own = state.terms.query, state.terms.metrics
        return other if other and (other.terms.query, other.terms.metrics) == own else None

    def _is_drained(
        self, state: QueryState, round_: RoundState, now: int, close: str | None
    ) -> bool:
        """Stop a round's grants for good, and say whether any report is still worth waiting for."""
        for shard in self._shards:
            with shard.records.read(space(state.id)) as records:
                if Seats(records, state.id).occupancy(round_.id).is_frozen:
                    continue
            with shard.records.write(space(state.id)) as records:
                seats = Seats(records, state.id)
                occupancy = seats.occupancy(round_.id)
                occupancy.is_frozen = True
                seats.save(round_.id, occupancy, {})
        if state.reason or round_.id == close or now > round_.deadline or not state.collection:
            return True
        since = now - pacing.drain_time(state.collection)
        times = (sealed_rounds.latest_unanswered(shard, round_.id) for shard in self._shards)
        return all(time is None or time < since for time in times)

    def _count(self, state: QueryState, round_: RoundState) -> None:
        script = None if state.reason else self.seating.script(state, round_)
        if script is None:
            self._rounds.abandon(state.terms, round_)
            return
        payloads = self._rounds.payloads(state.terms, round_)
        seated: dict[str, Seat] = {}
        for shard, clients in self._rounds.by_shard(client for client, _ in payloads).items():
            with shard.records.read(space(state.id)) as records:
                seated |= Seats(records, state.id).of(clients)
        lanes = len(self._shards)
        places = [(shard_of(c, lanes), seat.segment, seat.position) for c, seat in seated.items()]
        slots = {client: slot for slot, client in enumerate(seated)}
        # A client that was forgotten meanwhile has lost its seat, and its report with it.
        payloads = [(client, sealed) for client, sealed in payloads if client in slots]
        if payloads:
            self._rounds.count(state, round_, script.assign(places), slots, payloads)
        else:
            self._rounds.abandon(state.terms, round_)

    def _close(self, state: QueryState, collection: Collection, round_: RoundState) -> bool:
        script, seated = self.seating.script(state, round_), self._seated(state, round_)
        tally = self._rounds.close(state, round_)
        collection.rounds.remove(round_)
        # The result must allow for this round's noise, even if a later policy wants less.
        least = strictest(state.terms.minimums, Minimums(1, 1, round_.minimums.tally_epsilon))
        state.terms = msgspec.structs.replace(state.terms, minimums=least)
        collection.arrived = [sum(n) for n in zip_longest(collection.arrived, seated, fillvalue=0)]
        attachments: dict[str, bytes | None] = {f"script/{round_.id}": None}
        if script and any(seated):
            stratum = Stratum(script.design, tuple(seated), tally)
            attachments[f"stratum/{collection.strata}"] = msgspec.msgpack.encode(stratum)
            collection.strata += 1
        self._queries.save(state, attachments)
        return True

    def _finish(self, state: QueryState, collection: Collection) -> bool:
        refusals = Counter(state.refusals)
        for shard in self._shards:
            with shard.records.read(space(state.id)) as records:
                refusals += Seats(records, state.id).refusals()
        state.refusals = dict(refusals)
        conclude_collection(state, collection, self.setting(state), self._strata(state, collection))
        if state.status is not Status.DONE:
            self._inherit(state, collection)  # For the next period to start from.
        return self._saved(state)

    def _seated(self, state: QueryState, round_: RoundState) -> list[int]:
        parts = [[0] * round_.segments]
        for shard in self._shards:
            with shard.records.read(space(state.id)) as records:
                parts.append(Seats(records, state.id).occupancy(round_.id).counts)
        return [sum(counts) for counts in zip_longest(*parts, fillvalue=0)]

    def _strata(self, state: QueryState, collection: Collection) -> list[Stratum]:
        """Return the closed rounds. Some are gone only if this state is stale, or a backup's."""
        stored = (
            self._queries.attachment(state.id, f"stratum/{n}") for n in range(collection.strata)
        )
        return [msgspec.msgpack.decode(data, type=Stratum) for data in stored if data]

    def _saved(self, state: QueryState) -> bool:
        """Save a step. If another process saved first, the next step starts from its state."""
        self._queries.save(state)
        return True
