"""The authorise route beside an empty route on the same server.

    python -m benchmarks.authorise [--store postgresql://...] [--seconds 5] [--json]

The server is a process of its own, with every signature and sync on. This process keeps 64 loopback
connections busy, one request at a time on each. Every request is for one of 20,000 enrolled clients
under three budgets, has a fresh idempotency key if `keyed`, and must be granted. The empty route has
no token, body or metrics. The two take turns, so that a change in the machine's load falls on both.
"""

import argparse
import json
import multiprocessing
import os
import selectors
import signal
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

CONNECTIONS = 64
CLIENTS = 20_000
TURNS = 9
POLICY = """
version: 1
name: benchmark
per_client:
  - {window: 24h, private_bits: 1000}
  - {window: lifetime, private_bits: 5000}
metrics:
  age: {min: 0, max: 127, per_value: [{window: 30d, private_bits: 1000}]}
"""


def measure(
    store_url: str | None = None, seconds: float = 5.0, keyed: bool = True
) -> dict[str, Any]:
    """Load each route for `seconds`. `store_url` is an empty database, or None for SQLite."""
    from bitmeter.service import Tokens
    from ledger.ledger import Ledger
    from ledger.policies.reading import parse_policy

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "ledger"
        stores = [store_url] if store_url else []
        with Ledger.create(folder, parse_policy(POLICY), stores=stores) as ledger:
            ledger.enrol(dict.fromkeys(map(str, range(CLIENTS))))
            token, _ = Tokens(ledger).create("meter", "benchmark")
        context = multiprocessing.get_context("spawn")
        pipe, far_end = context.Pipe()
        server = context.Process(target=_serve, args=(folder, far_end), daemon=True)
        server.start()
        far_end.close()
        stack.callback(server.join)
        stack.callback(server.terminate)
        port = pipe.recv()

        def server_cpu() -> float:
            pipe.send(None)
            return float(pipe.recv())

        loads = {
            "empty": _Load(port, _empty_requests(), b"HTTP/1.1 200", server_cpu),
            "authorise": _Load(port, _authorise_requests(token, keyed), b'"grant"', server_cpu),
        }
        for load in loads.values():
            load.run(min(seconds, 0.5))
            load.reset()
        for _ in range(TURNS):
            for load in loads.values():
                load.run(seconds / TURNS)
    empty, authorise = (load.figures() for load in loads.values())
    return {
        "store": "postgresql" if store_url else "sqlite",
        "connections": CONNECTIONS,
        "empty": empty,
        "authorise": authorise,
        "ratio": authorise["per_second"] / empty["per_second"],
        "cpu_ratio": empty["server_cpu_us"] / authorise["server_cpu_us"],
    }


def _serve(folder: Path, pipe: Connection) -> None:
    import logging
    import threading

    from fastapi import Response

    from bitmeter.service import Settings, create_app
    from bitmeter.service.server import run
    from ledger.ledger import Ledger

    async def empty() -> Response:
        return Response()

    def tell_cpu() -> None:
        while pipe.poll(None):
            try:
                pipe.recv()
            except EOFError:  # The parent has gone, so nothing else would stop this process.
                os.kill(os.getpid(), signal.SIGTERM)
                return
            pipe.send(time.process_time())

    logging.disable(logging.INFO)
    with Ledger.open(folder) as ledger, socket.create_server(("127.0.0.1", 0)) as listener:
        app = create_app(ledger, Settings(token_rate=1e9))
        app.get("/empty")(empty)
        app.router.routes.insert(0, app.router.routes.pop())  # So that it waits behind no other.
        pipe.send(listener.getsockname()[1])
        threading.Thread(target=tell_cpu, daemon=True).start()
        run(app, listener)


def _empty_requests() -> Iterator[bytes]:
    while True:
        yield b"GET /empty HTTP/1.1\r\nHost: localhost\r\n\r\n"


def _authorise_requests(token: str, keyed: bool) -> Iterator[bytes]:
    head = (
        f"POST /v1/authorise HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n"
        "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s"
    ).encode()
    for number in count():
        key = b',"idempotency_key":"%d"' % number if keyed else b""
        body = b'{"requests":[{"id":"%d","metrics":["age"]%s}]}' % (number * 7919 % CLIENTS, key)
        yield head % (len(body), body)


class _Load:
    """Raw sockets, so that the load takes little of the processor from the server."""

    def __init__(
        self, port: int, requests: Iterator[bytes], expected: bytes, server_cpu: Callable[[], float]
    ) -> None:
        self._port, self._requests, self._expected, self._cpu = port, requests, expected, server_cpu
        self.reset()

    def reset(self) -> None:
        self._latencies: list[float] = []
        self._seconds = self._cpu_seconds = 0.0

    def run(self, seconds: float) -> None:
        with ExitStack() as stack:
            selector = stack.enter_context(selectors.DefaultSelector())
            address = ("127.0.0.1", self._port)
            links = [
                stack.enter_context(socket.create_connection(address)) for _ in range(CONNECTIONS)
            ]
            cpu, started = self._cpu(), time.perf_counter()
            for link in links:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                selector.register(link, selectors.EVENT_READ, [time.perf_counter(), b""])
                link.sendall(next(self._requests))
            while selector.get_map():
                if not (ready := selector.select(60)):
                    raise RuntimeError("the server stopped answering")
                for key, _ in ready:
                    self._receive(selector, key, started + seconds)
            self._seconds += time.perf_counter() - started
            self._cpu_seconds += self._cpu() - cpu

    def _receive(self, selector: selectors.BaseSelector, key: Any, stop_at: float) -> None:
        link, pending = key.fileobj, key.data
        if not (data := link.recv(65536)):
            raise RuntimeError("the server hung up")
        reply = pending[1] = pending[1] + data
        head, ended, body = reply.partition(b"\r\n\r\n")
        if not ended or len(body) < int(head.partition(b"content-length: ")[2].partition(b"\r")[0]):
            return
        if self._expected not in reply:
            raise RuntimeError(f"an unexpected reply: {reply[:400]!r}")
        now = time.perf_counter()
        self._latencies.append(now - pending[0])
        if now < stop_at:
            pending[:] = now, b""
            link.sendall(next(self._requests))
        else:
            selector.unregister(link)

    def figures(self) -> dict[str, float]:
        cuts, requests = statistics.quantiles(self._latencies, n=100), len(self._latencies)
        return {
            "requests": requests,
            "per_second": requests / self._seconds,
            "p50_ms": 1000 * cuts[49],
            "p99_ms": 1000 * cuts[98],
            "server_cpu_us": 1e6 * self._cpu_seconds / requests,
        }


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--store", help="an empty PostgreSQL database (default: SQLite)")
    parser.add_argument("--seconds", type=float, default=5.0, help="for each route")
    parser.add_argument("--json", action="store_true")
    asked = parser.parse_args()
    found = measure(asked.store, asked.seconds)
    if asked.json:
        print(json.dumps(found))
        return
    row = "{per_second:8,.0f}/s  p50 {p50_ms:5.1f} ms  p99 {p99_ms:5.1f} ms  {server_cpu_us:4.0f} us CPU"
    for route in ("empty", "authorise"):
        print(f"{route:10}{row.format(**found[route])}")
    print(f"On {found['store']}: {found['ratio']:.2f} of the rate, {found['cpu_ratio']:.2f} by CPU")


if __name__ == "__main__":
    main()
