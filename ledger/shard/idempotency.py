"""Idempotency keys: a request that is sent again gets its first decision, uncharged."""

import hashlib

import msgspec

from ledger.budget.cost import Cost
from ledger.budget.decisions import Decision, Request, idempotency_key_text
from ledger.errors import InputError
from ledger.formats.units import DAY
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.stores import Transaction

_REPLY: "msgspec.msgpack.Decoder[Decision]" = msgspec.msgpack.Decoder(Decision)


class IdempotencyConflictError(InputError):
    """An idempotency key came back with other terms. Nothing in its batch was charged."""


def _replies_space(time: int) -> str:
    return f"replies/{time // DAY:08d}"


def drop_old_replies(transaction: Transaction, time: int) -> None:
    """Forget the idempotency keys of the days before yesterday."""
    sql = "DELETE FROM records WHERE space >= 'replies/0' AND space < ?"
    transaction.query(sql, (_replies_space(time - DAY),))


class Replies:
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


def reply_name(request: Request, client: ClientRow | None) -> str | None:
    key = request.idempotency_key
    if key is None or client is None:
        return None
    key = idempotency_key_text(key)
    # Hashed, because callers build keys from the very ids that `forget` must erase.
    return hashlib.blake2s(f"{client.pseudonym}\n{key}".encode(), digest_size=16).hexdigest()
