"""A small HTTP server from the standard library, for a witness or a helper.

Connections are limited in number and in time, and each carries one request of a bounded size.
"""

import re
import socket
import socketserver
import ssl
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, Self

import msgspec

from ledger.errors import InputError, argument

MAX_CONNECTIONS = 64
SECONDS_A_REQUEST = 10.0


class Response(msgspec.Struct, frozen=True):
    """An answer to one request."""

    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"

    @classmethod
    def saying(cls, status: HTTPStatus, reason: object) -> Self:
        """Return a refusal with its reason."""
        return cls(status, f"{reason}\n".encode(errors="replace"))


class BoundedServer(socketserver.ThreadingTCPServer):
    """Listens once made, and answers during `serve_forever`. Port 0 takes any free one."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(
        self, handler: type["Handler"], host: str, port: int, tls: ssl.SSLContext | None = None
    ) -> None:
        self._tls = tls
        self._places = threading.BoundedSemaphore(MAX_CONNECTIONS)
        self._deadlines: dict[socket.socket, threading.Timer] = {}
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), handler)
        except (OSError, OverflowError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot listen on {host} port {port}: {cause}; "
                f"choose another {argument('host')} or {argument('port')}"
            ) from None

    @property
    def url(self) -> str:
        """Where it listens."""
        host, port = self.socket.getsockname()[:2]
        place = f"[{host}]" if ":" in host else host
        return f"{'https' if self._tls else 'http'}://{place}:{port}"

    def get_request(self) -> tuple[socket.socket, Any]:
        """Accept a connection. Its handshake happens in its own thread, under its deadline."""
        connection, address = super().get_request()
        if self._tls:
            connection = self._tls.wrap_socket(
                connection, server_side=True, do_handshake_on_connect=False
            )
        return connection, address

    def process_request(self, request: Any, client_address: Any) -> None:
        """Give a connection a thread, or close it if all are taken."""
        if self._places.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        """Serve one connection, cutting it off at the deadline however slowly it drips."""
        self.allow(request, SECONDS_A_REQUEST)
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._deadlines.pop(request).cancel()
            self._places.release()

    def allow(self, connection: socket.socket, seconds: float) -> None:
        """Set a connection's deadline, counted from now."""
        if earlier := self._deadlines.get(connection):
            earlier.cancel()
        self._deadlines[connection] = deadline = threading.Timer(seconds, _cut_off, (connection,))
        deadline.daemon = True
        deadline.start()


def _cut_off(connection: socket.socket) -> None:
    with suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)  # Beneath any TLS.


class Handler(BaseHTTPRequestHandler):
    """A subclass gives `respond`."""

    protocol_version = "HTTP/1.1"
    sys_version = ""
    error_content_type, error_message_format = "text/plain; charset=utf-8", "%(explain)s\n"
    disable_nagle_algorithm = True

    def respond(self) -> Response:
        """Answer the request."""
        raise NotImplementedError

    def handle(self) -> None:
        """Take one request."""
        with suppress(OSError):  # The caller hung up.
            self.handle_one_request()

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not logged: anyone can send them."""

    def do_GET(self) -> None:
        """Send the response."""
        response = self.respond()
        self.send_response(response.status)
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(response.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Connection", "close")
        if response.status is HTTPStatus.METHOD_NOT_ALLOWED:
            self.send_header("Allow", "POST")
        self.end_headers()
        self.wfile.write(response.body)

    do_POST = do_GET

    def read_body(self, limit: int) -> bytes | Response:
        """Return the request's body, or the refusal of it."""
        length = ",".join(self.headers.get_all("Content-Length", ()))
        if "Transfer-Encoding" in self.headers or not re.fullmatch(r"[0-9]{1,18}", length):
            return Response.saying(HTTPStatus.LENGTH_REQUIRED, "give one Content-Length")
        if int(length) > limit:
            reason = f"a request has at most {limit} bytes"
            return Response.saying(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, reason)
        if len(body := self.rfile.read(int(length))) < int(length):
            return Response.saying(HTTPStatus.BAD_REQUEST, "the body was cut short")
        return body


def tls_context(cert: str | Path | None, key: str | Path | None) -> ssl.SSLContext | None:
    """Load a certificate and its key, if they are given."""
    if cert is None and key is None:
        return None
    if cert is None or key is None:
        raise InputError(f"give both {argument('tls_cert')} and {argument('tls_key')}, or neither")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        cause = "they do not belong together" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"cannot use {cert} with {key}: {cause}; give a PEM certificate and its unencrypted key"
        ) from None
    return context
