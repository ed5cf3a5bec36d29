"""No commit is lost when processes share a SQLite file."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from multiprocessing import Pipe
from pathlib import Path

import pytest

from ledger.errors import StoreError
from ledger.ledger import Ledger
from ledger.stores import sqlite_wal
from ledger.stores.schema import LEDGER
from ledger.stores.sqlite import SqliteStore
from tests.support.ledgers import make_ledger

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.skipif(sys.platform != "linux", reason="it patches SQLite through ctypes")
@pytest.mark.parametrize("occasion", ["full log", "scrub"])
def test_no_writer_can_reset_the_log_during_a_checkpoint(tmp_path, occasion):
    command = [sys.executable, "-m", "tests.stores.racing", tmp_path / "store.db", occasion]
    outcome = json.loads(subprocess.check_output(command, cwd=ROOT, timeout=60))
    assert outcome == {"holds": 2, "made": [], "kept": [], "own": 3}


def test_the_log_stays_small_even_when_the_file_is_reached_through_a_link(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite_wal, "MAX_BYTES", 100_000)
    SqliteStore(tmp_path / "real.db", LEDGER, create=True).close()
    (tmp_path / "link.db").symlink_to("real.db")
    with closing(SqliteStore(tmp_path / "link.db", LEDGER)) as store:
        for number in range(20):
            with store.transaction() as transaction:
                transaction.insert("payloads", [(number, bytes(50_000))])
        assert (tmp_path / "real.db-wal").stat().st_size < 300_000


def forked(work):
    """Run `work(pipe)` in a child, and return the other end of its pipe and its process id."""
    ours, theirs = Pipe()
    if (child := os.fork()) == 0:
        try:
            ours.close()
            work(theirs)
        finally:
            os._exit(0)
    theirs.close()
    return ours, child


def test_a_forked_child_that_opens_the_ledger_anew_keeps_its_commits(tmp_path):
    def work(pipe):
        with Ledger.open(tmp_path / "L") as own:
            while id_ := pipe.recv():
                pipe.send(own.request(id_, "age").granted)

    with make_ledger(tmp_path / "L") as ledger:
        ledger.request("a", "age")
        pipe, child = forked(work)
        with pipe:
            pipe.send("b")
            assert pipe.recv()
            ledger.close()
            pipe.send("c")
            assert pipe.recv()
            assert not ledger.request("c", "age")
        os.waitpid(child, 0)


def test_a_child_forked_in_the_midst_of_a_read_may_not_open_that_file(tmp_path):
    def work(pipe):
        try:
            Ledger.open(tmp_path / "L").request("a", "age")
        except StoreError as error:
            pipe.send(str(error))

    with make_ledger(tmp_path / "L") as ledger, ledger.shards[0].snapshot():
        pipe, child = forked(work)
        with pipe:
            assert "in use when this process was forked" in pipe.recv()
        os.waitpid(child, 0)


def test_a_process_that_dies_in_a_checkpoint_leaves_no_lock(tmp_path):
    def work(_):
        sqlite_wal._copy_frames = lambda connection: os._exit(9)
        with Ledger.open(tmp_path / "L") as own:
            own.request("a", "age")
            own.shards[0].scrub()

    make_ledger(tmp_path / "L").close()
    pipe, child = forked(work)
    with pipe:
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    with Ledger.open(tmp_path / "L") as ledger:
        assert [ledger.request(id_, "age").granted for id_ in "ab"] == [False, True]
    # The scrub that it owed has been taken over, too.
    with closing(sqlite3.connect(tmp_path / "L/ledger.db")) as database:
        assert not database.execute("SELECT * FROM records WHERE space = 'scrubs-owed'").fetchall()
