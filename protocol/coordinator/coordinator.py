"""Runs queries through the ledger, for a simulated fleet and for real devices alike.

A caller begins with `start`, then calls `tickets` and `submit` for the devices that turn up, and
`advance` until the query ends. All state is durable and each step may be repeated, so a query
survives a crash and several processes may drive it at once.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

from ledger.errors import InputError
from ledger.formats.entries import shard_of
from ledger.formats.ids import is_id, random_id
from ledger.formats.report import Receipt, Report
from ledger.formats.units import DAY, SECOND
from ledger.ledger import Ledger
from ledger.shard import sealed_rounds
from ledger.shard.policy_updates import catch_up
from ledger.util.progress import Progress
from protocol.coordinator.cohort import CohortQueries
from protocol.coordinator.rounds import RoundProgress, Rounds
from protocol.coordinator.state import QueryState, QueryStates, RoundState, Status
from protocol.coordinator.terms import Terms
from protocol.coordinator.terms import refusal_reason as refusal_reason
from protocol.coordinator.tickets import Issuer
from protocol.query import Query
from protocol.wire.sealing import SEALED_BYTES
from protocol.wire.ticket import Ticket

MAX_ROUND_TIME = DAY
_SCREENING_BATCH = 8192


class Coordinator:
    """See the module's description. `executor` shares out the work of opening payloads."""

    def __init__(self, ledger: Ledger, executor: Executor | None = None) -> None:
        self.ledger = ledger
        self.queries = QueryStates(ledger.shards[0].records)
        self._rounds = Rounds(ledger, self.queries, executor)
        self._cohorts = CohortQueries(self._rounds, self.queries)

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
        eligible, refusals = self._screen(query_id, terms, clients, progress)
        state = QueryState(query_id, terms, self.ledger.now(), round_time, len(eligible), refusals)
        if reason := refusal_reason(terms, len(eligible)):
            state.end(Status.REFUSED, reason)
        self._cohorts.begin(state, eligible)
        return self.advance(query_id)

    def members(self, state: QueryState) -> Mapping[str, int]:
        """Return the clients of the round that is taking reports, if one is."""
        return self._cohorts.members(state)

    def waiting(self, state: QueryState) -> frozenset[str]:
        """Return the eligible clients whose round has not closed yet."""
        return frozenset(self._cohorts.waiting(state))

    def tickets(self, query_id: str, known_sizes: Mapping[str, int]) -> dict[str, Ticket]:
        """Charge those of these clients who are in the open round, once, and return their tickets.

        Each client comes with the size of the log as it last saw it. One that has already reported
        gets no ticket; one that asks again gets the same grant.
        """
        asked = self._cohorts.grant(self.queries.get(query_id), known_sizes)
        tickets: dict[str, Ticket] = {}
        for shard, clients in self._rounds.by_shard(asked).items():
            grants = {client: asked[client].grant for client in clients}
            openings = {client: asked[client].opening for client in clients}
            tickets |= Issuer(shard).tickets(grants, openings, known_sizes)
        return tickets

    def submit(self, reports: Sequence[Report]) -> list[Receipt]:
        """Take reports, of any rounds, and say what became of each."""
        shards = self.ledger.shards
        receipts = [Receipt.MALFORMED] * len(reports)
        batches: dict[tuple[str, int], list[int]] = {}
        for place, report in enumerate(reports):
            if len(report.sealed) == SEALED_BYTES and is_id(report.client) and is_id(report.round):
                batch = report.round, shard_of(report.client, len(shards))
                batches.setdefault(batch, []).append(place)
        for (round_id, number), places in sorted(batches.items()):
            own = [reports[place] for place in places]
            made = sealed_rounds.record(shards[number], round_id, own)
            for place, receipt in zip(places, made, strict=True):
                receipts[place] = receipt
        return receipts

    def advance(self, query_id: str, *, close: str | None = None) -> QueryState:
        """Take every step that is due, and return the state reached.

        A round ends at its deadline, when everyone has answered, or when `close` is its id.
        """
        while (state := self.queries.get(query_id)).status is Status.RUNNING:
            if not self._cohorts.step(state, close):
                return state
        self._cohorts.forget(query_id)
        return state

    def cancel(self, query_id: str, reason: str = "the query was cancelled") -> QueryState:
        """End a query without a result, dropping its payloads unopened. Nothing is refunded."""
        while (state := self.queries.get(query_id)).status is Status.RUNNING and not state.reason:
            state.reason = reason
            self.queries.save(state)
        return self.advance(query_id)

    def round_progress(self, round_: RoundState) -> RoundProgress:
        """Count an open round's decisions, grants and receipts over all shards."""
        return self._rounds.progress(round_)

    def sweep_keys(self) -> int:
        """Destroy the round keys that a crash left behind, and return how many there were."""
        with self._rounds.swept() as count:
            return count

    def _screen(
        self, query_id: str, terms: Terms, given: Iterable[str], progress: Progress | None
    ) -> tuple[list[str], dict[str, int]]:
        clients = sorted(set(given))  # Or the batches would show the order that they came in.
        eligible: list[str] = []
        refusals: Counter[str] = Counter()
        for start in range(0, len(clients), _SCREENING_BATCH):
            batch = clients[start : start + _SCREENING_BATCH]
            for shard, own in self._rounds.by_shard(batch).items():
                breaches = sealed_rounds.screen(shard, query_id, terms.cost, own)
                eligible += [client for client in own if client not in breaches]
                refusals.update(breach.rule for breach in breaches.values())
            if progress:
                progress("Checking budgets", start + len(batch), len(clients))
        return eligible, dict(refusals)
