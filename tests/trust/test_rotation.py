import json
import shutil

import pytest
from msgspec.structs import replace

from bitmeter.api.audit import audit
from ledger.admin import key_rotation as rotation
from ledger.admin.key_rotation import key_history, prepare_log_keys, rotate_log_keys
from ledger.errors import VerificationError
from ledger.formats.entries import KeyEntry, format_entry, parse_entry
from ledger.formats.note import sign_note
from ledger.keys import files as keyfiles
from ledger.keys.files import read_signer_keys, read_verifier_keys
from ledger.ledger import Ledger
from ledger.witnesses.cosigning import submit
from protocol.coordinator.tickets import Issuer
from protocol.fleet import Fleet
from protocol.fleet_compare import compare_simulated
from protocol.statement import verify_statement, write_statement
from protocol.wire.ticket import LogNews
from tests.support.ledgers import entries, run_fleet

VALUES = list(range(100))


def test_history_passes_across_a_rotation_and_the_old_key_signs_nothing_new(ledger, cli, tmp_path):
    folder, out = ledger.folder, tmp_path / "E"
    run_fleet(ledger, VALUES)
    ledger.export(tmp_path / "before")
    first_key = shutil.copy(folder.public_key_file, tmp_path / "first.vkey")
    [old] = read_signer_keys(folder.log_key_file)

    for _ in range(2):
        assert cli("keys", "rotate-log", folder.path).returncode == 0
    assert run_fleet(ledger, VALUES).reports == 100  # `ledger` was open all along.
    [new] = read_signer_keys(folder.log_key_file)
    assert read_verifier_keys(folder.public_key_file) == [new.verifier] != [old.verifier]
    assert folder.log_key_file.stat().st_mode & 0o777 == 0o600
    ledger.export(out)
    for key in (first_key, folder.public_key_file):
        assert audit(out, key, since=tmp_path / "before" / "checkpoint").ok

    stolen = sign_note(ledger.views()[0].checkpoint.text(), [old])
    (out / "checkpoint").write_bytes(stolen)
    for key in (first_key, folder.public_key_file):
        assert [finding.name for finding in audit(out, key).findings] == ["checkpoint"]
    device = Fleet(ledger).device("3")
    proof = Issuer(ledger.shards[0]).news(device.trust.size).consistency
    with pytest.raises(VerificationError, match="no trusted key"):
        device.observe(LogNews(stolen, proof))
    shown = json.loads(cli("keys", "show", folder.path, "--json").stdout)
    assert [each["serial"] for each in shown["log"]] == [0, 1, 2]


def test_one_shard_rotates_alone(sharded, cli):
    before = read_verifier_keys(sharded.folder.public_key_file)
    assert cli("keys", "rotate-log", sharded.folder.path, "--shard", 2).returncode == 2
    after = rotate_log_keys(sharded, 1)
    assert after[0] == before[0] and after[1] != before[1]
    assert all(sharded.request_many(range(20), "age")) and audit(sharded, before).ok


class Crash(BaseException):
    pass


@pytest.mark.parametrize("landed", [False, True])
@pytest.mark.parametrize("step", range(7))
def test_a_rotation_cut_short_anywhere_leaves_a_working_ledger(sharded, monkeypatch, step, landed):
    folder, steps = sharded.folder, []
    first = read_verifier_keys(folder.public_key_file)

    def crashing(function):
        def call(*arguments, **options):
            steps.append(function)
            if len(steps) <= step or landed:
                function(*arguments, **options)
            if len(steps) > step:
                raise Crash

        return call

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(keyfiles, "write_durably", crashing(keyfiles.write_durably))
        patch.setattr(rotation, "_hand_over", crashing(rotation._hand_over))
        rotate_log_keys(sharded)
    with Ledger.open(folder.path) as again:
        assert all(again.request_many(range(20), "age"))
        keys = rotate_log_keys(again)
        was_complete = (step, landed) == (6, True)
        assert len(entries(again, KeyEntry)) == (4 if was_complete else 2)
        assert [str(key) for key in keys] == [
            key_history(s, "log")[-1].keys[0] for s in again.shards
        ]
        assert [key.verifier for key in read_signer_keys(folder.log_key_file)] == keys
        assert read_verifier_keys(folder.public_key_file) == keys
        assert audit(again, first, meter_tables=False).ok


def test_a_prepared_key_keeps_witnesses_cosigning_through_a_rotation(ledger, new_witness):
    told, untold = (new_witness().watch(ledger) for _ in range(2))
    prepared = prepare_log_keys(ledger)
    next_file = ledger.folder.path / "log.next.vkey"
    told.witness.follow(read_verifier_keys(next_file))
    assert submit(ledger.shards)[0].cosigned == 2
    assert rotate_log_keys(ledger) == prepared and not next_file.exists()
    assert submit(ledger.shards)[0].cosigned == 2  # Both keys sign the handover's checkpoint.
    ledger.request("a", "age")
    assert [s.verdict for s in submit(ledger.shards)[0].statuses] == ["cosigned", "refused"]
    untold.witness.follow(read_verifier_keys(ledger.folder.public_key_file))
    assert submit(ledger.shards)[0].cosigned == 2


def test_witnessed_devices_and_statements_follow_a_rotation(ledger, new_witness, tmp_path):
    witness = new_witness().watch(ledger)
    first = read_verifier_keys(ledger.folder.public_key_file)
    run_fleet(ledger, VALUES[:40], method="rounding")
    witness.witness.follow(prepare_log_keys(ledger))
    rotate_log_keys(ledger)
    assert compare_simulated(ledger, "3")[0].ok
    assert run_fleet(ledger, VALUES[:40], method="rounding").reports == 40

    write_statement(ledger, "3", tmp_path / "S")
    assert verify_statement(tmp_path / "S", first, witnesses=[witness.key]).disclosures
    index = key_history(ledger.shards[0], "log")[-1].index
    handover = tmp_path / "S" / "proofs" / f"{index}.json"
    logged = parse_entry(handover.read_bytes())
    handover.write_bytes(format_entry(replace(logged, time=logged.time + 1)))  # Still well signed.
    with pytest.raises(VerificationError, match="not in the witnessed log"):
        verify_statement(tmp_path / "S", first, witnesses=[witness.key])


def test_keys_are_left_alone_if_the_database_is_older_than_they_are(ledger, cli, tmp_path):
    folder = ledger.folder
    ledger.close()
    shutil.copy(folder.path / "ledger.db", tmp_path / "old.db")
    cli("keys", "rotate-log", folder.path)
    shutil.copy(tmp_path / "old.db", folder.path / "ledger.db")
    keys = folder.log_key_file.read_bytes()
    result = cli("keys", "rotate-log", folder.path, "--prepare")
    assert "lacks the log key in force" in result.stderr
    assert folder.log_key_file.read_bytes() == keys
