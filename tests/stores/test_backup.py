import json
import shutil
import threading
import time

import pytest
from msgspec import msgpack

import bitmeter
from bitmeter.api import recovery
from bitmeter.api.audit import audit
from ledger.budget.decisions import Grant, Refusal
from ledger.errors import BitmeterError, DamagedLedgerError, InputError, VerificationError
from ledger.ledger import Ledger
from ledger.lifecycle.repair import rebuild
from ledger.shard import sealed_rounds
from protocol.coordinator.state import QueryStates
from protocol.fleet import Fleet
from protocol.query import Query
from tests.support.ledgers import make_ledger, run_fleet
from tests.support.stores import sql


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "ledger") as ledger:
        ledger.request_many(["a", "b"], "age")
        yield ledger


def notes(ledger):
    return [view.note for view in ledger.views()]


def test_a_restored_ledger_carries_on_the_same_log_and_budgets(new_location, tmp_path):
    ids = [str(n) for n in range(40)]
    with make_ledger(tmp_path / "old", stores=[new_location(), new_location()]) as old:
        old.request_many(ids, "age")
        old.unlink("0")
        recovery.backup(old, tmp_path / "backup")
        old.export(tmp_path / "export")
        kept = notes(old)
    stores, latest = [new_location(), new_location()], [tmp_path / "export"]
    with recovery.restore(
        tmp_path / "backup", tmp_path / "new", stores=stores, checkpoints=latest
    ) as new:
        assert notes(new) == kept
        assert {type(decision) for decision in new.request_many(ids, "age")} == {Refusal}
        assert [type(d) for d in new.request_many(["0", "1"], "height")] == [Refusal, Grant]
        assert audit(new, tmp_path / "old/log.vkey", since=kept).findings == []


@pytest.mark.slow
def test_a_backup_is_one_moment_of_all_shards_while_others_write(new_location, tmp_path):
    stop = threading.Event()
    with make_ledger(tmp_path / "l", stores=[new_location(), new_location()]) as ledger:
        ids = [[i for i in range(600) if ledger.shard_of_id(i) == n] for n in (0, 1)]

        def write_to_each_in_turn():
            with Ledger.open(tmp_path / "l") as writer:
                for pair in zip(*ids, strict=False):
                    if not stop.is_set():
                        writer.request_many(pair, "age")

        writer = threading.Thread(target=write_to_each_in_turn)
        writer.start()
        try:
            copies = [recovery.backup(ledger, tmp_path / f"backup-{n}") for n in range(3)]
        finally:
            stop.set()
            writer.join()
        for number, (first, second) in enumerate(copies):
            assert first.size - second.size in (0, 3)  # An enrolment, a round and a grant.
            with Ledger.open(tmp_path / f"backup-{number}") as copy:
                assert audit(copy).ok
                assert audit(ledger, since=notes(copy)).ok


def test_a_backup_has_no_round_key_payload_or_policy_key_and_its_queries_end(tmp_path):
    out, ids = tmp_path / "backup", [str(n) for n in range(60)]
    with make_ledger(tmp_path / "ledger") as ledger:
        secrets = [ledger.folder.policy_key_file.read_bytes().strip()]

        def back_up_midway(stage, *_):
            if stage == "Asking devices" and not out.exists():
                secrets.extend(path.read_bytes() for path in ledger.folder.round_keys.iterdir())
                secrets.extend(sealed for (sealed,) in sql(ledger, "SELECT sealed FROM payloads"))
                recovery.backup(ledger, out)

        Fleet(ledger, progress=back_up_midway).run(Query(metrics=("age",)), ids, [[40] * 60])
    saved = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert len(secrets) > 20
    assert not any(secret in saved for secret in secrets)
    assert {path.name for path in (out / "keys").iterdir()} == {"log.key", "link.key"}
    assert [path.stat().st_mode & 0o77 for path in (out, *(out / "keys").iterdir())] == [0] * 3
    with recovery.restore(out, tmp_path / "new", accept_lost_spending=True) as new:
        report = audit(new)
        assert (report.ok, sql(new, "SELECT id FROM rounds WHERE closed_at IS NULL")) == (True, [])


