"""Runs queries through the ledger, for a simulated fleet and for real devices alike.

A driver calls `start`, then `tickets` and `submit` for the devices that turn up, and `advance`
until the query ends. All state is durable and each step may be repeated, so a query survives a
crash and several processes may drive it at once.
"""

import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ledger.budget.decisions import explain_rule
from ledger.errors import InputError
from ledger.formats.entries import shard_of
from ledger.formats.ids import ID_LENGTH, is_id, random_id
from ledger.formats.report import Receipt, Report
from ledger.formats.units import DAY, SECOND
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from ledger.shard.policy_updates import catch_up
from ledger.shard.shard import Shard
from ledger.util.progress import Progress
from protocol.aggregation.interface import Aggregator, Outcome
from protocol.aggregation.single_server import SingleServer
from protocol.coordinator.state import Phase, QueryState, QueryStates, RoundState, Status
from protocol.coordinator.terms import Terms, minimums_of
from protocol.coordinator.tickets import Issuer
from protocol.estimators import Estimate, steps
from protocol.query import Query
from protocol.round_plan import Assignment, RoundPlan, deal
from protocol.wire.questions import format_question
from protocol.wire.sealing import SEALED_BYTES
from protocol.wire.ticket import Opening, Ticket, shapes_digest

MAX_ROUND_TIME = DAY
_SCREENING_BATCH = 8192

T = TypeVar("T")


@dataclass(frozen=True)
class _Dealt:
    """Who is in a round, and what each is asked."""

    round_id: str
    slots: dict[str, int]
    assignment: Assignment


