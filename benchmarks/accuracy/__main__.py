"""Measure accuracy, print the tables and, with --write, refresh the accuracy page and its plots."""

import argparse
import re
import sys
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accuracy import figures, tables
from benchmarks.accuracy.measure import Case, Found, measure
from ledger.errors import InputError

ROOT = Path(__file__).resolve().parents[2]
TABLES = {
    "headline": (tables.headline, 300),
    "tails": (tables.tails, 200),
    "hard": (tables.hard_cases, 150),
    "liars": (tables.liars, 100),
    "tally": (tables.tally_noise, 1000),
    "tally-hard": (tables.tally_noise_elsewhere, 100),
    "helper": (tables.helper, 1000),
}
FIGURE_REPEATS = 40


def main() -> int:
    """Return 1 if a ceiling is missed."""
    parts = [*TABLES, *figures.FIGURES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(parts)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=ROOT.parent / "shared" / "data",
        help="the folder with census-kdd.csv, bank.csv and randhie.csv",
    )
    parser.add_argument("--repeat", type=int, help="runs behind each number, for every part")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--write", action="store_true", help="otherwise plots go to build/")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}; choose from {', '.join(parts)}")

    def measured(repeat: int, case: Case, **options: Any) -> Found:
        return measure(case, given.data, given.repeat or repeat, given.seed, **options)

    missed = False
    try:
        for part in given.parts or parts:
            if part in TABLES:
                build, repeat = TABLES[part]
                text = markdown(build(partial(measured, repeat)))
                missed |= tables.MISSED in text
                print(f"{part}\n\n{text}\n", flush=True)
                if given.write:
                    replace_table(ROOT / "docs/measurements/accuracy.md", part, text)
            else:
                folder = ROOT / "docs" / "img" if given.write else ROOT / "build"
                folder.mkdir(exist_ok=True)
                path = folder / f"accuracy-{part}.png"
                figures.draw(part, partial(measured, FIGURE_REPEATS), path)
                print(f"drew {path}", flush=True)
    except (InputError, OSError) as error:
        parser.error(f"{error}\ndocs/measurements/accuracy.md says which tables --data must hold")
    return int(missed)


def markdown(table: tables.Table) -> str:
    """Write a table, whose first row is its header."""
    rows = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def replace_table(page: Path, part: str, text: str) -> None:
    """Put a table between a page's marks for that part."""
    marked = re.compile(rf"(?<=<!-- {part} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    page.write_text(
        marked.sub(lambda _: text + "\n", page.read_text(encoding="utf-8"), count=1),
        encoding="utf-8",
    )


if __name__ == "__main__":
    sys.exit(main())
