import json

import numpy as np
import pytest

from tests.support.estimating import ages

AGES = ages(2000, np.random.default_rng(0)).astype(int)
AGE = ["--column", "age", "--min", 0, "--max", 127]


@pytest.fixture
def table(tmp_path):
    rows = [f"{age},{age / -4},{'old' if age > 50 else 'young'}" for age in AGES]
    path = tmp_path / "people.csv"
    path.write_text("\n".join(["age,debt,group", *rows, ",1,old"]))
    return path


def result(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_simulate_reports_what_its_own_lists_show_and_repeats_with_a_seed(cli, table):
    command = "simulate", table, *AGE, "--repeat", 10, "--seed", 4, "--json"
    done = cli(*command)
    found = result(done)
    assert "with a blank were left out: 1" in done.stderr
    assert found["truth"] == pytest.approx(AGES.mean())
    errors = np.array(found["estimates"]) - found["truth"]
    assert found["nrmse"] == pytest.approx(np.sqrt(np.mean(errors**2)) / found["truth"])
    covered = [low <= found["truth"] <= high for low, high in found["intervals"]]
    assert found["coverage_unclipped"] == np.mean(covered)
    assert result(cli(*command)) == found


def test_simulate_takes_a_range_for_each_of_two_columns(cli, table):
    ranges = "--min", 0, "--min", -30, "--max", 127, "--max", 0, "--resolution", 0.25
    both = "--column", "age", "--column", "debt", "--stat", "covariance"
    found = result(cli("simulate", table, *both, *ranges, "--repeat", 2, "--json"))
    assert found["truth"] == pytest.approx(AGES.var() / -4)


def test_simulate_takes_categories_minimums_and_noise_from_a_policy(cli, table, tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(
        "version: 1\nname: p\nmin_cohort: 500\nmetrics:\n"
        "  band: {categories: [young, old, other], max_epsilon: 1, "
        "per_value: [{window: 1d, private_bits: 1}]}\n"
    )
    command = "simulate", table, "--policy", policy, "--metric", "band", "--column", "group"
    done = cli(*command, "--repeat", 2)
    assert "shares by hadamard" in done.stdout
    assert "truth, old" in done.stdout
    assert "needs 500 clients" in cli(*command, "--clients", 499).stderr


def test_simulate_says_when_no_run_gave_an_estimate(cli, table):
    done = cli(
        "simulate", table, *AGE, "--clients", 100, "--dropouts", 0.5, "--repeat", 3, "--json"
    )
    found = result(done)
    assert (found["failures"], found["nrmse"], found["estimates"]) == (3, None, [None] * 3)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--column", "age"], "--min 0 --max 127"),
        (["--column", "age", "--min", "a", "--max", 1], "numbers like"),
        ([*AGE, "--method", "laplace"], "--epsilon"),
        ([*AGE, "--method", "piecewise", "--stat", "std", "--epsilon", 1], "only the mean"),
        ([*AGE, "--epsilon", 1, "--keep", 0.5], "only one"),
        ([*AGE, "--repeat", 0], "--repeat"),
        ([*AGE, "--clients", 10**12], "--clients"),
        ([*AGE, "--seed", -1], "--seed"),
        ([*AGE, "--dropouts", "nan"], "--dropouts"),
        ([*AGE, "--bit-means", "a,b"], "commas"),
        ([*AGE, "--stat", "shares"], "--category"),
    ],
)
def test_bad_input_names_the_fix(cli, table, arguments, advice):
    done = cli("simulate", table, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert advice in done.stderr


FAST = [*AGE, "--method", "rounding", "--seed", 1, "--json"]


def test_plan_finds_the_cohort_that_theory_gives(cli, table):
    found = result(cli("plan", table, *FAST, "--error", 1))
    variance = np.mean(AGES * (127 - AGES))
    assert found["clients"] == pytest.approx(variance, rel=0.5)
    assert found["error"] <= 1


def test_plan_finds_the_least_budget_for_a_fixed_cohort(cli, table):
    def budget(error):
        return cli("plan", table, *FAST, "--clients", 1000, "--repeat", 30, "--error", error)

    assert 0.5 <= result(budget("15%"))["epsilon"] <= 1.5
    tight = result(budget("3%"))
    assert (tight["epsilon"], tight["bits_per_client"] > 1) == (None, True)
    hopeless = budget("0.01%")
    assert (hopeless.returncode, json.loads(hopeless.stdout)["reached"]) == (1, False)


def test_simulate_and_plan_combine_the_rows_of_an_id(cli, tmp_path):
    visits = tmp_path / "visits.csv"
    visits.write_text("who,age\n" + "".join(f"p{n},{age}\n" for n in range(200) for age in (1, 4)))
    options = visits, *AGE, "--id", "who", "--repeat", 2, "--json"
    found = result(cli("simulate", *options, "--combine", "sum"))
    assert (found["truth"], found["clients"]) == (5, 200)
    assert result(cli("plan", *options, "--combine", "sum", "--error", "90%"))["reached"]
    assert "--combine" in cli("simulate", *options).stderr


def test_simulate_and_plan_take_arrivals_segments_and_experiments(cli, tmp_path):
    ages = {("DE", "control"): 10, ("DE", "new"): 50, ("FR", "control"): 70, ("FR", "new"): 70}
    rows = [
        f"{age + n % 9},{country},{arm}" for (country, arm), age in ages.items() for n in range(400)
    ]
    (table := tmp_path / "arms.csv").write_text("\n".join(["age,country,arm", *rows]))
    common = (
        table,
        "--column",
        "age",
        "--min",
        0,
        "--max",
        127,
        "--repeat",
        6,
        "--seed",
        1,
        "--json",
    )
    flags = "--arrivals", "in-order", "--by", "country", "--by", "arm", "--baseline", "control"
    segments = json.loads(cli("simulate", *common, *flags).stdout)["segments"]
    assert [tuple(each["segment"].values()) for each in segments] == list(ages)
    assert [each["difference"] and round(each["difference"]) for each in segments] == [
        None,
        40,
        None,
        0,
    ]
    assert segments[1]["difference_found"] == 1
    french = json.loads(cli("simulate", *common, "--where", "country=FR", "--sample", 0.5).stdout)
    assert (french["clients"], round(french["truth"])) == (400, 74)
    assert cli("simulate", *common, "--by", "age").returncode == 2
    small, large = (
        json.loads(cli("plan", *common, "--difference", d).stdout) for d in ("20%", "8%")
    )
    assert small["reached"] and 2 * small["clients"] < large["clients"]
    assert cli("plan", *common, "--error", "1%", "--arms", 3).returncode == 2


def test_simulate_takes_tally_noise_from_a_policy_or_a_flag(cli, table, tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text(
        "version: 2\nname: p\ntally_epsilon: 0.1\nmetrics:\n"
        "  age: {min: 0, max: 127, per_value: [{window: 1d, private_bits: 1}]}\n"
        "per_client: [{window: 1d, private_bits: 1}]\n"
    )
    command = "simulate", table, "--repeat", 3, "--seed", 4, "--json"
    by_policy = result(cli(*command, "--column", "age", "--policy", policy))
    assert by_policy == result(cli(*command, *AGE, "--tally-epsilon", 0.1))
    assert by_policy["half_width"] > 1.5 * result(cli(*command, *AGE, "--helper"))["half_width"]
