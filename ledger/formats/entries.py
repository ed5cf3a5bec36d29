"""The log's entries, and the exact bytes that the signatures inside them cover.

Every field of format 1 is required and no other is allowed. None can hold a value or an answer.

A log is in format 2 from its first version 2 policy entry on, in each shard by itself. Its genesis
still says 1. From there on a version 1 policy entry is invalid, so the format is always the version
of the policy in force. The entries and fields of format 2 are invalid before that point, and a
field that it adds to an entry of format 1 is left out when absent, never null.
"""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from ledger.errors import InputError, VerificationError
from ledger.formats import canonical
from ledger.formats.canonical import Bytes32, Bytes64, Count, Positive
from ledger.formats.helper import CloseSignature, HelperOffer
from ledger.formats.ids import RandomId as RandomId
from ledger.formats.policy import KeyText, Name, Policy
from ledger.formats.signing import format_base64
from ledger.formats.tiles import MAX_ENTRY_BYTES
from ledger.formats.units import MILLION, MINUTE

FORMAT_VERSION = 1  # What every genesis says.
LATEST_FORMAT = 2
MAX_SHARDS = 128
MAX_POLICY_KEYS = 16
MAX_METRICS_A_ROUND = 16
MAX_BITS_A_GRANT = 4096
# A declared mechanism's epsilon, in millionths. The least is that of the noisiest single bit.
MIN_DECLARED_EPSILON = 3
MAX_DECLARED_EPSILON = 1000 * MILLION
GRANT_LIFETIME = 10 * MINUTE

Keys = Annotated[tuple[KeyText, ...], Meta(min_length=1, max_length=MAX_POLICY_KEYS)]


