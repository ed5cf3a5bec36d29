"""How a device proves itself: once with an enrolment token, and with a signature on each request."""

import hashlib
import re
import secrets
from dataclasses import dataclass

from ledger.errors import VerificationError
from ledger.formats import signing

SCHEME = "Bitmeter-Device"

_HEADER = re.compile(rf"(?i:{SCHEME}) ([0-9a-f]{{24}})\.([0-9]{{1,15}})\.([0-9a-f]{{128}})")
_ENROLMENT_TOKEN = re.compile(r"bme1_([0-9a-f]{24})_[0-9a-f]{48}")


def new_enrolment_token(client: str) -> str:
    """Make a token. It names its pseudonym, and so the shard that can check it."""
    return f"bme1_{client}_{secrets.token_hex(24)}"


def client_of_token(token: str) -> str | None:
    """Return the pseudonym that an enrolment token is for, or None if it is not one."""
    match = _ENROLMENT_TOKEN.fullmatch(token)
    return match[1] if match else None


def _message(origin: str, client: str, time: int, method: str, path: str, body: bytes) -> bytes:
    # Its own label, so that no request can pass for a report, or a report for a request.
    lines = ("bitmeter/request/v1", origin, client, time, method, path)
    return "".join(f"{line}\n" for line in lines).encode() + hashlib.sha256(body).digest()


def sign_request(
    secret: bytes, origin: str, client: str, time: int, method: str, path: str, body: bytes
) -> str:
    """Return the value of a request's Authorization header."""
    signature = signing.sign(secret, _message(origin, client, time, method, path, body))
    return f"{SCHEME} {client}.{time}.{signature.hex()}"


@dataclass(frozen=True, repr=False)
class SignedRequest:
    """A request that claims to be from `client`."""

    client: str
    time: int
    signature: bytes
    method: str
    path: str
    body: bytes

    @classmethod
    def parse(cls, header: str, method: str, path: str, body: bytes) -> "SignedRequest":
        """Read an Authorization header."""
        if not (match := _HEADER.fullmatch(header)):
            raise VerificationError("the request has no device signature")
        return cls(match[1], int(match[2]), bytes.fromhex(match[3]), method, path, body)

    def verify(self, key: bytes, origin: str) -> None:
        """Raise unless `key` signed this very request, for this log."""
        message = _message(origin, self.client, self.time, self.method, self.path, self.body)
        signing.verify(key, message, self.signature)
