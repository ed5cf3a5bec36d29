"""What 0.1.0 made goes through the upgrade to format 2 whole, and 0.1.0 itself then stops."""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import bitmeter
from bitmeter import Cost, Ledger, Request
from bitmeter.remote import Client, RemoteDevice
from bitmeter.service import enrolment_tokens
from ledger.formats.entries import PolicyEntry, parse_entry
from ledger.keys.files import read_verifier_keys
from ledger.policies import parse_policy
from ledger.witnesses.roster import remove_witness
from protocol.coordinator.coordinator import Coordinator
from protocol.query import Query
from tests.released.make import PASSPHRASE
from tests.released.test_released import opened
from tests.support.ledgers import grants, make_ledger, policy, run_fleet
from tests.support.service import Served, drive
from tests.support.tiers import PLENTY, tiered

RELEASE = "72c4072"
TIERS = "tiers: {minors: {per_client: [{window: 7d, private_bits: 1}]}}\n"
WEEKLY = "tiers.minors.per_client.7d.private_bits"
RESEARCH = {"purpose": "research"}


def upgrade(ledger, old):
    text = (old.folder / "policy.yaml").read_text(encoding="utf-8")
    changes = ledger.apply_policy(parse_policy(text.replace("version: 1", "version: 2") + TIERS))
    assert [change.effect for change in changes] == ["neither", "tighter"]


def test_a_ledger_its_export_and_its_audit_go_on_in_format_2(old):
    key, export = old.folder / "first.vkey", old.folder / "export"
    kept = old.folder / "kept-checkpoint"
    kept.write_bytes((export / "checkpoint").read_bytes())
    with opened(old) as ledger:
        remove_witness(ledger.shards, "witness.example")
        ids = ["alice", "bob", "0", "phone-0"]
        log, budgets = ledger.views()[0].raw_entries(0, old.entries), list(map(ledger.budget, ids))
        upgrade(ledger, old)
        *before, last = ledger.views()[0].raw_entries(0, old.entries + 1)
        assert (before, type(parse_entry(last))) == (log, PolicyEntry)
        assert list(map(ledger.budget, ids)) == budgets

        assert ledger.add_to_tier("minors", ["bob", "0", "4"]).revoked == 1
        refusal = ledger.request("bob", "balance", **RESEARCH)
        assert (refusal.rule, refusal.spends[0].index) == (WEEKLY, old.retried)
        retry = Request("bob", Cost.of(ledger.policy, "age", **RESEARCH), "retry-me")
        assert ledger.decide([retry])[0].index == old.retried
        assert ledger.request("cy", "balance", mechanism="laplace", bits=8, epsilon=1, **RESEARCH)
        result = run_fleet(ledger, [1] * 6, "balance", **RESEARCH)
        assert (result.reports, result.refusals) == (4, {WEEKLY: 1, "forgotten": 1})
        assert Coordinator(ledger).cancel(old.running).status == "cancelled"
        ledger.verify_cache([kept])
        bitmeter.write_statement(ledger, "0", old.folder / "later")
        size = ledger.export(export)

    for state, resumed in (None, 0), (old.folder / "audit.state", old.entries):
        audit = bitmeter.audit(export, key, since=kept, state=state, now=old.now)
        assert (audit.findings, audit.entries, audit.shards[0].resumed_at) == ([], size, resumed)
    for name, tier_events in ("statement", 0), ("later", 1):
        statement = bitmeter.verify_statement(old.folder / name, read_verifier_keys(key))
        assert (len(statement.disclosures), len(statement.tiers)) == (1, tier_events)


def test_a_backup_restores_upgrades_and_is_backed_up_again(old, monkeypatch):
    monkeypatch.setenv("BITMETER_PASSPHRASE", PASSPHRASE)
    monkeypatch.setattr("time.time_ns", lambda: old.time * 10**6)
    folder = old.folder
    with bitmeter.restore(
        folder / "backup", folder / "new", checkpoints=[folder / "export"]
    ) as new:
        remove_witness(new.shards, "witness.example")
        # Backups leave the policy key out.
        new.folder.policy_key_file.write_bytes((folder / "ledger/keys/policy.key").read_bytes())
        upgrade(new, old)
        new.add_to_tier("minors", ["bob"])
        new.export(folder / "export")
        bitmeter.backup(new, folder / "second")
    with bitmeter.restore(
        folder / "second", folder / "last", checkpoints=[folder / "export"]
    ) as last:
        assert last.budget("alice").spent.private_bits == 12
        assert last.request("bob", "balance", **RESEARCH).rule == WEEKLY
        assert last.folder.settings.format == 2


