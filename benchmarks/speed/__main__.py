"""`python -m benchmarks.speed` prints every figure as a row of a Markdown table."""

import argparse
import os
import platform
import sqlite3
import tempfile
from pathlib import Path

from benchmarks.speed import decisions, helper, pipeline, service
from benchmarks.speed.figures import HEADER

PARTS = {
    "batches": decisions.batches,
    "run": pipeline.run_and_audit,
    "helper": helper.cost,
    "authorise": service.authorise,
    "clients": decisions.more_clients,
    "history": decisions.longer_history,
}


def main() -> None:
    """Run the chosen parts, each in a scratch folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="run just this part")
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the sizes, from 0.01 to 1")
    parser.add_argument("--folder", help="where to write; it should be on a real disk")
    options = parser.parse_args()
    if not 0.01 <= options.scale <= 1:
        parser.error("--scale is from 0.01 to 1")
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"SQLite {sqlite3.sqlite_version}\n\n{HEADER}"
    )
    for name in options.only or PARTS:
        with tempfile.TemporaryDirectory(dir=options.folder) as scratch:
            for figure in PARTS[name](Path(scratch), options.scale):
                print(figure.row(), flush=True)


if __name__ == "__main__":
    main()
