"""The long form of the fault tests: `python -m tests.faults.soak`. Exits 1 if anything was lost."""

import argparse
import itertools
import os
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

from tests.faults import served
from tests.faults.harness import DAY_SECONDS, Harness
from tests.faults.jobs import JOBS

# Of every hundred kills.
KILL_SHARES = {
    "init": 15,
    "run": 36,
    "request": 8,
    "policy apply": 12,
    "export": 10,
    "backup": 3,
    "repair": 4,
    "service": 6,
    "device": 6,
}
POSTGRES_SHARE = 0.2
JUMPS = (-7 * DAY_SECONDS, -1, 3600, 2 * DAY_SECONDS, 100 * DAY_SECONDS)
COMMANDS = [name for name in JOBS if name != "request"]


def kills(harness, total):
    for name, share in KILL_SHARES.items():
        kill = partial(served.kills, harness) if name in ("service", "device") else harness.kills
        yield partial(kill, name, -(-total * share // 100))


def writes(harness, _):
    # A death before a write, or within one, leaves what a death after the last one did.
    ways = [("not landed", False), ("landed", False)]
    if harness.engine == "sqlite":  # Neither of these reaches the engine.
        ways += [("before", False), ("landed", True)]
    for name, (moment, die) in itertools.product(JOBS, ways):
        yield partial(harness.every_write, name, moment, die=die)


def surroundings(harness, _):
    for name in JOBS:
        yield partial(harness.read_only, name)
        yield from [partial(harness.locked, name)] * 3
        for size in (0, 100, 4096, 32_768, 50_000, 100_000):
            yield partial(harness.io_error, name, size)
        for spare_pages in (0, 1, 3, 8) if harness.engine == "sqlite" else ():
            yield partial(harness.full_database, name, spare_pages)
    for name in COMMANDS:
        yield partial(harness.interrupts, name, 8)
    for name, seconds in itertools.product(("run", "run", "request", "policy apply"), JUMPS):
        yield partial(harness.clock_jump, name, seconds)
    for name in ("init", "run", "request") if harness.engine == "postgres" else ():
        yield partial(harness.database_crashes, name, 4)


def races(harness, _):
    for killed in (0, 0, 0, 2, 2):
        yield partial(harness.race, clients=60, killed=killed)


PARTS = {part.__name__: part for part in (kills, writes, surroundings, races)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kills", type=int, default=1000, help="how many must land")
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--store", choices=("sqlite", "postgres"), action="append")
    options = parser.parse_args()
    engines = options.store or ["sqlite", "postgres"]
    on_postgres = round(options.kills * POSTGRES_SHARE)
    shares = {"sqlite": options.kills - on_postgres, "postgres": on_postgres}
    home = Path(tempfile.mkdtemp(prefix="bitmeter-soak-"))
    harnesses = [Harness(home, engine, options.seed) for engine in engines]
    losses = 0
    for part, harness in itertools.product(options.only or PARTS, harnesses):
        started, used = time.monotonic(), processor_seconds()
        for step in PARTS[part](harness, shares[harness.engine] if engines[1:] else options.kills):
            try:
                step()
            except Exception:
                losses += 1
                print(f"FAILED: {step.func.__name__}{step.args} {step.keywords}", file=sys.stderr)
                traceback.print_exc()
        took = f"{time.monotonic() - started:.0f} s ({processor_seconds() - used:.0f} s of CPU)"
        print(f"{part} on {harness.engine}: {took}", flush=True)
    report(harnesses)
    print(f"\nseed {options.seed}: {sum(h.checks for h in harnesses):,} checks, {losses} failed")
    if losses:
        sys.exit(f"The ledgers that failed are in {home}")
    shutil.rmtree(home)


def processor_seconds():
    """Count this process and its children, the PostgreSQL server only when it is stopped."""
    return sum(os.times()[:4])


def report(harnesses):
    print(f"\n{'fault':30}{''.join(f'{h.engine:>10}' for h in harnesses)}  by job")
    counts = sum((harness.counts for harness in harnesses), Counter())
    for fault in dict.fromkeys(fault for fault, _ in counts):
        totals = [sum(n for (f, _), n in h.counts.items() if f == fault) for h in harnesses]
        jobs = ", ".join(f"{job} {n}" for (f, job), n in counts.items() if f == fault)
        print(f"{fault:30}{''.join(f'{total:>10,}' for total in totals)}  {jobs}")


if __name__ == "__main__":
    main()
