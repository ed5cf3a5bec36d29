import json
import random
from collections import Counter
from decimal import Decimal

import pytest

from ledger.admin.fleet_status import fleet_status
from ledger.admin.what_if import what_if
from ledger.budget.cost import Cost
from ledger.budget.decisions import Request
from ledger.formats.entries import CloseEntry, KeyEntry, key_message
from ledger.formats.note import SignerKey
from ledger.formats.units import DAY, HOUR
from ledger.keys.files import read_signer_keys, write_signer_keys
from ledger.ledger import Ledger
from ledger.policies.reading import parse_policy
from ledger.shard.policy_updates import sign_all
from ledger.util.clock import system_clock
from tests.support.policy_strategies import random_cost, random_edit, random_policy

TEXT = """\
version: 1
name: first
min_cohort: 3
per_client: [{window: 24h, private_bits: 4}]
metrics:
  age: {min: 0, max: 127, per_value: [{window: lifetime, private_bits: 2}]}
  pay: {min: 0, max: 999, max_epsilon: 1, per_value: [{window: 7d, epsilon: 3}]}
"""
TIGHTER = TEXT.replace("private_bits: 2", "private_bits: 1")
LOOSER = TEXT.replace("private_bits: 2", "private_bits: 3")
AGE_RULE = "metrics.age.per_value.lifetime.private_bits"


class Clock:
    def __init__(self):
        self.now = system_clock() - HOUR

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


def two_shards(path, policy, clock):
    return Ledger.create(path, policy, stores=[f"{path}/{n}.db" for n in "ab"], clock=clock)


@pytest.fixture
def ledger(tmp_path, clock):
    """Clients a and b were refused a third bit of age, c gave one, d gave pay, e is revoked."""
    with two_shards(tmp_path / "L", parse_policy(TEXT), clock) as ledger:
        ledger.request_many(list("abcabab"), "age")
        ledger.request_many(list("ddde"), "pay")
        ledger.revoke("e")
        ledger.request("e", "pay")
        yield ledger


@pytest.fixture
def run(cli, tmp_path, ledger):
    """Run a policy command on the ledger, with a draft of this text."""

    def run(command, text, *flags):
        (tmp_path / "draft.yaml").write_text(text)
        return cli("policy", command, tmp_path / "L", tmp_path / "draft.yaml", *flags)

    return run


def checkpoints(ledger):
    return [view.note for view in ledger.views()]


def test_a_looser_policy_is_shown_and_not_applied_unless_allowed(run, ledger):
    before = checkpoints(ledger)
    refused = run("apply", LOOSER)
    assert refused.returncode == 1
    assert f"looser   {AGE_RULE} goes from 2 to 3" in refused.stdout
    assert "--allow-looser" in refused.stderr
    assert json.loads(run("apply", LOOSER, "--json").stdout)["applied"] is False
    assert checkpoints(ledger) == before
    assert json.loads(run("apply", LOOSER, "--allow-looser", "--json").stdout)["serial"] == 2
    assert [bool(ledger.request("a", "age")) for _ in range(2)] == [True, False]


def test_a_tighter_policy_binds_past_spending_and_applying_it_twice_logs_it_once(run, ledger):
    assert "Policy 2 (first) is now in force" in run("apply", TIGHTER).stdout
    assert "Policy 2 (first) stays in force" in run("apply", TIGHTER).stdout
    assert ledger.request("c", "age").rule == AGE_RULE


def test_a_broken_policy_is_not_applied(run, ledger):
    broken = run("apply", TEXT.replace("24h", "day"), "--allow-looser")
    assert (broken.returncode, ledger.policy) == (2, parse_policy(TEXT))
    assert "draft.yaml:4: " in broken.stderr


