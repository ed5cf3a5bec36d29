"""HTTP to a service that is not trusted: no redirects, bounded replies, retries with backoff."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec

from ledger.errors import BitmeterError, InputError, VerificationError, argument
from ledger.formats.entries import LATEST_FORMAT
from ledger.util import http
from ledger.util.urls import is_loopback, split_http_url
from protocol.wire.messages import FORMAT_HEADER, Problem, encode

MAX_REPLY_BYTES = 1 << 20
SECONDS_A_REQUEST = 45.0
PATIENCE = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 10.0
_MAX_DETAIL_CHARACTERS = 500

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
        return self.status is None or self.status in http.PASSING_TROUBLE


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
        self.urls = tuple(_checked(url.strip(), unsafe_http) for url in given)
        if not self.urls:
            raise InputError("give the service's URL, like https://example.org/ledger")
        self._rotation = list(self.urls)  # The first is the one in use.
        self._patience = patience
        self._http = http.HttpClient(unsafe_http=unsafe_http)
        self._is_kept_alive = False
        self._turn = threading.Lock()

    def close(self) -> None:
        """Hang up. The next call connects again."""
        self._http.close()
        self._is_kept_alive = False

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
                f"{self._rotation[0]} does not answer as a bitmeter service; check the URL"
            ) from None

    def _persist(
        self, method: str, path: str, body: bytes, authorise: Authorise | None, limit: int
    ) -> bytes:
        give_up = time.monotonic() + self._patience
        pause, untried = _FIRST_PAUSE, len(self.urls)
        while True:
            try:
                return self._exchange(method, path, body, authorise, limit)
            except ServiceError as error:
                if not error.is_passing:
                    raise
                was_kept_alive = self._is_kept_alive
                self.close()
                if was_kept_alive and error.status is None:
                    continue  # Servers hang up on idle connections.
                self._rotation.append(self._rotation.pop(0))
                untried -= 1
                if untried > 0 and error.status != 429:
                    continue
                wait = error.retry_after + jittered(pause)
                if time.monotonic() + wait > give_up:
                    raise
            time.sleep(wait)
            pause, untried = min(2 * pause, _LONGEST_PAUSE), len(self.urls)

    def _exchange(
        self, method: str, path: str, body: bytes, authorise: Authorise | None, limit: int
    ) -> bytes:
        url = self._rotation[0]
        headers = {"Content-Type": "application/json"} if body else {}
        headers[FORMAT_HEADER] = str(LATEST_FORMAT)
        if authorise:
            headers["Authorization"] = authorise(method, path, body)
        try:
            response = self._http.request(
                method, url + path, headers, body, limit=limit, seconds=SECONDS_A_REQUEST
            )
        except http.UntrustedCertificate as error:
            raise VerificationError(f"{url} has {error}") from None
        except http.TooLong:
            raise VerificationError(
                f"the service's reply is over the limit of {limit:,} bytes"
            ) from None
        except http.NoAnswer as error:
            if isinstance(error, http.TimedOut):
                self._is_kept_alive = False  # It was slow, which is not hanging up while idle.
            raise ServiceError(
                f"cannot reach {url}: {error}; check the URL and that the service runs"
            ) from None
        self._is_kept_alive = True
        if not 200 <= response.status < 300:
            raise _refusal(url, response)
        return response.body


def _checked(url: str, unsafe_http: bool) -> str:
    parts = split_http_url(url.rstrip("/"), "a service")
    if parts.scheme == "http" and not unsafe_http and not is_loopback(parts.hostname or ""):
        raise InputError(
            f"{url} is not encrypted, so anyone on the way could take a token; "
            f"use https, or on a network that you trust pass {argument('unsafe_http=True')}"
        )
    return parts.geturl()


def _refusal(url: str, response: http.Response) -> ServiceError:
    status = response.status
    if 300 <= status < 400:
        return ServiceError(
            f"{url} redirects, and no token is sent across a redirect; give the final URL", status
        )
    try:
        detail = msgspec.json.decode(response.body, type=Problem).detail[:_MAX_DETAIL_CHARACTERS]
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        detail = "check that it is a bitmeter service"
    shown = "".join(each if each.isprintable() else " " for each in detail)
    return ServiceError(f"{url} answered {status}: {shown}", status, response.retry_after or 0)
