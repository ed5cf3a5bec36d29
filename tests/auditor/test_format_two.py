"""Each rule of format 2, kept and then broken by an operator who re-signs the log."""

import pytest
from msgspec.structs import replace

from auditor import Check
from ledger.formats.entries import CloseEntry, Mechanism
from ledger.formats.helper import CloseSignature, HelperOffer, OfferTerms
from ledger.formats.note import SignerKey, VerifierKey
from ledger.formats.policy import Budget, Tier
from ledger.formats.units import DAY, MILLION
from tests.support.forgery import POLICY, START, Forger, faults

MINORS = Tier("minors", ("age", "steps"), None, (Budget(30 * DAY, private_bits=2 * MILLION),))
NOISY = Tier("noisy", max_epsilon=MILLION)
TIERED = replace(POLICY, version=2, tiers=(MINORS, NOISY))
UNTIERED = replace(POLICY, version=2)
MONTHLY = "tiers.minors.per_client.30d.private_bits"
EPSILON_1 = {"keep": 462_117, "epsilon": MILLION}
HELPER = SignerKey.generate("helper").verifier


def laplace(epsilon):
    return {"mechanism": Mechanism("laplace", epsilon and epsilon * MILLION)}


@pytest.fixture
def log():
    return Forger(TIERED)


def member(log, *tiers):
    client = log.enrol()
    for tier in tiers:
        log.tier(client, tier)
    return client


def test_nothing_of_format_2_may_come_before_the_upgrade():
    log = Forger()
    terms = OfferTerms("a", "c" * 24, bytes(32), 1, bytes(32), bytes(32), 3, 2, 0)
    early = [log.tier(log.enrol(), "minors"), log.open("steps", **laplace(1))]
    early.append(log.open("age", sealed=True, offer=HelperOffer(terms, bytes(64))))
    signature = CloseSignature(1, bytes(64))
    early.append(log.append(CloseEntry(START, log.gather(3), True, 3, 3, 2, signature)))
    log.apply(TIERED)
    assert [at for check, at in faults(log.audit()) if check == Check.FORMAT] == early


def test_a_version_1_policy_has_no_tiers(log):
    log.entries[1] = log.entries[1].replace(b'"version":2', b'"version":1')
    assert (Check.FORMAT, 1) in faults(log.audit())


def test_a_new_field_is_never_null(log):
    index = log.open("steps")
    log.entries[index] = log.entries[index].replace(b'"metrics"', b'"mechanism":null,"metrics"')
    log.grant(log.enrol(), index)
    assert faults(log.audit()) == [(Check.FORMAT, index)]


@pytest.mark.parametrize(
    "policy",
    [POLICY, replace(TIERED, tiers=(NOISY, MINORS)), replace(TIERED, tiers=(NOISY, NOISY))],
)
def test_a_policy_stays_at_version_2_and_sorts_its_tiers(log, policy):
    index = log.apply(policy)
    assert faults(log.audit()) == [(Check.POLICY, index)]


def test_joins_and_leaves_are_in_order(log):
    client = member(log, "minors")
    wrong = [log.tier(client, "minors"), log.tier(client, "noisy", "leave"), log.tier(client, "x")]
    log.apply(UNTIERED)
    log.tier(client, "minors", "leave")
    assert faults(log.audit()) == [(Check.TIER, index) for index in wrong]


def test_only_a_client_in_good_standing_changes_tier(log):
    client = log.enrol()
    log.revoke(client)
    wrong = [log.tier(client, "minors"), log.tier("0" * 24, "minors")]
    assert faults(log.audit()) == [(Check.CLIENT, index) for index in wrong]


@pytest.mark.parametrize(
    ("tier", "metric", "terms", "rule"),
    [
        ("minors", "balance", EPSILON_1, "tiers.minors.metrics"),
        ("noisy", "steps", {}, "tiers.noisy.max_epsilon"),
        ("noisy", "steps", {"keep": 1, "epsilon": MILLION + 1}, "tiers.noisy.max_epsilon"),
        ("noisy", "steps", {"bits": 4, **laplace(2)}, "tiers.noisy.max_epsilon"),
    ],
)
def test_a_tier_bars_its_members_and_nobody_else(log, tier, metric, terms, rule):
    round_ = log.open(metric, **terms)
    log.grant(log.enrol(), round_)
    log.refuse(member(log, tier), round_, rule)
    log.spend(member(log, tier), "steps", **EPSILON_1)
    assert log.audit().ok
    grant, refusal = log.grant(member(log, tier), round_), log.refuse(log.enrol(), round_, rule)
    assert faults(log.audit()) == [(Check.PERMISSION, grant), (Check.REFUSAL, refusal)]


def test_a_refusal_names_the_first_tier_and_the_policys_own_rule_before_it(log):
    both = member(log, "noisy", "minors")
    log.refuse(both, log.open("balance"), "max_epsilon")
    log.refuse(both, log.open("balance", **laplace(2)), "tiers.minors.metrics")
    wrong = log.refuse(both, log.open("balance", **laplace(2)), "tiers.noisy.max_epsilon")
    assert faults(log.audit()) == [(Check.REFUSAL, wrong)]


