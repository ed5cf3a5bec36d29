"""urllib3's connection pools, with a deadline for the whole of a request. `http.py` uses them.

A socket's timeout starts afresh with each byte, so a server that drips its handshake, headers or
body could hold a caller for ever. A timer therefore shuts the request's socket down.
"""

import os
import socket
import ssl
import threading
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, Self

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from ledger.util.proxies import Proxy

_deadline: ContextVar["Deadline"] = ContextVar("deadline")


class Deadline:
    """Cuts off the request made inside its `with` block once `seconds` have passed."""

    def __init__(self, seconds: float) -> None:
        self.has_passed = False
        self._socket: socket.socket | None = None
        self._lock = threading.Lock()
        self._timer = threading.Timer(seconds, self._cut_off)
        self._timer.daemon = True

    def __enter__(self) -> Self:
        self._token = _deadline.set(self)
        self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        _deadline.reset(self._token)
        with self._lock:
            if self._socket:
                self._socket.close()
                self._socket = None

    def watch(self, descriptor: int) -> None:
        """Take note of the request's socket. It is duplicated, as TLS detaches the original."""
        with self._lock:
            if self.has_passed:
                raise TimeoutError
            self._socket = self._socket or socket.socket(fileno=os.dup(descriptor))

    def _cut_off(self) -> None:
        with self._lock, suppress(OSError):
            self.has_passed = True
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)


class _Watched(HTTPConnection):
    def _new_conn(self) -> socket.socket:
        connected = super()._new_conn()
        try:
            _deadline.get().watch(connected.fileno())
        except OSError:
            connected.close()
            raise
        connected.settimeout(None)  # From here on, the deadline is the only limit.
        return connected

    def request(self, *arguments: Any, **options: Any) -> None:
        if self.sock is not None:  # Kept alive from an earlier request.
            _deadline.get().watch(self.sock.fileno())
            self.timeout = None
        super().request(*arguments, **options)


class _WatchedTls(_Watched, HTTPSConnection):
    pass


class _Pool(urllib3.HTTPConnectionPool):
    ConnectionCls = _Watched


class _TlsPool(urllib3.HTTPSConnectionPool):
    ConnectionCls = _WatchedTls


def tls_context() -> ssl.SSLContext:
    """Return the system's TLS settings, which heed SSL_CERT_FILE and SSL_CERT_DIR."""
    return _tls_context(os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR"))


@cache
def _tls_context(*_variables: str | None) -> ssl.SSLContext:
    return ssl.create_default_context()  # Slow: it reads every authority's certificate.


def new_pools(
    proxy: Proxy | None, tls: ssl.SSLContext | None, connections: int, user_agent: str
) -> urllib3.PoolManager:
    """Return pools that keep up to `connections` alive for each host."""
    if proxy is None:
        pools = urllib3.PoolManager(maxsize=connections, ssl_context=tls)
    else:
        headers = {"User-Agent": user_agent}
        if proxy.authorization:
            headers["Proxy-Authorization"] = proxy.authorization
        pools = urllib3.ProxyManager(
            proxy.url,
            proxy_headers=headers,
            proxy_ssl_context=tls,
            maxsize=connections,
            ssl_context=tls,
        )
    pools.pool_classes_by_scheme = {"http": _Pool, "https": _TlsPool}
    return pools


def close_pools(pools: urllib3.PoolManager) -> None:
    """Hang up now. `clear` alone leaves that to the garbage collector."""
    for key in pools.pools.keys():  # noqa: SIM118 - The container refuses plain iteration.
        if pool := pools.pools.get(key):
            pool.close()
    pools.clear()
