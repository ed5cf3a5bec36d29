import json
import sqlite3
from contextlib import closing

import pytest

from bitmeter.api.audit import audit
from ledger.budget.cost import Cost
from ledger.budget.decisions import Request
from ledger.errors import InputError, StoreError
from ledger.formats.entries import RevokeEntry
from ledger.shard import links, revoking
from ledger.stores import pool
from ledger.stores.sqlite import SqliteStore
from protocol.fleet import Fleet
from protocol.forgetting import forget, forget_many
from protocol.query import Query
from tests.support.ledgers import entries, grants

IDS = [f"person-{number}@example.org" for number in range(100)]


def ask(ledger):
    return Fleet(ledger).run(Query(metrics=("age",)), IDS, [list(range(100))])


def copies(ledger, id_):
    """Count an id's keyed hash in every byte of the folder, by file."""
    [tag] = links.tags_of([id_], ledger.folder.link_key)
    files = {f.name: f.read_bytes() for f in ledger.folder.path.rglob("*") if f.is_file()}
    spellings = tag, tag.hex().encode(), id_.encode()
    return {name: n for name, data in files.items() if (n := sum(map(data.count, spellings)))}


def link(ledger, id_):
    with ledger.shards[0].store.snapshot() as transaction:
        tags = links.tags_of([id_], ledger.folder.link_key)
        return transaction.query("SELECT enrolled_at FROM links WHERE tag = ?", tags)


def test_a_forgotten_id_leaves_only_a_tombstone_and_gets_no_new_budget(ledger, cli):
    ask(ledger)
    ledger.decide([Request(IDS[7], Cost(("height",)), f"retry for {IDS[7]}")])
    [pseudonym], secret = ledger.pseudonyms(IDS[7:8]), Fleet(ledger).device(IDS[7]).secret
    forgotten = cli("forget", ledger.folder.path, IDS[7])
    assert forgotten.returncode == 0 and pseudonym not in forgotten.stdout
    assert copies(ledger, IDS[7]) == {"ledger.db": 1} and link(ledger, IDS[7]) == [(None,)]
    fleet = b"".join(file.read_bytes() for file in Fleet(ledger).folder.iterdir())
    assert secret not in fleet and pseudonym.encode() not in fleet
    ledger.close()  # Reading the files above dropped this process's locks on them.

    assert ledger.request(IDS[7], "age").rule == "forgotten"
    assert (ask(ledger).granted, len(grants(ledger))) == (99, 200)
    assert Fleet(ledger).device(IDS[7]) is None
    assert json.loads(cli("forget", ledger.folder.path, IDS[7], "--json").stdout)["already"]
    assert cli("forget", ledger.folder.path, "nobody").returncode == 2
    assert audit(ledger, ledger.folder.public_key_file).ok


def test_stale_copies_in_the_unused_part_of_a_page_go_too(ledger):
    ask(ledger)
    ledger.close()
    [tag] = links.tags_of(IDS[:1], ledger.folder.link_key)
    # A page split leaves such copies of a few rows; here one is made on purpose.
    for file, table in [("ledger.db", "links"), ("fleet/devices.db", "devices")]:
        with closing(sqlite3.connect(ledger.folder.path / file, isolation_level=None)) as database:
            database.execute("PRAGMA secure_delete = OFF")
            row = (b"padding!" + tag + b"stale", 5) if table == "links" else (None, tag + b"x", b"")
            database.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(row))})", row)
            column, value = ("tag", row[0]) if table == "links" else ("name", row[1])
            database.execute(f"DELETE FROM {table} WHERE {column} = ?", (value,))
    assert copies(ledger, IDS[0])["ledger.db"] > 1
    forget(ledger, IDS[0])
    assert copies(ledger, IDS[0]) == {"ledger.db": 1}


def test_forgetting_again_finishes_what_a_crash_or_a_reader_left(ledger, monkeypatch):
    ask(ledger)
    ledger.unlink(IDS[0])  # The first step alone.
    assert Fleet(ledger).device(IDS[0]) is not None
    monkeypatch.setattr(pool, "LOCK_SECONDS", 0.01)
    with ledger.shards[0].snapshot(), pytest.raises(StoreError, match="forget it again"):
        forget(ledger, IDS[0])
    assert forget(ledger, IDS[0]) is None
    assert copies(ledger, IDS[0]) == {"ledger.db": 1}


