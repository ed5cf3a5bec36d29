"""What every store promises, tested alike on each engine."""

import os
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from ledger.errors import DamagedLedgerError, InputError, StoreError
from ledger.stores import open_store, pool
from ledger.stores.records import Records
from ledger.stores.scan import scan
from ledger.stores.schema import LEDGER
from tests.support.ledgers import make_ledger
from tests.support.stores import locations_on, sql


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def location(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    location = locations_on(request.param, folder)()
    open_store(location, folder, create=True).close()
    return location


@pytest.fixture
def store(location, tmp_path):
    with closing(open_store(location, tmp_path)) as store:
        with store.transaction() as transaction:
            for table in LEDGER.tables:
                transaction.query(f"DELETE FROM {table}")
        yield store


@pytest.fixture
def other(store, location, tmp_path):
    """The same database, as another process has it."""
    with closing(open_store(location, tmp_path)) as other:
        yield other


def read(store, statement, parameters=()):
    with store.snapshot() as transaction:
        return transaction.query(statement, parameters)


@pytest.mark.parametrize("count", [0, 1, 31, 32, 64, 65, 2100])
def test_batches_of_any_size_come_back_as_written(store, count):
    rows = [(n << 40, f"é'\"\\%s?$1 {n}", b"\0\xff\\" * (n % 3)) for n in range(count)]
    with store.transaction() as transaction:
        transaction.insert("clients", rows)
        transaction.insert("tickets", [(0, n, None, n or None) for n in range(count)])
    assert read(store, "SELECT * FROM clients ORDER BY enrolled_at") == rows
    assert read(store, "SELECT count(granted_at), count(*) FROM tickets") == [(0, count)]
    with store.snapshot() as transaction:
        for place, column in enumerate(["enrolled_at", "client", "state"]):
            keys = list({row[place] for row in rows})
            found = transaction.query_among(f"SELECT * FROM clients WHERE {column}", keys)
            assert sorted(found) == rows
    assert {type(row[2]) for row in found} <= {bytes}


def test_a_batch_of_updates_acts_as_if_in_order(store):
    target = "tickets", ["round", "enrolled_at"], "received_at"
    with store.transaction() as transaction:
        transaction.insert("tickets", [(r, n, 4, 9) for r in (1, 2) for n in (1, 2)])
        transaction.upsert(*target, [(1, 1, 5), (1, 2, None), (1, 1, 6), (3, 3, 7)] * 20)
        transaction.upsert(*target, [])
    rows = read(store, "SELECT granted_at, received_at FROM tickets ORDER BY round, enrolled_at")
    assert rows == [(4, 6), (4, None), (4, 9), (4, 9), (None, 7)]


def test_bytes_are_joined_by_the_engine(store):
    with store.transaction() as transaction:
        transaction.insert("payloads", [(1, b"a\0\xff"), (2, None), (3, b"b\0\xff"), (4, b"cc")])
        for limit, joined in ((4, b"\0\xff" * 2), (0, b"")):
            source = "payloads WHERE received_at < ?"
            assert transaction.concatenate("substr(sealed, 2)", source, (limit,)) == joined


def test_a_mark_inside_quotes_is_not_a_parameter(store):
    assert read(store, "SELECT 'why? 100%', ? + 1", (1,)) == [("why? 100%", 2)]


def test_a_scan_pages_through_a_compound_key(store):
    rows = [(space, f"{n:04d}", b"") for space in "ab" for n in range(300)]
    with store.transaction() as transaction:
        transaction.insert("records", rows)
        pages = list(scan(transaction, "records"))
    assert len(pages) > 1
    assert [row for page in pages for row in page] == rows


@pytest.mark.parametrize("failure", [KeyError, KeyboardInterrupt])
def test_an_exception_undoes_the_whole_transaction(store, failure):
    with pytest.raises(failure), store.transaction() as transaction:
        transaction.insert("governance", [(1,)])
        raise failure
    with store.transaction() as transaction:
        transaction.insert("governance", [(2,)])
    assert read(store, "SELECT * FROM governance") == [(2,)]


def test_a_snapshot_neither_waits_for_a_writer_nor_sees_it(store, other):
    with other.snapshot() as earlier:
        assert earlier.query("SELECT * FROM governance") == []
        with store.transaction() as transaction:
            transaction.insert("governance", [(1,)])
            assert read(other, "SELECT * FROM governance") == []
        assert earlier.query("SELECT * FROM governance") == []
    assert read(other, "SELECT * FROM governance") == [(1,)]


def test_a_second_writer_waits_and_then_gives_up_clearly(store, other, monkeypatch):
    monkeypatch.setattr(pool, "LOCK_SECONDS", 0.05)
    with store.transaction():
        for second in (other, store):
            with pytest.raises(StoreError, match="another writer holds it"), second.transaction():
                pass
    with other.transaction() as transaction:
        transaction.insert("governance", [(1,)])


def test_no_update_is_lost_between_writers(store, other):
    def count_up(through):
        for _ in range(10):
            with through.transaction() as transaction:
                [(count,)] = transaction.query("SELECT count(*) FROM governance")
                transaction.insert("governance", [(count,)])

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(count_up, [store, other] * 2))
    assert read(store, "SELECT count(*), max(idx) FROM governance") == [(40, 39)]


