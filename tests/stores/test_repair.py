"""Damage to the cache is noticed, frees no budget, and is mended without touching the log."""

import json
import shutil
from contextlib import suppress

import pytest

from bitmeter.api.audit import audit
from ledger.budget.decisions import Grant, Refusal
from ledger.errors import DamagedLedgerError, InputError
from ledger.ledger import Ledger
from ledger.lifecycle.repair import CACHE_TABLES
from protocol.coordinator.coordinator import Coordinator
from protocol.query import Query
from tests.support.ledgers import make_ledger, policy
from tests.support.stores import sql

SPENT = [f"spent-{n}" for n in range(3)]
FIRST = "(SELECT min(enrolled_at) FROM old_clients)"
LAST = "(SELECT max(enrolled_at) FROM old_clients)"
WHOLE = (*CACHE_TABLES, "head", "links", "records")


def build(folder, **options):
    """Three clients who have spent all of a long window, and sixty with a round in flight.

    Tables named old_* hold an earlier state, and now_* the last.
    """
    ledger = make_ledger(folder, policy("{window: 30d, private_bits: 12}"), **options)
    ledger.request_many(SPENT * 3, "age")
    clients = ledger.enrol({f"fresh-{n}": None for n in range(60)})
    sql(ledger, *(f"CREATE TABLE old_{table} AS SELECT * FROM {table}" for table in WHOLE))
    ledger.request_many(SPENT * 9, "age")
    coordinator = Coordinator(ledger)
    state = coordinator.start(Query(metrics=("height",)), clients)
    assert coordinator.tickets(state.id, dict.fromkeys(clients, 0))
    sql(ledger, *(f"CREATE TABLE now_{table} AS SELECT * FROM {table}" for table in WHOLE))
    ledger.export(folder.with_name("export"))
    ledger.close()


def rolled_back(*tables):
    return [
        statement
        for table in tables
        for statement in (f"DELETE FROM {table}", f"INSERT INTO {table} SELECT * FROM old_{table}")
    ]


def swapped(column):
    return [
        f"UPDATE clients SET client = 'x' || client WHERE enrolled_at = {LAST}",
        *(
            f"UPDATE clients SET {column} = (SELECT {column} FROM now_clients "
            f"WHERE enrolled_at = {source}) WHERE enrolled_at = {target}"
            for source, target in ((LAST, FIRST), (FIRST, LAST))
        ),
    ]


DAMAGE = {
    **{f"{table} emptied": [f"DELETE FROM {table}"] for table in CACHE_TABLES},
    **{f"{table} dropped": [f"DROP TABLE {table}"] for table in CACHE_TABLES},
    "one client deleted": [f"DELETE FROM clients WHERE enrolled_at = {FIRST}"],
    "clients rolled back": rolled_back("clients"),
    "whole cache rolled back": rolled_back(*CACHE_TABLES),
    "one client rolled back": [
        f"UPDATE clients SET state = (SELECT state FROM old_clients WHERE enrolled_at = {FIRST}) "
        f"WHERE enrolled_at = {FIRST}"
    ],
    "head's state rolled back": ["UPDATE head SET state = (SELECT state FROM old_head)"],
    "head's state blanked": ["UPDATE head SET state = NULL"],
    "states swapped": swapped("state"),
    "pseudonyms swapped": swapped("client"),
    "state cut": ["UPDATE clients SET state = substr(state, 2)"],
    "state blanked": ["UPDATE clients SET state = NULL"],
    "state made text": ["UPDATE clients SET state = 'none'"],
    "spends cut": ["UPDATE spends SET body = substr(body, 2)"],
    "spends moved": ["UPDATE spends SET chunk = chunk + 100000"],
    "node altered": ["UPDATE nodes SET hash = (SELECT substr(state, 1, 32) FROM head)"],
    "round closed": ["UPDATE rounds SET closed_at = 1"],
    "ticket altered": ["UPDATE tickets SET granted_at = NULL"],
    "client invented": ["INSERT INTO clients SELECT 99999, 'invented', state FROM head"],
    "column dropped": ["ALTER TABLE clients DROP COLUMN state"],
    "column added": ["ALTER TABLE tickets ADD COLUMN extra integer"],
}
LOST_CHECKPOINT = {
    "head deleted": ["DELETE FROM head"],
    "head dropped": ["DROP TABLE head"],
    "head rolled back": rolled_back("head"),
    "all but the log rolled back": rolled_back("head", *CACHE_TABLES),
    "checkpoint cut": ["UPDATE head SET checkpoint = substr(checkpoint, 1, 40)"],
}
CUT_TAIL = "DELETE FROM entries WHERE idx > (SELECT max(enrolled_at) FROM old_clients)"
BEYOND_REPAIR = {
    "entry deleted": ["DELETE FROM entries WHERE idx = 8"],
    "entry replaced": [
        "UPDATE entries SET body = (SELECT body FROM entries WHERE idx = 7) WHERE idx = 8"
    ],
    "tail cut": [CUT_TAIL],
    "links emptied": ["DELETE FROM links"],
    "links dropped": ["DROP TABLE links"],
    "link redirected": [f"UPDATE links SET enrolled_at = {LAST} WHERE enrolled_at = {FIRST}"],
}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    home = tmp_path_factory.mktemp("template")
    build(home / "ledger")
    return home


