"""`bitmeter audit` and `audit()` on real ledgers and exports."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from datetime import date

import pytest

from auditor import Check
from bitmeter.api.audit import audit
from ledger.formats.note import COSIGNATURE, Note, SignerKey
from ledger.formats.units import DAY
from ledger.ledger import Ledger
from tests.support.forgery import POLICY, POLICY_TEXT, Forger, faults

BUNDLE = "tile/entries/000.p/34"


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A folder with a ledger L, of ten grants and ten refusals, and its export E."""
    monkeypatch.chdir(tmp_path)
    with Ledger.create("L", POLICY) as ledger:
        for _ in range(2):
            ledger.request_many(range(10), "age")
        ledger.export("E")
    return tmp_path


def test_an_export_passes_until_a_byte_changes(here, cli):
    done = cli("audit", "E", "--key", "L/log.vkey", "--json", "--html", "r.html", "--csv", "r.csv")
    report = json.loads(done.stdout)
    assert (done.returncode, report["ok"], report["entries"], report["findings"]) == (
        0,
        True,
        34,
        [],
    )
    assert report["budgets"][2]["worst"] == 1
    assert "<h1>Audit passed</h1>" in (here / "r.html").read_text()
    assert "verdict,passed" in (here / "r.csv").read_text()
    data = (here / "E" / BUNDLE).read_bytes()
    (here / "E" / BUNDLE).write_bytes(data[:-2] + bytes([data[-2] ^ 1]) + data[-1:])
    done = cli("audit", "E", "--key", "L/log.vkey", "--json")
    [finding] = json.loads(done.stdout)["findings"]
    assert (done.returncode, finding["check"], finding["index"], finding["shard"]) == (1, 3, 33, 0)
    assert "entry 33, check 3 (entry_hash)" in cli("audit", "E", "--key", "L/log.vkey").stdout


def test_a_ledger_can_be_audited_without_a_key_or_its_secrets(here, cli):
    shutil.rmtree("L/keys")
    done = cli("audit", "L")
    assert done.returncode == 0
    assert "No key was given" in done.stdout
    assert "No key was given" not in cli("audit", "L", "--key", "L/log.vkey").stdout


def test_a_key_file_that_comes_with_the_evidence_is_never_used(here, cli):
    _, other_key = Forger().export(here / "other")
    shutil.copy("L/log.vkey", "E")
    assert cli("audit", "E").returncode == 2
    assert cli("audit", "E", "--key", other_key).returncode == 1
    assert cli("audit", "L", "--key", other_key).returncode == 1


def test_damaged_meter_tables_are_found_and_repair_clears_them(here):
    with closing(sqlite3.connect("L/ledger.db")) as database, database:
        database.execute("DELETE FROM clients WHERE enrolled_at = 2")
    assert faults(audit("L")) == [(Check.METER_TABLES, None)]
    assert audit("L", meter_tables=False).ok
    with Ledger.open("L") as ledger:
        ledger.repair()
        assert audit(ledger).ok


def test_a_ledger_restored_from_a_backup_and_written_to_is_caught(here, cli):
    shutil.copytree("L", "backup")
    with Ledger.open("L") as ledger:
        ledger.request("ann", "age")
        ledger.export("E")
    options = ["--key", "L/log.vkey", "--json"]
    assert cli("audit", "L", *options, "--state", "state").returncode == 0
    assert (here / "state").stat().st_mode & 0o777 == 0o600
    with Ledger.open("backup") as ledger:
        assert ledger.request("ann", "age").granted
    assert cli("audit", "backup", *options).returncode == 0
    for memory in (["--since", "E/checkpoint"], ["--state", "state"], ["--state", "state"]):
        [finding] = json.loads(cli("audit", "backup", *options, *memory).stdout)["findings"]
        assert finding["name"] == "history"
    again = json.loads(cli("audit", "E", *options, "--state", "state").stdout)
    assert (again["ok"], again["shards"][0]["resumed_at"]) == (True, 37)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_and_checkpoint_saved_by_an_editor_still_serve(here, encoding):
    for name, source in (("key", "L/log.vkey"), ("kept", "E/checkpoint")):
        text = (here / source).read_text("utf-8").rstrip().replace("\n", "\r\n")
        (here / name).write_bytes(text.encode(encoding))
    result = audit("E", "key", since="kept")
    assert (result.ok, result.shards[0].extends) == (True, [34])


