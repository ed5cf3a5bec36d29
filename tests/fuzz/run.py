"""Fuzz the parsers with atheris: `python -m tests.fuzz.run [TARGET ...]`.

Exits 1 on a crash, a hang or a failed check, and keeps the input that caused it.
"""

import argparse
import hashlib
import io
import os
import re
import sys
import tempfile
import traceback
from contextlib import redirect_stderr
from pathlib import Path
from random import Random

import atheris

from tests.fuzz.edits import edit

PACKAGES = ["ledger", "protocol", "auditor", "bitmeter"]
HANG_SECONDS = 10
MAX_INPUT_BYTES = 20_000


def fuzz(name, seeds, check, accepts, options, scratch):
    """Run libFuzzer on one target. It never returns."""
    corpus = scratch / f"{name}-corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        check(seed)
        (corpus / str(number)).write_bytes(seed)

    def mutate(data, most, seed):
        random = Random(seed)
        if random.randrange(2):
            return atheris.Mutate(data, most)
        return edit(random.choice([data, *seeds[:1], random.choice(seeds)]), random)[:most]

    def try_input(data):
        try:
            accepts(check, data)
        except Exception:
            kept = options.findings / f"{name}-{hashlib.sha256(data).hexdigest()[:16]}"
            kept.write_bytes(data)
            print(f"{traceback.format_exc()}The input is in {kept}", flush=True)
            os._exit(1)

    flags = {
        "max_total_time": options.seconds,
        "timeout": HANG_SECONDS,
        "max_len": MAX_INPUT_BYTES,
        "artifact_prefix": f"{options.findings}/{name}-",
        "print_final_stats": 1,
    }
    arguments = [name, str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())]
    atheris.Setup(arguments, try_input, custom_mutator=mutate)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="all of them by default")
    parser.add_argument("--seconds", type=int, default=20, help="for each target")
    parser.add_argument("--findings", type=Path, default=Path("build/fuzz"))
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds is at least 1")
    with redirect_stderr(io.StringIO()), atheris.instrument_imports(include=PACKAGES):
        from tests.fuzz.specimens import Specimens
        from tests.fuzz.targets import TARGETS, accepts
    if set(options.targets) - set(TARGETS):
        parser.error(f"the targets are {', '.join(TARGETS)}")
    options.findings.mkdir(parents=True, exist_ok=True)

    failed = False
    for name in options.targets or TARGETS:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
            # libFuzzer ends its process, so each target has one of its own.
            if not (child := os.fork()):
                try:
                    os.dup2(log.fileno(), 1)
                    os.dup2(log.fileno(), 2)
                    seeds, check = TARGETS[name](Specimens(Path(folder)))
                    fuzz(name, seeds, check, accepts, options, Path(folder))
                finally:
                    traceback.print_exc()
                    os._exit(1)
            status = os.waitpid(child, 0)[1]
            log.seek(0)
            output = log.read().decode(errors="replace")
        runs = re.search(r"number_of_executed_units: (\d+)", output)
        verdict = f"FAILED\n{output[-4000:]}" if status else f"ok, {int(runs[1]):,} inputs"
        print(f"{name:18}{verdict}", flush=True)
        failed |= bool(status)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
