"""Show that the tests can fail: `python -m tests.mutation.run [FILE ...]`.

Exits 1 if a mutant survives that equivalent.txt does not explain, or an explanation has no mutant.
"""

import argparse
import importlib
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from tests.mutation.mutants import mutants_of
from tests.mutation.trials import Trials

ROOT = Path(__file__).resolve().parents[2]
EQUIVALENT = Path(__file__).with_name("equivalent.txt")

# What is mutated, and the tests that have to notice.
PARTS = [
    (
        "ledger",
        "budget/meter budget/cost shard/accounts shard/commit",
        ["tests/ledger", "tests/protocol/test_coordinator.py"],
    ),
    ("protocol", "device/device wire/ticket device/private", ["tests/protocol"]),
    (
        "auditor",
        "budgets cross_shard shard checks/replay checks/signers checks/checkpoint checks/tree "
        "checks/device_signatures checks/minimums checks/policy_lag checks/shapes",
        ["tests/auditor"],
    ),
]
TESTS_OF = {
    f"{package}/{module}.py": tests
    for package, modules, tests in PARTS
    for module in modules.split()
}


def explained():
    """Return the (file, mutant) pairs that equivalent.txt gives a reason for."""
    pairs = set()
    for line in EQUIVALENT.read_text().splitlines():
        if line.startswith("["):
            file = line.strip("[]")
        elif line and not line.startswith("#"):
            name, _, reason = line.partition("  # ")
            if not reason.strip():
                raise SystemExit(f"{EQUIVALENT.name} gives no reason for {name}")
            pairs.add((file, name))
    return pairs


def survivors_of(mutants, tests, patience=None):
    """Try each mutant against these tests, printing the survivors as they are found."""
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with tempfile.TemporaryDirectory() as scratch, os.fdopen(os.dup(1), "w", buffering=1) as screen:

        def report(mutant, killed):
            if not killed:
                print(f"{mutant.path.name}:{mutant.lines[0]} {mutant.name}", file=screen)

        trials = Trials(mutants, patience, report)
        options = ["-p", "no:cacheprovider", "-qq", "--no-summary", f"--basetemp={scratch}/tests"]
        pytest.main([*options, *map(str, tests)], plugins=[trials])
    if not trials.finished:
        raise SystemExit("the trials did not finish")
    return trials.survivors


def try_all(mutants, patience):
    """Try each file's mutants against its part's tests. Return the surviving (file, mutant) pairs."""
    pairs = set()
    for _, _, tests in PARTS:
        if part := [m for file in mutants if TESTS_OF[file] is tests for m in mutants[file]]:
            survivors = survivors_of(part, [ROOT / test for test in tests], patience)
            pairs |= {(m.path.relative_to(ROOT).as_posix(), m.name) for m in survivors}
    return pairs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help=", ".join(TESTS_OF))
    parser.add_argument("--only", type=Path, help="try only the survivors in an earlier output")
    parser.add_argument("--patience", type=float, help="CPU seconds after which a mutant survives")
    parser.add_argument("--recheck", action="store_true", help="see that the explained do survive")
    options = parser.parse_args()
    if unknown := set(options.files) - set(TESTS_OF):
        parser.error(f"{min(unknown)} is not one of the files that are mutated")
    mutants = {file: mutants_of(ROOT / file) for file in options.files or TESTS_OF}
    known = {pair for pair in explained() if pair[0] in mutants}
    stale = known - {(file, mutant.name) for file in mutants for mutant in mutants[file]}
    if options.only:
        names = {line.partition(" ")[2] for line in options.only.read_text().splitlines()}
        mutants = {file: [m for m in mutants[file] if m.name in names] for file in mutants}
    for file in mutants:
        importlib.import_module(file.removesuffix(".py").replace("/", "."))

    if options.recheck:
        tried = {file: [m for m in mutants[file] if (file, m.name) in known] for file in mutants}
        killed = known - try_all(tried, options.patience)
        for file, name in sorted(killed):
            print(f"not equivalent after all, or gone from {file}: {name}")
        return int(bool(killed))

    tried = {file: [m for m in mutants[file] if (file, m.name) not in known] for file in mutants}
    alive = Counter(file for file, _ in try_all(tried, options.patience))
    print(f"\n{'':24}{'mutants':>12}{'killed':>12}{'explained':>12}{'survived':>12}")
    for file in mutants:
        made, run, left = len(mutants[file]), len(tried[file]), alive[file]
        print(f"{file:24}{made:12}{run - left:12}{made - run:12}{left:12}")
    for file, name in sorted(stale):
        print(f"{EQUIVALENT.name} explains a mutant that {file} no longer has: {name}")
    print(f"{sum(os.times()[:4]):.0f} CPU seconds")
    return 1 if alive or stale else 0


if __name__ == "__main__":
    sys.exit(main())
