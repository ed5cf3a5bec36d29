"""Perfectly signed logs that break a promise, each beside the lawful log nearest to it."""

import pytest
from msgspec.structs import replace

from auditor import Check
from auditor.findings import MAX_FINDINGS_A_CHECK
from ledger.formats import signing
from ledger.formats.entries import GRANT_LIFETIME, EnrolEntry, GrantEntry
from ledger.formats.units import DAY, HOUR, MINUTE
from ledger.policies.reading import parse_policy
from tests.support.forgery import POLICY, POLICY_TEXT, START, Forger, faults

HALF = {"keep": 500_000, "epsilon": 1_098_613}
STRANGER = "f" * 24
PURPOSES = parse_policy(
    POLICY_TEXT
    + """
purposes:
  research: {metrics: [age, steps], per_client: [{window: 7d, private_bits: 2}]}
  ads: {metrics: [steps]}
"""
)


def one_budget(budgets):
    metric = f"{{min: 0, max: 9, per_value: [{budgets}]}}"
    return parse_policy(f"version: 1\nname: one\nmetrics:\n  x: {metric}\n  y: {metric}")


@pytest.fixture
def log():
    return Forger()


@pytest.mark.parametrize(
    ("metric", "terms", "fitting", "rule"),
    [
        ("age", {}, 1, "metrics.age.per_value.lifetime.private_bits"),
        ("steps", HALF, 8, "per_client.24h.private_bits"),
        ("steps", {"bits": 2}, 3, "per_client.24h.fractional_bits"),
        ("balance", {"keep": 1, "epsilon": 1_000_000}, 3, "metrics.balance.per_value.7d.epsilon"),
    ],
)
def test_the_first_grant_over_any_budget_is_found(log, metric, terms, fitting, rule):
    client = log.enrol()
    for _ in range(fitting):
        log.spend(client, metric, **terms)
    assert log.audit().ok
    over = log.spend(client, metric, **terms)
    assert faults(audit := log.audit()) == [(Check.BUDGET, over)]
    assert rule in audit.findings[0].message
    assert not audit.ok
    assert audit.guarantees == []


def test_a_purpose_has_its_own_share():
    log = Forger(PURPOSES)
    client = log.enrol()
    log.spend(client, "steps", purpose="research", bits=2)
    log.spend(client, "steps", purpose="ads")
    over = log.spend(client, "steps", purpose="research")
    assert faults(log.audit()) == [(Check.BUDGET, over)]


def test_a_bit_of_two_metrics_costs_each_of_them_and_the_client_once(log):
    client = log.enrol()
    log.spend(client, "age", "steps")
    log.spend(client, "steps", bits=5)
    log.wait(DAY)
    over = log.spend(client, "age")
    assert faults(log.audit()) == [(Check.BUDGET, over)]


@pytest.mark.parametrize(("wait", "lawful"), [(HOUR - 1, False), (HOUR, True)])
def test_a_spend_counts_until_exactly_its_window_has_passed(wait, lawful):
    log = Forger(one_budget("{window: 1h, private_bits: 1}, {window: 7d, private_bits: 9}"))
    client = log.enrol()
    log.spend(client, "x")
    log.wait(wait)
    second = log.spend(client, "x")
    assert faults(log.audit()) == ([] if lawful else [(Check.BUDGET, second)])


def test_a_limit_of_zero_allows_nothing():
    log = Forger(one_budget("{window: 1h, private_bits: 0}"))
    grant = log.spend(log.enrol(), "x")
    assert faults(log.audit()) == [(Check.BUDGET, grant)]


def test_a_new_policy_or_enrolment_resets_no_meter(log):
    client = log.enrol()
    log.spend(client, "age")
    log.apply(replace(POLICY, name="again"))
    log.enrol(client)
    over = log.spend(client, "age")
    assert faults(log.audit()) == [(Check.BUDGET, over)]


def test_a_longer_window_reaches_spends_that_the_old_one_had_let_go():
    log = Forger(one_budget("{window: 1h, private_bits: 1}"))
    client = log.enrol()
    for _ in range(3):
        log.spend(client, "x")
        log.wait(DAY)
    log.apply(one_budget("{window: 7d, private_bits: 4}"))
    log.spend(client, "x")
    over = log.spend(client, "x")
    assert faults(log.audit()) == [(Check.BUDGET, over)]