def test_a_backup_can_be_read_but_not_written(ledger, tmp_path):
    recovery.backup(ledger, tmp_path / "backup")
    with Ledger.open(tmp_path / "backup") as copy:
        assert copy.budget("a").spent == ledger.budget("a").spent
        with pytest.raises(InputError, match="bitmeter restore"):
            copy.request("c", "age")
        assert notes(copy) == notes(ledger)


def test_an_old_backup_is_refused_and_if_forced_frees_budgets_and_is_caught(tmp_path):
    backup, new = tmp_path / "backup", tmp_path / "new"
    with make_ledger(tmp_path / "ledger") as ledger:
        recovery.backup(ledger, backup)
        run_fleet(ledger, [40] * 60)
        kept = notes(ledger)
    with pytest.raises(InputError, match="accept_lost_spending=True"):
        recovery.restore(backup, new)
    with pytest.raises(DamagedLedgerError, match="old copy"):
        recovery.restore(backup, new, checkpoints=kept, accept_lost_spending=True)
    with recovery.restore(backup, new, accept_lost_spending=True) as forced:
        assert isinstance(forced.request("0", "age"), Grant)
        assert [finding.name for finding in audit(forced, since=kept).findings] == ["history"]
        shutil.copytree(tmp_path / "ledger/fleet", new / "fleet")
        with pytest.raises(VerificationError, match="device rejects this ledger"):
            run_fleet(forced, [40] * 60)


def test_a_backup_without_keys_is_restored_only_with_the_right_ones(ledger, tmp_path):
    backup, new, kept = tmp_path / "backup", tmp_path / "new", notes(ledger)
    recovery.backup(ledger, backup, keys=False)
    assert not (backup / "keys").exists()
    make_ledger(tmp_path / "other").close()
    for keys, cause in ((None, "`keys`"), (tmp_path / "other/keys", "not this ledger's")):
        with pytest.raises(BitmeterError, match=cause):
            recovery.restore(backup, new, checkpoints=kept, keys=keys)
    with recovery.restore(backup, new, checkpoints=kept, keys=ledger.folder.keys) as restored:
        assert isinstance(restored.request("a", "age"), Refusal)


def test_a_damaged_cache_can_be_backed_up_but_a_damaged_log_cannot(ledger, tmp_path):
    sql(ledger, "DROP TABLE clients")
    recovery.backup(ledger, tmp_path / "sound")
    assert audit(tmp_path / "sound").ok
    sql(ledger, "DELETE FROM entries WHERE idx = 6")
    with pytest.raises(DamagedLedgerError):
        recovery.backup(ledger, tmp_path / "unsound")
    assert not (tmp_path / "unsound/ledger.json").exists()


