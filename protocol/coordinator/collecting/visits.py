"""What a collection does with a device that visits: look it up, then seat it and charge it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from ledger.admin.erasure import writing_about
from ledger.budget.meter import Breach
from ledger.formats.entries import GRANT_LIFETIME
from ledger.shard import sealed_rounds
from ledger.shard.sealed_rounds import Granting
from ledger.shard.shard import Shard, Snapshot
from protocol.audience import Audience, SegmentKey
from protocol.coordinator.collecting import pacing
from protocol.coordinator.collecting.census import segments_of
from protocol.coordinator.collecting.seats import Seat, Seats, space
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.rounds import Asked, Rounds, unanswered
from protocol.coordinator.state import Collection, QueryState, QueryStates
from protocol.coordinator.terms import minimums_of
from protocol.round_plan import Assignment
from protocol.strata import Design, assign


class Script(msgspec.Struct, frozen=True, tag="script1"):
    """A round's questions, and the secret from which its seats are shuffled."""

    design: Design
    seed: bytes
    groups: tuple[int, ...] = ()  # Under a helper; see `group_counts`.

    def assign(self, seats: Sequence[tuple[int, int, int]]) -> Assignment:
        """Deal cells to some of the round's seats: (lane, segment, position)."""
        return assign(self.design, self.seed, seats, self.groups)


class Standing(NamedTuple):
    """A client that a collection is for, and that has not answered."""

    segment: SegmentKey
    round: str | None = None  # Where it holds a grant that it has yet to answer.
    refusal: Breach | None = None
    is_refusal_new: bool = False
    not_before: int | None = None  # It cannot be asked now, but may be from this time on.


def standings(
    state: QueryState, audience: Audience, now: Snapshot, clients: Sequence[str]
) -> dict[str, Standing]:
    """Look up some clients of one shard. Nothing is written."""
    collection = state.collection
    if collection is None or state.reason:
        return {}
    seats = Seats(now.records(""), state.id)
    seated = seats.of(clients)
    found = _awaiting_reports(collection, now, seated)
    if collection.stopped or now.time >= collection.end:
        return found
    keys = segments_of(audience, now, [client for client in clients if client not in seated])
    if now.time < collection.start:
        return found | {c: Standing(key, not_before=collection.start) for c, key in keys.items()}
    meter, rows = now.compiled_policy.meter(state.terms.cost), now.accounts.by_pseudonym(list(keys))
    breaches = {client: now.accounts.check(rows[client], meter, now.time) for client in keys}
    counted = seats.refused_among([client for client in keys if breaches[client]])
    asked = set(collection.segments)
    for client, key in keys.items():
        if breach := breaches[client]:
            frees = breach.frees if breach.frees and breach.frees < collection.end else None
            found[client] = Standing(key, None, breach, client not in counted, frees)
        elif key in asked:
            found[client] = Standing(key)
    return found


def _awaiting_reports(
    collection: Collection, now: Snapshot, seated: Mapping[str, Seat]
) -> dict[str, Standing]:
    """A report may have been lost on its way, and the same grant gets the same bytes again."""
    found = {}
    for round_ in collection.rounds:
        own = [
            client
            for client, seat in seated.items()
            if seat.round == round_.id and now.time <= seat.time + GRANT_LIFETIME
        ]
        if own and round_.outcome is None:
            for client in sealed_rounds.unanswered_among(now, round_.id, own):
                found[client] = Standing(collection.segments[seated[client].segment], round_.id)
    return found


def count_refusals(shard: Shard, state: QueryState, clients: Sequence[str]) -> None:
    """Log, once, the refusal of visitors who have no budget. Their turn comes if it frees."""
    if not clients or state.collection is None or state.collection.has_cohort:
        return  # A cohort's refusals were logged when it was settled.
    with shard.records.read(space(state.id)) as records:
        seats = Seats(records, state.id)
        new = set(clients) - seats.refused_among(clients) - set(seats.of(clients))
    if new and (breaches := sealed_rounds.screen(shard, state.id, state.terms.cost, list(new))):
        with writing_about(shard, space(state.id), breaches) as (records, live):
            Seats(records, state.id).refuse({name: breaches[name].rule for name in live})


