"""Whatever a release stored opens whole in this version, and a later format is refused."""

import json
import sqlite3
from contextlib import closing

import pytest

import bitmeter
from bitmeter import Cost, Ledger, Request, StoreError
from bitmeter.remote import Client, RemoteDevice
from bitmeter.witness.cosigner import Witness
from ledger.keys.files import read_verifier_keys
from ledger.witnesses.roster import remove_witness
from protocol.coordinator.coordinator import Coordinator
from tests.released.conftest import RELEASES
from tests.released.make import PASSPHRASE
from tests.support.ledgers import run_fleet
from tests.support.service import Served


def opened(old):
    return Ledger.open(old.folder / "ledger", clock=old.clock, passphrase=PASSPHRASE)


def test_there_is_a_release_to_keep_faith_with():
    assert "0.1.0" in [path.name for path in RELEASES]


def test_a_ledger_keeps_its_budgets_and_goes_on(old, monkeypatch):
    monkeypatch.setattr("bitmeter.service.authenticator.system_clock", old.clock)
    with opened(old) as ledger:
        assert bitmeter.audit(ledger, now=old.now).findings == []
        assert ledger.policy.digest() == bitmeter.load_policy(old.folder / "policy.yaml").digest()
        remove_witness(ledger.shards, "witness.example")  # Its server is long gone.

        refusal = ledger.request("alice", "balance", purpose="research")
        assert (refusal.used, len(refusal.spends)) == (12, 12)
        assert ledger.request("4", "age", purpose="research").rule == "forgotten"
        retry = Request("bob", Cost.of(ledger.policy, "age", purpose="research"), "retry-me")
        assert ledger.decide([retry])[0].index == old.retried
        assert run_fleet(ledger, [1] * 4, purpose="research").refused == 4
        assert run_fleet(ledger, [1] * 4, "balance", purpose="research").reports == 4
        assert Coordinator(ledger).cancel(old.running).status == "cancelled"

        with Served(ledger) as service, Client(service.url, old.token) as analyst:
            assert analyst.status(old.query).result.estimate == old.estimate
            with RemoteDevice(old.folder / "device", url=service.url, clock=old.clock) as device:
                assert device.status().spent.private_bits == 1
                assert device.compare().ok
        kept = old.folder / "export/checkpoint"
        assert bitmeter.audit(ledger, old.folder / "first.vkey", since=kept, now=old.now).ok


def test_an_export_a_statement_and_a_saved_audit_still_verify(old):
    key, witness = old.folder / "first.vkey", old.folder / "witness/witness.vkey"
    for state, resumed in (None, 0), (old.folder / "audit.state", old.entries):
        audit = bitmeter.audit(
            old.folder / "export", key, witnesses=witness, state=state, now=old.now
        )
        assert (audit.findings, audit.entries, audit.shards[0].resumed_at) == (
            [],
            old.entries,
            resumed,
        )
    statement = bitmeter.verify_statement(old.folder / "statement", read_verifier_keys(key))
    assert "1 bit of age" in statement.text()
    assert [log.size for log in Witness(old.folder / "witness").logs()] == [old.entries]


def test_a_backup_restores(old, monkeypatch):
    monkeypatch.setenv("BITMETER_PASSPHRASE", PASSPHRASE)
    monkeypatch.setattr("time.time_ns", lambda: old.time * 10**6)
    kept = [old.folder / "export"]
    with bitmeter.restore(old.folder / "backup", old.folder / "new", checkpoints=kept) as ledger:
        assert ledger.budget("alice").spent.private_bits == 12


@pytest.mark.parametrize("store", ["ledger/ledger.db", "device/device.db", "ledger/ledger.json"])
def test_a_store_from_a_later_version_is_refused_clearly(old, store):
    path = old.folder / store
    if path.suffix == ".json":
        path.write_text(json.dumps({"format": 99}))
    else:
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 99")
    with pytest.raises(StoreError, match=r"format 99.*upgrade bitmeter"):
        with opened(old) as ledger:
            ledger.budget("alice")
        RemoteDevice(old.folder / "device").status()