@pytest.fixture
def folder(template, tmp_path):
    return shutil.copytree(template / "ledger", tmp_path / "ledger")


def behind_its_back(folder, statements):
    with Ledger.open(folder) as ledger:
        return sql(ledger, *statements)


def log_of(folder):
    return behind_its_back(folder, ["SELECT * FROM entries ORDER BY idx"])


def assert_noticed(folder):
    with Ledger.open(folder) as ledger, pytest.raises(DamagedLedgerError):
        ledger.verify_cache()


def assert_no_budget_is_freed(folder, tmp_path):
    """On a copy, since a refusal is an entry too."""
    with Ledger.open(shutil.copytree(folder, tmp_path / "asked")) as ledger:
        for id_ in SPENT:
            with suppress(DamagedLedgerError):
                assert isinstance(ledger.request(id_, "age"), Refusal)


def assert_sound(folder):
    with Ledger.open(folder) as ledger:
        assert {type(decision) for decision in ledger.request_many(SPENT, "age")} == {Refusal}
        assert isinstance(ledger.request("fresh-0", "age"), Grant)
        assert audit(ledger).findings == []


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_noticed_frees_nothing_and_is_mended(folder, tmp_path, damage):
    log = log_of(folder)
    behind_its_back(folder, DAMAGE[damage])
    assert_noticed(folder)
    assert_no_budget_is_freed(folder, tmp_path)
    with Ledger.open(folder) as ledger:
        ledger.repair()
    assert log_of(folder) == log
    assert_sound(folder)


def test_damage_is_noticed_and_mended_on_postgres(postgres, tmp_path):
    folder = tmp_path / "ledger"
    build(folder, stores=[postgres.new_database()])
    log = log_of(folder)
    kinds = ["clients dropped", "one client rolled back", "pseudonyms swapped", "column added"]
    for statements in [*map(DAMAGE.get, kinds), LOST_CHECKPOINT["head dropped"]]:
        behind_its_back(folder, statements)
        assert_noticed(folder)
        with Ledger.open(folder) as ledger:
            ledger.repair([tmp_path / "export"])
            ledger.verify_cache()
    assert log_of(folder) == log
    assert_sound(folder)


