import socket
import sys
import traceback
from contextlib import closing, suppress

import psycopg
import pytest

from ledger.errors import BitmeterError, InputError, StoreError
from ledger.ledger import Ledger
from ledger.stores import open_store
from ledger.stores.records import Records
from tests.support.ledgers import make_ledger


def administer(url, *statements):
    with psycopg.connect(url, autocommit=True) as connection:
        for statement in statements:
            connection.execute(statement)


@pytest.fixture(scope="module")
def url(postgres, tmp_path_factory):
    """A database whose every default is wrong for a ledger."""
    url = postgres.new_database("TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en'")
    alter = f"ALTER DATABASE {url.rpartition('/')[2]} SET"
    administer(
        url,
        f"{alter} synchronous_commit = off",
        f"{alter} default_transaction_isolation = serializable",
        "CREATE TABLE public.records (theirs int)",
    )
    open_store(url, tmp_path_factory.mktemp("postgres"), create=True).close()
    return url


@pytest.fixture
def store(url, tmp_path):
    with closing(open_store(url, tmp_path)) as store:
        yield store


def test_a_commit_is_synchronous_whatever_the_default(store):
    with store.transaction() as transaction:
        assert transaction.query("SHOW synchronous_commit") == [("on",)]
        assert transaction.query("SHOW transaction_isolation") == [("read committed",)]


def test_a_stronger_setting_is_kept(url, tmp_path):
    store = open_store(f"{url}?options=-csynchronous_commit%3Dremote_apply", tmp_path)
    with closing(store), store.transaction() as transaction:
        assert transaction.query("SHOW synchronous_commit") == [("remote_apply",)]


def test_text_is_ordered_by_bytes_whatever_the_locale(store):
    names = ["B", "a", "a-c", "a/b", "ab", "é"]
    with store.transaction() as transaction:
        assert transaction.query("SELECT 'a' < 'B'") == [(True,)]
        Records(transaction, "order").put(dict.fromkeys(names, b""))
        assert list(Records(transaction, "order").all()) == names


def test_a_swallowed_failure_is_not_taken_for_a_commit(store):
    refused = pytest.raises(StoreError, match="rolled the transaction back")
    with refused, store.transaction() as transaction, suppress(psycopg.Error):
        transaction.query("SELECT 1 / 0")


def test_a_crash_of_the_server_loses_no_commit_and_needs_no_reopening(postgres, store, url):
    with store.transaction() as transaction, store.snapshot(), store.snapshot():
        transaction.insert("governance", [(1,)])
    with pytest.raises(StoreError, match="connection was lost"), store.transaction() as doomed:
        doomed.insert("governance", [(2,)])
        postgres.restart(crash=True)
    with store.transaction() as transaction:
        assert transaction.query("SELECT * FROM governance") == [(1,)]


def test_a_server_that_does_not_sync_is_refused(postgres, store):
    administer(postgres.url(), "ALTER SYSTEM SET fsync = off", "SELECT pg_reload_conf()")
    try:
        with pytest.raises(StoreError, match="fsync off"):
            for _ in range(10_000):  # The server takes a moment to read its settings.
                with store.transaction():
                    pass
    finally:
        administer(postgres.url(), "ALTER SYSTEM RESET fsync")
        postgres.restart()


def test_a_server_that_never_answers_is_given_up_on(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://u:hunter2@127.0.0.1:{silent.getsockname()[1]}/d?connect_timeout=2"
        store = open_store(url, tmp_path)
        with pytest.raises(StoreError, match="did not answer in time"), store.snapshot():
            pass


def test_a_commit_takes_few_round_trips_however_many_it_decides(postgres, tmp_path, monkeypatch):
    waits = []
    wait = psycopg.Connection.wait
    with make_ledger(tmp_path, stores=[postgres.new_database()]) as ledger:
        ledger.request_many(range(1000), "age")
        monkeypatch.setattr(
            psycopg.Connection, "wait", lambda *a, **k: waits.append(1) or wait(*a, **k)
        )
        ledger.request_many(range(1000), "height")
    assert 0 < len(waits) <= 20


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("postgresql://bitmeter:hunter2@{at}/postgres", "password was refused"),
        ("postgresql://bitmeter@{at}/postgres?password=hunter2", "password was refused"),
        ("postgresql://bitmeter:{password}@{at}/absent", "no such database"),
        ("postgresql://bitmeter:{password}@{at}/postgres&password=hunter2", "no such database"),
        ("postgresql://bitmeter:{password}@{at}/postgres?sslmode=hunter2", "cannot connect"),
        (
            "postgresql://bitmeter:{password}@{at}/postgres?connect_timeout=hunter2",
            "cannot connect",
        ),
        ("postgresql://bitmeter:a@hunter2@{at}/postgres", "malformed"),
        ("postgresql://bitmeter:1/hunter2@{at}/postgres", "malformed"),
        ("postgresql://bitmeter:1?hunter2@{at}/postgres", "malformed"),
        ("postgresql://bitmeter:%zzhunter2@{at}/postgres", "malformed"),
        ("postgresql://bitmeter:%ffhunter2@{at}/postgres", "malformed"),
        ("postgresql://bitmeter:hunter2@[::1/postgres", "malformed"),
        ("postgresql://bitmeter:hunter2/postgres", "malformed"),
        ("postgresql://{at}/postgres?password=a&hunter2", "malformed"),
        ("postgresql:/bitmeter:hunter2@{at}/postgres", "a store is"),
        ("postgresql+psycopg://bitmeter:hunter2@{at}/postgres", "a store is"),
        ("bitmeter:hunter2@{at}/postgres", "a store is"),
        ("host=127.0.0.1 password=hunter2", "a store is"),
    ],
)
def test_no_failure_shows_a_password(postgres, tmp_path, template, cause):
    url = template.format(at=f"127.0.0.1:{postgres.port}", password=postgres.password)
    with pytest.raises(BitmeterError, match=cause) as caught:
        make_ledger(tmp_path, stores=[url])
    shown = "".join(traceback.format_exception(caught.value)) + str(list(tmp_path.rglob("*")))
    assert "hunter2" not in shown
    assert postgres.password not in shown


def test_the_password_is_in_one_private_file_and_nowhere_else(postgres, cli, tmp_path):
    folder, secret = tmp_path / "ledger", postgres.password
    made = cli("init", folder, "--preset", "one-bit", "--store", postgres.new_database(), "--json")
    shown = [made, cli("export", folder, tmp_path / "out"), cli("audit", folder, "--json")]
    shown.append(cli("backup", folder, tmp_path / "backup"))
    assert [result.returncode for result in shown] == [0] * 4
    with Ledger.open(folder) as ledger:
        shown = [(result.stdout, result.stderr) for result in shown]
        shown += [vars(ledger.shards[0].store), ledger.folder.settings]
    assert secret not in repr(shown)
    holders = [f for f in tmp_path.rglob("*") if f.is_file() and secret.encode() in f.read_bytes()]
    assert holders == [folder / "ledger.json"]
    assert holders[0].stat().st_mode & 0o777 == 0o600


def test_a_missing_driver_names_the_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    monkeypatch.delitem(sys.modules, "ledger.stores.postgres", raising=False)
    with pytest.raises(InputError, match=r"bitmeter\[postgres\]"):
        open_store("postgresql://127.0.0.1/ledger", tmp_path)
