import json
import sqlite3
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from bitmeter import Cost, InputError, Ledger, Request, StoreError, audit
from ledger.formats import merkle
from ledger.formats.checkpoint import verify_checkpoint
from ledger.formats.entries import EnrolEntry, RefusalEntry, RoundEntry
from ledger.formats.units import DAY, HOUR
from ledger.keys.files import read_verifier_keys
from ledger.shard.idempotency import IdempotencyConflictError
from ledger.shard.policy_updates import LooserPolicyError
from tests.support.ledgers import Clock, entries, grants, make_ledger, policy

HOURLY = "{window: 1h, private_bits: 1}"


@pytest.fixture
def ledger(tmp_path):
    with make_ledger(tmp_path / "L") as ledger:
        yield ledger


def test_a_grant_is_in_the_signed_log_and_a_refusal_is_too(ledger):
    grant, refusal = ledger.request("alice", "age"), ledger.request("alice", "age")
    assert (bool(grant), grant.granted, bool(refusal), refusal.granted) == (
        True,
        True,
        False,
        False,
    )
    assert "metrics.age.per_value.lifetime.private_bits: 1 of 1 used" in str(refusal)
    assert [spend.index for spend in refusal.spends] == [grant.index]
    assert [entry.rule for entry in entries(ledger, RefusalEntry)] == [refusal.rule]

    [view], [key] = ledger.views(), read_verifier_keys(ledger.folder.public_key_file)
    signed = verify_checkpoint(view.note, key)
    [data] = view.raw_entries(grant.index, grant.index + 1)
    proof = view.prove_inclusion(grant.index)
    merkle.check_inclusion(merkle.leaf_hash(data), grant.index, signed.size, proof, signed.root)
    assert json.loads(data)["client"] == grant.client


@pytest.mark.parametrize("shards", [1, 3])
def test_a_batch_is_decided_in_order_even_with_repeats(tmp_path, shards):
    with make_ledger(
        tmp_path / "L", policy("{window: 1h, private_bits: 2}"), shards=shards
    ) as ledger:
        decisions = ledger.request_many(list("abcaacba"), "age")
        assert "".join("yn"[not decision] for decision in decisions) == "yyyynyyn"
        assert len({decision.client for decision in decisions}) == 3
        assert ledger.request_many([], "age") == []
        assert audit(ledger).findings == []


def test_requests_of_one_cost_share_a_round(ledger):
    age, height = (Cost.of(ledger.policy, name) for name in ("age", "height"))
    assert all(ledger.decide([Request(n, cost) for n in range(5) for cost in (age, height)]))
    assert [entry.metrics for entry in entries(ledger, RoundEntry)] == [("age",), ("height",)]


def test_ids_are_text_and_never_stored(ledger):
    same = [7, "7", " 7 ", np.int64(7)]
    decisions = ledger.request_many([*same, "007", "Zo\u00eb", "Zoe\u0308", "a@example.org"], "age")
    assert list(map(bool, decisions)) == [True, False, False, False, True, True, False, True]
    files = [path for path in ledger.folder.path.rglob("*") if path.is_file()]
    assert not any(b"a@example.org" in path.read_bytes() for path in files)


@pytest.mark.parametrize("bad", ["", "  ", "x" * 1025, None, 7.5, True, b"7"])
def test_one_bad_id_charges_nobody(ledger, bad):
    with pytest.raises(InputError, match="id"):
        ledger.request_many(["alice", bad], "age")
    assert grants(ledger) == []


def test_nothing_resets_a_budget(ledger):
    assert ledger.request("alice", "age")
    ledger.apply_policy(policy(top="min_cohort: 30"))
    ledger.apply_policy(policy(), allow_looser=True)
    [client] = ledger.enrol({"alice": bytes(range(32))})
    with Ledger.open(ledger.folder.path) as again:
        assert again.request("alice", "age").client == client
        again.repair()
        assert again.request("alice", "age").used == 1
        again.unlink("alice")
        assert again.enrol({"alice": bytes(32)}) == [None]
        assert again.request("alice", "age").rule == "forgotten"
    assert (len(grants(ledger)), len({e.client for e in entries(ledger, EnrolEntry)})) == (1, 1)


def test_a_revoked_client_is_refused_whatever_its_budget(ledger):
    ledger.enrol({"alice": None})
    ledger.revoke("alice")
    assert ledger.request("alice", "age").rule == "revoked"
    assert ledger.enrol({"alice": bytes(32)}) == [None]
    assert audit(ledger).findings == []


def test_a_looser_policy_needs_saying_so(ledger):
    with pytest.raises(LooserPolicyError):
        ledger.apply_policy(policy(HOURLY))
    assert ledger.policy == policy()


def test_a_clock_that_goes_back_frees_nothing_and_times_never_fall(tmp_path):
    clock = Clock()
    with make_ledger(tmp_path / "L", policy(HOURLY), clock=clock) as ledger:
        first = ledger.request("alice", "age")
        clock.move(-7 * DAY)
        assert ledger.request("bob", "age").time == first.time
        clock.move(2 * HOUR)
        assert ledger.request("bob", "age").frees == first.time + HOUR
        assert audit(ledger).findings == []


