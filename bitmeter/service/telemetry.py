"""Logs and metrics. They name routes, statuses and queries, and never a client, token or answer."""

import json
import logging
import time
import traceback
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from ledger.errors import BitmeterError

_QUIET_SECONDS = 10.0
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)

_log = logging.getLogger("bitmeter.service")


class JsonLines(logging.Formatter):
    """One JSON object a line."""

    def format(self, record: logging.LogRecord) -> str:
        """Return a record's line."""
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": moment, "level": record.levelname.lower(), "event": record.getMessage()}
        if record.exc_info and record.exc_info[1]:
            line |= _describe(record.exc_info[1])
        return json.dumps(line | getattr(record, "fields", {}))


def _describe(error: BaseException) -> dict[str, str]:
    """Our own messages hold nothing private. Any other might, so it gives only its place."""
    if isinstance(error, BitmeterError | OSError):
        return {"error": type(error).__name__, "detail": str(error)}
    frames = traceback.extract_tb(error.__traceback__)[-8:]
    places = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return {"error": type(error).__name__, "detail": places}


class Telemetry:
    """One process's metrics, and its voice in the log."""

    def __init__(self, access_log: bool) -> None:
        self._access_log = access_log
        self._last_said: dict[str, float] = {}
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        seconds = Histogram(
            "bitmeter_request_seconds",
            "Time to answer a request.",
            ["route", "status"],
            buckets=_SECONDS,
            registry=registry,
        )
        self._timer = cache(seconds.labels)
        self.decisions = Counter(
            "bitmeter_decisions", "Answers by the authorise route.", ["decision"], registry=registry
        )
        self.receipts = Counter(
            "bitmeter_reports", "Reports, by what became of them.", ["receipt"], registry=registry
        )
        self.batches = Histogram(
            "bitmeter_batch_requests",
            "Requests that shared one trip to a store.",
            ["work"],
            buckets=(1, 2, 4, 16, 64, 256),
            registry=registry,
        )
        self.queries = Gauge("bitmeter_queries", "Queries in flight.", registry=registry)
        self._troubles = Counter(
            "bitmeter_troubles", "Failures on the service's side.", ["error"], registry=registry
        )

    def request(self, route: str, status: int, seconds: float) -> None:
        """Count a request by its route's name, never by its path."""
        self._timer(route, status).observe(seconds)
        if self._access_log:
            self.event("request", route=route, status=status, ms=round(1000 * seconds, 2))

    def event(self, name: str, **fields: object) -> None:
        """Log something that happened."""
        _log.info(name, extra={"fields": fields})

    def trouble(self, error: BaseException) -> None:
        """Count a failure, and log it unless the same was logged a moment ago."""
        fields, now = _describe(error), time.monotonic()
        self._troubles.labels(fields["error"]).inc()
        said = {k: t for k, t in list(self._last_said.items()) if now - t < _QUIET_SECONDS}
        if fields["detail"] not in said:
            self._last_said = said | {fields["detail"]: now}
            _log.error("trouble", extra={"fields": fields})
