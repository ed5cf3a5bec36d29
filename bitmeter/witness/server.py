"""A witness over HTTP, with the standard library alone. Every request is bounded in size and time."""

import logging
import re
import socket
import socketserver
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from bitmeter.witness.cosigner import Response, Witness
from ledger.errors import BitmeterError, InputError
from ledger.formats.witness_protocol import ADD_CHECKPOINT, MAX_MESSAGE_BYTES

MAX_CONNECTIONS = 64
SECONDS_A_REQUEST = 10.0

_log = logging.getLogger("bitmeter.witness")


class WitnessServer(socketserver.ThreadingTCPServer):
    """Listens once made, and answers during `serve_forever`. Port 0 takes any free one."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, witness: Witness, host: str = "127.0.0.1", port: int = 0) -> None:
        self.witness = witness
        self.name = witness.signer.verifier.name  # Asks for any passphrase before listening.
        self._places = threading.BoundedSemaphore(MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, OverflowError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot listen on {host} port {port}: {cause}; choose another --host or --port"
            ) from None

    @property
    def url(self) -> str:
        """The submission prefix, which is also the monitoring prefix."""
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def process_request(self, request: Any, client_address: Any) -> None:
        """Give a connection a thread, or close it if all are taken."""
        if self._places.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        """Serve one connection, cutting it off at the deadline however slowly it drips."""
        deadline = threading.Timer(SECONDS_A_REQUEST, _cut_off, (request,))
        deadline.daemon = True
        deadline.start()
        try:
            super().process_request_thread(request, client_address)
        finally:
            deadline.cancel()
            self._places.release()


def _cut_off(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: WitnessServer
    protocol_version = "HTTP/1.1"
    server_version, sys_version = "bitmeter-witness", ""
    error_content_type, error_message_format = "text/plain; charset=utf-8", "%(explain)s\n"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(OSError):  # The caller hung up.
            self.handle_one_request()

    def log_message(self, format: str, *args: object) -> None:
        """Requests are not logged: anyone can send them."""

    def do_GET(self) -> None:
        self._answer()

    def do_POST(self) -> None:
        self._answer()

    def _answer(self) -> None:
        try:
            response = self._route()
        except ConnectionError:
            raise
        except (BitmeterError, OSError) as error:
            _log.error("nothing was cosigned: %s", error)
            response = Response.saying(
                HTTPStatus.INTERNAL_SERVER_ERROR, "the witness's disk failed"
            )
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

    def _route(self) -> Response:
        if self.path == ADD_CHECKPOINT:
            if self.command != "POST":
                return Response.saying(HTTPStatus.METHOD_NOT_ALLOWED, "use POST")
            return self._add_checkpoint()
        match = re.fullmatch(r"/([^/]+)/checkpoint", self.path)
        if self.command == "GET" and match and (note := self.server.witness.latest(match[1])):
            return Response(HTTPStatus.OK, note)
        return Response.saying(HTTPStatus.NOT_FOUND, "there is nothing here")

    def _add_checkpoint(self) -> Response:
        length = ",".join(self.headers.get_all("Content-Length", ()))
        if "Transfer-Encoding" in self.headers or not re.fullmatch(r"[0-9]{1,18}", length):
            return Response.saying(HTTPStatus.LENGTH_REQUIRED, "give one Content-Length")
        if int(length) > MAX_MESSAGE_BYTES:
            reason = f"a request has at most {MAX_MESSAGE_BYTES} bytes"
            return Response.saying(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, reason)
        if len(body := self.rfile.read(int(length))) < int(length):
            return Response.saying(HTTPStatus.BAD_REQUEST, "the body was cut short")
        return self.server.witness.add_checkpoint(body)
