"""The mutation tool tells a test that can fail from one that cannot."""

import os
import subprocess
import sys

from tests.mutation.run import ROOT

GATE = "def fits(used, limit):\n    return used + 1 <= limit\n"
TEST = "from gate import fits\ndef test_gate():\n    assert fits(0, 2) and not fits(3, 2)\n"
SCRIPT = (
    "from pathlib import Path\nfrom tests.mutation.run import mutants_of, survivors_of\n"
    "survivors_of(mutants_of(Path('gate.py').resolve()), ['.'])"
)


def mutate(folder, test):
    (folder / "gate.py").write_text(GATE)
    (folder / "test_gate.py").write_text(test)
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=100)


def test_exactly_the_faults_that_a_test_misses_survive(tmp_path):
    assert mutate(tmp_path, TEST).stdout.strip().splitlines() == [
        "gate.py:2 fits: used + 1 <= limit => used + 1 < limit",
        "gate.py:2 fits: used + 1 => used + 2",
    ]
    assert (tmp_path / "gate.py").read_text() == GATE


def test_a_test_that_fails_anyway_kills_nothing(tmp_path):
    done = mutate(tmp_path, TEST.replace("not ", ""))
    assert (done.returncode, "must pass" in done.stdout + done.stderr) == (1, True)