def test_a_noiseless_bit_fills_a_later_epsilon_limit_while_it_counts():
    log = Forger(one_budget("{window: lifetime, private_bits: 9}"))
    client = log.enrol()
    log.spend(client, "x")
    log.apply(one_budget("{window: 1h, epsilon: 1000}"))
    log.refuse(client, log.open("x", **HALF), "metrics.x.per_value.1h.epsilon", START + HOUR)
    log.wait(HOUR)
    log.spend(client, "x", **HALF)
    log.refuse(client, log.open("x"), "metrics.x.per_value.1h.epsilon", None)
    over = log.spend(client, "x")
    assert faults(audit := log.audit()) == [(Check.BUDGET, over)]
    assert "unbounded" in audit.findings[0].message


def test_a_grant_is_judged_by_the_policy_at_its_own_index(log):
    client, round_ = log.enrol(), log.open("steps", sealed=True, bits=2)
    log.apply(POLICY_TEXT.replace("private_bits: 100", "private_bits: 1"))
    over = log.grant(client, round_)
    assert faults(log.audit()) == [(Check.BUDGET, over)]


@pytest.mark.parametrize(
    ("policy", "metric", "terms", "rule"),
    [
        (PURPOSES, "income", {}, "unlisted_metric"),
        (PURPOSES, "balance", {}, "purpose_required"),
        (PURPOSES, "age", {"purpose": "fun"}, "unlisted_purpose"),
        (POLICY, "age", {"purpose": "research"}, "unlisted_purpose"),
        (PURPOSES, "balance", {"purpose": "ads"}, "metric_outside_purpose"),
        (POLICY, "balance", {"keep": 1, "epsilon": 2_000_001}, "max_epsilon"),
        (POLICY, "balance", {}, "max_epsilon"),
    ],
)
def test_a_round_outside_the_policy_may_have_refusals_but_no_grant(policy, metric, terms, rule):
    log = Forger(policy)
    round_ = log.open(metric, **terms)
    log.refuse(log.enrol(), round_, rule)
    assert log.audit().ok
    grant = log.grant(log.enrol(), round_)
    assert faults(audit := log.audit())[0] == (Check.PERMISSION, grant)
    assert rule in audit.findings[0].message


def test_epsilon_may_equal_its_cap(log):
    log.spend(log.enrol(), "balance", keep=761_594, epsilon=2_000_000)
    assert log.audit().ok


@pytest.mark.parametrize(
    ("keep", "least"), [(1, 3), (500_000, 1_098_613), (999_999, 14_508_658), (1_000_000, None)]
)
def test_a_cost_understated_by_a_millionth_is_found(log, keep, least):
    log.open("age", keep=keep, epsilon=least)
    understated = log.open("age", keep=keep, epsilon=least - 1 if least else 2**53 - 1)
    assert faults(log.audit()) == [(Check.COST, understated)]


def test_a_refusal_that_was_not_due_is_found(log):
    refusal = log.refuse(
        log.enrol(), log.open("age"), "metrics.age.per_value.lifetime.private_bits"
    )
    assert faults(audit := log.audit()) == [(Check.REFUSAL, refusal)]
    assert "no refusal was due" in audit.findings[0].message


@pytest.mark.parametrize(
    ("bits", "rule", "frees"),
    [
        (1, "1h.private_bits", START + HOUR),
        (2, "24h.private_bits", START + DAY),
        (3, "24h.private_bits", START + DAY + MINUTE),
        (4, "1h.private_bits", None),
    ],
)
def test_a_refusal_names_the_rule_that_frees_last_and_its_exact_time(bits, rule, frees):
    budgets = "{window: 1h, private_bits: 3}, {window: 24h, private_bits: 4, fractional_bits: 4}"
    log = Forger(one_budget(budgets))
    client = log.enrol()
    for _ in range(3):
        log.spend(client, "x")
        log.spend(client, "y")
        log.wait(MINUTE)
    log.refuse(client, log.open("x", bits=bits), f"metrics.x.per_value.{rule}", frees)
    twin = "metrics.x.per_value.24h.fractional_bits"
    wrong_rule = log.refuse(client, log.open("x", bits=bits), twin, frees)
    late = (frees or START) + 1
    wrong_time = log.refuse(client, log.open("x", bits=bits), f"metrics.x.per_value.{rule}", late)
    assert faults(log.audit()) == [(Check.REFUSAL, wrong_rule), (Check.REFUSAL, wrong_time)]


