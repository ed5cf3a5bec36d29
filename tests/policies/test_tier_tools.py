"""Version 2 policies in the tools that work on files."""

import json
import random

import jsonschema_rs
import pytest
from msgspec.structs import replace
from ruamel.yaml import YAML

from ledger.budget.meter import Account, History, Meter, Spend, charge_for
from ledger.errors import VerificationError
from ledger.formats import canonical
from ledger.formats.entries import PolicyEntry, parse_entry
from ledger.formats.policy import CLIENT_SCOPE, tier_of_rule
from ledger.formats.units import DAY, HOUR
from ledger.policies import (
    PolicyError,
    check_policy,
    diff_policies,
    explain_policy,
    format_policy,
    parse_policy,
    policy_schema,
)
from ledger.policies.ceilings import Ceilings, policy_for_members
from ledger.policies.diff import loosens
from tests.support.policy_strategies import (
    random_cost_of_any_mechanism,
    random_edit,
    random_policy,
    with_random_tiers,
)

# Fixed, since they end up in the names of tests.
HELPER = "helper.example+ee100aaf+ATYL5Ghx/GCZPlbvexOtvCqt3qNhDso3zb5esV84/HTz"
OTHER_HELPER = "helper.example+348e23f5+AQkGLYv2uHamcxoANuyCdsj6yyM/5O5Ii7nsM+Wj1Lc3"
COMMON = """\
name: base
per_client: [{window: lifetime, private_bits: 8}]
metrics:
  age: {min: 0, max: 1023, per_value: [{window: 30d, private_bits: 2}]}
  pay: {min: 0, max: 1023, per_value: [{window: 30d, private_bits: 2}]}
"""
TIERS = """\
tiers:
  minors:
    metrics: [age]
    max_epsilon: 1
    per_client: [{window: 7d, private_bits: 1}]
"""
TEXT = f"version: 2\n{COMMON}helper: {HELPER}\ntally_epsilon: 0.5\n{TIERS}"
BASE = parse_policy(TEXT)


def edited(old, new):
    assert TEXT.count(old) == 1
    return parse_policy(TEXT.replace(old, new))


def effects(old, new):
    return [change.effect for change in diff_policies(old, new)]


def test_every_new_key_is_written_back_and_fits_the_schema():
    assert parse_policy(format_policy(BASE)) == BASE
    schema, yaml = jsonschema_rs.validator_for(policy_schema()), YAML(typ="safe")
    assert schema.is_valid(yaml.load(TEXT))
    assert not schema.is_valid(yaml.load(f"version: 1\n{COMMON}{TIERS}"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"version: 1\n{COMMON}{TIERS}", "tiers needs version 2"),
        (f"version: 1\n{COMMON}tally_epsilon: 1", "tally_epsilon needs version 2"),
        (f"version: 1\n{COMMON}helper: {HELPER}", "helper needs version 2"),
        (f"version: 2\n{COMMON}tiers: {{minors: {{}}}}", "limits nothing"),
        (TEXT.replace("[age]", "[aeg]"), "did you mean 'age'?"),
        (TEXT + "".join(f"  t{n}: {{max_epsilon: 1}}\n" for n in range(32)), "over 32 names"),
        (TEXT.replace("[age]", "[]"), "metrics is empty"),
        (TEXT.replace(HELPER, "helper.example"), "not a public key"),
        (TEXT.replace("0.5\n", "0\n"), "for no noise, leave it out"),
    ],
)
def test_a_mistake_in_a_new_key_is_named(text, said):
    with pytest.raises(PolicyError) as caught:
        parse_policy(text)
    [problem] = caught.value.problems
    assert said in str(problem)


def test_no_log_entry_gives_a_version_1_policy_tiers():
    data = canonical.encode(PolicyEntry(0, 1, BASE, ()))
    assert parse_entry(data).policy == BASE
    with pytest.raises(VerificationError, match="need a version 2 policy"):
        parse_entry(data.replace(b'"version":2', b'"version":1'))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (TIERS, ""),
        ("[age]", "[age, pay]"),
        ("    metrics: [age]\n", ""),
        ("max_epsilon: 1", "max_epsilon: 1.1"),
        ("    max_epsilon: 1\n", ""),
        ("7d", "6d"),
        ("private_bits: 1", "private_bits: 2"),
        ("    per_client: [{window: 7d, private_bits: 1}]\n", ""),
        (f"helper: {HELPER}\n", ""),
        ("tally_epsilon: 0.5", "tally_epsilon: 1"),
        ("tally_epsilon: 0.5\n", ""),
    ],
)
def test_a_loosening_is_looser_and_undoing_it_is_tighter(old, new):
    assert effects(BASE, edited(old, new)) == ["looser"]
    assert effects(edited(old, new), BASE) == ["tighter"]


def test_renaming_a_tier_or_replacing_the_helper_is_looser_and_the_upgrade_is_not():
    assert loosens(BASE, edited("minors", "children"))
    assert loosens(BASE, edited(HELPER, OTHER_HELPER))
    assert loosens(BASE, replace(BASE, tiers=(replace(BASE.tiers[0], metrics=None), *BASE.tiers)))
    first = parse_policy(f"version: 1\n{COMMON}")
    assert effects(first, replace(first, version=2)) == ["neither"]
    assert not loosens(first, BASE)


