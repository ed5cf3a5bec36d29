"""Ed25519. Ledger, device and auditor share this one verifier, so they accept the same bytes."""

import base64
import binascii
import os

from nacl import bindings
from nacl.exceptions import CryptoError

from ledger.errors import VerificationError


def new_secret(seed: bytes | None = None) -> bytes:
    """Return a 64-byte secret key: the seed (fresh by default), then the public key."""
    return bindings.crypto_sign_seed_keypair(os.urandom(32) if seed is None else seed)[1]


def public_key(secret: bytes) -> bytes:
    """Return the public half of a secret key."""
    return secret[32:]


def sign(secret: bytes, message: bytes) -> bytes:
    """Return the 64-byte signature of `message`."""
    if len(secret) != 64:  # libsodium would read past a short key.
        raise ValueError("an Ed25519 secret key has 64 bytes")
    return bindings.crypto_sign(message, secret)[:64]


def verify(public: bytes, message: bytes, signature: bytes) -> None:
    """Raise unless `signature` is `public`'s signature of `message`."""
    if len(public) != 32 or len(signature) != 64:
        raise VerificationError("an Ed25519 key has 32 bytes and a signature has 64")
    try:
        bindings.crypto_sign_open(signature + message, public)
    except CryptoError:
        raise VerificationError("the signature does not verify") from None


def format_base64(data: bytes) -> str:
    """Write padded standard base64."""
    return base64.b64encode(data).decode()


def parse_base64(text: str) -> bytes:
    """Read padded standard base64, refusing any second spelling of the same bytes."""
    try:
        data = base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        raise VerificationError("malformed base64") from None
    if format_base64(data) != text:
        raise VerificationError("base64 that is not in canonical form")
    return data
