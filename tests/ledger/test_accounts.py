"""Clients' rows: what a decision reads, how large a row grows, and rows that cannot be right."""

import sqlite3
from contextlib import closing

import pytest

from ledger.budget.cost import Cost
from ledger.budget.meter import charge_for
from ledger.errors import DamagedLedgerError
from ledger.formats.units import HOUR
from ledger.ledger import Ledger
from ledger.shard import accounts
from tests.support.ledgers import Clock, entries, make_ledger, policy


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def ledger(tmp_path, clock):
    with make_ledger(tmp_path / "L", policy("{window: 1h, private_bits: 20}"), clock=clock) as made:
        yield made


def sql(ledger, statement, *values):
    with closing(sqlite3.connect(ledger.folder.path / "ledger.db")) as database, database:
        return database.execute(statement, values).fetchall()


def test_a_client_with_room_is_still_refused_what_the_policy_does_not_list(ledger):
    assert ledger.request("alice", "income").rule == "unlisted_metric"


def test_one_batch_counts_its_own_spends_however_many(ledger):
    *granted, refusal = ledger.request_many(["alice"] * 21, "age")
    assert (all(granted), refusal.used) == (True, 20)
    spends = ledger.budget("alice").budgets[0].spends
    assert [spend.index for spend in spends] == [grant.index for grant in reversed(granted)]


def test_old_spends_leave_a_clients_row_eight_at_a_time(ledger):
    ledger.request_many(["alice"] * 17, "age")
    [(_, client)] = ledger.shards[0].clients()
    assert (len(client.state.recent), sql(ledger, "SELECT count(*) FROM spends")) == (24, [(2,)])


def test_a_client_with_room_is_granted_without_reading_its_history(ledger, clock, monkeypatch):
    ledger.request_many(["alice"] * 20, "age")
    clock.move(HOUR)
    with monkeypatch.context() as idle:
        idle.delattr(accounts.Accounts, "history")
        assert ledger.preview(["alice"], Cost(("age",), bits=20)) == [None]
        assert ledger.request("alice", "age")
    assert ledger.request("alice", "age")  # This one learns what has expired.
    monkeypatch.delattr(accounts.Accounts, "history")
    assert all(ledger.request_many(["alice"] * 18, "age"))


def test_a_lost_part_of_a_history_frees_nothing(ledger):
    ledger.request_many(["alice"] * 20, "age")
    sql(ledger, "DELETE FROM spends")
    with pytest.raises(DamagedLedgerError, match="history is missing"):
        ledger.request("alice", "age")


def test_a_spend_that_names_no_round_is_damage(ledger):
    ledger.enrol({"alice": None})
    with ledger.shards[0].commit() as commit:
        [client] = commit.accounts.page()
        commit.accounts.charge(client, charge_for(Cost(("age",))), commit.time, 1, 9)
        with pytest.raises(DamagedLedgerError, match="entry 1, which is not a round"):
            next(commit.accounts.history(client))


def test_a_row_put_back_from_an_older_state_stops_the_ledger(ledger, clock):
    ledger.request("alice", "age")
    [(older,)] = sql(ledger, "SELECT state FROM clients")
    ledger.request("alice", "age")
    sql(ledger, "UPDATE clients SET state = ?", older)
    size = len(entries(ledger))
    with (
        Ledger.open(ledger.folder.path, clock=clock) as again,
        pytest.raises(DamagedLedgerError, match="older than the log"),
    ):
        again.request("alice", "age")
    assert len(entries(ledger)) == size


def test_the_costs_of_past_rounds_are_remembered_up_to_a_limit(ledger, monkeypatch):
    monkeypatch.setattr(accounts, "_CACHED_COSTS", 2)
    known = {}
    for _ in range(4):
        ledger.request("alice", "age")
    with ledger.shards[0].store.snapshot() as transaction:
        rows = accounts.Accounts(transaction, known)
        [client] = rows.page()
        assert [len(known) for _ in rows.history(client)] == [1, 2, 3, 1]
        known.clear()
        latest = next(rows.history(client))
        monkeypatch.delattr(accounts, "read_entry")
        assert next(rows.history(client)) == latest


@pytest.mark.parametrize("windows", [("1h", "2h"), ("2h", "1h")])
def test_an_idle_client_has_room_once_its_longest_full_window_has_passed(tmp_path, windows):
    clock = Clock()
    rules = policy(", ".join(f"{{window: {window}, private_bits: 2}}" for window in windows))
    with make_ledger(tmp_path / "L", rules, clock=clock) as ledger:
        assert ledger.request("alice", "age")
        clock.move(HOUR)
        latest = ledger.request("alice", "age")
        clock.move(2 * HOUR - 1)
        assert ledger.request("alice", "age", bits=2).frees == latest.time + 2 * HOUR
        clock.move(1)
        assert not ledger.request("alice", "age", bits=3)
        assert ledger.request("alice", "age", bits=2)
