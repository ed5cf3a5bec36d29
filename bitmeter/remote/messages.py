"""The bodies of requests and replies under /v1. Times are Unix milliseconds; bytes are base64.

Requests refuse unknown fields. Replies allow them, so that a later service can add some.
"""

from decimal import Decimal
from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.cost import Cost
from ledger.decisions import Decision
from ledger.formats.canonical import Bytes32, Count
from ledger.formats.entries import MAX_METRICS_A_ROUND, MAX_SHARDS, RandomId
from ledger.formats.policy import Name
from ledger.formats.units import DAY, MINUTE, SECOND
from ledger.links import MAX_ID_LENGTH
from ledger.metering import MAX_IDEMPOTENCY_KEY_LENGTH
from ledger.sealed_rounds import Receipt
from protocol.query import Query
from protocol.result import Result
from protocol.ticket import Included, LogNews, Ticket

MAX_BATCH = 1000
MAX_QUERIES_IN_FLIGHT = 32
ENROLMENT_LIFETIME = 7 * DAY
GATHER_TIME = 30 * SECOND
ROUND_TIME = MINUTE

GATHERING = "gathering"

ClientId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)] | int
Metrics = Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_METRICS_A_ROUND)]
_Key = Annotated[str, Meta(min_length=1, max_length=MAX_IDEMPOTENCY_KEY_LENGTH)]

encode = msgspec.json.Encoder(decimal_format="number").encode


class _Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"  # Some hold outside ids or tokens.


class _Reply(msgspec.Struct, frozen=True):
    pass


class Problem(_Reply, frozen=True, omit_defaults=True):
    """An error (RFC 9457). `decisions` has what an authorise request did decide, if anything."""

    type: str
    title: str
    status: int
    detail: str
    decisions: list[Decision | None] | None = None


class Health(_Reply, frozen=True):
    """Every shard answers."""

    status: str
    shards: int


class LogKeys(_Reply, frozen=True):
    """The key that each shard claims to sign with. A claim, not a reason to trust it."""

    keys: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_SHARDS)]


class Ask(_Request, frozen=True, omit_defaults=True):
    """One disclosure by the client with this outside id. `epsilon` and `keep` are for each bit."""

    id: ClientId
    metrics: Metrics
    bits: int = 1
    epsilon: Decimal | None = None
    keep: Decimal | None = None
    purpose: Name | None = None
    public_bits: int = 0
    idempotency_key: _Key | None = None


class Asks(_Request, frozen=True):
    """Disclosures to decide, in order."""

    requests: Annotated[list[Ask], Meta(min_length=1, max_length=MAX_BATCH)]


class Decisions(_Reply, frozen=True):
    """A durable decision for each request. In a cost, `keep` and `epsilon` are millionths."""

    decisions: list[Decision]


class Invite(_Request, frozen=True):
    """Outside ids that are each to get a token, with which one device can enrol."""

    ids: Annotated[list[ClientId], Meta(min_length=1, max_length=MAX_BATCH)]
    lifetime: Annotated[int, Meta(ge=SECOND, le=365 * DAY)] = ENROLMENT_LIFETIME


class Invitations(_Reply, frozen=True):
    """A token for each id, or null for one that was revoked or forgotten."""

    tokens: list[str | None]


class Submission(_Request, frozen=True):
    """A query. Sending one `id` again starts nothing new.

    It starts as soon as `clients` are present; without `clients`, when `gather_time` is up.
    """

    query: Query
    id: RandomId | None = None
    clients: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    gather_time: Annotated[int, Meta(ge=SECOND, le=7 * DAY)] = GATHER_TIME
    round_time: Annotated[int, Meta(ge=SECOND, le=DAY)] = ROUND_TIME


class Stage(_Reply, frozen=True):
    """Round 0 is the gathering. Nobody is charged at a stage until `needed` are `present`."""

    round: int
    deadline: int
    needed: int
    present: int
    dealt: int = 0
    granted: int = 0
    reports: int = 0


class QueryStatus(_Reply, frozen=True):
    """`status` is gathering or running; or, with a `result`, done, unfilled, refused, cancelled."""

    id: RandomId
    status: str
    query: Query
    stage: Stage | None = None
    result: Result | None = None


class QueryList(_Reply, frozen=True):
    """The latest queries, newest first."""

    queries: list[QueryStatus]


class Enrolment(_Request, frozen=True):
    """A token and the device's new key, which signs this request. `size` is as in a poll."""

    token: Annotated[str, Meta(max_length=200)]
    key: Bytes32
    size: Count = 0


class Update(_Reply, frozen=True):
    """The log's latest checkpoint, and under it the policy in force if the device lacks that."""

    news: LogNews
    policy: Included | None = None


class Poll(_Request, frozen=True):
    """The log's size and the policy's digest as last seen, and the queries the device accepts."""

    size: Count
    policy: Bytes32
    check_in: Annotated[tuple[RandomId, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()


class Offer(_Reply, frozen=True):
    """A query that may yet ask this device. `round` is set when its turn has come."""

    query: RandomId
    cost: Cost
    metrics: Metrics
    shapes: Bytes32
    round: RandomId | None = None
    over: bool = False  # The device has reported, or will get no grant.


class PollReply(_Reply, frozen=True):
    """At most one of `update` and `ticket`, which is for `query`. Poll again after `pause`."""

    pause: Count
    offers: Annotated[tuple[Offer, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()
    update: Update | None = None
    query: RandomId | None = None
    ticket: Ticket | None = None


class ReportReply(_Reply, frozen=True):
    """What became of a report."""

    receipt: Receipt


class GrantsWanted(_Request, frozen=True):
    """A device asks for all its grants. `size` is as in a poll."""

    size: Count
