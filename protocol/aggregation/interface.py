"""What the coordinator asks of an aggregator: one server alone, or a leader with its helper."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import msgspec

from ledger.formats.helper import CloseSignature, OfferTerms
from ledger.formats.policy import Policy
from protocol.round_plan import Assignment, Tally

CHUNK = 2048  # Reports that are opened, or sent to the helper, at a time.


class Minimums(msgspec.Struct, frozen=True, omit_defaults=True):
    """The fewest valid reports that a round and a cell must have, and the least noise on a count."""

    cohort: int
    cell: int
    tally_epsilon: int | None = None  # Millionths.

    @classmethod
    def of(cls, source: Policy | OfferTerms) -> Self:
        """Return what a policy demands, or an offer promises."""
        return cls(source.min_cohort, source.min_reports_per_cell, source.tally_epsilon)


def strictest(*minimums: Minimums) -> Minimums:
    """Return the least that meets all of these."""
    return Minimums(
        max(each.cohort for each in minimums),
        max(each.cell for each in minimums),
        min(filter(None, (each.tally_epsilon for each in minimums)), default=None),
    )


class SignedClose(msgspec.Struct, frozen=True):
    """The helper's word on a round, with a count and a signature for each shard."""

    smallest_cell: int  # 0 if it released nothing.
    shard_reports: tuple[int, ...]
    signatures: tuple[CloseSignature, ...]


class Outcome(msgspec.Struct, frozen=True, omit_defaults=True):
    """A round's valid reports in each shard, and its tally if there were enough."""

    shard_reports: list[int]
    tally: Tally | None
    signed: SignedClose | None = None


class Batch(NamedTuple):
    """A round's (client, sealed) pairs, and what each client was asked."""

    assignment: Assignment
    slots: Mapping[str, int]
    payloads: Sequence[tuple[str, bytes]]
    metrics: tuple[str, ...]
    shapes: bytes
    keep: int


class Aggregator(Protocol):
    """The aggregator of one round. Every call may be repeated, and may raise `HelperError`."""

    def require_ready(self) -> None:
        """Raise unless a report that is paid for now could be counted."""

    def questions(self, secret: bytes, assignment: Assignment, slots: Sequence[int]) -> list[bytes]:
        """Return what the clients in these slots are asked. `secret` is the round's key."""

    def freeze(self) -> None:
        """Fix which reports the round has, if counting needs that."""

    def aggregate(self, secret: bytes, batch: Batch, minimums: Minimums) -> Outcome:
        """Tally a batch, using nothing below the minimums."""

    def abandon(self) -> Outcome:
        """Give the round up, and return what its close must say. This needs no helper to answer."""
