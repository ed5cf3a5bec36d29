"""The sealed payload: HPKE (RFC 9180) to a round's key, bound to the report's header."""

import struct
from collections.abc import Iterable
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from ledger.errors import VerificationError

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
_PLAIN = struct.Struct(">QQ")  # The answer and the choice: one size, whatever they are.

OVERHEAD_BYTES = 32 + 16  # The encapsulated key, and the tag.
SEALED_BYTES = OVERHEAD_BYTES + _PLAIN.size

_public = lru_cache(maxsize=16)(X25519PublicKey.from_public_bytes)


def report_bits(sealed_bytes: int) -> int:
    """Count a report's bits: the round's id, the client's, the payload and the signature."""
    return 8 * (12 + 12 + sealed_bytes + 64)


def public_round_key(secret: bytes) -> bytes:
    """Return the key that devices seal to."""
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def encrypt(plain: bytes, round_key: bytes, info: bytes) -> bytes:
    """Seal bytes to a round's key. The result is random, so its hash tells nothing."""
    try:
        return _SUITE.encrypt(plain, _public(round_key), info=info)
    except ValueError:
        raise VerificationError("the round's sealing key is not a usable X25519 key") from None


def decrypt_all(secret: bytes, payloads: Iterable[tuple[bytes, bytes]]) -> list[bytes | None]:
    """Open (info, sealed) pairs, giving None where one does not open."""
    key = X25519PrivateKey.from_private_bytes(secret)
    opened: list[bytes | None] = []
    for info, sealed in payloads:
        try:
            opened.append(_SUITE.decrypt(sealed, key, info=info))
        except (InvalidTag, ValueError):
            opened.append(None)
    return opened


def seal(answer: int, choice: int, round_key: bytes, header: bytes) -> bytes:
    """Encrypt an answer for a single server."""
    return encrypt(_PLAIN.pack(answer, choice), round_key, header)


def open_all(secret: bytes, payloads: list[tuple[bytes, bytes]]) -> list[tuple[int, int] | None]:
    """Open (header, sealed) pairs into (answer, choice), or None where one does not open."""
    return [
        _PLAIN.unpack(plain) if plain and len(plain) == _PLAIN.size else None
        for plain in decrypt_all(secret, payloads)
    ]
