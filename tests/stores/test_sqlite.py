import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from ledger.errors import StoreError
from ledger.stores.schema import LEDGER, Table
from ledger.stores.sqlite import SqliteStore


def later(*migrations):
    return replace(
        LEDGER,
        version=LEDGER.version + len(migrations),
        tables=LEDGER.tables | {"notes": Table({"id": int}, ("id",))},
        sqlite_migrations=dict(enumerate(migrations, LEDGER.version)),
    )


def read(path, schema, statement):
    with closing(SqliteStore(path, schema)) as store, store.snapshot() as transaction:
        return transaction.query(statement)


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "a ?#% ledger.db"
    with closing(SqliteStore(path, LEDGER, create=True)) as store, store.transaction() as writing:
        writing.insert("entries", [(0, b'{"kind":"genesis"}')])
    with closing(SqliteStore(path, LEDGER)) as store:
        store.migrate()
    return path


def add_column(database):
    database["entries"].add_column("note", str)


def rename_column(database):
    database["entries"].transform(rename={"note": "remark"})


def test_commits_are_synced_to_a_file_that_only_its_owner_reads(path):
    settings = "SELECT * FROM pragma_synchronous, pragma_journal_mode"
    assert read(path, LEDGER, settings) == [(2, "wal")]
    assert path.stat().st_mode & 0o777 == 0o600


def test_an_older_file_is_migrated_in_order_and_once(path):
    schema = later(add_column, rename_column)
    for _ in range(2):
        assert read(path, schema, "SELECT idx, remark FROM entries") == [(0, None)]
    assert read(path, schema, "SELECT kind, (SELECT count(*) FROM notes) FROM log") == [
        ("genesis", 0)
    ]
    with pytest.raises(StoreError, match="upgrade bitmeter"):
        read(path, LEDGER, "SELECT 1")


def test_a_migration_that_fails_leaves_the_file_as_it_was(path):
    def fail(database):
        raise OSError

    with pytest.raises(OSError):
        read(path, later(add_column, rename_column, fail), "SELECT 1")
    assert read(path, LEDGER, "SELECT * FROM entries, log")[0][:3] == (0, b'{"kind":"genesis"}', 0)


def test_a_version_with_no_migration_is_refused(path):
    with pytest.raises(StoreError, match="has store format 1"):
        read(path, replace(LEDGER, version=2), "SELECT 1")


def test_another_programs_database_is_left_untouched(tmp_path):
    path = tmp_path / "theirs.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE theirs (x)")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="not a bitmeter ledger store"):
        SqliteStore(path, LEDGER, create=True)
    assert path.read_bytes() == before


def test_scrubbing_leaves_no_trace_of_a_deleted_row(path):
    def traces():
        return [file for file in path.parent.iterdir() if b"sealed!" * 5 in file.read_bytes()]

    with closing(SqliteStore(path, LEDGER)) as store:
        with store.transaction() as transaction:
            transaction.insert("payloads", [(1, b"sealed!" * 5)])
        with store.transaction() as transaction:
            transaction.query("DELETE FROM payloads")
        assert traces()
        store.scrub()
        assert not traces()
