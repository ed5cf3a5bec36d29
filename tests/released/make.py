"""Writes one of everything that this version stores: `python -m tests.released.make`.

Run it once for each release that changes a format, and never touch an earlier folder. The keys and
tokens in these folders were made for the purpose and protect nothing.
"""

import json
import tempfile
from importlib.metadata import version
from pathlib import Path

import bitmeter
from bitmeter import Cost, Ledger, Query, Request
from ledger.admin.key_rotation import rotate_log_keys
from ledger.formats import signing
from ledger.policies import parse_policy
from protocol.coordinator.coordinator import Coordinator
from tests.support.ledgers import run_fleet
from tests.support.service import Served, drive
from tests.support.witnesses import Served as ServedWitness

PASSPHRASE = "a passphrase for the fixture"
POLICY = """\
version: 1
name: released
min_cohort: 4
min_reports_per_cell: 1
per_client:
  - {window: 24h, private_bits: 40, fractional_bits: 30}
metrics:
  age: {min: 0, max: 127, per_value: [{window: lifetime, private_bits: 1}]}
  balance:
    min: -100
    max: 100
    resolution: 0.01
    max_epsilon: 2
    missing: 0
    per_value: [{window: 30d, private_bits: 12, epsilon: 24}]
  colour: {categories: [red, grün], missing: skip, per_value: [{window: 7d, private_bits: 1}]}
  gradient: {min: -1, max: 1, resolution: 0.5, length: 3, per_value: [{window: 90s, epsilon: 1}]}
purposes:
  research:
    metrics: [age, balance, colour, gradient]
    per_client: [{window: 7d, private_bits: 20}]
"""


def make(out):
    out.mkdir()
    (out / "policy.yaml").write_text(POLICY, encoding="utf-8")
    witness = ServedWitness(out / "witness", "witness.example")
    first = parse_policy(POLICY.replace("private_bits: 40", "private_bits: 50"))
    with Ledger.create(out / "ledger", first, passphrase=PASSPHRASE) as ledger:
        (out / "first.vkey").write_bytes(ledger.folder.public_key_file.read_bytes())
        assert all(ledger.request_many(["alice"] * 12, "balance", purpose="research"))
        assert run_fleet(ledger, [30, 40, 50, 60, 70], purpose="research").reports == 5
        assert run_fleet(ledger, [30, 40, 50, 60, 70], purpose="research").refused == 5
        bitmeter.forget(ledger, "4")
        rotate_log_keys(ledger)
        ledger.apply_policy(out / "policy.yaml")
        cost = Cost.of(ledger.policy, "age", purpose="research")
        [grant] = ledger.decide([Request("bob", cost, "retry-me")])

        with Served(ledger) as service, tempfile.TemporaryDirectory() as others:
            homes = [out / "device", *(Path(others, str(n)) for n in range(3))]
            devices = [service.device(f"phone-{n}", folder=home) for n, home in enumerate(homes)]
            analyst = service.client(purposes=["research"])
            query = analyst.start(Query(metrics=("age",), purpose="research"), clients=4).id
            estimate = drive(devices, analyst, query).result.estimate
            token = service.token("analyst", "later", purposes=["research"])

        keys = {f"idle-{n}": signing.public_key(signing.new_secret()) for n in range(4)}
        unfinished = Query(metrics=("age",), purpose="research")
        running = Coordinator(ledger).start(unfinished, ledger.enrol(keys)).id

        witness.watch(ledger)
        entries = ledger.export(out / "export")
        bitmeter.write_statement(ledger, "0", out / "statement")
        bitmeter.backup(ledger, out / "backup")
        assert bitmeter.audit(out / "export", out / "first.vkey", state=out / "audit.state").ok
        facts = {
            "time": ledger.now(),
            "entries": entries,
            "retried": grant.index,
            "token": token,
            "query": query,
            "estimate": estimate,
            "running": running,
        }
    witness.stop()
    (out / "facts.json").write_text(json.dumps(facts, indent=2) + "\n")


if __name__ == "__main__":
    make(Path(__file__).parent / version("bitmeter"))