@pytest.mark.parametrize("count", [2, 100])
def test_a_failed_statement_quotes_no_data(store, count):
    rows = [(n, "private", b"") for n in range(count)]
    with pytest.raises(DamagedLedgerError) as caught, store.transaction() as transaction:
        transaction.insert("clients", rows)
    assert "private" not in "".join(traceback.format_exception(caught.value))


def test_records_keep_to_their_space(store):
    with store.transaction() as transaction:
        ours, theirs = Records(transaction, "a"), Records(transaction, "b")
        theirs.put({"x": b"theirs"})
        ours.put({"x": b"1", "y": b"2"})
        ours.put({"x": b"3", "z": b""})
        ours.delete("y")
        assert ours.all() == ours.get_many(["x", "y", "z"]) == {"x": b"3", "z": b""}
        ours.clear()
        assert (ours.get("x"), theirs.get("x")) == (None, b"theirs")


@pytest.mark.parametrize("name", ["a\0b", "x" * 5000, "\ud800"], ids=["nul", "long", "surrogate"])
def test_a_name_that_an_engine_cannot_keep_is_bad_input(store, name):
    with pytest.raises(InputError), store.transaction() as transaction:
        Records(transaction, "a").put({name: b""})


def test_a_name_with_nul_is_simply_absent(store):
    with store.transaction() as transaction:
        records = Records(transaction, "a")
        records.put({"a": b"1"})
        records.delete("a\0")
        assert records.get("a\0") is None
        assert records.get_many(["a\0", "a", "b"]) == {"a": b"1"}


def test_a_forked_child_cannot_use_or_break_its_parents_connections(store):
    if (child := os.fork()) == 0:
        try:
            store.close()
            read(store, "SELECT 1")
        except StoreError as error:
            os._exit(0 if "fork" in str(error) else 1)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    assert read(store, "SELECT 1") == [(1,)]


def test_creating_again_and_scrubbing_keep_the_rows(store, location, tmp_path):
    with store.transaction() as transaction:
        transaction.insert("payloads", [(1, b"x")])
    open_store(location, tmp_path, create=True).close()
    store.scrub()
    assert read(store, "SELECT * FROM payloads") == [(1, b"x")]


def test_opening_never_creates(new_location, tmp_path):
    store = open_store(new_location(), tmp_path)
    for _ in range(2):
        with pytest.raises(StoreError, match="check"), store.transaction():
            pass
    assert list(tmp_path.iterdir()) == []


def test_a_store_from_a_later_version_is_refused_even_if_already_open(
    engine, new_location, tmp_path
):
    location = new_location()
    store = open_store(location, tmp_path, create=True)
    with store.transaction() as transaction:
        transaction.query(
            "PRAGMA user_version = 2"
            if engine == "sqlite"
            else "UPDATE store_format SET version = 2"
        )
    refused = pytest.raises(StoreError, match=r"has store format 2.*upgrade bitmeter")
    with refused, store.transaction():
        pass
    with refused:
        read(open_store(location, tmp_path), "SELECT 1")
    with refused:
        open_store(location, tmp_path, create=True)


def test_the_log_reads_as_plain_sql(new_location, tmp_path):
    with make_ledger(tmp_path / "ledger", stores=[new_location()]) as ledger:
        grant, refusal = ledger.request_many(["a", "a"], "age", keep="0.5")
        joined = "FROM log_grants g JOIN log_rounds r ON r.idx = g.round"
        assert sql(ledger, f"SELECT g.idx, g.time, client, bits, keep, metrics {joined}") == [
            (grant.index, grant.time, grant.client, 1, 500_000, '["age"]')
        ]
        assert sql(ledger, "SELECT rule, frees FROM log_refusals") == [(refusal.rule, None)]
        page = (Path(__file__).parents[2] / "docs/reference/operations.md").read_text()
        assert sql(ledger, page.split("```sql")[1].split("```")[0]) == [('["age"]', 1, 1)]
