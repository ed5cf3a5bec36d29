"""The commands on a whole table: run, audit, storage and start-up."""

import json
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.speed import yardsticks
from benchmarks.speed.commands import bitmeter
from benchmarks.speed.figures import Figure, at_most

CENSUS = Path(__file__).resolve().parents[3] / "shared/data/census-kdd.csv"
ROWS = 199_523
POLICY = """
version: 1
name: benchmark
metrics:
  age: {min: 0, max: 127, per_value: [{window: lifetime, private_bits: 2}]}
"""


def _table(scratch: Path, rows: int) -> tuple[Path, str]:
    """Return the Census table, or a generated one of its size: values do not affect speed."""
    path = scratch / "people.csv"
    if CENSUS.exists():
        path.write_text("".join(CENSUS.read_text().splitlines(keepends=True)[: rows + 1]))
        return path, f"{rows:,} Census rows"
    path.write_text("person,age\n" + "".join(f"{n},{n % 91}\n" for n in range(rows)))
    return path, f"{rows:,} generated rows"


def _size(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.rglob(pattern) if path.is_file())


def run_and_audit(scratch: Path, scale: float) -> Iterator[Figure]:
    """Measure `run` with enrolment, then `audit` of its export, beside their cryptography alone."""
    rows, ledger, export = int(ROWS * scale), scratch / "ledger", scratch / "evidence"
    table, name = _table(scratch, rows)
    (scratch / "policy.yaml").write_text(POLICY)
    bitmeter("init", ledger, "--policy", scratch / "policy.yaml")
    command = "run", ledger, table, "--metric", "age", "--id", "person", "--json"

    before = yardsticks.crypto_seconds()
    run = bitmeter(*command)
    if json.loads(run.output)["reports"] != rows:
        raise RuntimeError("some devices did not report")
    bitmeter("export", ledger, export)
    audit = bitmeter("audit", export, "--key", ledger / "log.vkey")
    client, verify = (
        (a + b) / 2 * rows for a, b in zip(before, yardsticks.crypto_seconds(), strict=True)
    )

    yardstick = f"sign, verify, seal and open: {client:.1f} s"
    yield at_most(f"`run`, {name}", f"{run.seconds:.1f} s", yardstick, run.seconds / client, 1.5)
    yardstick = f"verifying its signatures: {verify:.1f} s"
    yield at_most("`audit` of it", f"{audit.seconds:.1f} s", yardstick, audit.seconds / verify, 1)
    met = run.megabytes < 500
    yield Figure("Memory of that `run`", f"{run.megabytes:.0f} MB", target="under 500 MB", met=met)
    yield Figure("Memory of that `audit`", f"{audit.megabytes:.0f} MB")

    first = _size(ledger, "ledger.db*")
    bitmeter(*command)
    later = (_size(ledger, "ledger.db*") - first) / rows
    work = "Storage of a disclosure, with indexes"
    yield Figure(work, f"{later:.0f} bytes", target="about 700 bytes", met=later <= 700)
    yield Figure("Storage of a client's first, with its enrolment", f"{first / rows:.0f} bytes")
    yield Figure("The same in an export", f"{_size(export, '*') / rows:.0f} bytes")

    for work, arguments in ("`--help`", ["--help"]), ("`budget`", ["budget", ledger, "7"]):
        taken = median(bitmeter(*arguments, watch=False).seconds for _ in range(9))
        yield Figure(work, f"{taken:.2f} s", target="under 0.4 s", met=taken < 0.4)
