"""What the holder of a token can ask of a service: queries, the meter, and clients' affairs."""

import re
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal, InvalidOperation
from itertools import chain, repeat
from pathlib import Path
from typing import Self, TypeVar
from uuid import UUID

from msgspec.structs import replace

from bitmeter.remote import messages
from bitmeter.remote.connection import PATIENCE, Connection, ServiceError
from bitmeter.remote.invitations import EnrolmentTokens
from bitmeter.remote.listing import Moment, QueryPage, follow, query_string, selection_of
from bitmeter.remote.messages import MAX_BATCH, MAX_PEOPLE, Ask, QueryStatus
from ledger.budget.cost import Number, metric_names, plain_count, plain_name
from ledger.budget.decisions import ClientBudget, Decision, idempotency_key_text
from ledger.errors import InputError, VerificationError
from ledger.formats.ids import is_id, random_id
from ledger.formats.units import DAY, SECOND
from ledger.outside_ids import OutsideId, given_and_plain, id_text, id_texts
from ledger.shard.attributes import Changes, one_for_each, plain_changes
from ledger.shard.revoking import Outcome
from ledger.shard.tiers import TierChange, tier_names
from ledger.stores.result_tables import Selection
from ledger.util.shuffling import random_order, random_order_by_owner
from protocol.coordinator.result import Result
from protocol.coordinator.state import MAX_PERIOD
from protocol.query import Query
from protocol.statement import Statement, save_statement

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
        collect_seconds: float | None = None,
        name: str | None = None,
    ) -> QueryStatus:
        """Put a query to the fleet.

        With `collect_seconds` it asks each device that visits in that time. Otherwise it is for a
        fleet that stays online: it gathers `clients` devices, or else all that come in time.
        """
        times = _milliseconds(gather_seconds), _milliseconds(round_seconds)
        collect_time = None if collect_seconds is None else _milliseconds(collect_seconds)
        if collect_time is not None and not SECOND <= collect_time <= MAX_PERIOD:
            raise InputError(f"a collection lasts from one second to {MAX_PERIOD // DAY} days")
        wanted = None if clients is None else plain_count("clients", clients)
        name = None if name is None else str(name)
        submission = messages.Submission(query, random_id(), wanted, *times, collect_time, name)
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

    def queries(
        self,
        *,
        name: str | None = None,
        status: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        limit: int | None = None,
    ) -> list[QueryStatus]:
        """Return the queries for this token's purposes, newest first: all, or the latest `limit`.

        `since` and `until` bound when a period began, as dates, times, ISO 8601 or milliseconds.
        """
        pages = self.query_pages(name=name, status=status, since=since, until=until, limit=limit)
        return [query for page in pages for query in page.queries]

    def query_pages(
        self,
        *,
        name: str | None = None,
        status: str | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        after: str | None = None,
        limit: int | None = None,
    ) -> Iterator[QueryPage]:
        """`queries`, fetched a page at a time. `after` is the `next` of an earlier page."""

        def fetch(selection: Selection, size: int) -> QueryPage:
            return self._call(
                "GET", f"/v1/queries?{query_string(selection, size)}", None, QueryPage
            )

        return follow(fetch, selection_of(name, status, since, until, after), limit)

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
        mechanism: str | None = None,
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
            mechanism=None if mechanism is None else plain_name(mechanism, "a mechanism"),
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
        self,
        ids: Iterable[OutsideId],
        *,
        seconds: float = messages.ENROLMENT_LIFETIME / SECOND,
        attributes: Changes | Sequence[Changes] | None = None,
        tiers: str | Iterable[str] = (),
    ) -> EnrolmentTokens:
        """Issue each id a token for its device, voiding any earlier one. None is a revoked id.

        `attributes` are set for every id or, if they are a list, for each in turn. Every id joins
        `tiers`. The list's `has_device` says whose token would lock an earlier device out.
        """
        texts, clients = given_and_plain(ids)
        lifetime, joining = _milliseconds(seconds), tier_names(tiers)
        # Each client is asked for once, or a later batch would void the token of an earlier one.
        spelling_of = dict(zip(clients, texts, strict=True))
        wanted = list(spelling_of.values())
        changes = _merged(clients, one_for_each(attributes or {}, len(clients)))

        def send(places: list[int]) -> list[tuple[str | None, bool]]:
            own = [changes[place] for place in places]
            some: list[str | int] = [wanted[place] for place in places]
            invite = messages.Invite(some, lifetime, own if any(own) else None, joining)
            reply = self._call("POST", "/v1/enrolments", invite, messages.Invitations)
            has_device = chain(reply.has_device, repeat(False))  # 0.1.0 does not say.
            return list(zip(reply.tokens, has_device, strict=False))

        issued = dict(zip(spelling_of, _in_batches(random_order(len(wanted)), send), strict=True))
        tokens = EnrolmentTokens(
            (issued[client][0] for client in clients), (issued[client][1] for client in clients)
        )
        tokens.warn_of_replacements()
        return tokens

    def set_attributes(
        self, ids: Iterable[OutsideId], attributes: Changes | Sequence[Changes]
    ) -> list[bool]:
        """Set attributes for every id or, if they are a list, for each in turn. None removes one.

        Says for each id whether it was done: one that was revoked or forgotten gets none.
        """
        texts, clients = given_and_plain(ids)
        spelling_of = dict(zip(clients, texts, strict=True))
        wanted = list(spelling_of.values())
        changes = _merged(clients, one_for_each(attributes, len(clients)))

        def send(places: list[int]) -> list[bool]:
            batch = messages.AttributeChanges(
                [wanted[place] for place in places], [changes[place] for place in places]
            )
            return self._call("POST", "/v1/attributes", batch, messages.AttributesSet).set

        done = dict(zip(spelling_of, _in_batches(random_order(len(wanted)), send), strict=True))
        return [done[client] for client in clients]

    def add_to_tier(self, tier: str, ids: Iterable[OutsideId]) -> TierChange:
        """Put clients in a tier, as `Ledger.add_to_tier` does."""
        return self._change_tier("/v1/tiers/add", tier, ids)

    def remove_from_tier(self, tier: str, ids: Iterable[OutsideId]) -> TierChange:
        """Take clients out of a tier, as `Ledger.remove_from_tier` does."""
        return self._change_tier("/v1/tiers/remove", tier, ids)

    def tier_sizes(self) -> dict[str, int]:
        """Count each tier's members."""
        return self._call("GET", "/v1/tiers", None, messages.TierSizes).tiers

    def budget(self, id: OutsideId) -> ClientBudget:
        """Read one client's meters."""
        return self._call("POST", "/v1/clients/budget", messages.Person(id_text(id)), ClientBudget)

    def write_statement(self, id: OutsideId, out: str | Path) -> Statement:
        """Save one client's statement in a new folder, for `verify_statement` to check."""
        person = messages.Person(id_text(id))
        reply = self._call("POST", "/v1/clients/statement", person, messages.StatementFiles)
        save_statement(reply.files, out)
        return reply.statement

    def revoke_many(self, ids: Iterable[OutsideId]) -> list[Outcome]:
        """Refuse these clients from now on, for good, and say what became of each id."""
        return self._outcomes("/v1/clients/revoke", ids)

    def forget_many(self, ids: Iterable[OutsideId]) -> list[Outcome]:
        """Do as `bitmeter.forget_many` does. After a `ServiceError`, call it again."""
        return self._outcomes("/v1/clients/forget", ids)

    def _outcomes(self, path: str, ids: Iterable[OutsideId]) -> list[Outcome]:
        texts = id_texts(ids)
        wanted = list(dict.fromkeys(texts))  # Every spelling, since 0.1.0 may have linked any.

        def send(places: list[int]) -> list[Outcome]:
            batch = messages.People([wanted[place] for place in places])
            return self._call("POST", path, batch, messages.Outcomes).outcomes

        outcomes = _in_batches(random_order(len(wanted)), send, MAX_PEOPLE)
        outcome_of = dict(zip(wanted, outcomes, strict=True))
        return [outcome_of[text] for text in texts]

    def _change_tier(self, path: str, tier: str, ids: Iterable[OutsideId]) -> TierChange:
        tier = plain_name(tier, "a tier")
        texts, clients = given_and_plain(ids)
        wanted = list(dict(zip(clients, texts, strict=True)).values())
        order, total = random_order(len(wanted)), TierChange(tier)
        for start in range(0, len(order), MAX_BATCH):
            some: list[str | int] = [wanted[place] for place in order[start : start + MAX_BATCH]]
            total += self._call("POST", path, messages.TierMembers(tier, some), TierChange)
        return total

    def _call(self, method: str, path: str, message: object, reply: type[T]) -> T:
        return self._connection.call(method, path, message, reply, self._bearer, _MAX_REPLY_BYTES)


def _milliseconds(seconds: float) -> int:
    try:
        return round(float(seconds) * SECOND)
    except (TypeError, ValueError, OverflowError):
        raise InputError("a length of time is a number of seconds, like 3600") from None


def _path_of(query_id: str) -> str:
    if not is_id(query_id):
        raise InputError("a query's id has 24 hexadecimal digits; `bitmeter query list` shows them")
    return f"/v1/queries/{query_id}"


def _merged(clients: list[str], changes: list[Changes]) -> list[dict[str, str | int | None]]:
    """Return each distinct client's changes, in the order in which it first comes."""
    merged: dict[str, dict[str, str | int | None]] = {}
    for client, own in zip(clients, changes, strict=True):
        merged.setdefault(client, {}).update(plain_changes(own))
    return list(merged.values())


def _in_batches(
    order: list[int], send: Callable[[list[int]], list[T]], size: int = MAX_BATCH
) -> list[T]:
    """Send places in a shuffled order, which is all that the log shows, and sort the replies back."""
    replies: dict[int, T] = {}
    for start in range(0, len(order), size):
        places = order[start : start + size]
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
