"""What is deleted leaves the disk, on each engine, or the scrub says that it has not."""

import ast
import hashlib
import os
import subprocess
import time
from pathlib import Path

import psycopg
import pytest

from bitmeter.api.recovery import repair
from ledger.budget.cost import Cost
from ledger.budget.decisions import Request
from ledger.errors import StoreError
from ledger.formats.entries import EnrolEntry
from ledger.ledger import Ledger
from ledger.shard import scrubbing
from ledger.stores import pool
from protocol.forgetting import forget
from tests.ledger.test_older_links import older_ledger
from tests.ledger.test_outside_ids import UUID_TEXTS
from tests.support.ledgers import entries, make_ledger
from tests.support.postgres import shared_cluster
from tests.support.stores import sql

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def ledger(new_location, tmp_path):
    with make_ledger(tmp_path / "L", stores=[new_location()]) as ledger:
        yield ledger


def on_disk(ledger, secret):
    """Search every byte of a SQLite store's files, or of a PostgreSQL store's tables."""
    [location] = ledger.folder.settings.stores
    if location.startswith("postgresql:"):
        with psycopg.connect(location, autocommit=True) as connection:
            connection.execute("CHECKPOINT")
            paths = connection.execute(
                "SELECT pg_relation_filepath(oid) FROM pg_class WHERE relkind IN ('r', 'i', 't') "
                "AND relnamespace IN ('bitmeter'::regnamespace, 'pg_toast'::regnamespace)"
            )
            files = [shared_cluster().folder / "data" / path for (path,) in paths]
        return any(secret in file.read_bytes() for file in files)
    # By another process, since closing a file here would drop this one's locks on it.
    files = [location, f"{location}-wal"]
    return secret in subprocess.run(["cat", *files], capture_output=True).stdout


def put_and_delete(ledger):
    secret = os.urandom(40)
    with ledger.shards[0].records.write("query/1") as records:
        records.put({"deal": secret})
    with ledger.shards[0].records.write("query/1") as records:
        records.clear()
    return secret


def scrubbed(shard):
    """Scrub; on PostgreSQL the server's own background work can hold one try up."""
    return any(shard.scrub() for _ in range(20))


def test_a_scrub_wipes_deleted_records_and_keeps_the_rest(ledger):
    ledger.request("a", "age")
    secret = put_and_delete(ledger)
    assert on_disk(ledger, secret)
    assert scrubbed(ledger.shards[0])
    assert not on_disk(ledger, secret)
    assert sql(ledger, "SELECT DISTINCT space FROM records") == [("ledger",)]
    assert not ledger.request("a", "age")


@pytest.mark.parametrize("who", ["the same process", "its closing", "the next process"])
def test_a_scrub_that_a_reader_holds_up_is_done_later_by(who, ledger, monkeypatch):
    monkeypatch.setattr(scrubbing, "_WAIT_SECONDS", 0.02)
    monkeypatch.setattr(scrubbing, "_FIRST_RETRY_SECONDS", 600 if who == "its closing" else 0.01)
    with Ledger.open(ledger.folder.path) as reader, Ledger.open(ledger.folder.path) as writer:
        with reader.shards[0].snapshot():
            secret = put_and_delete(writer)
            assert not writer.shards[0].scrub()
            assert writer.request("a", "age")
            if who == "the next process":
                writer.close()
            assert on_disk(ledger, secret)
        monkeypatch.setattr(scrubbing, "_WAIT_SECONDS", 30)
        if who == "its closing":
            writer.close()
        elif who == "the next process":
            ledger.request("b", "age")
        deadline = time.monotonic() + 60
        while sql(ledger, "SELECT 1 FROM records WHERE space = 'scrubs-owed'"):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        assert not on_disk(ledger, secret)


