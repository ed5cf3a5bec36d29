"""Real ledgers for tests, with a clock that the test moves."""

from ledger.formats.entries import GrantEntry
from ledger.ledger import Ledger
from ledger.policies.reading import parse_policy
from ledger.util.clock import system_clock
from protocol.fleet import Fleet
from protocol.query import Query


class Clock:
    """Starts in the past, so that a test can move on without outrunning an auditor's clock."""

    def __init__(self, start=None):
        self.time = system_clock() - 400 * 86_400_000 if start is None else start

    def __call__(self):
        return self.time

    def move(self, milliseconds):
        self.time += milliseconds


def policy_text(per_value="{window: lifetime, private_bits: 1}", *, metric="", top=""):
    """A policy with the metrics age and height (0 to 127), and minimums of 20 and 2."""
    return f"""
version: 1
name: test
{"" if "min_cohort" in top else "min_cohort: 20"}
{"" if "min_reports_per_cell" in top else "min_reports_per_cell: 2"}
{top}
metrics:
  age: {{min: 0, max: 127, per_value: [{per_value}], {metric}}}
  height: {{min: 0, max: 127, per_value: [{per_value}]}}
"""


def policy(*arguments, **options):
    return parse_policy(policy_text(*arguments, **options))


def make_ledger(folder, rules=None, *, shards=1, **options):
    stores = [str(folder / f"shard-{n}.db") for n in range(shards)] if shards > 1 else ()
    return Ledger.create(folder, rules or policy(), **{"stores": stores, **options})


def run_fleet(ledger, values, metric="age", **options):
    """Put a query to devices "0", "1", ... that hold these values."""
    ids = [str(number) for number in range(len(values))]
    return Fleet(ledger).run(Query(metrics=(metric,), **options), ids, [values])


def entries(ledger, kind=object):
    return [e for view in ledger.views() for _, e in view.entries() if isinstance(e, kind)]


def grants(ledger):
    return entries(ledger, GrantEntry)