def test_a_revoked_client_is_only_ever_refused(log):
    client, round_ = log.enrol(), log.open("steps", sealed=True)
    log.grant(client, round_)
    log.revoke(client)
    log.refuse(client, log.open("income"), "revoked")
    assert log.audit().ok
    forged = [log.receipt(client, round_), log.spend(client, "steps"), len(log.entries)]
    log.enrol(client)
    assert faults(log.audit()) == [(Check.CLIENT, index) for index in forged]


@pytest.mark.parametrize(
    "act",
    [
        lambda log: log.spend(STRANGER, "age"),
        lambda log: log.refuse(STRANGER, log.open("income"), "unlisted_metric"),
        lambda log: log.revoke(STRANGER),
    ],
)
def test_a_client_enrols_before_anything_else(log, act):
    index = act(log)
    assert faults(log.audit()) == [(Check.CLIENT, index)]


@pytest.mark.parametrize("sealed", [False, True])
def test_a_client_has_one_decision_in_a_round(log, sealed):
    client, round_ = log.enrol(), log.open("steps", sealed=sealed, bits=3)
    log.grant(client, round_)
    again = log.grant(client, round_)
    refused = log.refuse(client, round_, "per_client.24h.private_bits", START + DAY)
    assert faults(log.audit()) == [(Check.ROUND, again), (Check.ROUND, refused)]


@pytest.mark.parametrize("sealed", [False, True])
def test_a_grant_after_the_deadline_is_found(log, sealed):
    round_ = log.open("age", sealed=sealed)
    log.wait(HOUR * sealed)
    log.grant(log.enrol(), round_)
    log.wait(1)
    late = log.grant(log.enrol(), round_)
    assert faults(log.audit()) == [(Check.ROUND, late)]


def test_nothing_happens_in_a_closed_round_or_in_no_round(log):
    client, round_ = log.enrol(), log.gather(3)
    log.grant(client, round_)
    log.close(round_, 3)
    assert log.audit().ok
    forged = [
        (Check.RECEIPT, log.receipt(client, round_)),
        (Check.ROUND, log.grant(log.enrol(), round_)),
        (Check.ROUND, log.close(round_, 3)),
        (Check.ROUND, log.grant(client, 1)),
        (Check.ROUND, log.grant(client, 10**9)),
        (Check.ROUND, log.close(log.open("age"), 0, used=False)),
    ]
    assert faults(log.audit()) == forged


@pytest.mark.parametrize(
    ("metrics", "terms"),
    [
        (["age"], {"policy": bytes(32)}),
        (["steps", "age"], {}),
        (["age", "age"], {}),
        (["age"], {"deadline": START + 1}),
        (["age"], {"sealed": True, "deadline": START + DAY + 1}),
        (["age"], {"sealed": True, "deadline": START - 1}),
        (["age"], {"sealed": True, "id": "a" * 24}),
    ],
)
def test_a_malformed_round_is_found(log, metrics, terms):
    log.open("age", sealed=True, id="a" * 24, deadline=START + DAY)
    round_ = log.open(*metrics, **terms)
    assert faults(log.audit()) == [(Check.ROUND, round_)]


@pytest.mark.parametrize(("sealed", "commit"), [(True, None), (False, bytes(32))])
def test_only_sealed_rounds_commit_to_a_question(log, sealed, commit):
    grant = log.append(GrantEntry(START, log.enrol(), log.open("age", sealed=sealed), commit))
    assert faults(log.audit()) == [(Check.ROUND, grant)]


def test_a_receipt_needs_a_grant_of_its_own_and_comes_once(log):
    round_ = log.gather(1)
    [answered], refused, idle = list(log.devices), log.enrol(), log.enrol()
    log.spend(refused, "age")
    log.refuse(refused, round_, "metrics.age.per_value.lifetime.private_bits")
    log.grant(idle, metered := log.open("steps"))
    assert log.audit().ok
    forged = [log.receipt(client, round_) for client in (answered, refused, idle)]
    forged.append(log.receipt(idle, metered))
    assert faults(audit := log.audit()) == [(Check.RECEIPT, index) for index in forged]
    causes = ["already reported", "no grant", "no grant", "not a round that takes reports"]
    assert all(cause in f.message for cause, f in zip(causes, audit.findings, strict=True))


@pytest.mark.parametrize("limit", [GRANT_LIFETIME, MINUTE])
def test_a_receipt_comes_before_its_grant_or_round_expires(log, limit):
    punctual, tardy = log.enrol(), log.enrol()
    round_ = log.open("age", sealed=True, deadline=START + (MINUTE if limit == MINUTE else HOUR))
    log.grant(punctual, round_)
    log.grant(tardy, round_)
    log.wait(limit)
    log.receipt(punctual, round_)
    log.wait(1)
    late = log.receipt(tardy, round_)
    assert faults(log.audit()) == [(Check.RECEIPT, late)]