class Signature(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An Ed25519 signature, with the public key that made it."""

    key: Bytes32
    sig: Bytes64


Signatures = Annotated[tuple[Signature, ...], Meta(max_length=MAX_POLICY_KEYS)]


class _Entry(
    msgspec.Struct,
    frozen=True,
    forbid_unknown_fields=True,
    omit_defaults=True,
    tag_field="kind",
    gc=False,
):
    time: Count


class GenesisEntry(_Entry, frozen=True, tag="genesis"):
    """Entry 0. This log is `origins[shard]`; keys are in vkey text."""

    format: Positive
    origins: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_SHARDS)]
    shard: Count
    log_key: KeyText
    policy_keys: Keys
    policy_threshold: Positive


class PolicyEntry(_Entry, frozen=True, tag="policy"):
    """The policy in force from here on. Serials count from 1, so no signature serves twice."""

    serial: Positive
    policy: Policy
    signatures: Signatures


class KeyEntry(_Entry, frozen=True, tag="key"):
    """Hands a role to new keys, signed by its last holders. Serials count from 1 for each role."""

    role: Literal["log", "policy"]
    serial: Positive
    keys: Keys
    threshold: Positive
    signatures: Signatures


class EnrolEntry(_Entry, frozen=True, tag="enrol"):
    """A client and its device's key, if it has one. Enrolling again changes only the key."""

    client: RandomId
    key: Bytes32 | None


class RevokeEntry(_Entry, frozen=True, tag="revoke"):
    """The client is never enrolled, granted or heard from again."""

    client: RandomId


class TierEntry(_Entry, frozen=True, tag="tier"):
    """Format 2. A client joins or leaves a tier, for every decision after this entry.

    The client is enrolled in this shard and not revoked. To join, it is not a member and the policy
    in force lists the tier. To leave, it is a member; the policy need not list the tier.

    Nothing else changes membership: neither enrolling again, nor a policy. While the policy in
    force does not list a tier, the tier limits nothing; if a later one lists that name, it binds
    the same members. Grants made before a join stay valid, and may still get their receipts.
    `Tier` has the limits, and their names in refusals.
    """

    client: RandomId
    tier: Name
    action: Literal["join", "leave"]


class Mechanism(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Format 2. What the asker says that it will release, in place of randomised-response bits.

    Its round is metered only (`key` and `query` are null), with `keep` a million and `epsilon`
    null. Each grant costs the round's `bits` in private bits, as many fractional bits, and this
    `epsilon` once, in millionths; null is unbounded. A `max_epsilon`, of a metric or a tier, is
    compared with this whole epsilon, since one bit of the release could carry all of it.
    """

    name: Name
    epsilon: Annotated[int, Meta(ge=MIN_DECLARED_EPSILON, le=MAX_DECLARED_EPSILON)] | None


class RoundEntry(_Entry, frozen=True, tag="round"):
    """What each grant of a round costs. Later entries name the round by this entry's index.

    A round with a sealing `key` gathers reports: it has the same `id` in every shard and ends
    with a close. One without is metered only: its decisions share its time, and it has no close.
    """

    id: RandomId
    query: RandomId | None
    policy: Bytes32
    metrics: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_METRICS_A_ROUND)]
    purpose: Name | None
    bits: Annotated[int, Meta(ge=1, le=MAX_BITS_A_GRANT)]
    keep: Annotated[int, Meta(ge=1, le=MILLION)]  # Millionths; a million is no noise.
    epsilon: Positive | None  # Millionths charged a bit; None is unbounded.
    public_bits: Count
    key: Bytes32 | None
    deadline: Count  # The last time at which a decision or receipt may be made.
    mechanism: Mechanism | None = None
    offer: HelperOffer | None = None  # Format 2. A round has one if it has a key and a helper.


class GrantEntry(_Entry, frozen=True, tag="grant"):
    """One client is charged the round's cost. `commit` hides the question, if there is one."""

    client: RandomId
    round: Count
    commit: Bytes32 | None


class RefusalEntry(_Entry, frozen=True, tag="refusal"):
    """One client is not asked. `frees` is when `rule` would first allow it; None is never."""

    client: RandomId
    round: Count
    rule: KeyText
    frees: Count | None


class ReceiptEntry(_Entry, frozen=True, tag="receipt"):
    """A report arrived: the SHA-256 of its sealed payload, and the device's signature."""

    client: RandomId
    round: Count
    sealed: Bytes32
    sig: Bytes64


class CloseEntry(_Entry, frozen=True, tag="close"):
    """A round ends, with its valid reports counted over all shards and in this one.

    `smallest_cell` is a floor on the size of every cell used, and 0 if the round was not used.
    """

    round: Count
    used: bool
    reports: Count
    shard_reports: Count
    smallest_cell: Count
    helper: CloseSignature | None = None  # Format 2. A round with an offer needs it to be used.


Entry = (
    GenesisEntry
    | PolicyEntry
    | KeyEntry
    | EnrolEntry
    | RevokeEntry
    | TierEntry
    | RoundEntry
    | GrantEntry
    | RefusalEntry
    | ReceiptEntry
    | CloseEntry
)

_DECODER: "msgspec.json.Decoder[Entry]" = msgspec.json.Decoder(Entry)


def format_entry(entry: Entry) -> bytes:
    """Return the bytes that the log stores and hashes."""
    data = canonical.encode(entry)
    if len(data) > MAX_ENTRY_BYTES:
        raise InputError(f"an entry of {len(data)} bytes is over the limit of {MAX_ENTRY_BYTES}")
    return data


def parse_entry(data: bytes) -> Entry:
    """Read an entry, refusing unknown kinds, unknown fields and second spellings."""
    if len(data) > MAX_ENTRY_BYTES:
        raise VerificationError(f"an entry of {len(data)} bytes is over the limit")
    return canonical.decode(data, _DECODER)


def shard_of(client: str, shards: int) -> int:
    """Return the one shard in which a pseudonym may appear."""
    return int(client[:8], 16) % shards


def policy_message(first_origin: str, serial: int, policy: Policy) -> bytes:
    """Return what policy keys sign. It names shard 0, so one signature serves every shard."""
    digest = format_base64(policy.digest())
    return f"bitmeter/policy/v1\n{first_origin}\n{serial}\n{digest}\n".encode()


def key_message(
    origin: str, role: str, serial: int, keys: tuple[str, ...], threshold: int
) -> bytes:
    """Return what a role's last holders sign. For policy keys `origin` is that of shard 0."""
    lines = ["bitmeter/key/v1", origin, role, str(serial), str(threshold), *keys]
    return "".join(f"{line}\n" for line in lines).encode()


def report_header(origin: str, round_id: str, client: str) -> bytes:
    """Return a report's public header. The device signs it followed by the payload's SHA-256."""
    return f"bitmeter/report/v1\n{origin}\n{round_id}\n{client}\n".encode()