def test_a_long_step_of_the_clock_needs_accepting_each_time(tmp_path):
    clock = Clock()
    with make_ledger(tmp_path / "L", policy(HOURLY), clock=clock) as ledger:
        clock.move(90 * DAY)
        assert ledger.request("alice", "age")
        clock.move(90 * DAY + 1)
        with pytest.raises(InputError, match="accept_clock=True"):
            ledger.request("alice", "age")
    with Ledger.open(tmp_path / "L", clock=clock, accept_clock=True) as ledger:
        assert ledger.request("alice", "age")
        clock.move(91 * DAY)
        with pytest.raises(InputError, match="accept_clock=True"):
            ledger.request("alice", "age")


def test_a_long_history_is_read_back_whole(tmp_path):
    clock = Clock()
    with make_ledger(tmp_path / "L", policy(HOURLY), clock=clock) as ledger:
        made = []
        for _ in range(30):
            made.append(ledger.request("alice", "age", keep="0.5"))
            clock.move(HOUR)
        ledger.apply_policy(policy(HOURLY + ", {window: 7d, fractional_bits: 15}"))
        assert ledger.request("alice", "age", keep="0.5").frees == made[0].time + 7 * DAY
        budget = ledger.budget("alice")
        assert (budget.spent.private_bits, budget.spent.fractional_bits) == (30, 15)
        assert [spend.index for spend in budget.budgets[1].spends] == [g.index for g in made[::-1]]
        ledger.verify_cache()


def test_a_retry_with_its_key_gets_the_first_answer_for_a_day(tmp_path):
    clock = Clock()
    with make_ledger(tmp_path / "L", policy(HOURLY), clock=clock) as ledger:
        age, height = (Cost.of(ledger.policy, name) for name in ("age", "height"))
        request = Request("alice", age, "key")
        first, repeat, other = ledger.decide([request, request, Request("bob", age, "key")])
        assert first == repeat != other
        with pytest.raises(IdempotencyConflictError):
            ledger.decide([Request("carol", age), Request("alice", height, "key")])
        clock.move(DAY)
        assert ledger.decide([request]) == [first]
        assert len(grants(ledger)) == 2
        clock.move(DAY)
        assert ledger.decide([request])[0].index > first.index


def test_a_preview_writes_nothing(ledger):
    ledger.request("alice", "age")
    before = ledger.views()[0].note
    refusal, fresh = ledger.preview(["alice", "bob"], Cost.of(ledger.policy, "age"))
    assert (refusal.used, fresh, ledger.views()[0].note) == (1, None, before)
    assert ledger.pseudonyms(["bob", "alice"]) == [None, refusal.client]


def test_proofs_and_exports_agree_with_their_checkpoint_while_the_log_grows(ledger, tmp_path):
    ledger.request_many(range(150), "age")
    with ThreadPoolExecutor(2) as pool:
        writers = [pool.submit(ledger.request_many, range(n, n + 9), "height") for n in range(60)]
        old = ledger.views()[0]
        for number in range(4):
            [view] = ledger.views()
            ledger.export(tmp_path / f"E{number}")
            size, root = view.size, view.checkpoint.root
            for index, data in list(enumerate(view.raw_entries(0, 10**6)))[::7]:
                merkle.check_inclusion(
                    merkle.leaf_hash(data), index, size, view.prove_inclusion(index), root
                )
            proof = view.prove_consistency(old.size)
            merkle.check_consistency(old.size, old.checkpoint.root, size, root, proof)
            assert audit(tmp_path / f"E{number}", ledger.folder.public_key_file).findings == []
    assert sum(map(bool, (d for writer in writers for d in writer.result()))) == 68


def test_an_export_is_brought_up_to_date_but_never_mixed_with_another(ledger, tmp_path):
    ledger.export(tmp_path / "E")
    ledger.request_many(range(200), "age")
    assert (
        ledger.export(tmp_path / "E")
        == audit(tmp_path / "E", ledger.folder.public_key_file).entries
    )
    with make_ledger(tmp_path / "other") as other:
        for out in ("E", "L"):
            with pytest.raises(InputError, match="folder"):
                other.export(tmp_path / out)


def test_creating_never_overwrites_and_opening_never_creates(ledger, tmp_path):
    ledger.request("alice", "age")
    with pytest.raises(InputError, match="already holds"):
        make_ledger(ledger.folder.path)
    with pytest.raises(InputError, match="not a ledger"):
        Ledger.open(tmp_path / "typo")
    assert not (tmp_path / "typo").exists()
    ledger.close()
    (ledger.folder.path / "ledger.db").unlink()
    with pytest.raises(StoreError), Ledger.open(ledger.folder.path) as again:
        again.request("alice", "age")
    assert not (ledger.folder.path / "ledger.db").exists()


def test_secrets_are_for_their_owner_alone(ledger):
    folder = ledger.folder
    for path in (folder.log_key_file, folder.policy_key_file, folder.link_key_file):
        assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert folder.log_key_file.read_text().startswith("PRIVATE+KEY+")


def test_another_link_key_cannot_make_old_clients_look_new(ledger):
    ledger.folder.link_key_file.write_text("00" * 32)
    with pytest.raises(StoreError, match="link key"), Ledger.open(ledger.folder.path) as again:
        again.request("alice", "age")


def test_the_log_reads_with_plain_sql(ledger):
    grant = ledger.request("alice", "age", keep="0.5")
    with closing(sqlite3.connect(ledger.folder.path / "ledger.db")) as database:
        rows = database.execute(
            "SELECT client, metrics, keep FROM log_grants JOIN log_rounds ON round = log_rounds.idx"
        )
        assert rows.fetchall() == [(grant.client, '["age"]', 500_000)]