def test_a_corrupt_page_of_the_cache_is_left_behind_by_a_backup(ledger, tmp_path):
    [(page, size)] = sql(
        ledger,
        "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'clients'",
    )
    kept = notes(ledger)
    ledger.close()
    with (ledger.folder.path / "ledger.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    with pytest.raises(BitmeterError, match="malformed"):
        ledger.request("a", "age")
    recovery.backup(ledger, tmp_path / "backup")
    with recovery.restore(tmp_path / "backup", tmp_path / "new", checkpoints=kept) as restored:
        assert isinstance(restored.request("a", "age"), Refusal)


def test_encrypted_keys_stay_encrypted(tmp_path):
    with make_ledger(tmp_path / "l", passphrase="correct horse") as ledger:
        recovery.backup(ledger, tmp_path / "backup")
        options = {"checkpoints": notes(ledger), "passphrase": "correct horse"}
    with recovery.restore(tmp_path / "backup", tmp_path / "new", **options) as restored:
        assert restored.folder.is_encrypted
        assert isinstance(restored.request("a", "age"), Grant)


def test_the_commands_replace_nothing(cli, ledger, tmp_path):
    folder, backup, export = ledger.folder.path, tmp_path / "backup", tmp_path / "export"
    ledger.export(export)
    assert json.loads(cli("backup", folder, backup, "--json").stdout)["entries"] == 7
    restore = ("restore", "--checkpoint", export)
    for arguments, cause in [
        (("backup", folder, backup), "not empty"),
        (("backup", folder, folder), "not empty"),
        (("backup", folder, export / "checkpoint"), "exists"),
        (("backup", export, tmp_path / "x"), "not a ledger"),
        ((*restore, backup, folder), "already holds a ledger"),
        (
            (*restore, backup, tmp_path / "x", "--store", folder / "ledger.db"),
            "already holds a log",
        ),
        ((*restore, backup, tmp_path / "x", "--store", "a.db", "--store", "b.db"), "each shard"),
        ((*restore, folder, tmp_path / "x"), "would fork"),
    ]:
        result = cli(*arguments)
        assert (result.returncode, cause in result.stderr) == (2, True), result
    assert audit(ledger).ok
    assert json.loads(cli(*restore, backup, tmp_path / "x", "--json").stdout)["entries"] == 7


@pytest.mark.slow
def test_a_backup_at_any_step_of_a_query_has_no_tally_or_deal_and_restores(tmp_path, monkeypatch):
    backups, private = [], set()

    def backed_up(step):
        def wrapper(*arguments, **options):
            result = step(*arguments, **options)
            for state in states.running():
                counted = state.round and state.round.outcome and state.round.outcome.tally
                private.update(map(msgpack.encode, filter(None, [*state.tallies, counted])))
                private.update(filter(None, [states.attachment(state.id, "deal")]))
                if state.rounds == 0 or (state.rounds == 1 and state.round is None):
                    backups.append(tmp_path / f"backup-{len(backups)}")
                    bitmeter.backup(ledger, backups[-1])
            return result

        return wrapper

    with make_ledger(tmp_path / "L", shards=2) as ledger, monkeypatch.context() as patch:
        states = QueryStates(ledger.shards[0])
        patch.setattr(QueryStates, "save", backed_up(QueryStates.save))
        patch.setattr(sealed_rounds, "close_round", backed_up(sealed_rounds.close_round))
        run_fleet(ledger, list(range(120)))
    assert len(backups) >= 5 and any(b"tally1" in secret for secret in private)
    for out in backups:
        saved = b"".join(path.read_bytes() for path in out.glob("*.db*"))
        assert not any(secret in saved for secret in private)
        with bitmeter.restore(out, f"{out}-restored", accept_lost_spending=True) as new:
            assert [state.status for state in QueryStates(new.shards[0]).ended()] == ["cancelled"]
            for shard in (0, 1):
                assert not sql(new, "SELECT id FROM rounds WHERE closed_at IS NULL", shard=shard)
            assert audit(new).findings == [], out.name


def test_a_sharded_backup_outlasts_the_servers_timeouts(postgres, tmp_path, monkeypatch):
    def slow_rebuild(*arguments):
        time.sleep(0.4)  # The other shard's snapshot is idle meanwhile.
        return rebuild(*arguments)

    urls = [postgres.new_database() for _ in range(2)]
    with make_ledger(tmp_path / "L", stores=urls) as ledger:
        ledger.request_many(range(20), "age")
        kept = notes(ledger)
        names = sql(
            ledger, "SELECT name FROM pg_settings WHERE name ~ '^(idle|trans|stat).*timeout'"
        )
    monkeypatch.setenv("PGOPTIONS", " ".join(f"-c {name}=300" for (name,) in names))
    monkeypatch.setattr("ledger.admin.backup.rebuild", slow_rebuild)
    with Ledger.open(tmp_path / "L") as ledger:
        recovery.backup(ledger, tmp_path / "backup")
        sql(ledger, "SELECT 1 FROM pg_sleep(0.4)")
    with Ledger.open(tmp_path / "backup") as copy:
        assert notes(copy) == kept