@pytest.mark.parametrize("vouched", [False, True], ids=["from an export", "signed anew"])
@pytest.mark.parametrize("damage", LOST_CHECKPOINT)
def test_a_lost_checkpoint_needs_a_kept_one_or_consent(folder, template, tmp_path, damage, vouched):
    log = log_of(folder)
    behind_its_back(folder, LOST_CHECKPOINT[damage])
    assert_noticed(folder)
    assert_no_budget_is_freed(folder, tmp_path)
    [(earlier,)] = behind_its_back(folder, ["SELECT checkpoint FROM old_head"])
    with Ledger.open(folder) as ledger:
        with pytest.raises(DamagedLedgerError, match="no signed checkpoint covers"):
            ledger.repair([earlier])
        ledger.repair([earlier if vouched else template / "export"], trust_unsigned_entries=vouched)
        assert ledger.views()[0].note == (template / "export/checkpoint").read_bytes()
    assert log_of(folder) == log


@pytest.mark.parametrize("damage", BEYOND_REPAIR)
def test_what_the_log_cannot_rebuild_is_never_papered_over(folder, damage):
    behind_its_back(folder, BEYOND_REPAIR[damage])
    state = ["SELECT * FROM head, clients ORDER BY enrolled_at"]
    before = log_of(folder), behind_its_back(folder, state)
    assert_noticed(folder)
    with Ledger.open(folder) as ledger, pytest.raises(DamagedLedgerError, match="restore a"):
        ledger.repair(trust_unsigned_entries=True)
    assert (log_of(folder), behind_its_back(folder, state)) == before


@pytest.mark.parametrize(("table", "kind"), [("links", b"named"), ("records", b"rows:table")])
def test_losing_what_lies_beside_the_log_gives_nobody_a_fresh_budget(folder, table, kind):
    behind_its_back(folder, [f"DELETE FROM {table}"])
    with Ledger.open(folder) as ledger, pytest.raises(DamagedLedgerError):
        ledger.enrol({SPENT[0]: None}, id_kind=kind)


def test_a_store_put_back_whole_shows_against_a_checkpoint_or_a_running_process(folder, template):
    with Ledger.open(folder) as running:
        running.request(SPENT[0], "age")
        sql(running, CUT_TAIL, *rolled_back(*WHOLE))
        with pytest.raises(DamagedLedgerError, match="gone back"):
            running.request(SPENT[0], "age")
        running.verify_cache()
        with pytest.raises(DamagedLedgerError, match="cut short or an old copy"):
            running.repair([template / "export"], trust_unsigned_entries=True)


def test_the_sum_of_checksums_is_read_in_pieces(folder, monkeypatch):
    monkeypatch.setattr("ledger.shard.accounts._SUMMED_AT_ONCE", 7)
    assert_sound(folder)


def test_repair_makes_no_store_and_takes_no_other_logs(tmp_path):
    make_ledger(tmp_path / "l", shards=2).close()
    first, second = tmp_path / "l/shard-0.db", tmp_path / "l/shard-1.db"
    second.replace(first)
    with Ledger.open(tmp_path / "l") as ledger, make_ledger(tmp_path / "other") as other:
        with pytest.raises(DamagedLedgerError, match="does not hold the log"):
            ledger.repair(trust_unsigned_entries=True)
        with pytest.raises(InputError, match="of another log"):
            ledger.repair([other.views()[0].note])
    assert not second.exists()


def test_the_command_checks_repairs_and_sweeps_stray_round_keys(cli, folder):
    def outcome(*flags):
        result = cli("repair", folder, "--json", *flags)
        return result.returncode, json.loads(result.stdout)

    [in_flight] = (folder / "keys/rounds").iterdir()
    for stray in ("0" * 24, f".{'1' * 24}.abcd.tmp"):
        in_flight.with_name(stray).write_bytes(b"k" * 32)
    behind_its_back(folder, DAMAGE["clients rolled back"])
    code, checked = outcome("--check")
    assert (code, checked["ok"]) == (1, False)
    code, repaired = outcome()
    assert (code, repaired["repaired"], repaired["round_keys_destroyed"]) == (0, True, 2)
    assert list(in_flight.parent.iterdir()) == [in_flight]
    assert outcome("--check")[0] == 0
    assert outcome()[1]["repaired"] is False
    behind_its_back(folder, BEYOND_REPAIR["tail cut"])
    assert outcome()[0] == 1
