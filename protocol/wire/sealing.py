"""The sealed payload: HPKE (RFC 9180) to a round's key, bound to the report's header."""

import struct
from functools import lru_cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from ledger.errors import VerificationError

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
_PLAIN = struct.Struct(">QQ")  # The answer and the choice: one size, whatever they are.

SEALED_BYTES = 32 + _PLAIN.size + 16
# The round's id, the client's, the sealed payload and the signature.
REPORT_BITS = 8 * (12 + 12 + SEALED_BYTES + 64)

_public = lru_cache(maxsize=16)(X25519PublicKey.from_public_bytes)


def public_round_key(secret: bytes) -> bytes:
    """Return the key that devices seal to."""
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def seal(answer: int, choice: int, round_key: bytes, header: bytes) -> bytes:
    """Encrypt an answer. The result is random, so its hash tells nothing."""
    try:
        return _SUITE.encrypt(_PLAIN.pack(answer, choice), _public(round_key), info=header)
    except ValueError:
        raise VerificationError("the round's sealing key is not a usable X25519 key") from None


def open_all(secret: bytes, payloads: list[tuple[bytes, bytes]]) -> list[tuple[int, int] | None]:
    """Open (header, sealed) pairs into (answer, choice), or None where one does not open."""
    key = X25519PrivateKey.from_private_bytes(secret)
    opened: list[tuple[int, int] | None] = []
    for header, sealed in payloads:
        try:
            opened.append(_PLAIN.unpack(_SUITE.decrypt(sealed, key, info=header)))
        except (InvalidTag, ValueError, struct.error):
            opened.append(None)
    return opened
