"""What the holder of a token can ask of a service: queries, the meter, and enrolment tokens."""

import re
import secrets
import time
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Self, TypeVar
from uuid import UUID

from msgspec.structs import replace

from bitmeter.remote import messages
from bitmeter.remote.connection import PATIENCE, Connection, ServiceError
from bitmeter.remote.messages import MAX_BATCH, Ask, QueryStatus
from ledger.budget.cost import Number, metric_names, plain_count, plain_name
from ledger.budget.decisions import Decision, idempotency_key_text
from ledger.errors import InputError, VerificationError
from ledger.formats.ids import is_id, random_id
from ledger.formats.units import SECOND
from ledger.outside_ids import OutsideId, given_and_plain
from ledger.util.shuffling import random_order, random_order_by_owner
from protocol.coordinator.result import Result
from protocol.query import Query

_MAX_REPLY_BYTES = 64 << 20

T = TypeVar("T")


class Client:
    """One token's access to a service. Several URLs name several processes of the same service.

    Every call is safe to repeat, and is repeated through passing trouble for `patience` seconds.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        token: str,
        *,
        patience: float = PATIENCE,
        unsafe_http: bool = False,
    ) -> None:
        if not re.fullmatch(r"[\x21-\x7e]{1,200}", token := token.strip()):
            raise InputError(
                "the token is empty, or has spaces or unusual characters; copy it again"
            )
        self._connection = Connection(url, patience=patience, unsafe_http=unsafe_http)
        self._bearer = lambda *_: f"Bearer {token}"

    def close(self) -> None:
        """Hang up."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(
        self,
        query: Query,
        *,
        clients: int | None = None,
        gather_seconds: float = messages.GATHER_TIME / SECOND,
        round_seconds: float = messages.ROUND_TIME / SECOND,
    ) -> QueryStatus:
        """Put a query to the fleet. It gathers `clients` devices, or else all that come in time."""
        times = round(gather_seconds * SECOND), round(round_seconds * SECOND)
        submission = messages.Submission(query, random_id(), clients, *times)
        return self._call("POST", "/v1/queries", submission, QueryStatus)

    def status(self, query_id: str) -> QueryStatus:
        """Say where a query stands. One that has ended has its `result`."""
        return self._call("GET", _path_of(query_id), None, QueryStatus)

    def wait(
        self,
        query_id: str,
        *,
        timeout: float | None = None,
        watch: Callable[[QueryStatus], object] | None = None,
    ) -> Result:
        """Return a query's result when it has ended, showing `watch` each status on the way."""
        started, pause = time.monotonic(), 0.05
        while (status := self.status(query_id)).result is None:
            if watch:
                watch(status)
            if timeout is not None and time.monotonic() - started > timeout:
                raise ServiceError(f"query {query_id} is still {status.status}; ask again later")
            time.sleep(pause := min(1.5 * pause, 1.0))
        return status.result

    def cancel(self, query_id: str) -> QueryStatus:
        """End a query without a result. What it has charged stays charged."""
        return self._call("DELETE", _path_of(query_id), None, QueryStatus)

    def queries(self) -> list[QueryStatus]:
        """Return the latest queries for this token's purposes, newest first."""
        return self._call("GET", "/v1/queries", None, messages.QueryList).queries

    def authorise(
        self,
        ids: Iterable[OutsideId],
        metric: str | Iterable[str],
        *,
        bits: int = 1,
        epsilon: Number | None = None,
        keep: Number | None = None,
        purpose: str | None = None,
        public_bits: int = 0,
        idempotency_key: str | UUID | None = None,
    ) -> list[Decision]:
        """Ask the meter for the same disclosure by each client, as `Ledger.request_many` does.

        Calling again with the same `idempotency_key` returns the same decisions, uncharged.
        """
        terms = Ask(
            id=0,
            metrics=metric_names(metric),
            bits=plain_count("bits", bits),
            epsilon=_decimal(epsilon),
            keep=_decimal(keep),
            purpose=None if purpose is None else plain_name(purpose),
            public_bits=plain_count("public_bits", public_bits),
        )
        if idempotency_key is None:
            idempotency_key = secrets.token_hex(16)
        key = idempotency_key_text(idempotency_key)
        texts, clients = given_and_plain(ids)
        asks, seen = [], dict[str, int]()
        for text, client in zip(texts, clients, strict=True):
            # An id given twice is two disclosures, so its second must not pass for a retry.
            repeats = seen[client] = seen.get(client, -1) + 1
            own_key = f"{key}#{repeats}" if repeats else key
            asks.append(replace(terms, id=text, idempotency_key=own_key))

        def send(places: list[int]) -> list[Decision]:
            batch = messages.Asks([asks[place] for place in places])
            return self._call("POST", "/v1/authorise", batch, messages.Decisions).decisions

        return _in_batches(random_order_by_owner(clients), send)

    def enrolment_tokens(
        self, ids: Iterable[OutsideId], *, seconds: float = messages.ENROLMENT_LIFETIME / SECOND
    ) -> list[str | None]:
        """Issue each id a token for its device, voiding any earlier one. None is a revoked id."""
        texts, clients = given_and_plain(ids)
        lifetime = round(float(seconds) * SECOND)
        # Each client is asked for once, or a later batch would void the token of an earlier one.
        spelling_of = dict(zip(clients, texts, strict=True))
        wanted = list(spelling_of.values())

        def send(places: list[int]) -> list[str | None]:
            invite = messages.Invite([wanted[place] for place in places], lifetime)
            return self._call("POST", "/v1/enrolments", invite, messages.Invitations).tokens

        tokens = dict(zip(spelling_of, _in_batches(random_order(len(wanted)), send), strict=True))
        return [tokens[client] for client in clients]

    def _call(self, method: str, path: str, message: object, reply: type[T]) -> T:
        return self._connection.call(method, path, message, reply, self._bearer, _MAX_REPLY_BYTES)


def _path_of(query_id: str) -> str:
    if not is_id(query_id):
        raise InputError("a query's id has 24 hexadecimal digits; `bitmeter query list` shows them")
    return f"/v1/queries/{query_id}"


def _in_batches(order: list[int], send: Callable[[list[int]], list[T]]) -> list[T]:
    """Send places in a shuffled order, which is all that the log shows, and sort the replies back."""
    replies: dict[int, T] = {}
    for start in range(0, len(order), MAX_BATCH):
        places = order[start : start + MAX_BATCH]
        if len(answered := send(places)) != len(places):
            raise VerificationError("the service did not answer once for each id")
        replies.update(zip(places, answered, strict=True))
    return [replies[place] for place in range(len(order))]


def _decimal(number: Number | None) -> Decimal | None:
    try:
        if number is None or Decimal(str(number)).is_finite():
            return None if number is None else Decimal(str(number))
    except InvalidOperation:
        pass
    raise InputError("epsilon and keep are numbers above 0, like 2 or 0.5")
