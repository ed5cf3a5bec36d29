"""Histories in which a replay that is nearly right would give another verdict, or hold too much."""

import pytest
from msgspec.structs import replace

from auditor import Check
from auditor.budgets import UNBOUNDED, Cost, describe, longest_window
from auditor.checks import replay
from auditor.checks.replay_state import parse_state, split_states
from ledger.formats.note import SignerKey
from ledger.formats.policy import Budget, Purpose
from ledger.formats.units import DAY, HOUR, MILLION, MINUTE
from tests.support import forgery
from tests.support.forgery import POLICY, POLICY_TEXT, START, Forger, faults
from tests.support.ledgers import policy


@pytest.fixture
def log():
    return Forger()


def saved(log, **options):
    states = []
    log.audit(save=states.append, **options)
    return states[0]


def remembered(log, **options):
    return parse_state(split_states(saved(log, **options))[0])[0]


def key(name="policy"):
    return SignerKey.generate(name)


def test_a_price_without_a_purpose_counts_against_none():
    assert Cost(("age",), None, 1, 1, 3).scopes() == {"per_client", "metrics.age.per_value"}


def test_only_an_unbounded_amount_is_called_so():
    assert [describe(amount) for amount in (MILLION, UNBOUNDED)] == ["1", "unbounded"]


def test_a_bit_of_two_metrics_keeps_to_the_lower_cap_on_epsilon():
    age, balance, _ = POLICY.metrics
    log = Forger(replace(POLICY, metrics=(replace(age, max_epsilon=MILLION), balance)))
    grant = log.spend(log.enrol(), "age", "balance", keep=1, epsilon=MILLION + 1)
    assert faults(log.audit()) == [(Check.PERMISSION, grant)]


def test_a_new_policy_binds_the_rest_of_a_round(log):
    round_ = log.open("steps", sealed=True, bits=2)
    log.grant(log.enrol(), round_)
    log.apply(POLICY_TEXT.replace("private_bits: 100", "private_bits: 1"))
    over = log.grant(log.enrol(), round_)
    assert faults(log.audit()) == [(Check.BUDGET, over)]


def test_a_recent_spend_does_not_hide_old_ones_from_a_longer_window():
    log = Forger(policy("{window: 1h, private_bits: 1}"))
    client = log.enrol()
    log.spend(client, "age")
    log.wait(DAY)
    log.spend(client, "age")
    log.apply(policy("{window: 7d, private_bits: 2}"))
    over = log.spend(client, "age")
    assert faults(audit := log.audit()) == [(Check.BUDGET, over)]
    assert all(use.measured_since for use in audit.budgets)


def test_a_policy_with_no_longer_window_needs_no_reading_back(log):
    log.spend(log.enrol(), "steps")
    state = saved(log)
    log.wait(8 * DAY)
    log.apply(POLICY)
    assert log.audit(saved=state).shards[0].resumed_at == 5


def test_the_auditors_own_share_for_a_purpose_is_held_to():
    ads = Purpose("ads", ("steps",))
    log = Forger(replace(POLICY, purposes=(ads,)))
    client = log.enrol()
    grants = [log.spend(client, "steps", purpose="ads") for _ in range(2)]
    own = replace(POLICY, purposes=(replace(ads, per_client=(Budget(None, MILLION),)),))
    assert faults(log.audit(against=own)) == [(Check.AGAINST, grants[1])]


def test_a_second_genesis_hands_nothing_over(log):
    again = log.append(Forger().entries[0])
    log.apply(POLICY)
    assert faults(log.audit()) == [(Check.GENESIS, again)]


def test_the_first_of_two_visits_to_one_future_is_the_one_named(log):
    for step in (DAY, -DAY, 0, 0, 0, 0, DAY):
        log.wait(step)
        log.enrol()
    assert faults(log.audit(now=START)) == [(Check.TIME, 2), (Check.TIME, 3)]


def test_a_grant_at_time_zero_can_be_answered(monkeypatch):
    monkeypatch.setattr(forgery, "START", 0)
    log = Forger()
    log.close(log.gather(3), 3)
    assert log.audit().ok


def test_a_receipt_after_the_deadline_is_called_late_and_not_ungranted(log):
    client, round_ = log.enrol(), log.open("age", sealed=True, deadline=START + MINUTE)
    log.grant(client, round_)
    log.wait(MINUTE + 1)
    log.receipt(client, round_)
    [finding] = log.audit().findings
    assert "not a round that takes reports now" in finding.message


def test_receipts_and_revocations_are_counted_after_a_resume(log):
    state = saved(log)
    log.gather(2)
    log.revoke(log.enrol())
    activity = log.audit(saved=state).activity
    assert (activity.receipts, activity.revoked) == (2, 1)


def test_a_change_of_keys_is_judged_by_the_latest_holders(log):
    pair, retired = [key(), key()], log.rotate()
    log.hand_over("policy", pair, log.policy_keys, threshold=2)
    heir = key(log.origin)
    forged = [
        log.hand_over("policy", [key()], pair[:1], serial=2),
        log.hand_over("policy", [log.log_key], pair, serial=2),
    ]
    log.hand_over("policy", [heir], pair, serial=2)
    forged.append(log.hand_over("log", [heir], [log.log_key], serial=2))
    forged.append(log.hand_over("log", [key(log.origin)], [retired], serial=2))
    assert faults(log.audit()) == [(Check.KEYS, index) for index in forged]


def test_lifetime_limits_need_no_times_of_spends():
    log = Forger(policy())
    log.spend(client := log.enrol(), "age")
    assert remembered(log).accounts[client].recent is None
    assert longest_window(replace(POLICY, metrics=(), per_client=())) == 0


def test_a_rounds_decisions_are_let_go_at_its_deadline_even_after_a_resume(log):
    long, short = (log.gather(1, deadline=START + length) for length in (DAY, HOUR))
    log.open("age")
    state = saved(log)
    log.wait(2 * HOUR)
    log.enrol()
    left = remembered(log, saved=state)
    assert {n: len(r.decisions) for n, r in left.open_rounds.items()} == {long: 1, short: 0}
    assert len(left.sealed_rounds) == 2


def test_a_forger_cannot_make_the_list_of_long_steps_grow_without_end(log, monkeypatch):
    monkeypatch.setattr(replay, "MAX_ROWS", 2)
    for _ in range(3):
        log.wait(91 * DAY)
        log.enrol()
    assert len(remembered(log).leaps) == 2


def test_each_price_is_worked_out_once_while_few_enough_to_keep(log, monkeypatch):
    monkeypatch.setattr(replay, "MAX_ROWS", 2)
    worked_out, tariff_of = [], replay.Limits.of

    def counting(policy, price, tiers):
        worked_out.append(price.bits)
        return tariff_of(policy, price, tiers)

    monkeypatch.setattr(replay.Limits, "of", counting)
    for bits in (1, 2, 1, 2, 3, 1):
        log.spend(log.enrol(), "steps", bits=bits)
    assert (log.audit().ok, worked_out) == (True, [1, 2, 3, 1])