def test_forgetting_erases_a_clients_records_and_no_one_elses(ledger):
    cost = Cost.of(ledger.policy, "age")
    gone, cut_short, kept = (
        decision.client for decision in ledger.decide([Request(i, cost, f"try {i}") for i in "abc"])
    )
    values = {client: os.urandom(40) for client in (gone, cut_short, kept)}
    for space in ("attributes", "seats/1", "seats/2"):
        with ledger.shards[0].records.write(space) as records:
            records.put(values)
    # Whoever can guess a key that was made from the id could test it against each pseudonym.
    reply = hashlib.blake2s(f"{gone}\ntry a".encode(), digest_size=16).hexdigest().encode()
    secrets = reply, values[gone], values[cut_short]
    assert all(on_disk(ledger, secret) for secret in secrets)
    ledger.unlink("b")
    assert forget(ledger, "a") == gone
    assert not any(on_disk(ledger, secret) for secret in secrets)
    assert sql(ledger, f"SELECT value FROM records WHERE name = '{kept}'") == [(values[kept],)] * 3
    assert ledger.decide([Request("c", cost, "try c")])[0].granted


def test_forgetting_reaches_the_shard_of_each_client_that_0_1_0_gave_an_id(tmp_path):
    with older_ledger(tmp_path / "L", {spelling: ["age"] for spelling in UUID_TEXTS}) as ledger:
        for entry in entries(ledger, EnrolEntry):
            with ledger.shard_of_client(entry.client).records.write("attributes") as records:
                records.put({entry.client: b"country"})
        forget(ledger, UUID_TEXTS[0])
        left = "SELECT 1 FROM records WHERE space = 'attributes'"
        assert [sql(ledger, left, shard=number) for number in range(3)] == [[], [], []]


def test_forgetting_behind_a_reader_is_no_success(ledger, monkeypatch):
    ledger.request("a", "age")
    with monkeypatch.context() as patch, ledger.shards[0].snapshot():
        patch.setattr(pool, "LOCK_SECONDS", 0.2)
        with pytest.raises(StoreError, match=r"a long reader.*forget it again"):
            forget(ledger, "a")
    assert forget(ledger, "a") is None


def test_postgres_keeps_no_trace_of_when_a_link_was_made_or_erased(postgres, tmp_path):
    with make_ledger(tmp_path / "L", stores=[postgres.new_database()]) as ledger:
        for id_ in range(12):
            ledger.request(id_, "age")
        for id_ in (7, 2, 9):
            forget(ledger, id_)
        assert not sql(ledger, "SELECT 1 FROM links JOIN entries ON links.xmin = entries.xmin")
        versions = "SELECT DISTINCT xmin::text, xmax::text, cmin::text FROM links"
        assert len(sql(ledger, versions)) == 1
        tags = sql(ledger, "SELECT tag FROM links ORDER BY ctid")
        assert tags == sorted(tags)
        # The row that had the link is gone from the table's file, too.
        tombstones = sql(ledger, "SELECT tag FROM links WHERE enrolled_at IS NULL")
        sql(ledger, "CHECKPOINT")
        [(path,)] = sql(ledger, "SELECT pg_relation_filepath('links')")
        stored = (postgres.folder / "data" / path).read_bytes()
        assert [stored.count(tag) for (tag,) in tombstones] == [1, 1, 1]


def test_a_role_that_may_not_vacuum_is_told_so(postgres, tmp_path):
    url = postgres.new_database()
    with make_ledger(tmp_path / "L", stores=[url]) as ledger:
        ledger.request("a", "age")
        sql(
            ledger,
            "CREATE ROLE clerk",
            "GRANT USAGE ON SCHEMA bitmeter TO clerk",
            "GRANT ALL ON ALL TABLES IN SCHEMA bitmeter TO clerk",
        )
    settings = ledger.folder.settings_file
    settings.write_text(settings.read_text().replace(url, f"{url}?options=-crole%3Dclerk"))
    with Ledger.open(tmp_path / "L") as ledger:
        with pytest.raises(StoreError, match="does not own the table"):
            forget(ledger, "a")
        assert not ledger.shards[0].scrub()
        with pytest.raises(StoreError, match=r"not yet wiped.*does not own the table"):
            repair(ledger)


def test_code_outside_the_ledger_touches_no_shards_store_or_transaction():
    # A device's file is no shard.
    files = {*ROOT.glob("protocol/**/*.py"), *ROOT.glob("bitmeter/**/*.py")}
    files -= {ROOT / "protocol/device/store.py"}
    found = [
        f"{file.relative_to(ROOT)}:{node.lineno}"
        for file in files
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and node.attr in {"store", "transaction", "scrubber"}
    ]
    assert len(files) > 100 and found == []
