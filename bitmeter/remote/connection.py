"""HTTP to a service that is not trusted: no redirects, bounded replies, retries with backoff."""

import ipaddress
import re
import secrets
import ssl
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from typing import TypeVar
from urllib.parse import SplitResult

import msgspec

from ledger.errors import BitmeterError, InputError, VerificationError
from ledger.util.urls import split_http_url
from protocol.wire.messages import Problem, encode

MAX_REPLY_BYTES = 1 << 20
SECONDS_A_REQUEST = 45.0
PATIENCE = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_PASSING_TROUBLE = (408, 429, 502, 503, 504)

T = TypeVar("T")

# Given the method, path and body, returns the Authorization header. Called anew for each attempt.
Authorise = Callable[[str, str, bytes], str]


class ServiceError(BitmeterError):
    """The service said no, with this HTTP `status`; or could not be reached, and it is None."""

    def __init__(self, message: str, status: int | None = None, retry_after: int = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after

    @property
    def is_passing(self) -> bool:
        """Whether the same request may succeed later."""
        return self.status is None or self.status in _PASSING_TROUBLE


def is_loopback(host: str) -> bool:
    """Say whether traffic to a host stays on this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def jittered(seconds: float) -> float:
    """Return a half to the whole of a pause, so that devices do not all come back at once."""
    return seconds * (500 + secrets.randbelow(501)) / 1000


class Connection:
    """Keeps one connection alive, and moves to the next of `urls` when one fails.

    Requests are repeated for up to `patience` seconds, so each must be safe to repeat.
    """

    def __init__(
        self, urls: str | Sequence[str], *, patience: float = PATIENCE, unsafe_http: bool = False
    ) -> None:
        given = [urls] if isinstance(urls, str) else urls
        self._places = [_parse(url.strip(), unsafe_http) for url in given]
        if not self._places:
            raise InputError("give the service's URL, like https://example.org/ledger")
        self.urls = tuple(place.geturl() for place in self._places)
        self._patience = patience
        self._open: HTTPConnection | None = None
        self._turn = threading.Lock()

    def close(self) -> None:
        """Hang up. The next call connects again."""
        if self._open:
            self._open.close()
            self._open = None

    def call(
        self,
        method: str,
        path: str,
        message: object,
        reply: type[T],
        authorise: Authorise | None = None,
        limit: int = MAX_REPLY_BYTES,
    ) -> T:
        """Send a message, or None, and return the reply."""
        body = b"" if message is None else encode(message)
        with self._turn:
            data = self._persist(method, path, body, authorise, limit)
        try:
            return msgspec.json.decode(data, type=reply)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise VerificationError(
                f"{self._places[0].geturl()} does not answer as a bitmeter service; check the URL"
            ) from None

    def _persist(
        self, method: str, path: str, body: bytes, authorise: Authorise | None, limit: int
    ) -> bytes:
        give_up, pause, untried = time.monotonic() + self._patience, _FIRST_PAUSE, len(self._places)
        while True:
            reused = self._open is not None
            try:
                return self._exchange(method, path, body, authorise, limit)
            except ServiceError as error:
                if not error.is_passing:
                    raise
                self.close()
                if reused and error.status is None:
                    continue  # Servers hang up on idle connections.
                self._places.append(self._places.pop(0))
                untried -= 1
                if untried > 0 and error.status != 429:
                    continue
                wait = error.retry_after + jittered(pause)
                if time.monotonic() + wait > give_up:
                    raise
            time.sleep(wait)
            pause, untried = min(2 * pause, _LONGEST_PAUSE), len(self._places)

    def _exchange(
        self, method: str, path: str, body: bytes, authorise: Authorise | None, limit: int
    ) -> bytes:
        place = self._places[0]
        headers = {"Content-Type": "application/json"} if body else {}
        if authorise:
            headers["Authorization"] = authorise(method, path, body)
        connection, self._open = self._open, None
        try:
            connection = connection or _connect(place)
            connection.request(method, place.path + path, body or None, headers)
            with connection.getresponse() as response:
                data = _read(response, limit)
            self._open = connection
        except ssl.SSLCertVerificationError as error:
            raise VerificationError(
                f"{place.geturl()} has a certificate that is not trusted ({error.verify_message}); "
                "for a private authority, set SSL_CERT_FILE"
            ) from None
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise ServiceError(
                f"cannot reach {place.geturl()}: {cause}; check the URL and that the service runs"
            ) from None
        finally:
            if connection and not self._open:
                connection.close()
        if not 200 <= response.status < 300:
            raise _refusal(place.geturl(), response, data)
        return data


def _parse(url: str, unsafe_http: bool) -> SplitResult:
    parts = split_http_url(url.rstrip("/"), "a service")
    if parts.scheme == "http" and not unsafe_http and not is_loopback(parts.hostname or ""):
        raise InputError(
            f"{url} is not encrypted, so anyone on the way could take a token; "
            "use https, or on a network that you trust pass --unsafe-http"
        )
    return parts


_tls = cache(ssl.create_default_context)


def _connect(place: SplitResult) -> HTTPConnection:
    if place.scheme == "https":
        return HTTPSConnection(place.netloc, timeout=SECONDS_A_REQUEST, context=_tls())
    return HTTPConnection(place.netloc, timeout=SECONDS_A_REQUEST)


def _read(response: HTTPResponse, limit: int) -> bytes:
    deadline = time.monotonic() + SECONDS_A_REQUEST
    body = bytearray()
    while chunk := response.read1(1 << 16):
        body += chunk
        if len(body) > limit:
            raise VerificationError(f"the service's reply is over the limit of {limit:,} bytes")
        if time.monotonic() > deadline:
            raise TimeoutError
    if response.length:
        raise ConnectionResetError
    return bytes(body)


def _refusal(url: str, response: HTTPResponse, data: bytes) -> ServiceError:
    status = response.status
    if 300 <= status < 400:
        return ServiceError(
            f"{url} redirects, and no token is sent across a redirect; give the final URL", status
        )
    try:
        detail = msgspec.json.decode(data, type=Problem).detail[:500]
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        detail = "check that it is a bitmeter service"
    asked = response.headers.get("Retry-After", "")
    retry_after = int(asked) if re.fullmatch(r"[0-9]{1,6}", asked) else 0
    shown = "".join(c if c.isprintable() else " " for c in detail)
    return ServiceError(f"{url} answered {status}: {shown}", status, retry_after)
