"""Takes one round through its phases in every shard, whatever kind of query it belongs to."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import NamedTuple

from msgspec.structs import replace

from ledger.formats.entries import shard_of
from ledger.formats.ids import random_id
from ledger.formats.policy import Policy
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from ledger.shard.sealed_rounds import Granted
from ledger.shard.shard import Shard
from protocol.aggregation.interface import Aggregator, Minimums, Outcome
from protocol.aggregation.single_server import SingleServer
from protocol.coordinator.phases import Phase, RoundState
from protocol.coordinator.state import QueryState, QueryStates
from protocol.coordinator.terms import Terms, minimums_of
from protocol.round_plan import Assignment, Tally
from protocol.wire.questions import Question, format_question
from protocol.wire.ticket import Opening, shapes_digest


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
    """Each step changes only the `RoundState` that it is given; the caller saves that."""

    def __init__(self, ledger: Ledger, queries: QueryStates, executor: Executor | None) -> None:
        self.ledger = ledger
        self._queries = queries
        origins = [shard.origin for shard in ledger.shards]
        self._aggregator: Aggregator = SingleServer(ledger.folder.round_keys, origins, executor)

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
        return self._aggregator.swept(
            lambda: [each.id for state in self._queries.running() for each in state.live_rounds]
        )

    def plan(self, terms: Terms, policy: Policy, size: int, deadline: int) -> RoundState:
        """Give a new round its id and its key."""
        round_id = random_id()
        return RoundState(
            id=round_id,
            size=size,
            key=self._aggregator.begin(round_id),
            policy=policy.digest(),
            deadline=deadline,
            minimums=minimums_of(policy, terms.minimums),
        )

    def discard(self, round_: RoundState) -> None:
        """Destroy the key of a planned round that another process's plan beat."""
        self._aggregator.end(round_.id)

    def open(self, state: QueryState, round_: RoundState) -> None:
        """Log a planned round in every shard."""
        terms = (round_.id, state.id, state.terms.cost, round_.key, round_.deadline, round_.policy)
        if all(sealed_rounds.open_round(shard, *terms) for shard in self.ledger.shards):
            round_.open()
        else:  # The policy or the clock moved on; nobody was charged, so plan anew.
            round_.count(self._nothing())

    def openings(
        self, terms: Terms, round_id: str, questions: Mapping[str, Question]
    ) -> dict[str, Opening]:
        """Return what each client's grant commits to, or nothing if the round has ended."""
        metrics, shapes = terms.query.metrics, shapes_digest(terms.metrics)
        return {
            client: Opening(salt, metrics, shapes, format_question(questions[client]))
            for client, salt in self._aggregator.salts(round_id, questions).items()
        }

    def progress(self, round_: RoundState) -> RoundProgress:
        """Count an open round's decisions, grants and receipts."""
        counts = [sealed_rounds.progress(shard, round_.id) for shard in self.ledger.shards]
        return RoundProgress(*map(sum, zip(*counts, strict=True)))

    def payloads(self, round_: RoundState) -> list[tuple[str, bytes]]:
        """Return each client that has reported, with its sealed payload."""
        shards = self.ledger.shards
        return [pair for shard in shards for pair in sealed_rounds.payloads(shard, round_.id)]

    def count(
        self,
        round_: RoundState,
        assignment: Assignment,
        slots: Mapping[str, int],
        payloads: Sequence[tuple[str, bytes]],
    ) -> None:
        """Have the aggregator tally an open round."""
        round_.minimums = minimums_of(self.ledger.policy, round_.minimums)
        outcome = self._aggregator.aggregate(
            round_.id, assignment, slots, payloads, round_.minimums
        )
        round_.count(outcome, self.progress(round_).grants, len(payloads))

    def abandon(self, round_: RoundState) -> None:
        """Count a round as empty, leaving its payloads unopened."""
        _, grants, receipts = self.progress(round_)
        round_.count(self._nothing(), grants, receipts)

    def close(self, state: QueryState, round_: RoundState) -> Tally | None:
        """Destroy a counted round's key and payloads, log its close, and return what may be used."""
        round_.require_step(Phase.CLOSED)
        outcome = round_.outcome or self._nothing()
        self._aggregator.end(round_.id)

        def cell_floor(later: Sequence[Policy]) -> int:
            least = round_.minimums
            for policy in later:
                least = minimums_of(policy, least)
            # A cell's true size follows from earlier tallies, so the log gets only the minimum.
            return max(least.cell, 1) if _within(outcome.tally, least) else 0

        # Shard 0 orders policies against the close, and the others copy its verdict.
        reports, counts = sum(outcome.shard_reports), outcome.shard_reports
        home, *others = self.ledger.shards
        floor = sealed_rounds.close_round(home, round_.id, reports, counts[0], cell_floor)
        for shard, own in zip(others, counts[1:], strict=True):
            sealed_rounds.close_round(shard, round_.id, reports, own, lambda _: floor)
        tally = _within(outcome.tally, Minimums(0, floor)) if floor else None
        state.take_in(round_, tally)
        return tally

    def _nothing(self) -> Outcome:
        return Outcome([0] * len(self.ledger.shards), None)


def unanswered(grants: Mapping[str, Granted], openings: Mapping[str, Opening]) -> dict[str, Asked]:
    """Pair each grant that still awaits its report with its question."""
    return {
        client: Asked(grant, openings[client])
        for client, grant in grants.items()
        if not grant.answered
    }


def _within(tally: Tally | None, least: Minimums) -> Tally | None:
    """Return the part of a tally that meets these minimums, if any part does."""
    if tally is None or tally.reports < least.cohort:
        return None
    cells = tuple(cell for cell in tally.cells if cell.reports >= least.cell)
    pairs = tuple(pair for pair in tally.pairs if pair.reports >= least.cell)
    return replace(tally, cells=cells, pairs=pairs) if cells else None
