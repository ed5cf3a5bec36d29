"""Running the service under uvicorn until it is told to stop."""

import gc
import logging
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from bitmeter.service.settings import Settings
from bitmeter.serving import tls_context
from ledger.errors import InputError, argument
from ledger.ledger import Ledger

if TYPE_CHECKING:
    from fastapi import FastAPI

_SHUTDOWN_SECONDS = 20
_KEEP_ALIVE_SECONDS = 30


def serve(
    ledger: Ledger,
    settings: Settings | None = None,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    tls_cert: str | Path | None = None,
    tls_key: str | Path | None = None,
    ready: Callable[[str], object] | None = None,
) -> None:
    """Serve a ledger until SIGINT or SIGTERM, finishing the requests in hand.

    `ready` is given the URL once connections are taken. Port 0 is any free port.
    """
    try:
        import uvicorn  # noqa: F401

        from bitmeter.service.app import create_app
    except ModuleNotFoundError:
        raise InputError("serving needs an extra: pip install 'bitmeter[server]'") from None
    tls = tls_context(tls_cert, tls_key)
    ledger.folder.unlock()
    ledger.shard_of_id("any")  # Reads the link key now, so that a wrong one stops the start.
    with closing(_listen(host, port)) as listener:
        run(create_app(ledger, settings), listener, tls, ready)


def run(
    app: "FastAPI",
    listener: socket.socket,
    tls: ssl.SSLContext | None = None,
    ready: Callable[[str], object] | None = None,
) -> None:
    """Run an application on a listening socket, logging JSON lines to standard error."""
    import uvicorn

    host, port = listener.getsockname()[:2]
    url = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
    config = uvicorn.Config(
        app,
        lifespan="on",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        ssl_context_factory=(lambda *_: tls) if tls else None,
    )
    server = uvicorn.Server(config)
    gc.freeze()  # Or each full collection would stall every request to walk the loaded modules.
    with _json_logs() as log, _stopping_by(server.handle_exit):
        log.info("listening", extra={"fields": {"url": url}})
        if ready:
            ready(url)
        server.run([listener])
        log.info("stopped")


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=4096)
    except (OSError, OverflowError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"cannot listen on {host}:{port}: {cause}; "
            f"choose another {argument('host')} or {argument('port')}"
        ) from None


@contextmanager
def _json_logs() -> Iterator[logging.Logger]:
    from bitmeter.service.telemetry import JsonLines

    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonLines())
    logging.getLogger().addHandler(handler)
    logging.getLogger("bitmeter").setLevel(logging.INFO)
    try:
        yield logging.getLogger("bitmeter.service")
    finally:
        logging.getLogger().removeHandler(handler)


@contextmanager
def _stopping_by(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Uvicorn raises its signal again once it has stopped, which must not end the process."""
    is_main = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    earlier = {number: signal.signal(number, handler) for number in signals}
    try:
        yield
    finally:
        for number, action in earlier.items():
            signal.signal(number, action)