class Seating:
    """Grants to visitors. It remembers the scripts of the rounds that are open."""

    def __init__(self, rounds: Rounds, queries: QueryStates) -> None:
        self._rounds = rounds
        self._queries = queries
        self._scripts: dict[str, dict[str, Script]] = {}

    def forget(self, query_id: str) -> None:
        """Let go of what this process remembers of an ended query."""
        self._scripts.pop(query_id, None)

    def script(self, state: QueryState, round_: RoundState) -> Script | None:
        """Return a round's script, or None if the round has closed since the state was read."""
        known = self._scripts.get(state.id, {})
        if round_.id not in known:
            if (stored := self._queries.attachment(state.id, f"script/{round_.id}")) is None:
                return None
            known = {each.id: known[each.id] for each in state.live_rounds if each.id in known}
            known[round_.id] = msgspec.msgpack.decode(stored, type=Script)
            self._scripts[state.id] = known
        return known[round_.id]

    def grant(
        self, state: QueryState, collection: Collection, visitors: Mapping[str, SegmentKey]
    ) -> tuple[dict[str, Asked], bool]:
        """Charge each visitor once. Also say whether any found no round that could take it."""
        if not collection.rounds and self._rounds.now() < collection.start:
            return {}, False  # They would be asked twice in the period before.
        asked: dict[str, Asked] = {}
        is_held_up = False
        numbers = {key: number for number, key in enumerate(collection.segments)}
        for shard, clients in self._rounds.by_shard(visitors).items():
            with shard.records.read(space(state.id)) as records:
                seated = Seats(records, state.id).of(clients)
            new = {
                c: numbers[visitors[c]]
                for c in clients
                if c not in seated and visitors[c] in numbers
            }
            for round_ in collection.rounds:
                own = [client for client, seat in seated.items() if seat.round == round_.id]
                arriving = new if round_ is collection.granting else {}
                if (own or arriving) and round_.phase in (Phase.OPEN, Phase.DRAINING):
                    granted, took_them = self._grant_in(shard, state, round_, own, arriving)
                    asked |= granted
                    new = {} if arriving and took_them else new
            is_held_up |= bool(new)
        return asked, is_held_up

    def _grant_in(
        self,
        shard: Shard,
        state: QueryState,
        round_: RoundState,
        returning: list[str],
        arriving: Mapping[str, int],
    ) -> tuple[dict[str, Asked], bool]:
        if (script := self.script(state, round_)) is None:
            return {}, False
        self._rounds.require_ready(state.terms, round_)
        clients, lane = [*returning, *arriving], self._rounds.ledger.shards.index(shard)
        with sealed_rounds.granting(shard, round_.id, clients) as granting:
            if granting is None:
                return {}, False
            seats = Seats(granting.records(""), state.id)
            seated = seats.of(clients)  # Again, under the lock.
            occupancy = seats.occupancy(round_.id)
            has_room = not occupancy.is_frozen and _is_worth_a_bit(state, round_, granting)
            taken = {
                client: Seat(round_.id, segment, occupancy.take(segment), granting.time)
                for client, segment in sorted(arriving.items())
                if has_room
                and client not in seated
                and segment < round_.segments
                and granting.can_afford(client)
            }
            own = {
                client: seat for client, seat in seated.items() if seat.round == round_.id
            } | taken
            if not own:
                return {}, has_room
            places = [(lane, seat.segment, seat.position) for seat in own.values()]
            assignment = script.assign(places)
            slots = {client: slot for slot, client in enumerate(own)}
            if not (openings := self._rounds.openings(state.terms, round_, assignment, slots)):
                return {}, False
            grants = granting.decide({name: each.commitment() for name, each in openings.items()})
            if taken:
                seats.save(round_.id, occupancy, taken)
        return unanswered(grants, openings), has_room


def _is_worth_a_bit(state: QueryState, round_: RoundState, granting: Granting) -> bool:
    """Judged under the lock: a bit that is charged for nothing cannot be had back."""
    return (
        state.collection is not None
        and granting.time < pacing.last_grant_time(state.collection, round_)
        and not state.terms.outdated_by(granting.policy)
        and minimums_of(granting.policy, round_.minimums) == round_.minimums
    )
