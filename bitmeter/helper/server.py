"""A helper over HTTP. Only the holder of the log's key may call it; anyone may see its health."""

import hashlib
import logging
import re
import ssl
import threading
import time
from collections import Counter
from http import HTTPStatus

import msgspec

from auditor.checks.checkpoint import CLOCK_SKEW
from bitmeter.helper.helper import Helper
from bitmeter.serving import BoundedServer, Handler, Response
from ledger.errors import BitmeterError, StoreError, VerificationError
from ledger.formats import signing
from protocol.aggregation import helper_calls as calls
from protocol.aggregation.helper_calls import HelperError, HelperRefused, HelperUnavailable

FOLLOW_SECONDS = 2.0
SECONDS_A_CALL = 300.0  # For a caller that has shown its key.
SECONDS_OF_TROUBLE = 30.0  # After so long without the log, no round takes more grants.

_REQUESTS = {
    "ready": calls.ReadyRequest,
    "offer": calls.OfferRequest,
    "verify": calls.VerifyRequest,
    "collect": calls.CollectRequest,
    "abort": calls.AbortRequest,
}
_AUTHORIZATION = re.compile(
    calls.AUTHORIZATION_SCHEME + r" ([0-9]{1,16}) ([0-9a-f]{64}) ([0-9a-f]{128})"
)
_NOT_THE_LEADER = (
    "the call is not signed for this helper by the log key in force, within five minutes of its "
    "clock; check that the policy has this helper's key, and that it was made for this ledger"
)

_log = logging.getLogger("bitmeter.helper")


class HelperServer(BoundedServer):
    """While it serves, a thread follows the log, so that calls seldom have much to wait for."""

    def __init__(
        self,
        helper: Helper,
        host: str = "127.0.0.1",
        port: int = 0,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.helper = helper
        self.trouble: str | None = "the helper has not read the log yet"
        self._followed_at = time.monotonic()
        self._calls: Counter[tuple[str, int]] = Counter()
        self._counting = threading.Lock()
        super().__init__(_Handler, host, port, tls)

    def serve_forever(self, poll_interval: float = 0.5) -> None:
        """Answer calls and follow the log, until `shutdown`."""
        stopping = threading.Event()
        threading.Thread(target=self._follow, args=(stopping,), name="follow", daemon=True).start()
        try:
            super().serve_forever(poll_interval)
        finally:
            stopping.set()

    def require_following(self) -> None:
        """Raise if the log has been out of reach for so long that reports may never be counted."""
        trouble = self.trouble
        if trouble and time.monotonic() - self._followed_at > SECONDS_OF_TROUBLE:
            raise HelperUnavailable(trouble)

    def count(self, call: str, status: HTTPStatus) -> None:
        """Count one answered call."""
        with self._counting:
            self._calls[call, status.value] += 1

    def metrics(self) -> str:
        """Write the Prometheus text format. Nothing here tells of a report or a cell."""
        with self.helper.folder.read() as memory:
            open_rounds = sum(not round_.has_ended for round_ in memory.rounds().values())
        gauges = {
            "following": int(self.trouble is None),
            "audited_entries": self.helper.log.entries,
            "open_rounds": open_rounds,
        }
        lines = []
        for name, value in gauges.items():
            lines += [f"# TYPE bitmeter_helper_{name} gauge", f"bitmeter_helper_{name} {value}"]
        lines.append("# TYPE bitmeter_helper_calls_total counter")
        with self._counting:
            for (call, status), count in sorted(self._calls.items()):
                lines.append(
                    f'bitmeter_helper_calls_total{{call="{call}",status="{status}"}} {count}'
                )
        return "\n".join(lines) + "\n"

    def _follow(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            trouble = None
            try:
                self.helper.follow()
                self._followed_at = time.monotonic()
            except (BitmeterError, OSError) as error:
                trouble = str(error)
            if trouble != self.trouble:
                _log.warning("%s", trouble or "the helper is following the log")
            self.trouble = trouble
            stopping.wait(FOLLOW_SECONDS)


class _Handler(Handler):
    server: HelperServer
    server_version = "bitmeter-helper"

    def respond(self) -> Response:
        call = self.path.removeprefix("/v1/")
        if call not in _REQUESTS:
            return self._look()
        try:
            response = self._call(call)
        except StoreError as error:
            response = _disk_failed(error)
        self.server.count(call, response.status)
        return response

    def _look(self) -> Response:
        if self.command != "GET" or self.path not in ("/healthz", "/readyz", "/metrics"):
            return Response.saying(HTTPStatus.NOT_FOUND, "there is nothing here")
        if self.path == "/metrics":
            try:
                return Response(HTTPStatus.OK, self.server.metrics().encode())
            except BitmeterError as error:
                return _disk_failed(error)
        if self.path == "/readyz" and self.server.trouble:
            # The cause may quote the log, which is not public.
            reason = "the helper is not following the log; its own log says why"
            return Response.saying(HTTPStatus.SERVICE_UNAVAILABLE, reason)
        return Response.saying(HTTPStatus.OK, "ok")

    def _call(self, call: str) -> Response:
        if self.command != "POST":
            return Response.saying(HTTPStatus.METHOD_NOT_ALLOWED, "use POST")
        # The header is checked first, so a stranger cannot make the helper read a large body.
        if (body_hash := self._signed_hash(call)) is None:
            return Response.saying(HTTPStatus.UNAUTHORIZED, _NOT_THE_LEADER)
        self.server.allow(self.request, SECONDS_A_CALL)
        if isinstance(body := self.read_body(calls.MAX_REQUEST_BYTES), Response):
            return body
        if hashlib.sha256(body).hexdigest() != body_hash:
            return Response.saying(
                HTTPStatus.UNAUTHORIZED, "the body is not the one that was signed"
            )
        try:
            request = msgspec.msgpack.decode(body, type=_REQUESTS[call])
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return Response.saying(HTTPStatus.BAD_REQUEST, f"the body is not a request to {call}")
        try:
            reply = getattr(self.server.helper, call)(request)
            if isinstance(request, calls.ReadyRequest) and request.round:
                self.server.require_following()
        except HelperError as error:
            is_final = isinstance(error, HelperRefused)
            if is_final:
                _log.warning("refused to %s: %s", call, error)
            status = HTTPStatus.CONFLICT if is_final else HTTPStatus.SERVICE_UNAVAILABLE
            return Response.saying(status, error)
        except (BitmeterError, OSError) as error:
            return _disk_failed(error)
        return Response(HTTPStatus.OK, msgspec.msgpack.encode(reply), "application/msgpack")

    def _signed_hash(self, call: str) -> str | None:
        helper = self.server.helper
        if (match := _AUTHORIZATION.fullmatch(self.headers.get("Authorization", ""))) is None:
            return None
        sent, body_hash, signature = int(match[1]), match[2], bytes.fromhex(match[3])
        if abs(sent - helper.clock()) > CLOCK_SKEW:
            return None
        message = calls.call_message(helper.key, call, sent, body_hash)
        try:
            signing.verify(helper.log.caller_key().public, message, signature)
        except VerificationError:
            return None
        return body_hash


def _disk_failed(error: Exception) -> Response:
    _log.error("%s", error)
    return Response.saying(HTTPStatus.INTERNAL_SERVER_ERROR, "the helper's disk failed")
