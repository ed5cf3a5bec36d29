"""A ledger under test, what it has acknowledged so far, and what must hold after every fault."""

import hashlib
import shutil
from collections import Counter
from contextlib import closing

import psycopg

from bitmeter.api.audit import audit
from bitmeter.remote.local_device import NAME, STORE_FILE
from ledger.formats import entries as kinds
from ledger.formats.merkle import leaf_hash
from ledger.ledger import Ledger
from ledger.shard.links import tags_of
from protocol.coordinator.coordinator import Coordinator
from protocol.device.store import DeviceStore
from tests.faults.children import Child
from tests.support.stores import locations_on, sql

# More than one bit, or the meter itself would hide a query that charged a client twice.
AGE_BITS = 3

_spare_databases = []


def policy_text(name="first"):
    return f"""
version: 1
name: {name}
min_cohort: 4
min_reports_per_cell: 1
metrics:
  age: {{min: 0, max: 127, per_value: [{{window: 30d, private_bits: {AGE_BITS}}}]}}
  height: {{min: 0, max: 127, per_value: [{{window: lifetime, private_bits: 100000}}]}}
"""


class World:
    """Lives through several faults, so that each meets what the last left behind."""

    def __init__(self, home, engine, shards):
        home.mkdir(parents=True)
        self.home, self.engine, self.folder = home, engine, home / "ledger"
        new_location = locations_on(engine, home)
        spare = _spare_databases if engine == "postgres" else []
        self.stores = [spare.pop() if spare else new_location() for _ in range(shards)]
        self.policy_file = home / "policy.yaml"
        self.policy_file.write_text(policy_text())
        self.checkpoints, self.grants, self.fleet_ids = {}, set(), set()
        self.clock_was_ahead = False
        self.checks = 0

    def create(self):
        Ledger.create(self.folder, self.policy_file, stores=self.stores).close()

    def discard(self):
        shutil.rmtree(self.home)
        for url in self.stores if self.engine == "postgres" else ():
            with psycopg.connect(url, autocommit=True) as connection:
                connection.execute("DROP SCHEMA IF EXISTS bitmeter CASCADE")
            _spare_databases.append(url)

    def hear(self, child):
        """Take note of what a child has acknowledged."""
        self.checkpoints |= dict.fromkeys(child.journal.read("checkpoint"))
        self.grants.update(child.journal.read("grant"))
        return child

    def run(self, act, *codes):
        """Run something with no fault."""
        return self.hear(Child(act).require(*codes or (0,)))

    def check(self, *, settled=False):
        """Raise unless every promise holds. `settled` means that no query may be left in flight."""
        self.checks += 1
        with Ledger.open(self.folder) as ledger:
            self.require_audit(ledger, since=list(self.checkpoints))
            views = ledger.views()
            self.checkpoints |= dict.fromkeys(view.note for view in views)
            logs = [dict(view.entries()) for view in views]
            self._require_budgets_kept(logs)
            self._require_devices_agree(ledger, logs)
            if settled:
                _require_settled(ledger)
        return logs

    def require_audit(self, source, since=()):
        report = audit(source, self.folder / "log.vkey", since=since)
        excused = {"time"} if self.clock_was_ahead else set()
        assert not [f for f in report.findings if f.name not in excused], report.findings
        return report

    def _require_budgets_kept(self, logs):
        granted = [
            (entry.client, index, log[entry.round])
            for log in logs
            for index, entry in log.items()
            if isinstance(entry, kinds.GrantEntry)
        ]
        lost = self.grants - {(client, index) for client, index, _ in granted}
        assert not lost, f"acknowledged grants are missing: {lost}"
        bits = Counter(client for client, _, round_ in granted if "age" in round_.metrics)
        assert max(bits.values(), default=0) <= AGE_BITS, "a budget was exceeded"
        asked = Counter((client, round_.query) for client, _, round_ in granted if round_.query)
        assert max(asked.values(), default=0) <= 1, "a query charged a client twice"

    def _require_devices_agree(self, ledger, logs):
        """No answer without its grant in the log, and no receipt that its device has forgotten."""
        entries = [entry for log in logs for entry in log.values()]
        grants = {
            leaf_hash(kinds.format_entry(e)) for e in entries if isinstance(e, kinds.GrantEntry)
        }
        answers = [answer for device in self._devices(ledger) for answer in device.answers]
        assert {answer.grant_hash for answer in answers} <= grants, "an answer has no grant"
        sent = {(a.report.client, hashlib.sha256(a.report.sealed).digest()) for a in answers}
        received = {(e.client, e.sealed) for e in entries if isinstance(e, kinds.ReceiptEntry)}
        assert received <= sent, "a report left a device that does not remember it"

    def _devices(self, ledger):
        files = {path.with_name(STORE_FILE): [NAME] for path in self.home.glob("*/device.json")}
        if (self.folder / "fleet/query.json").exists():
            files[self.folder / "fleet/devices.db"] = tags_of(
                self.fleet_ids, ledger.folder.link_key
            )
        for file, names in files.items():
            with closing(DeviceStore(file)) as store:
                yield from store.load(names).values()


def _require_settled(ledger):
    assert Coordinator(ledger).queries.running() == [], "a query was left in flight"
    assert not list(ledger.folder.round_keys.glob("*")), "a round's key outlived it"
    for shard in range(len(ledger.shards)):
        left = "SELECT 1 FROM rounds WHERE closed_at IS NULL UNION ALL SELECT 1 FROM payloads"
        assert sql(ledger, left, shard=shard) == [], "a round or its payloads were left open"