def test_a_revoked_client_keeps_its_link_and_its_statement(sharded, cli, tmp_path):
    folder = sharded.folder.path
    sharded.request("a", "age")
    assert [cli("revoke", folder, "a").returncode for _ in range(2)] == [0, 0]
    assert sharded.request("a", "height").rule == "revoked"
    assert "1 disclosure," in cli("statement", folder, "a", tmp_path / "out").stdout
    assert cli("forget", folder, "a").returncode == 0
    assert "was forgotten" in cli("statement", folder, "a", tmp_path / "again").stderr


def test_many_ids_cost_one_scrub_and_each_is_accounted_for(ledger, monkeypatch):
    ask(ledger)
    ledger.revoke(IDS[0])
    forget(ledger, IDS[1])
    leaving, rewritten, scrub = ledger.pseudonyms(IDS[2:50]), [], SqliteStore.scrub

    def counting(store, rewrite=(), **options):
        rewritten.extend(rewrite)
        scrub(store, rewrite, **options)

    monkeypatch.setattr(SqliteStore, "scrub", counting)
    outcomes = forget_many(ledger, [*IDS[:50], "nobody", IDS[2]])
    assert outcomes == [
        "forgotten",
        "already_forgotten",
        *["forgotten"] * 48,
        "unknown",
        "forgotten",
    ]
    assert sorted(rewritten) == ["devices", "links", "records"]
    logged = [entry.client for entry in entries(ledger, RevokeEntry)][2:]
    assert sorted(logged) == sorted(leaving) and logged not in (leaving, leaving[::-1])
    assert forget_many(ledger, ["nobody"]) == ["unknown"] and len(rewritten) == 3
    assert ledger.request("nobody", "age") and ask(ledger).granted == 50
    assert all(copies(ledger, id_) == {"ledger.db": 1} for id_ in IDS[:50:10])


def test_a_batch_behind_a_reader_is_no_success_and_a_bad_one_changes_nothing(sharded, monkeypatch):
    sharded.request_many(IDS, "age")
    for bad in ([IDS[0], ""], IDS[0]):
        with pytest.raises(InputError):
            forget_many(sharded, bad)
    assert sharded.revoke_many(IDS[:1]) == ["revoked"]
    monkeypatch.setattr(pool, "LOCK_SECONDS", 0.01)
    with sharded.shards[1].snapshot(), pytest.raises(StoreError, match="forget them again"):
        forget_many(sharded, IDS)
    assert set(forget_many(sharded, IDS)) == {"already_forgotten"}
    assert audit(sharded, sharded.folder.public_key_file).ok


def test_the_commands_take_many_ids_and_a_file_as_windows_saves_it(sharded, cli, tmp_path):
    folder, file = sharded.folder.path, tmp_path / "ids.txt"
    sharded.request_many(["a", "b", "zoë"], "age")
    sharded.revoke("b")
    file.write_text("zoë \r\n\r\nnobody\r\n", encoding="utf-16")
    revoked = cli("revoke", folder, "a", "b", "--ids-from", file, "--json")
    assert json.loads(revoked.stdout)["outcomes"] == {
        "a": "revoked",
        "b": "already_revoked",
        "zoë": "revoked",
        "nobody": "unknown",
    }
    assert revoked.returncode == 0 and "passed over 1 id" in revoked.stderr
    pseudonyms = sharded.pseudonyms(["a", "zoë"])
    forgotten = cli("forget", folder, "a", "--ids-from", file).stdout
    assert "2 forgotten, 1 unknown." in forgotten and not any(p in forgotten for p in pseudonyms)
    file.write_text(f"b\n{'x' * 2000}\n")
    assert "ids.txt:2:" in cli("forget", folder, "--ids-from", file).stderr
    assert not sharded.is_forgotten("b")


def test_a_revocation_that_nobody_noted_is_found_in_the_log_a_part_at_a_time(ledger, monkeypatch):
    ledger.request_many(IDS, "age")
    pseudonym, [shard] = ledger.revoke(IDS[0]), ledger.shards
    with shard.records.write(revoking.REVOKED_AT) as records:
        records.clear()  # As 0.1.0 left it.
    monkeypatch.setattr(revoking, "_SCAN_ROWS", 64)
    monkeypatch.setattr(revoking, "_MOST_SEARCHED_AT_ONCE", 128)
    with pytest.raises(StoreError, match="ask again"):
        revoking.revocation_index(shard, pseudonym)
    assert revoking.revocation_index(shard, pseudonym) == shard.view().size - 1