def test_two_of_three_keys_must_sign_and_history_names_them(cli, tmp_path):
    keys = [SignerKey.generate(name) for name in ("ana", "bo", "cy")]
    for key in keys:
        write_signer_keys(tmp_path / key.verifier.name, [key])
    with Ledger.create(tmp_path / "L", parse_policy(TEXT)) as ledger:
        vkeys = tuple(str(key.verifier) for key in keys)
        message = key_message(ledger.shards[0].origin, "policy", 1, vkeys, 2)
        signatures = sign_all(message, read_signer_keys(ledger.folder.policy_key_file))
        with ledger.shards[0].commit() as commit:
            commit.append(KeyEntry(commit.time, "policy", 1, vkeys, 2, signatures))
    (tmp_path / "p.yaml").write_text(TIGHTER)

    def apply(*names):
        flags = [part for name in names for part in ("--sign-with", tmp_path / name)]
        return cli("policy", "apply", tmp_path / "L", tmp_path / "p.yaml", *flags).returncode

    assert [apply(), apply("ana"), apply("ana", "ana"), apply("ana", "cy")] == [2, 2, 2, 0]
    _, second = json.loads(cli("policy", "history", tmp_path / "L", "--json").stdout)["policies"]
    assert second["signed_by"] == [vkeys[0], vkeys[2]]
    assert [change["effect"] for change in second["changes"]] == ["tighter"]


def test_a_long_step_of_the_clock_needs_consent(cli, tmp_path, clock):
    clock.now -= 91 * DAY
    Ledger.create(tmp_path / "L", parse_policy(TEXT), clock=clock).close()
    (tmp_path / "p.yaml").write_text(TIGHTER)
    command = ["policy", "apply", tmp_path / "L", tmp_path / "p.yaml"]
    assert "--accept-clock" in cli(*command).stderr
    assert cli(*command, "--accept-clock").returncode == 0


def test_show_prints_any_policy_as_yaml_that_reads_back(cli, run, tmp_path):
    run("apply", TIGHTER)
    show = ["policy", "show", tmp_path / "L"]
    assert parse_policy(cli(*show).stdout) == parse_policy(TIGHTER)
    assert parse_policy(cli(*show, "--serial", 1).stdout) == parse_policy(TEXT)
    as_json = json.loads(cli(*show, "--json").stdout)["policy"]
    assert parse_policy(json.dumps(as_json)) == parse_policy(TIGHTER)
    assert "has 1 to 2" in cli(*show, "--serial", 0).stderr


def test_whatif_names_who_would_be_refused_and_changes_nothing(run, ledger):
    before = checkpoints(ledger)
    result = json.loads(run("whatif", TIGHTER, "--json").stdout)
    assert (result["requests"], result["newly_refused"], result["newly_granted"]) == (12, 2, 0)
    assert {client["client"] for client in result["clients"]} == {*ledger.pseudonyms(["a", "b"])}
    assert result["refusals"] == [
        {"rule": AGE_RULE, "metrics": ["age"], "purpose": None, "requests": 2}
    ]
    assert "Newly granted: 2" in run("whatif", LOOSER).stdout
    assert "Newly refused: 1, of 1 client" in run("whatif", TIGHTER, "--id", "a").stdout
    assert "(1 of 2)" in run("whatif", TIGHTER, "--limit", 1).stdout
    assert run("whatif", TIGHTER, "--id", "nobody").returncode == 2
    assert checkpoints(ledger) == before


def test_whatif_can_lend_old_requests_a_purpose(run):
    draft = TEXT + "purposes: {care: {metrics: [age]}}\n"
    assert "pass --purpose" in run("whatif", draft).stdout
    [lost] = json.loads(run("whatif", draft, "--purpose", "care", "--json").stdout)["refusals"]
    assert (lost["rule"], lost["requests"]) == ("metric_outside_purpose", 4)


def test_whatif_counts_used_rounds_under_the_drafts_minimums(ledger):
    with ledger.shards[0].commit() as commit:
        opened = commit.open_round(Cost(("age",)), key=bytes(32))
        commit.append(CloseEntry(commit.time, opened, True, 50, 50, 12))
    drafts = ["cohort: 50", "cohort: 51", "cohort: 3\nmin_reports_per_cell: 13"]
    results = [what_if(ledger, parse_policy(TEXT.replace("cohort: 3", d))) for d in drafts]
    assert [result.rounds_too_small for result in results] == [0, 1, 1]