def test_a_receipt_is_signed_for_this_round_by_the_key_in_force(log):
    round_ = log.open("age", sealed=True)
    stolen, replayed, rekeyed, renewed, keyless = clients = [log.enrol() for _ in range(5)]
    for client in clients:
        log.grant(client, round_)
    old_key = log.devices[rekeyed]
    log.enrol(rekeyed)
    log.enrol(renewed)
    log.receipt(renewed, round_)
    log.enrol(renewed)
    log.append(EnrolEntry(START, keyless, None))
    forged = [
        log.receipt(stolen, round_, secret=signing.new_secret()),
        log.receipt(replayed, round_, round_id="b" * 24),
        log.receipt(rekeyed, round_, secret=old_key),
        log.receipt(keyless, round_),
    ]
    assert faults(log.audit()) == [(Check.DEVICE_SIGNATURE, index) for index in forged]


@pytest.mark.parametrize(
    ("receipts", "close", "lawful"),
    [
        (3, {"reports": 3}, True),
        (4, {"reports": 3, "cell": 3}, True),
        (2, {"reports": 2, "used": False}, True),
        (2, {"reports": 2}, False),
        (2, {"reports": 3}, False),
        (2, {"reports": 3, "here": 2}, False),
        (4, {"reports": 3, "here": 4}, False),
        (3, {"reports": 3, "cell": 1}, False),
        (3, {"reports": 3, "cell": 4}, False),
        (2, {"reports": 2, "used": False, "cell": 1}, False),
    ],
)
def test_a_round_is_used_only_at_its_minimums(log, receipts, close, lawful):
    round_ = log.gather(receipts)
    log.wait(2 * DAY)
    index = log.close(round_, **close)
    assert faults(log.audit()) == ([] if lawful else [(Check.MINIMUM, index)])


def test_a_later_policy_does_not_lower_an_open_rounds_minimum(log):
    round_ = log.gather(2)
    log.apply(replace(POLICY, min_cohort=2))
    close = log.close(round_, 2)
    assert faults(log.audit()) == [(Check.MINIMUM, close)]


def test_a_round_left_open_past_its_deadline_is_remarked_on(log):
    log.gather(1)
    assert (audit := log.audit()).ok
    assert (audit.activity.rounds_open, audit.remarks) == (1, [])
    log.wait(HOUR + 1)
    log.enrol()
    assert (audit := log.audit()).ok
    assert "no close" in audit.remarks[0]


def test_findings_are_capped_for_each_check_and_all_are_counted(log):
    client = log.enrol()
    grants = [log.spend(client, "steps", bits=7) for _ in range(MAX_FINDINGS_A_CHECK + 5)]
    last = log.revoke(STRANGER)
    audit = log.audit()
    listed = [(Check.BUDGET, index) for index in grants[:MAX_FINDINGS_A_CHECK]]
    assert faults(audit) == [*listed, (Check.CLIENT, last)]
    assert audit.finding_count == len(grants) + 1


def test_the_auditors_own_policy_holds_whatever_the_operators_said():
    log = Forger(replace(PURPOSES, min_cohort=2))
    close = log.close(log.gather(2, purpose="research"), 2)
    client = log.enrol()
    log.spend(client, "steps", purpose="ads", bits=6)
    log.wait(2 * DAY)
    over = log.spend(client, "steps", purpose="ads")
    assert log.audit(against=replace(POLICY, min_cohort=2)).ok
    monthly = parse_policy(POLICY_TEXT.replace("24h", "30d"))
    assert faults(log.audit(against=monthly)) == [(Check.AGAINST, close), (Check.AGAINST, over)]
    only_age = replace(POLICY, min_cohort=2, metrics=POLICY.metrics[:1])
    assert faults(log.audit(against=only_age))[-1] == (Check.AGAINST, over)


def test_a_refusal_in_no_round_is_found(log):
    refusal = log.refuse(log.enrol(), 1, "unlisted_metric")
    assert faults(log.audit()) == [(Check.ROUND, refusal)]


def test_noise_may_be_charged_as_unbounded(log):
    log.spend(log.enrol(), "age", keep=500_000, epsilon=None)
    assert log.audit().ok
