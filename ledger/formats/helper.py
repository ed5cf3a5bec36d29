"""Format 2. What a helper signs: its offer for a round, and the round's close."""

import hashlib
from typing import Annotated

import msgspec
from msgspec import Meta

from ledger.errors import VerificationError
from ledger.formats import canonical, signing
from ledger.formats.canonical import Bytes32, Bytes64, Count, Positive
from ledger.formats.ids import RandomId
from ledger.formats.note import VerifierKey
from ledger.formats.policy import Name, Policy
from ledger.formats.signing import format_base64

MAX_UNLOGGED = 64
LEAST_CELL = 2  # Whatever a policy allows: the sum of one report is its bit.
NO_RECEIPTS = bytes(32)


class _Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class OfferTerms(_Part, frozen=True):
    """What a helper promises for one round, in all shards. `origin` is that of shard 0.

    `unlogged` names earlier rounds whose sums it released, and which the log closes without its
    signature. An operator whose helper went down at the wrong moment leaves such a round.
    """

    origin: Name
    round: RandomId
    policy: Bytes32
    bits: Positive
    key: Bytes32  # X25519, for this round alone.
    verify_key_hash: Bytes32
    min_cohort: Positive
    min_reports_per_cell: Positive
    expires: Count  # When the helper destroys its key and shares.
    tally_epsilon: Positive | None = None
    unlogged: Annotated[tuple[RandomId, ...], Meta(max_length=MAX_UNLOGGED)] = ()

    def message(self) -> bytes:
        """Return what the helper signs."""
        return b"bitmeter/offer/v1\n" + canonical.encode(self)

    def digest(self) -> bytes:
        """Return the hash by which shares and the close name this offer."""
        return hashlib.sha256(self.message()).digest()


class HelperOffer(_Part, frozen=True):
    """A round's `offer`."""

    terms: OfferTerms
    sig: Bytes64

    def is_signed_by(self, helper: str) -> bool:
        """Say whether the helper with this vkey made the offer."""
        return is_helpers(helper, self.terms.message(), self.sig)


class CloseSignature(_Part, frozen=True):
    """A close's `helper`. `policy` is the serial of the last policy whose minimums it applied."""

    policy: Positive
    sig: Bytes64


def is_helpers(helper: str, message: bytes, signature: bytes) -> bool:
    """Say whether the helper with this vkey signed a message."""
    try:
        signing.verify(VerifierKey.parse(helper).public, message, signature)
    except VerificationError:
        return False
    return True


def protects_as_well(terms: OfferTerms | Policy, wanted: Policy) -> bool:
    """Say whether these minimums and this noise are no lower than a policy's."""
    if terms.min_cohort < wanted.min_cohort:
        return False
    if terms.min_reports_per_cell < wanted.min_reports_per_cell:
        return False
    if wanted.tally_epsilon is None:
        return True
    return terms.tally_epsilon is not None and terms.tally_epsilon <= wanted.tally_epsilon


def with_receipt(receipts_hash: bytes, entry: bytes) -> bytes:
    """Extend the hash of one shard's receipts in a round, which starts as `NO_RECEIPTS`."""
    return hashlib.sha256(receipts_hash + entry).digest()


def close_message(
    offer: OfferTerms,
    shard: int,
    policy: int,
    receipts_hash: bytes,
    *,
    used: bool,
    reports: int,
    shard_reports: int,
    smallest_cell: int,
) -> bytes:
    """Return what the helper signs for one shard's close."""
    hashes = map(format_base64, (offer.digest(), receipts_hash))
    numbers = shard, policy, int(used), reports, shard_reports, smallest_cell
    return "".join(f"{line}\n" for line in ("bitmeter/close/v1", *hashes, *numbers)).encode()
