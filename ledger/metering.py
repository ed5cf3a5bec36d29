"""The meter used alone: batches of requests, decided in order within one commit."""

import hashlib
from collections.abc import Sequence

import msgspec

from ledger.accounts import Client
from ledger.commit import Commit
from ledger.cost import Cost
from ledger.decisions import FORGOTTEN, Decision, Refusal, Request
from ledger.errors import InputError
from ledger.formats.units import DAY
from ledger.meter import Meter
from ledger.stores import Transaction

MAX_IDEMPOTENCY_KEY_LENGTH = 200

_REPLY: "msgspec.msgpack.Decoder[Decision]" = msgspec.msgpack.Decoder(Decision)


class IdempotencyConflictError(InputError):
    """An idempotency key came back with other terms. Nothing in its batch was charged."""


class _Rounds:
    """Shares a round among equal costs, and opens another when a client comes up twice."""

    def __init__(self, commit: Commit) -> None:
        self._commit = commit
        self._open: dict[Cost, tuple[Meter, int, set[int]]] = {}
        self._last_cost: Cost | None = None

    def decide(self, client: Client | None, cost: Cost) -> Decision:
        commit = self._commit
        if client is None:
            return Refusal(None, None, commit.time, cost, FORGOTTEN)
        if cost is not self._last_cost:
            self._last_cost, self._current = cost, self._open.get(cost) or self._start(cost)
        if client.enrolled_at in self._current[2]:
            self._current = self._start(cost)
        meter, round_, asked = self._current
        asked.add(client.enrolled_at)
        return commit.decide(client, meter, round_)

    def _start(self, cost: Cost) -> tuple[Meter, int, set[int]]:
        meter = self._commit.rulebook().meter(cost)
        self._open[cost] = meter, self._commit.open_round(cost), set()
        return self._open[cost]


def _replies_space(time: int) -> str:
    return f"replies/{time // DAY:08d}"


def drop_old_replies(transaction: Transaction, time: int) -> None:
    """Forget the idempotency keys of the days before yesterday."""
    sql = "DELETE FROM records WHERE space >= 'replies/0' AND space < ?"
    transaction.query(sql, (_replies_space(time - DAY),))


class _Replies:
    """Answers kept by idempotency key, in one space a day: a key lasts 24 to 48 hours."""

    def __init__(self, commit: Commit, names: list[str]) -> None:
        self._transaction = commit.transaction
        self._today = _replies_space(commit.time)
        sql = "SELECT name, value FROM records WHERE space IN (?, ?) AND name"
        spaces = self._today, _replies_space(commit.time - DAY)
        self._known: dict[str, bytes] = dict(self._transaction.query_among(sql, names, spaces))
        self._new: list[tuple[str, str, bytes]] = []

    def recall(self, name: str, cost: Cost) -> Decision | None:
        if name not in self._known:
            return None
        decision = _REPLY.decode(self._known[name])
        if decision.cost != cost:
            raise IdempotencyConflictError(
                "an idempotency key was already used for this client with other terms; use a new key"
            )
        return decision

    def keep(self, name: str, decision: Decision) -> None:
        self._known[name] = msgspec.msgpack.encode(decision)
        self._new.append((self._today, name, self._known[name]))

    def save(self) -> None:
        self._transaction.insert("records", self._new)


def decide_alike(commit: Commit, cost: Cost, clients: Sequence[Client | None]) -> list[Decision]:
    """Decide one cost for each client in turn. None is a forgotten one."""
    decide = _Rounds(commit).decide
    return [decide(client, cost) for client in clients]


def decide_all(
    commit: Commit, requests: Sequence[Request], clients: Sequence[Client | None]
) -> list[Decision]:
    """Decide each request, for its client, in turn."""
    decide = _Rounds(commit).decide
    names = list(map(_reply_name, requests, clients))
    replies = _Replies(commit, list(filter(None, names)))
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


def _reply_name(request: Request, client: Client | None) -> str | None:
    key = request.idempotency_key
    if key is None or client is None:
        return None
    if not 0 < len(key) <= MAX_IDEMPOTENCY_KEY_LENGTH or not key.isprintable():
        raise InputError(
            f"an idempotency key has 1 to {MAX_IDEMPOTENCY_KEY_LENGTH} printable characters"
        )
    # Hashed, because callers build keys from the very ids that `forget` must erase.
    return hashlib.blake2s(f"{client.pseudonym}\n{key}".encode(), digest_size=16).hexdigest()
