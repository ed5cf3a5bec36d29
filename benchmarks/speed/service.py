"""The authorise route on each store."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.authorise import measure
from benchmarks.speed.figures import Figure, at_least
from tests.support.postgres import Cluster, binaries


def authorise(_: Path, scale: float) -> Iterator[Figure]:
    """Measure on SQLite, and on a throwaway PostgreSQL cluster if its binaries are installed."""
    seconds = max(1.0, 9 * scale)
    for keyed in (False, True):
        yield _figure("SQLite", None, seconds, keyed)
    if not binaries():
        yield Figure("Authorise route, PostgreSQL", "not measured: no server is installed")
        return
    with Cluster() as cluster:
        for keyed in (False, True):
            yield _figure("PostgreSQL", cluster.new_database(), seconds, keyed)


def _figure(name: str, store: str | None, seconds: float, keyed: bool) -> Figure:
    result = measure(store, seconds, keyed)
    route = result["authorise"]
    return at_least(
        f"Authorise route, {name}{', with idempotency keys' * keyed}",
        f"{route['per_second']:,.0f}/s; p50 {route['p50_ms']:.0f} ms, p99 {route['p99_ms']:.0f} ms",
        f"empty route: {result['empty']['per_second']:,.0f}/s",
        result["ratio"],
        1 / 3,
    )
