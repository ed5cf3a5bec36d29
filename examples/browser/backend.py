"""The app's own server. It holds the tokens, which a page must never have.

It has no sign-in, so it suits only this example: made-up data, on loopback.
"""

import json
import secrets
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import urllib3

from bitmeter import Ledger
from bitmeter.service import enrolment_tokens

HERE = Path(__file__).parent

_TEXT, _HTML, _JSON = "text/plain", "text/html", "application/json"
_RELAY_SECONDS = 10


@dataclass(frozen=True)
class App:
    """What the server needs to know."""

    ledger: Ledger
    service_url: str
    analyst_token: str
    script: bytes


class Backend(ThreadingHTTPServer):
    """Listens once made, so that the service can be told its origin. Set `app`, then serve."""

    app: App

    def __init__(self, port: int) -> None:
        super().__init__(("127.0.0.1", port), _Handler)
        self.hosts = [f"{host}:{self.server_port}" for host in ("127.0.0.1", "localhost")]
        self.origins = [f"http://{host}" for host in self.hosts]


class _Handler(BaseHTTPRequestHandler):
    server: Backend

    def do_GET(self) -> None:
        app = self.server.app
        match self.path.partition("?")[0]:
            case _ if self.headers["Host"] not in self.server.hosts:
                self.send_error(HTTPStatus.MISDIRECTED_REQUEST)
            case "/":
                self._send((HERE / "page/index.html").read_bytes(), _HTML)
            case "/style.css":
                self._send((HERE / "page/style.css").read_bytes(), "text/css")
            case "/app.js":
                self._send(app.script, "text/javascript")
            case "/config":
                key = app.ledger.folder.public_key_file.read_text()
                self._send(json.dumps({"url": app.service_url, "key": key}).encode(), _JSON)
            case "/results":
                self._relay_results(self.path)
            case "/favicon.ico":
                self._send(b"", _TEXT)
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        ledger = self.server.app.ledger
        match self.path:
            case _ if self.headers["Origin"] not in self.server.origins:
                self.send_error(HTTPStatus.FORBIDDEN)
            case "/token":
                # A real app gives the id of whoever has signed in.
                [token] = enrolment_tokens(ledger, [f"visitor-{secrets.token_hex(8)}"])
                self._send(json.dumps({"token": token}).encode(), _JSON)
            case "/loosen":
                ledger.apply_policy(HERE / "looser.yaml", allow_looser=True)
                self._send(b"{}", _JSON)
            case "/":  # The analyst's "Sign out", which means nothing here.
                self._relay_results("/results")
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)

    def _relay_results(self, path: str) -> None:
        """The service lets no page frame the analyst's, so fetch it as the analyst would."""
        app = self.server.app
        try:
            reply = urllib3.request(
                "GET",
                app.service_url + path,
                headers={"Authorization": f"Bearer {app.analyst_token}"},
                retries=False,
                timeout=_RELAY_SECONDS,
            )
        except urllib3.exceptions.HTTPError:
            self.send_error(HTTPStatus.BAD_GATEWAY, "The service does not answer")
        else:
            self._send(reply.data, _HTML, "frame-ancestors 'self'", reply.status)

    def _send(self, body: bytes, kind: str, policy: str = "", status: int = HTTPStatus.OK) -> None:
        strict = (
            f"default-src 'self'; connect-src 'self' {self.server.app.service_url}; "
            "require-trusted-types-for 'script'; frame-ancestors 'none'"
        )
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", policy or strict)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Keep the terminal for what the user must read."""
