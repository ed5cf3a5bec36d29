"""The meter used alone: batches, single decisions, and growth in clients and history."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from benchmarks.speed import yardsticks
from benchmarks.speed.commands import bitmeter
from benchmarks.speed.figures import Figure, at_least, at_most, seconds
from ledger.formats.units import DAY
from ledger.ledger import Ledger
from ledger.policies.reading import parse_policy
from ledger.util.clock import system_clock

CLIENTS = 200_000
BATCH = 10_000
POLICY = """
version: 1
name: benchmark
per_client:
  - {window: 24h, private_bits: 8}
  - {window: lifetime, private_bits: 1000}
metrics:
  age: {min: 0, max: 127, per_value: [{window: 30d, private_bits: 60}]}
"""


def _ids(count: int) -> list[str]:
    return [f"device-{number}" for number in range(count)]


def _ask(ledger: Ledger, ids: Sequence[str]) -> None:
    for start in range(0, len(ids), BATCH):
        if not all(ledger.request_many(ids[start : start + BATCH], "age")):
            raise RuntimeError("the benchmark's policy refused a request")


def batches(scratch: Path, scale: float) -> Iterator[Figure]:
    """Measure durable, signed decisions beside the peers and the bare loop, in alternate passes."""
    ids = _ids(int(CLIENTS * scale))
    with Ledger.create(scratch / "batches", parse_policy(POLICY)) as ledger:
        first = len(ids) / seconds(_ask, ledger, ids)
        passes = [
            (
                seconds(_ask, ledger, ids),
                yardsticks.bare_loop_seconds(scratch / "bare.db", len(ids), min(BATCH, len(ids))),
            )
            for _ in range(3)
        ]
        rate, bare = (len(ids) / median(times) for times in zip(*passes, strict=True))
        work, measured = f"Decisions in batches, {len(ids):,} clients", f"{rate:,.0f}/s"
        for name, peer, least in (
            ("OpenDP's filter", yardsticks.opendp_rate(100), 10),
            ("diffprivlib's accountant", yardsticks.diffprivlib_rate(200), 5),
            ("bare loop", bare, 0.5),
        ):
            yield at_least(work, measured, f"{name}: {peer:,.0f}/s", rate / peer, least)
        yield Figure("The same, each client's first (with its enrolment)", f"{first:,.0f}/s")

        singles, commits = [], []
        for start in range(0, 1000, 200):
            singles.append(seconds(_one_by_one, ledger, ids[start : start + 200]) / 200)
            commits.append(yardsticks.bare_loop_seconds(scratch / "bare.db", 200, 1) / 200)
    single, commit = median(singles), median(commits)
    yield at_most(
        "One decision at a time",
        f"{single * 1e3:.2f} ms",
        f"one synced commit: {commit * 1e3:.2f} ms",
        single / commit,
        2,
    )


def _one_by_one(ledger: Ledger, ids: Sequence[str]) -> None:
    for id_ in ids:
        ledger.request(id_, "age")


def more_clients(scratch: Path, scale: float) -> Iterator[Figure]:
    """Measure decisions among ten times the clients, and the memory that auditing them takes."""
    count = int(CLIENTS * scale)
    ids = _ids(10 * count)
    with (
        Ledger.create(scratch / "few", parse_policy(POLICY)) as few,
        Ledger.create(scratch / "many", parse_policy(POLICY)) as many,
    ):
        _ask(few, ids[:count])
        _ask(many, ids[: 5 * count])
        many.export(scratch / "export")
        _ask(many, ids[5 * count :])
        passes = [
            (seconds(_ask, few, ids[:count]), seconds(_ask, many, ids[start : start + count]))
            for start in range(0, len(ids), 4 * count)
        ]
    yield _growth(f"A decision among {len(ids):,} clients", f"among {count:,}", passes, count)
    used = bitmeter("audit", scratch / "export", "--key", scratch / "many/log.vkey").megabytes
    work = f"Memory of an audit of {5 * count:,} clients"
    yield Figure(work, f"{used:,.0f} MB", target="under 1,000 MB", met=used < 1000)


def longer_history(scratch: Path, scale: float) -> Iterator[Figure]:
    """Measure decisions for clients with 100 times the history, one spend a day each."""
    ids, now = _ids(int(BATCH * scale)), system_clock() - 1000 * DAY

    def days(ledger: Ledger, count: int) -> None:
        nonlocal now
        for _ in range(count):
            now += DAY
            _ask(ledger, ids)

    def ledger_after(name: str, count: int) -> Ledger:
        ledger = Ledger.create(scratch / name, parse_policy(POLICY), clock=lambda: now)
        days(ledger, count)
        return ledger

    # Thirty days, so that the mean includes the occasional reading and archiving of old spends.
    with ledger_after("long", 200) as long:
        slow = seconds(days, long, 30) / 30
    short = []
    for attempt in range(5):
        with ledger_after(f"short-{attempt}", 2) as ledger:
            short.append(seconds(days, ledger, 1))
    yield _growth(
        "A decision after 200 spends a client", "after 2", [(median(short), slow)], len(ids)
    )


def _growth(work: str, usual: str, passes: list[tuple[float, float]], count: int) -> Figure:
    small, large = (median(times) / count * 1e6 for times in zip(*passes, strict=True))
    return at_most(
        work, f"{large:.1f} \u00b5s", f"{usual}: {small:.1f} \u00b5s", large / small, 1.5
    )
