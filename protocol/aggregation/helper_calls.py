"""What a leader and its helper say to each other. Over HTTP each body is MessagePack."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Annotated, Protocol

import msgspec
from msgspec import Meta

from ledger.errors import BitmeterError
from ledger.formats.canonical import Bytes32, Count
from ledger.formats.entries import MAX_SHARDS
from ledger.formats.helper import HelperOffer
from ledger.formats.ids import RandomId
from protocol.aggregation.interface import CHUNK, Minimums, SignedClose
from protocol.wire.cells import LABEL_BYTES
from protocol.wire.prio3 import MODULUS
from protocol.wire.questions import MAX_BITS
from protocol.wire.shares import pieces

MAX_REQUEST_BYTES = 1 << 23
MAX_REPLY_BYTES = 1 << 26
AUTHORIZATION_SCHEME = "Bitmeter-Leader"


class HelperError(BitmeterError):
    """The helper did not do what was asked. There is never a fall-back to one server."""


class HelperUnavailable(HelperError):
    """The same call may succeed later."""


class HelperRefused(HelperError):
    """The same call will never succeed."""


class _Message(msgspec.Struct, frozen=True, forbid_unknown_fields=True, gc=False):
    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


# How long each shard's log was when the leader called, so that a helper knows if it lags.
_Sizes = Annotated[tuple[Count, ...], Meta(max_length=MAX_SHARDS)]


class ReadyRequest(_Message, frozen=True):
    """Could the helper count reports now: in this round, or in a new one?"""

    round: RandomId | None = None


class Readiness(_Message, frozen=True):
    """The helper's vkey, and the minimums that it keeps whatever the policy says."""

    helper: str
    minimums: Minimums


class OfferRequest(_Message, frozen=True):
    """A round that the leader wants to open. The verify key is fixed before any report exists."""

    round: RandomId
    policy: Bytes32
    bits: Annotated[int, Meta(ge=1, le=MAX_BITS)]
    verify_key: Bytes32
    minimums: Minimums
    deadline: Count


class Submitted(_Message, frozen=True, array_like=True):
    """A payload, its bits' labels, and the leader's verifier shares if it could make them."""

    client: RandomId
    sealed: bytes
    labels: bytes
    verifier_shares: bytes


class VerifyRequest(_Message, frozen=True):
    """Some of a round's reports. The reply is a verdict on each."""

    round: RandomId
    sizes: _Sizes
    reports: Annotated[tuple[Submitted, ...], Meta(max_length=CHUNK)]


class CollectRequest(_Message, frozen=True):
    """The end of a round. `forgotten` clients have receipts, but the leader has erased their cells."""

    round: RandomId
    sizes: _Sizes
    forgotten: tuple[RandomId, ...] = ()


class CellShare(_Message, frozen=True, array_like=True):
    """The helper's share of one cell's count, with any noise."""

    label: Bytes32
    reports: Count
    share: int


class Collected(_Message, frozen=True):
    """The close to log, the minimums that were applied, and a share of each cell that met them."""

    close: SignedClose
    minimums: Minimums
    cells: tuple[CellShare, ...]


class AbortRequest(_Message, frozen=True):
    """A round that will not be counted. The reply is its close, if it was collected after all."""

    round: RandomId


class HelperCalls(Protocol):
    """A helper, near or far. The same request gets the same reply; a different one is refused."""

    def ready(self, request: ReadyRequest) -> Readiness:
        """Raise unless reports could be counted. This changes nothing."""

    def offer(self, request: OfferRequest) -> HelperOffer:
        """Make a round's key, and sign its terms."""

    def verify(self, request: VerifyRequest) -> list[bool]:
        """Say of each report whether all its bits are 0 or 1, and are for the cells named."""

    def collect(self, request: CollectRequest) -> Collected:
        """Release the round's sums, once."""

    def abort(self, request: AbortRequest) -> SignedClose | None:
        """Destroy a round's key and shares."""


def call_message(helper: str, call: str, time: int, body_hash: str) -> bytes:
    """Return what shard 0's log key signs to authenticate a call."""
    return f"bitmeter/helper-call/v1\n{helper}\n{call}\n{time}\n{body_hash}\n".encode()


def verify_key_hash(verify_key: bytes) -> bytes:
    """Return the commitment that an offer carries."""
    return hashlib.sha256(verify_key).digest()


def sum_cells(
    reports: Iterable[tuple[bytes, Sequence[int]]], min_cell: int
) -> tuple[dict[bytes, int], dict[bytes, int]]:
    """Return each label's reports and the sum of one side's shares, given (labels, shares) pairs.

    A report counts only if `min_cell` of them have its whole list of labels. Cells overlap when
    clients give several bits, so two full cells could differ by one client. Those with the same
    list overlap with no others, and no combination of sums can split them.
    """
    alike: dict[bytes, list[Sequence[int]]] = {}
    for labels, outputs in reports:
        alike.setdefault(labels, []).append(outputs)
    counts: dict[bytes, int] = {}
    sums: dict[bytes, int] = {}
    for labels, group in alike.items():
        if len(group) < min_cell:
            continue
        for label, column in zip(
            pieces(labels, LABEL_BYTES), zip(*group, strict=True), strict=True
        ):
            counts[label] = counts.get(label, 0) + len(group)
            sums[label] = (sums.get(label, 0) + sum(column)) % MODULUS
    return counts, sums
