"""The bodies that a device and the service exchange under /v1, and what all bodies share.

Times are Unix milliseconds; bytes are base64. Requests refuse unknown fields. Replies allow them,
so that a later service can add some.
"""

from typing import Annotated

import msgspec
from msgspec import Meta
from msgspec.structs import force_setattr, replace

from ledger.budget.cost import Cost
from ledger.budget.decisions import Decision
from ledger.formats.canonical import Bytes32, Count
from ledger.formats.entries import MAX_METRICS_A_ROUND, MAX_SHARDS, RandomId
from ledger.formats.policy import Name
from ledger.formats.report import Receipt, Report
from protocol.wire.ticket import (
    Included,
    LogNews,
    Opening,
    Ticket,
    attach_key_proofs,
    detach_key_proofs,
)

MAX_QUERIES_IN_FLIGHT = 32
FORMAT_HEADER = "Bitmeter-Format"  # The latest log format that a device can follow; none means 1.
NO_POLICY = bytes(32)  # No policy has this digest, so a service answers it with the one in force.
Metrics = Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_METRICS_A_ROUND)]
encode = msgspec.json.Encoder(decimal_format="number").encode


class RequestBody(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"  # Some hold outside ids or tokens.


class ReplyBody(msgspec.Struct, frozen=True):
    pass


class Problem(ReplyBody, frozen=True, omit_defaults=True):
    """An error (RFC 9457). `decisions` has what an authorise request did decide, if anything."""

    type: str
    title: str
    status: int
    detail: str
    decisions: list[Decision | None] | None = None


class LogKeys(ReplyBody, frozen=True):
    """The key that each shard claims to sign with. A claim, not a reason to trust it."""

    keys: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_SHARDS)]


class Enrolment(RequestBody, frozen=True):
    """A token and the device's new key, which signs this request. `size` is as in a poll."""

    token: Annotated[str, Meta(max_length=200)]
    key: Bytes32
    size: Count = 0


class Update(ReplyBody, frozen=True):
    """The log's latest checkpoint, and under it the policy in force if the device lacks that.

    `key_proofs` show that the changes of log key since the device's last checkpoint are under it.
    `tiers` has the latest entry for each tier that the device's client was ever in, oldest first.
    """

    news: LogNews
    policy: Included | None = None
    key_proofs: tuple[Included, ...] = ()
    tiers: tuple[Included, ...] = ()

    def __post_init__(self) -> None:
        news, key_proofs = detach_key_proofs(self.news)
        if key_proofs:
            force_setattr(self, "news", news)
            force_setattr(self, "key_proofs", key_proofs)

    def whole_news(self) -> LogNews:
        """Return the news with its key proofs."""
        return attach_key_proofs(self.news, self.key_proofs)


class Poll(RequestBody, frozen=True):
    """The log's size and the policy's digest as last seen, and the queries the device accepts."""

    size: Count
    policy: Bytes32
    check_in: Annotated[tuple[RandomId, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()


class Offer(ReplyBody, frozen=True):
    """A query that may yet ask this device. `round` is set when its turn has come."""

    query: RandomId
    cost: Cost
    metrics: Metrics
    shapes: Bytes32
    round: RandomId | None = None
    over: bool = False  # The device has reported, or will get no grant.


class PollReply(ReplyBody, frozen=True):
    """At most one of `update` and `ticket`, which is for `query`. Poll again after `pause`.

    `key_proofs` are as in an update, under the ticket's checkpoint.
    """

    pause: Count
    offers: Annotated[tuple[Offer, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()
    update: Update | None = None
    query: RandomId | None = None
    ticket: Ticket | None = None
    key_proofs: tuple[Included, ...] = ()

    def __post_init__(self) -> None:
        if self.ticket is None:
            return
        news, key_proofs = detach_key_proofs(self.ticket.news)
        if key_proofs:
            force_setattr(self, "ticket", replace(self.ticket, news=news))
            force_setattr(self, "key_proofs", key_proofs)

    def whole_ticket(self) -> Ticket | None:
        """Return the ticket, if there is one, with its key proofs."""
        if self.ticket is None:
            return None
        return replace(self.ticket, news=attach_key_proofs(self.ticket.news, self.key_proofs))


class ReportReply(ReplyBody, frozen=True):
    """What became of a report."""

    receipt: Receipt


class VisitGrant(ReplyBody, frozen=True):
    """A ticket for `query`, without the checkpoint that it shares with the visit's others."""

    query: RandomId
    round: Included
    grant: Included
    opening: Opening


class VisitReply(ReplyBody, frozen=True):
    """Offers, in the order in which to judge them, and grants under the update's checkpoint.

    A device that still waits for an offer returns after `pause`, and any other after `come_back`.
    """

    pause: Count
    come_back: Count
    offers: Annotated[tuple[Offer, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()
    update: Update | None = None
    grants: Annotated[tuple[VisitGrant, ...], Meta(max_length=MAX_QUERIES_IN_FLIGHT)] = ()


class Reports(RequestBody, frozen=True):
    """All of one visit's reports."""

    reports: Annotated[tuple[Report, ...], Meta(min_length=1, max_length=MAX_QUERIES_IN_FLIGHT)]


class Receipts(ReplyBody, frozen=True):
    """What became of each report, in order."""

    receipts: tuple[Receipt, ...]


class GrantsWanted(RequestBody, frozen=True):
    """A device asks for all its grants. `size` is as in a poll."""

    size: Count