@pytest.mark.parametrize("seed", range(3))
def test_whatif_and_status_agree_with_real_ledgers(tmp_path, clock, seed):
    rng = random.Random(seed)
    policy = random_policy(rng)
    draft = random_edit(rng, policy)
    purposes = [use.name for use in policy.purposes or ()] or [None]
    ids = [str(number) for number in range(20)]
    with (
        two_shards(tmp_path / "L", policy, clock) as ledger,
        two_shards(tmp_path / "D", draft, clock) as other,
    ):
        ledger.enrol(dict.fromkeys(ids))
        outcomes = Counter()
        for _ in range(6):
            clock.now += rng.choice([HOUR, 7 * HOUR, DAY])
            batch = [Request(rng.choice(ids), random_cost(rng, purposes)) for _ in range(60)]
            decided = zip(ledger.decide(batch), other.decide(batch), strict=True)
            outcomes.update((bool(was), bool(now)) for was, now in decided)
        result = what_if(ledger, draft)
        assert result.newly_refused == outcomes[True, False]
        assert result.newly_granted == outcomes[False, True]
        assert result.granted == outcomes[True, True] + outcomes[False, True]

        status = fleet_status(ledger, epsilon="0.25")
        for row in status.eligibility:
            cost = Cost.of(policy, row.metric, purpose=row.purpose, epsilon="0.25")
            refusals = [refusal for refusal in ledger.preview(ids, cost) if refusal is not None]
            assert row.eligible == len(ids) - len(refusals)
            assert row.refused_by == Counter(refusal.rule for refusal in refusals)
        budgets = [ledger.budget(id_).budgets for id_ in ids]
        for use, *readings in zip(status.budgets, *budgets, strict=True):
            assert use.full == sum(reading.left == 0 for reading in readings)


def test_status_counts_use_and_eligibility_over_all_shards(ledger, clock):
    status = fleet_status(ledger)
    assert (status.clients, status.revoked, status.shards) == (5, 1, 2)
    assert (status.spent.private_bits, status.spent.epsilon) == (9, None)
    daily, age, pay = status.budgets
    assert (daily.quarters, daily.mean_used, daily.most_used) == ((0, 1, 2, 1), 2, 3)
    assert (age.unused, age.partly_used, age.full, age.mean_used) == (1, 1, 2, Decimal("1.25"))
    assert (pay.unused, pay.full) == (3, 1)
    for_age, for_pay = status.eligibility
    assert (for_age.eligible, for_age.reaches_min_cohort, for_age.next_frees) == (2, False, None)
    assert for_age.refused_by == {AGE_RULE: 2, "revoked": 1}
    assert (for_pay.eligible, for_pay.epsilon, for_pay.next_frees) == (3, 1, clock.now + 7 * DAY)
    clock.now += 7 * DAY
    later = fleet_status(ledger)
    assert (later.budgets[0].unused, [row.eligible for row in later.eligibility]) == (4, [2, 4])


def test_the_status_command_writes_nothing_and_takes_a_cost(cli, ledger, tmp_path):
    before = checkpoints(ledger)
    assert "2 (too few)" in cli("status", tmp_path / "L").stdout
    result = json.loads(cli("status", tmp_path / "L", "--bits-per-client", 2, "--json").stdout)
    assert [row["eligible"] for row in result["eligibility"]] == [0, 3]
    assert checkpoints(ledger) == before
    assert cli("status", tmp_path / "absent").returncode == 2
    assert not (tmp_path / "absent").exists()


def test_status_of_a_new_ledger_is_all_zeros(tmp_path):
    with Ledger.create(tmp_path / "L", parse_policy(TEXT)) as ledger:
        status = fleet_status(ledger)
    assert (status.clients, status.budgets[0].mean_used, status.eligibility[0].eligible) == (
        0,
        0,
        0,
    )