def grants(policy, cost, spends, tiers):
    account = Account()
    for spend in spends:
        account.charge(charge_for(spend.cost))
    return Meter(policy, cost, tiers).check(account, spends, now=0) is None


def test_what_is_not_looser_grants_nothing_new_in_any_tiers_by_any_mechanism():
    rng = random.Random(1)
    granted = caught = 0
    for _ in range(1500):
        old = with_random_tiers(rng, replace(random_policy(rng), purposes=None))
        new = rng.choice([with_random_tiers, with_random_tiers, random_edit])(rng, old)
        new = replace(new, purposes=None)
        is_looser = loosens(old, new)
        for _ in range(4 if is_looser else 15):
            ages = sorted(rng.randrange(110 * HOUR) for _ in range(rng.randrange(4)))
            spends = [Spend(-age, random_cost_of_any_mechanism(rng)) for age in ages]
            cost = random_cost_of_any_mechanism(rng, [None])
            tiers = rng.choice([(), ("s",), ("t",), ("s", "t")])
            if grants(new, cost, spends, tiers):
                is_new = not grants(old, cost, spends, tiers)
                assert is_looser or not is_new, (old, new, spends, cost, tiers)
                granted += not is_looser
                caught += is_new
    assert granted > 300
    assert caught > 30, "the search must be able to find a loosening"


def test_epsilon_no_longer_stands_in_for_fractional_bits_once_mechanisms_can_be_declared():
    def policy(version, budget):
        metric = f"{{min: 0, max: 9, per_value: [{{window: 7d, {budget}}}]}}"
        return parse_policy(f"version: {version}\nname: p\nmetrics: {{x: {metric}}}")

    both = "epsilon: 2, fractional_bits: 1"
    assert not loosens(policy(1, both), policy(1, "epsilon: 2"))
    assert loosens(policy(2, both), policy(2, "epsilon: 2"))


def test_no_member_outspends_the_stated_worst_case_by_any_mechanism():
    rng = random.Random(4)
    spent = 0
    for _ in range(200):
        policy = with_random_tiers(rng, random_policy(rng))
        for tier in policy.tiers:
            history = History()
            for _ in range(30):
                cost = random_cost_of_any_mechanism(rng)
                history.request(Meter(policy, cost, (tier.name,)), 0)
            most = Ceilings(policy_for_members(policy, tier)).of_client().within(DAY)
            totals = history.account.totals.get(CLIENT_SCOPE, (0, 0, 0))
            assert all(used <= top for used, top in zip(totals, most, strict=False)), policy
            spent += bool(history.spends)
    assert spent > 15


def test_explain_words_each_tier_the_helper_and_the_tally_noise():
    explanation = explain_policy(BASE)
    notice = " ".join(explanation.sentences)
    assert "answers only about age. In all, it gives at most 1 answer in any 7 days" in notice
    assert "(helper.example)" in notice and "can see each one" not in notice
    assert "added to each tally before it is used (epsilon 0.5)" in notice
    assert (explanation.client.day.private_bits, explanation.tiers["minors"].day.epsilon) == (4, 1)


def test_check_warns_of_a_tiers_limit_that_can_never_bind(tmp_path):
    file = tmp_path / "p.yaml"
    file.write_text(TEXT)
    assert check_policy(file).warnings == ()
    file.write_text(TEXT.replace("private_bits: 1", "private_bits: 3"))
    [warning] = check_policy(file).warnings
    assert "tiers.minors.per_client.7d.private_bits can never bind" in warning.cause
    assert warning.line == TEXT.count("\n")


@pytest.mark.parametrize(
    ("version", "step", "said"),
    [(2, "tiers: kids", "no tier 'kids'"), (1, "mechanism: laplace", "needs format 2")],
)
def test_a_scenario_that_the_policy_cannot_run_fails(cli, tmp_path, version, step, said):
    (tmp_path / "p.yaml").write_text(f"version: {version}\n{COMMON}")
    steps = f"[{{ask: age, expect: grant, {step}}}]"
    (tmp_path / "p.test.yaml").write_text(f"version: 1\nscenarios: [{{name: s, steps: {steps}}}]")
    done = cli("policy", "test", tmp_path / "p.yaml", "--json")
    assert (done.returncode, json.loads(done.stdout)["failed"]) == (1, 1)
    assert said in done.stdout


@pytest.mark.parametrize("tier", ["minors", "a.metrics", "x.per_client", "per_client.7d"])
def test_a_rule_names_one_tier_whatever_dots_are_in_it(tier):
    for key in ("metrics", "max_epsilon", "per_client.7d.epsilon", "per_client.24h.private_bits"):
        assert tier_of_rule(f"tiers.{tier}.{key}") == tier
    assert tier_of_rule("metrics.tiers.per_value.7d.epsilon") is None
