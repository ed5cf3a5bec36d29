"""The meter used alone: batches of requests, decided in order within one commit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ledger.budget.cost import Cost
from ledger.budget.decisions import FORGOTTEN, Decision, Refusal, Request
from ledger.budget.meter import Meter
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.shard.idempotency import Replies, reply_name


@dataclass(slots=True)
class _OpenRound:
    meter: Meter
    index: int
    asked: set[int] = field(default_factory=set)


class _Rounds:
    """Shares a round among equal costs, and opens another when a client comes up twice."""

    def __init__(self, commit: Commit) -> None:
        self._commit = commit
        self._open: dict[Cost, _OpenRound] = {}
        self._last_cost: Cost | None = None

    def decide(self, client: ClientRow | None, cost: Cost) -> Decision:
        commit = self._commit
        if client is None:
            return Refusal(None, None, commit.time, cost, FORGOTTEN)
        if cost is not self._last_cost:
            self._last_cost, self._current = cost, self._open.get(cost) or self._start(cost)
        if client.enrolled_at in self._current.asked:
            self._current = self._start(cost)
        round_ = self._current
        round_.asked.add(client.enrolled_at)
        return commit.decide(client, round_.meter, round_.index)

    def _start(self, cost: Cost) -> _OpenRound:
        meter = self._commit.compiled_policy().meter(cost)
        self._open[cost] = _OpenRound(meter, self._commit.open_round(cost))
        return self._open[cost]


def decide_alike(commit: Commit, cost: Cost, clients: Sequence[ClientRow | None]) -> list[Decision]:
    """Decide one cost for each client in turn. None is a forgotten one."""
    decide = _Rounds(commit).decide
    return [decide(client, cost) for client in clients]


def decide_all(
    commit: Commit, requests: Sequence[Request], clients: Sequence[ClientRow | None]
) -> list[Decision]:
    """Decide each request, for its client, in turn."""
    decide = _Rounds(commit).decide
    names = list(map(reply_name, requests, clients))
    replies = Replies(commit, list(filter(None, names)))
    decisions = []
    for request, client, name in zip(requests, clients, names, strict=True):
        decision = None if name is None else replies.recall(name, request.cost)
        if decision is None:
            decision = decide(client, request.cost)
            if name is not None:
                replies.keep(name, decision)
        decisions.append(decision)
    replies.save()
    return decisions