class Coordinator:
    """See the module's description. `executor` shares out the work of opening payloads."""

    def __init__(self, ledger: Ledger, executor: Executor | None = None) -> None:
        self.ledger = ledger
        self.queries = QueryStates(ledger.shards[0].records)
        origins = [shard.origin for shard in ledger.shards]
        self._aggregator: Aggregator = SingleServer(ledger.folder.round_keys, origins, executor)
        self._dealt: dict[str, _Dealt] = {}

    def start(
        self,
        query: Query,
        clients: Iterable[str],
        *,
        round_time: int = MAX_ROUND_TIME,
        query_id: str | None = None,
        progress: Progress | None = None,
    ) -> QueryState:
        """Settle who is eligible, logging each refusal, and open the first round if enough are."""
        if not SECOND <= round_time <= MAX_ROUND_TIME:
            raise InputError("a round lasts from one second to 24 hours")
        catch_up(self.ledger.shards)
        terms = Terms.of(query, self.ledger.policy)
        query_id = query_id or random_id()
        eligible, refusals = self._screen(query_id, terms, list(dict.fromkeys(clients)), progress)
        state = QueryState(query_id, terms, self.ledger.now(), round_time, len(eligible), refusals)
        if reason := refusal_reason(terms, len(eligible)):
            state.status, state.reason = Status.REFUSED, reason
        # Shuffled after screening, so neither refusals nor the order of arrival skew a round.
        cohort = "".join(eligible[place] for place in _generator().permutation(len(eligible)))
        self.queries.save(state, {"cohort": cohort.encode()})
        return self.advance(query_id)

    def members(self, state: QueryState) -> Mapping[str, int]:
        """Return the clients of the round that is taking reports, if one is."""
        dealt = self._dealt_for(state) if _is_taking_reports(state) else None
        return dealt.slots if dealt else {}

    def waiting(self, state: QueryState) -> frozenset[str]:
        """Return the eligible clients whose round has not closed yet."""
        cohort = (self.queries.attachment(state.id, "cohort") or b"").decode()
        starts = range(state.dealt * ID_LENGTH, len(cohort), ID_LENGTH)
        return frozenset(cohort[start : start + ID_LENGTH] for start in starts)

    def tickets(self, query_id: str, known_sizes: Mapping[str, int]) -> dict[str, Ticket]:
        """Charge those of these clients who are in the open round, once, and return their tickets.

        Each client comes with the size of the log as it last saw it. One that has already reported
        gets no ticket; one that asks again gets the same grant.
        """
        state = self.queries.get(query_id)
        dealt = self._dealt_for(state) if _is_taking_reports(state) else None
        if not dealt:
            return {}
        metrics, shapes = state.terms.query.metrics, shapes_digest(state.terms.metrics)
        openings = {}
        members = [client for client in known_sizes if client in dealt.slots]
        for client, salt in self._aggregator.salts(dealt.round_id, members).items():
            question = format_question(dealt.assignment.question(dealt.slots[client]))
            openings[client] = Opening(salt, metrics, shapes, question)
        tickets: dict[str, Ticket] = {}
        for shard, clients in self._by_shard((client, client) for client in openings):
            commitments = {client: openings[client].commitment() for client in clients}
            grants = sealed_rounds.grant(shard, dealt.round_id, commitments)
            if waiting := {client: grant for client, grant in grants.items() if not grant.answered}:
                tickets |= Issuer(shard).tickets(waiting, openings, known_sizes)
        return tickets

    def submit(self, reports: Sequence[Report]) -> list[Receipt]:
        """Take reports, of any rounds, and say what became of each."""
        receipts = [Receipt.MALFORMED] * len(reports)
        rounds: dict[str, list[tuple[str, int]]] = {}
        for place, report in enumerate(reports):
            if len(report.sealed) == SEALED_BYTES and is_id(report.client) and is_id(report.round):
                rounds.setdefault(report.round, []).append((report.client, place))
        for round_id, senders in rounds.items():
            for shard, places in self._by_shard(senders):
                made = sealed_rounds.record(shard, round_id, [reports[place] for place in places])
                for place, receipt in zip(places, made, strict=True):
                    receipts[place] = receipt
        return receipts

    def advance(self, query_id: str, *, close: str | None = None) -> QueryState:
        """Take every step that is due, and return the state reached.

        A round ends at its deadline, when everyone has answered, or when `close` is its id.
        """
        while (state := self.queries.get(query_id)).status is Status.RUNNING:
            round_ = state.round
            if round_ is None:
                with self._aggregator.swept(self._rounds_in_flight):
                    self._plan_round(state)
            elif round_.phase is Phase.COUNTED and round_.outcome:
                self._close_round(state, round_, round_.outcome)
            elif round_.phase is Phase.PLANNED:
                self._open_round(state, round_)
            elif state.reason or round_.id == close or self._is_over(round_):
                self._count_round(state, round_)
            else:
                return state
        self._dealt.pop(query_id, None)
        return state

    def cancel(self, query_id: str, reason: str = "the query was cancelled") -> QueryState:
        """End a query without a result, dropping its payloads unopened. Nothing is refunded."""
        while (state := self.queries.get(query_id)).status is Status.RUNNING and not state.reason:
            state.reason = reason
            self.queries.save(state)
        return self.advance(query_id)

    def round_progress(self, round_: RoundState) -> tuple[int, int, int]:
        """Count an open round's decisions, grants and receipts over all shards."""
        counts = [sealed_rounds.progress(shard, round_.id) for shard in self.ledger.shards]
        decisions, grants, receipts = map(sum, zip(*counts, strict=True))
        return decisions, grants, receipts

    def sweep_keys(self) -> int:
        """Destroy the round keys that a crash left behind, and return how many there were."""
        with self._aggregator.swept(self._rounds_in_flight) as count:
            return count

    def _rounds_in_flight(self) -> list[str]:
        return [state.round.id for state in self.queries.running() if state.round]

    def _screen(
        self, query_id: str, terms: Terms, clients: list[str], progress: Progress | None
    ) -> tuple[list[str], dict[str, int]]:
        eligible: list[str] = []
        refusals: Counter[str] = Counter()
        for start in range(0, len(clients), _SCREENING_BATCH):
            batch = clients[start : start + _SCREENING_BATCH]
            for shard, own in self._by_shard((client, client) for client in batch):
                breaches = sealed_rounds.screen(shard, query_id, terms.cost, own)
                eligible += [client for client in own if client not in breaches]
                refusals.update(breach.rule for breach in breaches.values())
            if progress:
                progress("Checking budgets", start + len(batch), len(clients))
        return eligible, dict(refusals)

    def _plan_round(self, state: QueryState) -> None:
        catch_up(self.ledger.shards)
        policy = self.ledger.policy
        step = None if state.reason else _next_step(state)
        if isinstance(step, Estimate):
            state.status, state.estimate = Status.DONE, step
            self.queries.save(state)
            return
        metrics = list(filter(None, map(policy.metric, state.terms.query.metrics)))
        if step is None or shapes_digest(metrics) != shapes_digest(state.terms.metrics):
            state.status = Status.CANCELLED
            state.reason = state.reason or "a new policy changed or removed the query's metrics"
            self.queries.save(state)
            return
        round_id = random_id()
        state.round = RoundState(
            id=round_id,
            size=step.size,
            key=self._aggregator.begin(round_id),
            policy=policy.digest(),
            deadline=self._now() + state.round_time,
            minimums=minimums_of(policy, state.terms.minimums),
        )
        dealing = round_id.encode() + deal(step, _generator()).to_bytes()
        if not self.queries.save(state, {"deal": dealing}):
            self._aggregator.end(round_id)

    def _open_round(self, state: QueryState, round_: RoundState) -> None:
        terms = (round_.id, state.id, state.terms.cost, round_.key, round_.deadline, round_.policy)
        if all(sealed_rounds.open_round(shard, *terms) for shard in self.ledger.shards):
            round_.open()
        else:  # The policy or the clock moved on; nobody was charged, so plan anew.
            round_.count(self._unused())
        self.queries.save(state)

    def _is_over(self, round_: RoundState) -> bool:
        if self._now() > round_.deadline:
            return True
        decisions, grants, receipts = self.round_progress(round_)
        return decisions == round_.size and receipts == grants

    def _count_round(self, state: QueryState, round_: RoundState) -> None:
        shards = self.ledger.shards
        round_.minimums = minimums_of(self.ledger.policy, round_.minimums)
        outcome = self._unused()
        if not state.reason and (dealt := self._dealt_for(state)):
            payloads = [
                pair for shard in shards for pair in sealed_rounds.payloads(shard, round_.id)
            ]
            outcome = self._aggregator.aggregate(
                round_.id, dealt.assignment, dealt.slots, payloads, round_.minimums
            )
        round_.count(outcome, granted=self.round_progress(round_)[1])
        self.queries.save(state)

    def _close_round(self, state: QueryState, round_: RoundState, outcome: Outcome) -> None:
        self._aggregator.end(round_.id)
        used, reports = outcome.tally is not None, sum(outcome.shard_reports)
        smallest = outcome.tally and outcome.tally.smallest_cell
        # A cell's true size follows from earlier tallies, so the log gets no more than the minimum.
        floor = min(smallest or round_.minimums.cell, round_.minimums.cell) if used else 0
        for shard, own in zip(self.ledger.shards, outcome.shard_reports, strict=True):
            sealed_rounds.close_round(
                shard, round_.id, used=used, reports=reports, shard_reports=own, smallest_cell=floor
            )
        state.close_round()
        self.queries.save(state)

    def _now(self) -> int:
        """Return the latest of the shards' times, or one that is ahead could never open a round."""
        return max(shard.next_time() for shard in self.ledger.shards)

    def _unused(self) -> Outcome:
        return Outcome([0] * len(self.ledger.shards), None)

    def _dealt_for(self, state: QueryState) -> _Dealt | None:
        """Return the dealing of the state's round, or None if the query has moved on since."""
        if (round_ := state.round) is None:
            return None
        dealt = self._dealt.get(state.id)
        if dealt is None or dealt.round_id != round_.id:
            cohort = self.queries.attachment(state.id, "cohort")
            dealing = self.queries.attachment(state.id, "deal")
            if not cohort or not dealing or not dealing.startswith(round_.id.encode()):
                return None
            starts = range(state.dealt * ID_LENGTH, len(cohort), ID_LENGTH)
            slots = {
                cohort[start : start + ID_LENGTH].decode(): slot
                for slot, start in enumerate(starts[: round_.size])
            }
            dealt = _Dealt(round_.id, slots, Assignment.from_bytes(dealing[len(round_.id) :]))
            self._dealt[state.id] = dealt
        return dealt

    def _by_shard(self, items: Iterable[tuple[str, T]]) -> Iterator[tuple[Shard, list[T]]]:
        shards = self.ledger.shards
        groups: dict[int, list[T]] = {}
        for client, item in items:
            groups.setdefault(shard_of(client, len(shards)), []).append(item)
        return ((shards[number], groups[number]) for number in sorted(groups))


def refusal_reason(terms: Terms, eligible: int) -> str | None:
    """Say why a query with this many eligible clients may not run, if it may not."""
    if terms.refused_by:
        return f"{explain_rule(terms.refused_by)} ({terms.refused_by})"
    if eligible < (fewest := terms.fewest_clients):
        return (
            f"{eligible:,} clients are eligible, and the policy's minimums call for {fewest:,} "
            "for this query"
        )
    return None


def _is_taking_reports(state: QueryState) -> bool:
    round_ = state.round
    return round_ is not None and round_.phase is Phase.OPEN and not state.reason


def _next_step(state: QueryState) -> RoundPlan | Estimate:
    """Replay the tallies so far into the estimator, which is deterministic."""
    estimator = steps(state.terms.setting(state.eligible))
    try:
        plan = next(estimator)
        for tally in state.tallies:
            plan = estimator.send(tally)
    except StopIteration as end:
        estimate: Estimate = end.value
        return estimate
    if state.dealt + plan.size > state.eligible:
        raise RuntimeError("the estimator planned for more clients than are eligible")
    return plan


def _generator() -> np.random.Generator:
    return np.random.default_rng(secrets.randbits(256))
