"""Each shard's own threads and queues, so that one that is down or slow holds up no other."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

from bitmeter.remote.credentials import SignedRequest, client_of_token
from bitmeter.service.access import enrolment
from bitmeter.service.queries.query_service import QueryService
from bitmeter.service.queries.runner import QueryRunner
from bitmeter.service.settings import Settings
from bitmeter.service.shards.batching import Batcher
from bitmeter.service.shards.checkpoints import CheckpointCache, Seen, rows_with_tiers
from bitmeter.service.shards.polls import Polls, SignedPoll
from bitmeter.service.telemetry import Telemetry
from ledger.budget.decisions import Decision, Request
from ledger.errors import VerificationError
from ledger.formats.report import Receipt, Report
from ledger.shard.accounts import ClientState
from ledger.shard.shard import Shard
from protocol.wire.messages import Enrolment, PollReply, Update, VisitReply

_READERS = 3

Item = TypeVar("Item")
Reply = TypeVar("Reply")


class ShardWorker:
    """All that requests ask of one shard. Each attribute that is a `Batcher` shares commits."""

    def __init__(
        self,
        shard: Shard,
        queries: QueryService,
        runner: QueryRunner,
        telemetry: Telemetry,
        settings: Settings,
    ) -> None:
        self.shard = shard
        self.checkpoints = CheckpointCache(shard)
        self._queries, self._runner, self._telemetry = queries, runner, telemetry
        self._polls = Polls(queries, shard, self.checkpoints, settings)
        self._readers = ThreadPoolExecutor(_READERS, "read")
        self._threads = [self._readers]
        self._granted = telemetry.decisions.labels("grant")
        self._refused = telemetry.decisions.labels("refusal")
        self.identify = self._batcher("identify", self._identify)
        self.authorise = self._batcher("authorise", self._authorise)
        self.enrol = self._batcher("enrol", self._enrol)
        self.poll = self._batcher("poll", self._poll)
        self.visit = self._batcher("visit", self._visit)
        self.report = self._batcher("report", self._report)

    async def read(self, work: Callable[[], Reply]) -> Reply:
        """Run something that only reads this shard."""
        return await asyncio.get_running_loop().run_in_executor(self._readers, work)

    def log_format(self) -> int:
        """Return the format that this shard's log is in."""
        with self.shard.snapshot() as now:
            return now.head.format

    def close(self) -> None:
        """Let the batches in hand finish."""
        for threads in self._threads:
            threads.shutdown(cancel_futures=True)

    def _batcher(
        self, name: str, work: Callable[[list[Item]], Sequence[Reply]]
    ) -> Batcher[Item, Reply]:
        self._threads.append(ThreadPoolExecutor(1, name))
        return Batcher(work, self._threads[-1], self._telemetry.batches.labels(name).observe)

    def _identify(self, requests: list[SignedRequest]) -> list[ClientState | None]:
        with self.shard.snapshot() as now:
            clients = now.accounts.by_pseudonym(list({request.client for request in requests}))
        signers: list[ClientState | None] = []
        for request in requests:
            client = clients.get(request.client)
            try:
                request.verify((client and client.state.key) or b"", self.shard.origin)
            except VerificationError:
                client = None
            signers.append(client.state if client else None)
        return signers

    def _authorise(self, batches: list[list[Request]]) -> list[list[Decision]]:
        decisions = self._queries.ledger.decide(list(chain.from_iterable(batches)))
        granted = sum(decision.granted for decision in decisions)
        self._granted.inc(granted)
        self._refused.inc(len(decisions) - granted)
        rest = iter(decisions)
        return [list(islice(rest, len(batch))) for batch in batches]

    def _enrol(self, enrolments: list[Enrolment]) -> list[Update | None]:
        verdicts = enrolment.redeem(self.shard, enrolments)
        redeemed = [each for each, good in zip(enrolments, verdicts, strict=True) if good]
        clients = [client_of_token(each.token) or "" for each in redeemed]
        with self.shard.snapshot() as now:
            head, digest = now.head, now.compiled_policy.digest
            rows = rows_with_tiers(now, clients)
        seen = [
            Seen(each.size, None, rows.get(c)) for each, c in zip(redeemed, clients, strict=True)
        ]
        updates = iter(self.checkpoints.updates(head, digest, seen))
        return [next(updates) if good else None for good in verdicts]

    def _poll(self, polls: list[SignedPoll]) -> list[PollReply | None]:
        return self._polls.answer_polls(self._runner.current(), polls)

    def _visit(self, polls: list[SignedPoll]) -> list[VisitReply | None]:
        return self._polls.answer_visits(self._runner.current(), polls, self._runner.next_start)

    def _report(self, reports: list[Report]) -> list[Receipt]:
        receipts = self._queries.coordinator.submit(reports)
        for receipt in receipts:
            self._telemetry.receipts.labels(receipt.value).inc()
        return receipts
