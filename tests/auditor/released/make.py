"""Write the exports in this folder: honest rounds that bitmeter 0.1.0 closed wrongly.

Run it from a checkout of 0.1.0: `PYTHONPATH=. python path/to/make.py`.
"""

import shutil
import tempfile
from pathlib import Path

from bitmeter import audit
from tests.support.devices import Bench
from tests.support.ledgers import make_ledger, policy


def minimums(cohort, cell):
    return policy(top=f"min_cohort: {cohort}\nmin_reports_per_cell: {cell}")


# The first policy, how many of ten clients report, and the policies applied before the close.
HISTORIES = {
    "cohort-below-cell": (minimums(5, 10), 8, []),
    "cell-raised": (minimums(5, 2), 8, [minimums(5, 9)]),
    "raised-and-lowered": (minimums(5, 2), 8, [minimums(9, 2), minimums(5, 2)]),
}

for name, (first, reports, later) in HISTORIES.items():
    out = Path(__file__).with_name(name)
    shutil.rmtree(out, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch, make_ledger(Path(scratch, "L"), first) as ledger:
        bench = Bench(ledger, 10)
        bench.start()
        bench.coordinator.submit(bench.reports()[:reports])
        for rules in later:
            ledger.apply_policy(rules, allow_looser=True)
        bench.close()
        out.mkdir()
        ledger.export(out / "export")
        shutil.copy(ledger.folder.path / "log.vkey", out)
    result = audit(out / "export", out / "log.vkey", state=out / "audit.state")
    print(name, [finding.message for finding in result.findings])