@pytest.mark.parametrize("from_state", [False, True])
def test_a_tier_counts_what_was_spent_before_the_upgrade(from_state):
    log, states = Forger(), []
    client = log.enrol()
    log.spend(client, "steps", bits=2)
    log.wait(20 * DAY)  # Past every window of the first policy.
    log.spend(log.enrol(), "steps")
    log.audit(save=states.append)
    log.apply(TIERED)
    log.tier(client, "minors")
    log.refuse(client, log.open("age"), MONTHLY, START + 30 * DAY)
    late = log.refuse(client, log.open("age"), MONTHLY, START + 50 * DAY)
    grant = log.spend(client, "age")
    result = log.audit(saved=states[0] if from_state else None)
    assert faults(result) == [(Check.REFUSAL, late), (Check.BUDGET, grant)]


def test_only_a_leave_ends_membership(log):
    client, states = member(log, "minors"), []
    log.enrol(client)
    log.apply(UNTIERED)
    log.spend(client, "steps", bits=3)
    log.apply(TIERED)
    log.audit(save=states.append)
    grant = log.spend(client, "steps")
    log.tier(client, "minors", "leave")
    log.spend(client, "steps")
    assert faults(log.audit()) == faults(log.audit(saved=states[0])) == [(Check.BUDGET, grant)]


def test_a_grant_from_before_a_join_may_still_be_answered(log):
    client, round_ = log.enrol(), log.open("age", sealed=True)
    log.grant(client, round_)
    log.tier(client, "noisy")
    log.receipt(client, round_)
    assert log.audit().ok


def test_a_mechanism_costs_its_epsilon_once_and_its_bits_in_full(log):
    client = log.enrol()
    log.spend(client, "balance", bits=4, **laplace(2))
    log.spend(client, "balance", bits=2, **laplace(1))
    assert log.audit().ok
    fractional = log.spend(client, "steps", **laplace(1))
    log.wait(DAY)
    epsilon = log.spend(client, "balance", **laplace(1))
    unbounded = log.spend(log.enrol(), "balance", **laplace(None))
    result = log.audit()
    assert faults(result)[:3] == [
        (Check.BUDGET, fractional),
        (Check.BUDGET, epsilon),
        (Check.PERMISSION, unbounded),
    ]
    assert "7 on per_client.24h.fractional_bits" in result.findings[0].message


def test_a_mechanism_earns_no_discount_by_claiming_one(log):
    round_ = log.open("steps", bits=7, **EPSILON_1, **laplace(1))
    grant = log.grant(log.enrol(), round_)
    assert faults(log.audit()) == [(Check.COST, round_), (Check.BUDGET, grant)]


@pytest.mark.parametrize("terms", [{"sealed": True}, {"query": "c" * 24}])
def test_a_mechanism_is_metered_only(log, terms):
    round_ = log.open("steps", **terms, **laplace(1))
    assert faults(log.audit()) == [(Check.ROUND, round_)]


@pytest.mark.parametrize("name", ["a\nb", "a\x1b[2J", "a\u202e", "a\u2028"])
def test_a_mechanism_or_a_tier_with_a_name_that_the_ledger_refuses_is_a_finding(name):
    log = Forger(replace(TIERED, tiers=(Tier(name, max_epsilon=MILLION),)))
    # The last character is unassigned today, and a later Python may call it printable.
    log.open("steps", mechanism=Mechanism("Gauß 2\U000e0fff", MILLION))
    round_ = log.open("steps", mechanism=Mechanism(name, MILLION))
    member(log, name)
    assert faults(log.audit()) == [(Check.ROUND, round_), (Check.TIER, len(log.entries) - 1)]


def test_a_promised_tier_binds_its_members_while_the_operator_drops_it(log):
    client = member(log, "minors")
    log.apply(UNTIERED)
    log.spend(log.enrol(), "steps", bits=3)
    grant = log.spend(client, "steps", bits=3)
    log.apply(TIERED)
    assert log.audit().ok
    assert faults(log.audit(against=TIERED)) == [(Check.AGAINST, grant)]


def test_a_promised_tier_is_not_kept_by_having_none():
    log, states = Forger(), []
    log.spend(log.enrol(), "age")
    assert faults(log.audit(against=TIERED, save=states.append)) == [(Check.AGAINST, 1)] * 2
    log.apply(TIERED)
    assert log.audit(against=TIERED, saved=states[0]).ok


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, None),
        ({"tally_epsilon": MILLION - 1}, None),
        ({"helper": str(VerifierKey("renamed", HELPER.public))}, None),
        ({"helper": None}, "no helper"),
        ({"helper": str(SignerKey.generate("helper").verifier)}, "the helper is"),
        ({"tally_epsilon": None}, "no noise"),
        ({"tally_epsilon": MILLION + 1}, "1.000001, over 1"),
    ],
)
def test_answers_are_gathered_with_the_promised_helper_and_noise(change, fault):
    promised = replace(UNTIERED, helper=str(HELPER), tally_epsilon=MILLION)
    log = Forger(replace(promised, **change))
    log.spend(log.enrol(), "age")
    grant = log.grant(log.enrol(), log.open("age", sealed=True))
    log.grant(log.enrol(), log.open("age", sealed=True))
    found = [each for each in log.audit(against=promised).findings if each.check == Check.AGAINST]
    assert [(each.index, fault in each.message) for each in found] == [(grant, True)] * bool(fault)
