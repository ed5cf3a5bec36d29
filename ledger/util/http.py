"""The one HTTP client, for servers that are not trusted: each request is bounded in size and time.

It makes one attempt and follows no redirect, since what is safe to repeat differs by caller.
urllib3 is loaded by the first request, so that what never makes one starts sooner.
"""

import re
import threading
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from urllib.parse import SplitResult, urlsplit

from ledger.errors import BitmeterError, InputError, VerificationError
from ledger.util.proxies import Proxy, proxy_for
from ledger.util.version import VERSION

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse, PoolManager

USER_AGENT = f"bitmeter/{VERSION}"
# Statuses after which the same request may succeed.
PASSING_TROUBLE = (408, 429, 502, 503, 504)
# For each of a host's addresses, so that a dead one leaves time for the next.
_SECONDS_TO_CONNECT = 15.0
_CHUNK_BYTES = 1 << 16
_MAX_CAUSE_CHARACTERS = 200


class NoAnswer(BitmeterError):
    """No whole answer came. The message is the cause alone, for the caller to put in a sentence."""


class Unreachable(NoAnswer):
    """No connection could be made."""


class UntrustedCertificate(Unreachable):
    """The server's or the proxy's certificate does not verify."""


class TimedOut(NoAnswer):
    """The answer was not whole by the deadline."""


class TooLong(VerificationError):
    """The body is over the caller's limit, as sent or once inflated."""


class BadEncoding(VerificationError):
    """The body is damaged gzip, or is in another encoding."""


@dataclass(frozen=True)
class Response:
    """An answer. Header names match in any case."""

    status: int
    headers: Mapping[str, str]
    body: bytes = field(repr=False)

    @property
    def retry_after(self) -> int | None:
        """The seconds that the server asks to be left alone for, if it says."""
        asked = self.headers.get("Retry-After", "")
        return int(asked) if re.fullmatch(r"[0-9]{1,6}", asked) else None


class HttpClient:
    """Keeps up to `connections` to each host alive. Threads may share one.

    Only with `unsafe_http` may a proxy read an `Authorization` header.
    """

    def __init__(self, *, connections: int = 1, unsafe_http: bool = False) -> None:
        self._connections = connections
        self._unsafe_http = unsafe_http
        self._pools: dict[object, PoolManager] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        """Hang up. The next request connects again."""
        with self._lock:
            while self._pools:
                from ledger.util.http_pools import close_pools

                close_pools(self._pools.popitem()[1])

    def request(
        self,
        method: str,
        url: str,
        headers: Mapping[str, str],
        body: bytes = b"",
        *,
        limit: int,
        seconds: float,
    ) -> Response:
        """Return the answer, whatever its status, or raise `NoAnswer`.

        A success's body over `limit` bytes raises `TooLong`. Any other is cut there, since its
        status is what matters.
        """
        from http.client import HTTPException

        from urllib3 import Timeout
        from urllib3.exceptions import HTTPError

        from ledger.util.http_pools import Deadline

        target = urlsplit(url)
        proxy = proxy_for(target)
        exposes_token = target.scheme == "http" and "Authorization" in headers
        if proxy and exposes_token and not self._unsafe_http:
            raise InputError(
                f"http://{target.netloc} is not encrypted, so the proxy in {proxy.variable} could "
                f"take the token; use https, or list {target.hostname} in no_proxy"
            )
        with Deadline(seconds) as deadline:
            try:
                answer = self._pools_for(target, proxy).urlopen(
                    method,
                    url,
                    body=body or None,
                    headers={**headers, "User-Agent": USER_AGENT},
                    timeout=Timeout(connect=min(seconds, _SECONDS_TO_CONNECT), read=None),
                    retries=False,
                    redirect=False,
                    preload_content=False,
                    decode_content=False,
                )
                response = Response(answer.status, answer.headers, _read(answer, limit))
            except (HTTPError, HTTPException, OSError, ValueError, BadEncoding) as error:
                if not deadline.has_passed:
                    raise _explained(error, proxy) from None
            # Checked on success too: a body that has no stated length just ends when it is cut off.
            if deadline.has_passed:
                raise TimedOut(f"the answer took over {seconds:g} s")
        return response

    def _pools_for(self, target: SplitResult, proxy: Proxy | None) -> "PoolManager":
        from ledger.util.http_pools import new_pools, tls_context

        needs_tls = target.scheme == "https" or (proxy and proxy.url.startswith("https:"))
        tls = tls_context() if needs_tls else None
        with self._lock:
            if (proxy, tls) not in self._pools:
                self._pools[proxy, tls] = new_pools(proxy, tls, self._connections, USER_AGENT)
            return self._pools[proxy, tls]


def _read(answer: "BaseHTTPResponse", limit: int) -> bytes:
    encoding = answer.headers.get("Content-Encoding", "").strip().lower()
    is_plain = encoding in ("", "identity")
    most_sent = limit if is_plain else limit + limit // 100 + 1024  # Gzip makes hashes longer.
    body = bytearray()
    try:
        while len(body) <= most_sent and (chunk := answer.read1(_CHUNK_BYTES)):
            body += chunk
    finally:
        answer.close()  # A connection that was read to its end is already back in the pool.
        answer.release_conn()
    if not 200 <= answer.status < 300:
        return bytes(body[:limit])
    if len(body) <= most_sent:
        plain = bytes(body) if is_plain else _inflate(bytes(body), limit)
        if len(plain) <= limit:
            return plain
    raise TooLong(f"the answer is over the limit of {limit:,} bytes")


def _inflate(data: bytes, limit: int) -> bytes:
    """Inflate to one byte past the limit at most. urllib3's decoder accepts a stream cut short."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        plain = inflater.decompress(data, limit + 1)
        if inflater.eof or len(plain) > limit:
            return plain
    except zlib.error:
        pass
    raise BadEncoding("the answer came in a damaged or unknown encoding")


def _explained(error: Exception, proxy: Proxy | None) -> BitmeterError:
    """Turn urllib3's nest of errors into one with a short cause, safe to print."""
    import ssl
    from http.client import IncompleteRead

    from urllib3 import exceptions

    if isinstance(error, BitmeterError):
        return error
    causes = list(_causes(error))
    via = f", through the proxy in {proxy.variable}" if proxy else ""
    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return UntrustedCertificate(
                f"a certificate that is not trusted ({cause.verify_message}){via}; "
                "for a private authority, set SSL_CERT_FILE"
            )
        if isinstance(cause, IncompleteRead):
            return NoAnswer(f"the answer was cut short{via}")
    root = causes[-1]
    words = type(root).__name__
    if isinstance(root, OSError):
        words = root.strerror or str(root) or words
    # A proxy's reason for refusing a tunnel is its own text.
    words = "".join(each if each.isprintable() else " " for each in words[:_MAX_CAUSE_CHARACTERS])
    while_connecting = (exceptions.ConnectTimeoutError, exceptions.ProxyError, exceptions.SSLError)
    kind = Unreachable if isinstance(error, while_connecting) else NoAnswer
    return kind(words + via)


def _causes(error: BaseException) -> Iterator[BaseException]:
    """Yield an error, and in turn each that it wraps."""
    yield error
    wrapped = [each for each in (error.__cause__, *error.args) if isinstance(each, BaseException)]
    if wrapped:
        yield from _causes(wrapped[0])
