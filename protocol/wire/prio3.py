"""Prio3Count for two aggregators, from draft-irtf-cfrg-vdaf-20 (VERSION 18).

The circuit is x * x - x, with one call of one gadget, so the draft's general polynomial code reduces
to a few products. Each wire is the line through its seed at 1 and x at -1. The proof is the two
seeds, and the wires' product at 1, i and -1, where i is the field's fourth root of unity.

Python's integers do not take constant time.
"""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

MODULUS = 2**64 - 2**32 + 1
SEED_BYTES = 32  # A helper's share, and a verify key.
NONCE_BYTES = 16
RANDOM_BYTES = 2 * SEED_BYTES

_VERSION, _VDAF_CLASS, _COUNT_ID = 18, 0, 1
_MEASUREMENT, _PROOF, _PROVE_RANDOMNESS, _QUERY_RANDOMNESS = (
    struct.pack(">BBIH", _VERSION, _VDAF_CLASS, _COUNT_ID, usage) for usage in (1, 2, 4, 5)
)
_PROOFS = _HELPER_ID = b"\x01"
_PROOF_LENGTH = 5
_XOF_DOMAIN = 1

_INPUT_SHARE = struct.Struct(f"<{1 + _PROOF_LENGTH}Q")
_VERIFIER_SHARE = struct.Struct("<4Q")
LEADER_SHARE_BYTES = _INPUT_SHARE.size
VERIFIER_SHARE_BYTES = _VERIFIER_SHARE.size

_HALF = pow(2, -1, MODULUS)
_I = pow(7, (MODULUS - 1) // 4, MODULUS)
# A wire at i is its seed times the first of these, plus x times the second.
_SEED_AT_I, _X_AT_I = (1 + _I) * _HALF % MODULUS, (1 - _I) * _HALF % MODULUS
# The denominators of the Lagrange basis on 1, i and -1, inverted.
_OVER_ONE, _OVER_MINUS_ONE = pow(2 - 2 * _I, -1, MODULUS), pow(2 + 2 * _I, -1, MODULUS)


class InvalidShareError(ValueError):
    """A share is not what any client's sharding gives."""


@cache
def _turboshake() -> Callable[..., Any]:
    """Loaded late, since a device that has no helper never needs it."""
    from Cryptodome.Hash import TurboSHAKE128

    return TurboSHAKE128.new


def xof(seed: bytes, tag: bytes, binder: bytes) -> Callable[[int], bytes]:
    """Return the reader of an XofTurboShake128 stream."""
    message = b"%b%b%c%b%b" % (len(tag).to_bytes(2, "little"), tag, len(seed), seed, binder)
    read: Callable[[int], bytes] = _turboshake()(domain=_XOF_DOMAIN, data=message).read
    return read


def elements(read: Callable[[int], bytes], count: int) -> Sequence[int]:
    """Take field elements from a stream, skipping each word that is too large."""
    words = struct.unpack(f"<{count}Q", read(8 * count))
    if max(words) < MODULUS:
        return words
    kept = [word for word in words if word < MODULUS]
    return [*kept, *elements(read, count - len(kept))]


def shard(context: bytes, measurement: int, random: bytes) -> tuple[bytes, bytes]:
    """Split a measurement and its proof into the leader's share and the helper's."""
    helper_seed, prove_seed = random[:SEED_BYTES], random[SEED_BYTES:]
    left, right = elements(xof(prove_seed, _PROVE_RANDOMNESS + context, _PROOFS), 2)
    at_i = measurement * _X_AT_I
    product_at_i = (left * _SEED_AT_I + at_i) * (right * _SEED_AT_I + at_i)
    whole = measurement, left, right, left * right, product_at_i, measurement * measurement
    masks = helper_input(context, helper_seed)
    own = [(part - mask) % MODULUS for part, mask in zip(whole, masks, strict=True)]
    return _INPUT_SHARE.pack(*own), helper_seed


def leader_input(share: bytes) -> Sequence[int]:
    """Read the leader's share: that of the measurement, which is its output, then the proof's."""
    return _decode(_INPUT_SHARE, share)


def helper_input(context: bytes, seed: bytes) -> Sequence[int]:
    """Expand the helper's share into the same form as the leader's."""
    measurement = elements(xof(seed, _MEASUREMENT + context, _HELPER_ID), 1)
    proof = elements(xof(seed, _PROOF + context, _PROOFS + _HELPER_ID), _PROOF_LENGTH)
    return [*measurement, *proof]


def verifier_share(verify_key: bytes, context: bytes, nonce: bytes, share: Sequence[int]) -> bytes:
    """Query a share at the report's point. Both sides' answers at two points give away the bit."""
    [point] = elements(xof(verify_key, _QUERY_RANDOMNESS + context, _PROOFS + nonce), 1)
    off_the_wires = (1 - point * point) % MODULUS
    if not off_the_wires:
        raise InvalidShareError("the query point is one at which the wires hold the measurement")
    measurement, left, right, at_one, at_i, at_minus_one = share
    seed_weight, rest = (1 + point) * _HALF, measurement * (1 - point) * _HALF
    ends = at_one * (point + 1) * _OVER_ONE + at_minus_one * (point - 1) * _OVER_MINUS_ONE
    return _VERIFIER_SHARE.pack(
        (at_minus_one - measurement) % MODULUS,
        (left * seed_weight + rest) % MODULUS,
        (right * seed_weight + rest) % MODULUS,
        (ends * (point - _I) + at_i * off_the_wires * _HALF) % MODULUS,
    )


def is_valid(leader: bytes, helper: bytes) -> bool:
    """Say whether two verifier shares prove that the measurement is 0 or 1."""
    output, left, right, product = map(
        int.__add__, _decode(_VERIFIER_SHARE, leader), _decode(_VERIFIER_SHARE, helper)
    )
    return output % MODULUS == 0 and (left * right - product) % MODULUS == 0


def unshard(leader: int, helper: int) -> int:
    """Add two aggregate shares. Noise may have taken the count below zero."""
    total = (leader + helper) % MODULUS
    return total - MODULUS if total > MODULUS // 2 else total


def _decode(layout: struct.Struct, data: bytes) -> Sequence[int]:
    if len(data) != layout.size or max(words := layout.unpack(data)) >= MODULUS:
        raise InvalidShareError("a share has the wrong length, or a number outside the field")
    return words
