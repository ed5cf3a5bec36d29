"""Takes one round through its phases in every shard, whatever kind of query it belongs to."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import NamedTuple

from msgspec.structs import replace

from ledger.formats.entries import shard_of
from ledger.formats.helper import HelperOffer
from ledger.formats.ids import random_id
from ledger.formats.policy import Policy
from ledger.formats.units import MINUTE
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from ledger.shard.sealed_rounds import Granted
from ledger.shard.shard import Shard
from protocol.aggregation.helper_calls import (
    HelperError,
    HelperRefused,
    HelperUnavailable,
    OfferRequest,
    ReadyRequest,
)
from protocol.aggregation.helper_link import HelperLink
from protocol.aggregation.interface import (
    Aggregator,
    Batch,
    Minimums,
    Outcome,
    SignedClose,
    strictest,
)
from protocol.aggregation.round_keys import RoundKeys, commitment_salt
from protocol.aggregation.single_server import SingleServer
from protocol.aggregation.two_servers import TwoServers, request_offer, verify_key
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.state import QueryState, QueryStates
from protocol.coordinator.terms import Terms, minimums_of
from protocol.round_plan import Assignment, Tally
from protocol.wire.ticket import Opening, shapes_digest

# A query waits this long for a helper that is away, and at least until its round's deadline.
HELPER_PATIENCE = 10 * MINUTE

_log = logging.getLogger("bitmeter.rounds")


class Asked(NamedTuple):
    """A durable grant, and the question that it commits to."""

    grant: Granted
    opening: Opening


class RoundProgress(NamedTuple):
    """How far an open round has come, over all shards."""

    decisions: int
    grants: int
    receipts: int


class Rounds:
    """Each step changes only the `RoundState` that it is given; the caller saves that.

    Under a helper, planning, granting and counting may raise `HelperUnavailable`, and are then
    still due.
    """

    def __init__(
        self,
        ledger: Ledger,
        queries: QueryStates,
        executor: Executor | None,
        link: HelperLink,
    ) -> None:
        self.ledger = ledger
        self._queries = queries
        self._executor = executor
        self._keys = RoundKeys(ledger.folder.round_keys)
        self._link = link

    def now(self) -> int:
        """Return the latest of the shards' times, or one that is ahead could never open a round."""
        return max(shard.next_time() for shard in self.ledger.shards)

    def by_shard(self, clients: Iterable[str]) -> dict[Shard, list[str]]:
        """Sort pseudonyms into their shards."""
        shards = self.ledger.shards
        groups: dict[Shard, list[str]] = {}
        for client in clients:
            groups.setdefault(shards[shard_of(client, len(shards))], []).append(client)
        return groups

    def swept(self) -> AbstractContextManager[int]:
        """Destroy and count the keys that a crash left behind. Plan and save a round inside this."""
        return self._keys.swept(
            lambda: [each.id for state in self._queries.running() for each in state.live_rounds]
        )

    def with_helper(self, terms: Terms) -> Terms:
        """Return the terms with any higher minimums that their helper keeps. It must answer."""
        if terms.helper is None:
            return terms
        readiness = self._link.to(terms.helper).ready(ReadyRequest())
        if readiness.helper != terms.helper:
            raise HelperRefused("the attached helper is not the one that the policy names")
        return replace(terms, minimums=strictest(terms.minimums, readiness.minimums))

    def plan(self, terms: Terms, policy: Policy, size: int, deadline: int) -> RoundState:
        """Give a new round its id, its key, and the offer of its helper if it has one."""
        round_id, least = random_id(), minimums_of(policy, terms.minimums)
        key = self._keys.create(round_id)
        round_ = RoundState(round_id, size, key, policy.digest(), deadline, least)
        if terms.helper is None:
            return round_
        try:
            round_.offer = self._offer(terms, terms.helper, round_)
            if Minimums.of(round_.offer.terms) != least:
                raise HelperRefused("the helper has raised its minimums since the query began")
        except HelperError:
            self.discard(terms, round_)
            raise
        return round_

    def discard(self, terms: Terms, round_: RoundState) -> None:
        """Destroy the keys of a planned round that will not open."""
        self._aggregator(terms, round_).abandon()
        self._keys.destroy(round_.id)

    def is_patient(self, state: QueryState, until: int = 0) -> bool:
        """Note that the helper is away, and say whether the query should still wait for it."""
        if state.helper_away_since is None:
            state.helper_away_since = self.now()
            self._queries.save(state)
        return self.now() <= max(until, state.helper_away_since + HELPER_PATIENCE)

    def open(self, state: QueryState, round_: RoundState) -> None:
        """Log a planned round in every shard."""
        terms = (round_.id, state.id, state.terms.cost, round_.key, round_.deadline, round_.policy)
        shards = self.ledger.shards
        if all(sealed_rounds.open_round(shard, *terms, round_.offer) for shard in shards):
            round_.open()
        else:  # The policy or the clock moved on; nobody was charged, so plan anew.
            round_.count(self._aggregator(state.terms, round_).abandon())

    def require_ready(self, terms: Terms, round_: RoundState) -> None:
        """Raise `HelperError` if a bit that is charged now might never be counted."""
        self._aggregator(terms, round_).require_ready()

    def openings(
        self, terms: Terms, round_: RoundState, assignment: Assignment, slots: Mapping[str, int]
    ) -> dict[str, Opening]:
        """Return what each client's grant commits to, or nothing if the round has ended."""
        if not slots or (secret := self._keys.read(round_.id)) is None:
            return {}
        metrics, shapes = terms.query.metrics, shapes_digest(terms.metrics)
        asked = self._aggregator(terms, round_).questions(secret, assignment, [*slots.values()])
        return {
            client: Opening(commitment_salt(secret, client), metrics, shapes, question)
            for client, question in zip(slots, asked, strict=True)
        }

    def progress(self, round_: RoundState) -> RoundProgress:
        """Count an open round's decisions, grants and receipts."""
        counts = [sealed_rounds.progress(shard, round_.id) for shard in self.ledger.shards]
        return RoundProgress(*map(sum, zip(*counts, strict=True)))

    def payloads(self, terms: Terms, round_: RoundState) -> list[tuple[str, bytes]]:
        """Return each client that has reported, with its sealed payload, for the count."""
        self._aggregator(terms, round_).freeze()
        shards = self.ledger.shards
        return [pair for shard in shards for pair in sealed_rounds.payloads(shard, round_.id)]

    def count(
        self,
        state: QueryState,
        round_: RoundState,
        assignment: Assignment,
        slots: Mapping[str, int],
        payloads: Sequence[tuple[str, bytes]],
    ) -> str | None:
        """Have the aggregator tally an open round. If the helper loses it, say why."""
        terms, secret, loss = state.terms, self._keys.read(round_.id), None
        aggregator, shapes = self._aggregator(terms, round_), shapes_digest(terms.metrics)
        round_.minimums = minimums_of(self.ledger.policy, round_.minimums)
        batch = Batch(
            assignment, slots, payloads, terms.query.metrics, shapes, terms.cost.noise.keep
        )
        outcome = None
        if secret and len(payloads) >= round_.minimums.cohort:  # Or nothing is even decrypted.
            try:
                outcome = aggregator.aggregate(secret, batch, round_.minimums)
            except HelperError as error:
                if isinstance(error, HelperUnavailable) and self.is_patient(state, round_.deadline):
                    raise
                loss = f"a round's reports were lost: {error}"
                _log.warning("%s", loss)
            else:
                state.helper_away_since = None
        round_.count(outcome or aggregator.abandon(), self.progress(round_).grants, len(payloads))
        return loss

    def abandon(self, terms: Terms, round_: RoundState) -> None:
        """Count a round as empty, leaving its payloads unopened."""
        outcome = self._aggregator(terms, round_).abandon()
        _, grants, receipts = self.progress(round_)
        round_.count(outcome, grants, receipts)

    def close(self, state: QueryState, round_: RoundState) -> Tally | None:
        """Destroy a counted round's key and payloads, log its close, and return what may be used."""
        round_.require_step(Phase.CLOSED)
        outcome = round_.outcome or Outcome([0] * len(self.ledger.shards), None)
        self._keys.destroy(round_.id)
        if outcome.signed:
            tally = self._close_as_signed(round_, outcome, outcome.signed)
        else:
            tally = self._close_alone(round_, outcome)
        state.take_in(round_, tally)
        return tally

    def _close_as_signed(
        self, round_: RoundState, outcome: Outcome, signed: SignedClose
    ) -> Tally | None:
        """The log says what the helper released, even if a later policy keeps it from being used."""
        reports = sum(signed.shard_reports)
        parts = zip(self.ledger.shards, signed.shard_reports, signed.signatures, strict=True)
        for shard, own, signature in parts:
            sealed_rounds.close_round(
                shard, round_.id, reports, own, lambda _: signed.smallest_cell, signature
            )
        return _within(outcome.tally, minimums_of(self.ledger.policy, round_.minimums), round_)

    def _close_alone(self, round_: RoundState, outcome: Outcome) -> Tally | None:
        def cell_floor(later: Sequence[Policy]) -> int:
            least = round_.minimums
            for policy in later:
                least = minimums_of(policy, least)
            # A cell's true size follows from earlier tallies, so the log gets only the minimum.
            return max(least.cell, 1) if _within(outcome.tally, least, round_) else 0

        # Shard 0 orders policies against the close, and the others copy its verdict.
        reports, counts = sum(outcome.shard_reports), outcome.shard_reports
        home, *others = self.ledger.shards
        floor = sealed_rounds.close_round(home, round_.id, reports, counts[0], cell_floor)
        for shard, own in zip(others, counts[1:], strict=True):
            sealed_rounds.close_round(shard, round_.id, reports, own, lambda _: floor)
        return _within(outcome.tally, Minimums(0, floor), round_) if floor else None

    def _offer(self, terms: Terms, helper: str, round_: RoundState) -> HelperOffer:
        key, bits = verify_key(self._keys.read(round_.id) or b""), terms.cost.bits
        wanted = OfferRequest(round_.id, round_.policy, bits, key, round_.minimums, round_.deadline)
        return request_offer(self._link, helper, self.ledger.shards[0].origin, wanted)

    def _aggregator(self, terms: Terms, round_: RoundState) -> Aggregator:
        if terms.helper and round_.offer:
            return TwoServers(self.ledger, self._link, terms.helper, round_.offer, self._executor)
        return SingleServer(
            round_.id, [shard.origin for shard in self.ledger.shards], self._executor
        )


def unanswered(grants: Mapping[str, Granted], openings: Mapping[str, Opening]) -> dict[str, Asked]:
    """Pair each grant that still awaits its report with its question."""
    return {
        client: Asked(grant, openings[client])
        for client, grant in grants.items()
        if not grant.answered
    }


def _within(tally: Tally | None, least: Minimums, round_: RoundState) -> Tally | None:
    """Return the part of a tally that meets these minimums, if any part does."""
    if tally is None or tally.reports < least.cohort:
        return None
    if strictest(round_.minimums, least).tally_epsilon != round_.minimums.tally_epsilon:
        return None  # A policy that came after the count wants more noise than it has.
    cells = tuple(cell for cell in tally.cells if cell.reports >= least.cell)
    pairs = tuple(pair for pair in tally.pairs if pair.reports >= least.cell)
    return replace(tally, cells=cells, pairs=pairs) if cells else None