def test_a_device_follows_the_upgrade_unasked_and_counts_its_old_answer(old, monkeypatch):
    monkeypatch.setattr("bitmeter.service.authenticator.system_clock", old.clock)
    with opened(old) as ledger:
        remove_witness(ledger.shards, "witness.example")
        Coordinator(ledger).cancel(old.running)
        upgrade(ledger, old)
        with (
            Served(ledger) as service,
            Client(service.url, old.token) as analyst,
            RemoteDevice(old.folder / "device", url=service.url, clock=old.clock) as device,
        ):
            others = [service.device(f"new-{n}", clock=old.clock) for n in range(3)]
            query = analyst.start(Query(metrics=("balance",), **RESEARCH), clients=4)
            assert drive([device, *others], analyst, query.id, {"balance": 5}).result.reports == 4
            ledger.add_to_tier("minors", ["phone-0"])
            device.poll({})
            status = device.status()
            assert (device.policy, status.proposal, status.alarm) == (ledger.policy, None, None)
            assert [rule.used for rule in status.budgets if rule.rule == WEEKLY] == [2]
            assert device.compare().ok


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    folder, packages = tmp_path_factory.mktemp("release"), ["bitmeter", "ledger", "protocol"]
    try:
        command = ["git", "archive", RELEASE, *packages]
        root = Path(__file__).resolve().parents[2]
        archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this copy has no history, and so lacks the code of 0.1.0")
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


RELEASED_PROGRAM = textwrap.dedent("""
    import json, sys
    from bitmeter import BitmeterError, Ledger
    from bitmeter.remote import Client, RemoteDevice

    folder, url, enrolment, token, home = sys.argv[1:]
    ledger, meter = Ledger.open(folder), Client(url, token)
    assert not hasattr(ledger, "add_to_tier") and ledger.request("ann", "age")
    device = RemoteDevice.enrol(home, url, enrolment, key=f"{folder}/log.vkey", patience=0)
    print("ready", flush=True)
    input()
    said = {}
    for name, attempt in {
        "request": lambda: ledger.request("ann", "height"),
        "enrol": lambda: ledger.enrol({"ann": bytes(32)}),
        "repair": ledger.repair,
        "open": lambda: Ledger.open(folder),
        "poll": lambda: device.poll({"age": 30}),
        "alarm": lambda: device.status().alarm,
        "authorise": lambda: [each.rule for each in meter.authorise(["ann", "bob"], "height")],
    }.items():
        try:
            said[name] = attempt()
        except BitmeterError as error:
            said[name] = f"{type(error).__name__}: {error}"
    print(json.dumps(said, default=repr))
""")


def test_the_released_code_decides_nothing_after_the_upgrade(released_code, tmp_path):
    with make_ledger(tmp_path / "ledger", policy(PLENTY)) as ledger, Served(ledger) as service:
        [enrolment] = enrolment_tokens(ledger, ["ann"])
        given = (
            ledger.folder.path,
            service.url,
            enrolment,
            service.token("meter"),
            tmp_path / "phone",
        )
        with subprocess.Popen(
            [sys.executable, "-c", RELEASED_PROGRAM, *map(str, given)],
            cwd=released_code,
            env={**os.environ, "PYTHONPATH": str(released_code)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            assert process.stdout.readline() == "ready\n"
            ledger.apply_policy(tiered())
            ledger.add_to_tier("minors", ["ann"])
            ledger.request("bob", "height", mechanism="laplace", bits=64, epsilon=1)
            said = json.loads(process.communicate("\n", timeout=120)[0])
        for name in ("request", "enrol", "repair"):
            assert said[name].startswith("DamagedLedgerError"), name
        assert said["open"].endswith("this bitmeter reads format 1; upgrade bitmeter")
        assert "answered 426" in said["poll"] and said["alarm"] is None
        full = "metrics.height.per_value.lifetime.private_bits"
        assert said["authorise"] == ["tiers.minors.metrics", full]
        assert len(grants(ledger)) == 2
        ledger.verify_cache()
    with Ledger.open(tmp_path / "ledger") as ledger:
        assert ledger.budget("ann").tiers == ("minors",)
