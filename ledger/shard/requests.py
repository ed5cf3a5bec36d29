"""The meter used alone: batches of requests, decided in order within one commit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ledger.budget.cost import Cost
from ledger.budget.decisions import FORGOTTEN, Decision, Refusal, Request
from ledger.budget.meter import Meter
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.shard.duplicates import OtherClients, joint_breach
from ledger.shard.idempotency import Replies, reply_name


@dataclass(slots=True)
class _OpenRound:
    meter: Meter
    index: int
    asked: set[int] = field(default_factory=set)


class Rounds:
    """Shares a round among equal costs, and opens another when a client comes up twice.

    `spent_elsewhere` has, by pseudonym, what the same person has spent as other clients.
    """

    def __init__(self, commit: Commit, spent_elsewhere: Mapping[str, OtherClients]) -> None:
        self.commit = commit
        self._spent_elsewhere = spent_elsewhere
        self._open: dict[Cost, _OpenRound] = {}
        self._last_cost: Cost | None = None

    def decide(self, client: ClientRow | None, cost: Cost) -> Decision:
        """Decide one request. None is a forgotten client."""
        commit = self.commit
        if client is None:
            return Refusal(None, None, commit.time, cost, FORGOTTEN)
        if self._spent_elsewhere and (others := self._spent_elsewhere.get(client.pseudonym)):
            meter = commit.compiled_policy().meter(cost)
            if breach := joint_breach(commit.accounts, client, others, meter, commit.time):
                # Not logged: the log does not tie the clients, so an auditor would find no cause.
                return Refusal.of(client.pseudonym, None, commit.time, cost, breach)
        if cost is not self._last_cost:
            self._last_cost, self._current = cost, self._open.get(cost) or self._start(cost)
        if client.enrolled_at in self._current.asked:
            self._current = self._start(cost)
        round_ = self._current
        round_.asked.add(client.enrolled_at)
        return commit.decide(client, round_.meter, round_.index)

    def _start(self, cost: Cost) -> _OpenRound:
        meter = self.commit.compiled_policy().meter(cost)
        self._open[cost] = _OpenRound(meter, self.commit.open_round(cost))
        return self._open[cost]


def decide_alike(rounds: Rounds, cost: Cost, clients: Sequence[ClientRow | None]) -> list[Decision]:
    """Decide one cost for each client in turn. None is a forgotten one."""
    decide = rounds.decide
    return [decide(client, cost) for client in clients]


def decide_all(
    rounds: Rounds, requests: Sequence[Request], clients: Sequence[ClientRow | None]
) -> list[Decision]:
    """Decide each request, for its client, in turn."""
    decide = rounds.decide
    names = list(map(reply_name, requests, clients))
    replies = Replies(rounds.commit, list(filter(None, names)))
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