def test_witnesses_and_an_own_policy_come_from_files(here, cli):
    witnesses = [SignerKey.generate(name, COSIGNATURE) for name in ("w0", "w1")]
    for witness in witnesses:
        (here / witness.verifier.name).write_text(f"{witness.verifier}\n")
    note = (here / "E/checkpoint").read_bytes()
    line = witnesses[0].signature_line(Note.parse(note).text, int((here / "E").stat().st_mtime))
    (here / "E/checkpoint").write_bytes(note + line.encode())
    command = ["audit", "E", "--key", "L/log.vkey", "--witness", "w0", "--witness", "w1"]
    assert cli(*command).returncode == 1
    assert "audit the export" in cli("audit", "L", "--witness", "w0").stderr
    assert "cosigned by w0" in cli(*command, "--quorum", 1).stdout
    for limit, code in ((1, 0), (0, 1)):
        (here / "own.yaml").write_text(POLICY_TEXT.replace("bits: 1}", f"bits: {limit}}}"))
        assert cli(*command, "--quorum", 1, "--against", "own.yaml").returncode == code


def test_a_period_is_given_as_dates_or_times(tmp_path):
    log = Forger()
    for _ in range(3):
        log.spend(log.enrol(), "age")
        log.wait(DAY)
    export = log.export(tmp_path / "E")
    for period, grants in [
        ({"start": "2026-01-02", "end": "2026-01-02"}, 1),
        ({"end": date(2026, 1, 2)}, 2),
        ({"end": "2026-01-02T00:00:00Z"}, 1),
        ({"start": "2026-01-02T01:00+01:00"}, 2),
        ({"start": "2026-01-02 00:01"}, 1),
    ]:
        assert audit(*export, now="2026-02-01", **period).activity.grants == grants


def test_a_lost_shard_is_a_finding_in_a_ledger_and_in_its_export(tmp_path):
    stores = [str(tmp_path / f"{number}.db") for number in range(3)]
    with Ledger.create(tmp_path / "L", POLICY, stores=stores) as ledger:
        ledger.request_many(range(30), "age")
        ledger.export(tmp_path / "E")
    key = tmp_path / "L/log.vkey"
    assert [audit(tmp_path / name, key).activity.grants for name in "LE"] == [30, 30]
    with closing(sqlite3.connect(stores[2])) as database, database:
        database.execute("DELETE FROM governance")
    assert [(f.check, f.shard) for f in audit(tmp_path / "L").findings] == [(Check.METER_TABLES, 2)]
    (tmp_path / "0.db").unlink()
    shutil.rmtree(tmp_path / "E/shard-0")
    for name in "LE":
        assert [(f.check, f.shard) for f in audit(tmp_path / name, key).findings] == [
            (Check.SHARDS, 0)
        ]


@pytest.mark.parametrize("path", ["checkpoint", BUNDLE, "tile/0/000.p/34"])
@pytest.mark.parametrize(
    "put", [lambda path: None, os.mkfifo, os.mkdir, lambda path: path.symlink_to(path), "huge"]
)
def test_anything_in_the_place_of_a_file_is_a_finding(tmp_path, cli, path, put):
    log = Forger()
    log.gather(10)
    log.enrol()
    folder, key = log.export(tmp_path / "E")
    if put == "huge":
        os.truncate(folder / path, 1 << 36)
    else:
        (folder / path).unlink()
        put(folder / path)
    done = cli(
        "audit", folder, "--key", key, "--html", tmp_path / "r.html", "--csv", tmp_path / "r.csv"
    )
    assert (done.returncode, done.stdout[:12]) == (1, "Audit failed")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere"], "does not exist"),
        (["L/keys"], "no ledger.json, checkpoint or tiles"),
        (["E/checkpoint"], "not a folder"),
        (["L", "--key", "L/keys/log.key"], "private key"),
        (["L", "--since", "L/log.vkey"], "L/log.vkey: "),
        (["L", "--state", "L/log.vkey"], "not a saved audit state"),
        (["L", "--key", "L/log.vkey", "--html", "L/log.vkey"], "overwritten"),
        (["L", "--html", "nowhere/r.html"], "cannot write"),
        (["L", "--from", "yesterday"], "not a time"),
        (["L", "--from", "2026-02-01", "--to", "2026-01-01"], "ends before it starts"),
        (["L", "--quorum", "1"], "quorum"),
        (["L", "--workers", "0"], "at least 1"),
    ],
)
def test_a_slip_is_bad_input_and_changes_nothing(here, cli, arguments, cause):
    key = (here / "L/log.vkey").read_bytes()
    done = cli("audit", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
    assert (here / "L/log.vkey").read_bytes() == key
