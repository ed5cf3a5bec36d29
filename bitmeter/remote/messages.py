"""The bodies that holders of tokens exchange with the service. Devices' are in `protocol.wire`."""

from decimal import Decimal
from typing import Annotated

from msgspec import Meta

from ledger.budget.decisions import MAX_IDEMPOTENCY_KEY_LENGTH, Decision
from ledger.formats.entries import RandomId
from ledger.formats.policy import Name
from ledger.formats.units import DAY, MINUTE, SECOND
from ledger.outside_ids import MAX_ID_LENGTH
from ledger.shard.attributes import MAX_ATTRIBUTES
from ledger.shard.revoking import Outcome
from protocol.coordinator.result import Period, Result
from protocol.coordinator.state import MAX_PERIOD
from protocol.query import Query
from protocol.statement import Statement
from protocol.wire.messages import Metrics, ReplyBody, RequestBody

MAX_BATCH = 1000
MAX_PEOPLE = 10_000  # More than other batches, since each request to forget costs a scrub.
ENROLMENT_LIFETIME = 7 * DAY
GATHER_TIME = 30 * SECOND
ROUND_TIME = MINUTE

GATHERING = "gathering"

ClientId = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)] | int
QueryName = Annotated[str, Meta(min_length=1, max_length=100)]
_Attributes = Annotated[dict[str, str | int | None], Meta(max_length=MAX_ATTRIBUTES)]
_Key = Annotated[str, Meta(min_length=1, max_length=MAX_IDEMPOTENCY_KEY_LENGTH)]


class Health(ReplyBody, frozen=True):
    """Every shard answers."""

    status: str
    shards: int


class Ask(RequestBody, frozen=True, omit_defaults=True):
    """One disclosure by the client with this outside id. `epsilon` and `keep` are for each bit.

    With a `mechanism` other than randomised response, `epsilon` is for the whole release.
    """

    id: ClientId
    metrics: Metrics
    bits: int = 1
    epsilon: Decimal | None = None
    keep: Decimal | None = None
    purpose: Name | None = None
    public_bits: int = 0
    idempotency_key: _Key | None = None
    mechanism: Name | None = None


class Asks(RequestBody, frozen=True):
    """Disclosures to decide, in order."""

    requests: Annotated[list[Ask], Meta(min_length=1, max_length=MAX_BATCH)]


class Decisions(ReplyBody, frozen=True):
    """A durable decision for each request. In a cost, `keep` and `epsilon` are millionths."""

    decisions: list[Decision]


class Invite(RequestBody, frozen=True, omit_defaults=True):
    """Outside ids that are each to get a token, with which one device can enrol.

    `attributes` are set for every id or, if they are a list, for each in turn. Every id joins `tiers`.
    """

    ids: Annotated[list[ClientId], Meta(min_length=1, max_length=MAX_BATCH)]
    lifetime: Annotated[int, Meta(ge=SECOND, le=365 * DAY)] = ENROLMENT_LIFETIME
    attributes: _Attributes | list[_Attributes] | None = None
    tiers: tuple[Name, ...] = ()


class Invitations(ReplyBody, frozen=True):
    """A token for each id, or null for one that was revoked or forgotten.

    `has_device` is true for an id whose device is locked out once another uses the token.
    """

    tokens: list[str | None]
    has_device: tuple[bool, ...] = ()


class Person(RequestBody, frozen=True):
    """One outside id."""

    id: ClientId


class People(RequestBody, frozen=True):
    """Outside ids, which need not be known."""

    ids: Annotated[list[ClientId], Meta(min_length=1, max_length=MAX_PEOPLE)]


class Outcomes(ReplyBody, frozen=True):
    """What became of each id, in order."""

    outcomes: list[Outcome]


class StatementFiles(ReplyBody, frozen=True):
    """`files` has each file's text by path. Saved in UTF-8, they are the statement's folder."""

    statement: Statement
    files: dict[str, str]


class AttributeChanges(RequestBody, frozen=True):
    """Attributes for every id or, if they are a list, for each in turn. Null removes one."""

    ids: Annotated[list[ClientId], Meta(min_length=1, max_length=MAX_BATCH)]
    attributes: _Attributes | list[_Attributes]


class AttributesSet(ReplyBody, frozen=True):
    """For each id, whether its attributes were set. One that was revoked or forgotten gets none."""

    set: list[bool]


class TierMembers(RequestBody, frozen=True):
    """Outside ids that are to join a tier, or to leave it."""

    tier: Name
    ids: Annotated[list[ClientId], Meta(min_length=1, max_length=MAX_BATCH)]


class TierSizes(ReplyBody, frozen=True):
    """How many clients that are not revoked each tier has."""

    tiers: dict[str, int]


class Submission(RequestBody, frozen=True, omit_defaults=True):
    """A query. Sending one `id` again starts nothing new.

    It starts as soon as `clients` are present; without `clients`, when `gather_time` is up.
    With `collect_time` it gathers nobody, and asks each device that visits in that time.
    """

    query: Query
    id: RandomId | None = None
    clients: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    gather_time: Annotated[int, Meta(ge=SECOND, le=7 * DAY)] = GATHER_TIME
    round_time: Annotated[int, Meta(ge=SECOND, le=DAY)] = ROUND_TIME
    collect_time: Annotated[int, Meta(ge=SECOND, le=MAX_PERIOD)] | None = None
    name: QueryName | None = None


class Stage(ReplyBody, frozen=True):
    """Round 0 is the gathering. Nobody is charged at a stage until `needed` are `present`.

    In a collection, `deadline` is the period's end and `present` counts the devices that it knows
    of. `granted` and `reports` then cover all its rounds so far.
    """

    round: int
    deadline: int
    needed: int
    present: int
    dealt: int = 0
    granted: int = 0
    reports: int = 0


class QueryStatus(ReplyBody, frozen=True):
    """`status` is gathering or running; or, with a `result`, done, unfilled, refused, cancelled."""

    id: RandomId
    status: str
    query: Query
    stage: Stage | None = None
    result: Result | None = None
    name: str | None = None
    asked_by: str | None = None
    period: Period | None = None


class QueryList(ReplyBody, frozen=True):
    """The latest queries, newest first."""

    queries: list[QueryStatus]
