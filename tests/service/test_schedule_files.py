"""Reading a schedule file, checking it against a policy, and the commands."""

import json
import random
import subprocess
import sys
from datetime import UTC, datetime
from itertools import product

import jsonschema_rs
import msgspec
import pytest
from ruamel.yaml import YAML

from bitmeter import Cost, Query
from bitmeter.service import check_schedules, schedule_schema
from bitmeter.service.schedules.reading import ScheduleSection, load_schedules
from ledger.budget.meter import History, Meter
from ledger.formats.units import DAY, HOUR, format_time
from ledger.policies import PolicyError
from tests.support.ledgers import Clock, make_ledger, policy, policy_text
from tests.support.schedules import MONDAY, write_schedules

DAILY = "daily: {every: 24h, metric: age}"
ONE_A_DAY = "{window: 24h, private_bits: 1}"


@pytest.fixture
def check(tmp_path):
    return lambda against, *lines: check_schedules(against, write_schedules(tmp_path, *lines))


@pytest.fixture
def read(tmp_path):
    return lambda keys: load_schedules(write_schedules(tmp_path, f"a: {{{keys}}}")).schedules["a"]


def test_a_file_has_a_key_for_every_field_of_a_query():
    keys = set(ScheduleSection.model_fields) - {"every", "anchor", "metric"}
    assert keys == {field.name for field in msgspec.structs.fields(Query)} - {"metrics"}


@pytest.mark.parametrize(
    "where", ["{country: [NO, DE], v: 1.10}", "[v=1.10, country=DE, country = NO]"]
)
def test_values_stay_as_they_were_written(read, where):
    keys = f"every: 90s, metric: age, epsilon: .50, by: arm, find_range: false, where: {where}"
    wanted = {"country": ["DE", "NO"], "v": "1.10"}
    assert read(keys).query == Query(
        metrics="age", epsilon="0.5", by="arm", find_range=False, where=wanted
    )


@pytest.mark.parametrize(
    ("keys", "now", "start", "end"),
    [
        ("every: 24h", "2027-03-03T12:00", "2027-03-03T00:00", "2027-03-04T00:00"),
        ("every: 24h, anchor: 6:30", "2027-03-03T01:00", "2027-03-02T06:30", "2027-03-03T06:30"),
        ("every: 7d", "2027-03-03T12:00", "2027-03-01T00:00", "2027-03-08T00:00"),
        ("every: 7d, anchor: 2027-04-02", "2027-03-03", "2027-04-02T00:00", "2027-04-09T00:00"),
        ("every: month", "2028-02-10", "2028-02-01T00:00", "2028-03-01T00:00"),
        (
            "every: month, anchor: 2026-05-15T06:00Z",
            "2027-01-03",
            "2026-12-15T06:00",
            "2027-01-15T06:00",
        ),
    ],
)
def test_periods_follow_the_anchor(read, keys, now, start, end):
    time = round(datetime.fromisoformat(now).replace(tzinfo=UTC).timestamp() * 1000)
    period = read(f"{keys}, metric: age").cadence.next_period(0, time)
    assert list(map(format_time, period)) == [f"{start}:00Z", f"{end}:00Z"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("b: {every: daily, metric: age}", "not a period; write 24h"),
        ("b: {every: 2 weeks, metric: age}", "write 14d"),
        ("b: {every: 32d, metric: age}", "at most 31d"),
        ("b: {every: lifetime, metric: age}", "not a period"),
        ("b: {metric: age}", "has no every; add it, like `every: 24h`"),
        ("b: {every: 1h, metrics: age}", "did you mean metric?"),
        ("b: {every: 1h, metric: age, bits-per-client: 2}", "did you mean bits_per_client?"),
        ("b: {every: 1h, metric: age, epsilon: }", "epsilon is empty"),
        ("b: {every: 1h, metric: age, where: {}}", "leave it out to ask everyone"),
        ("b: {every: 1h, metric: age, where: {country: DE, FR}}", "several like [DE, FR]"),
        ("b: {every: 1h, metric: age, where: country!=DE}", "like {country: [DE, FR]}"),
        ("b: {every: 1h, metric: age, by: 'a, b'}", "put several in [ ]"),
        ("b: {every: 1h, metric: age, anchor: 01/02/2027}", "like 06:00, 2027-01-04"),
        ("b: {every: 1h, metric: age, anchor: 2027-01-04T06:00+02:00}", "2027-01-04T04:00:00Z"),
        ("b: {every: month, metric: age, anchor: 2027-01-31}", "some months lack"),
        ("b: {every: 1h, metric: age, stat: quantile}", "like `q: 0.9`"),
        ("b: {every: 1h, metric: age, stat: meen}", "did you mean mean?"),
        ("b: {every: 1h, metric: age, by: height}", "it is private"),
        ("b: {every: 1h, metric: age, sample: 10}", "`sample` is a share"),
        (DAILY, "given twice, first on line 3"),
    ],
)
def test_an_error_gives_its_line_and_its_fix(check, line, message):
    with pytest.raises(PolicyError) as raised:
        check(policy(), DAILY, line)
    [problem] = raised.value.problems
    assert problem.line == 4 and message in str(problem)


def test_too_many_schedules_are_refused(check):
    with pytest.raises(PolicyError, match="33 schedules, and the limit is 32"):
        check(policy(), *(f"s{n}: {{every: 24h, metric: age}}" for n in range(33)))


def test_the_schema_takes_a_good_file_and_no_misspelt_key(tmp_path):
    line = "a: {every: month, metric: [age, height], where: {country: DE}, epsilon: 0.5}"
    data = YAML(typ="safe").load(write_schedules(tmp_path, line))
    assert jsonschema_rs.is_valid(schedule_schema(), data)
    data["schedules"]["a"]["epsilom"] = 1
    assert not jsonschema_rs.is_valid(schedule_schema(), data)


@pytest.mark.parametrize(
    ("filters", "most"),
    [
        (["{c: DE}", "{c: FR}", "{c: [IT, ES]}"], 1),
        (["{c: DE}", "{v: 1}"], 2),
        (["{c: [DE, FR]}", "{c: [FR, IT]}", "{c: [IT, DE]}"], 2),
        (["{c: DE, v: 1}", "{c: DE, v: 2}", "{c: FR}", "{v: 1}"], 2),
    ],
)
def test_only_filters_that_can_overlap_add_up(check, filters, most):
    lines = [f"s{n}: {{every: 24h, metric: age, where: {w}}}" for n, w in enumerate(filters)]
    found = check(policy(ONE_A_DAY), *lines)
    assert (found.budgets[0].use, found.ok) == (most, most == 1)


def test_schedules_that_fit_alone_can_fail_together_for_a_client_or_a_purpose(check):
    purposes = f"purposes: {{p: {{metrics: [age, height], per_client: [{ONE_A_DAY}]}}}}"
    rules = policy(ONE_A_DAY, top=f"per_client: [{ONE_A_DAY}]\n{purposes}")
    lines = [f"{m}: {{every: 24h, metric: {m}, purpose: p}}" for m in ("age", "height")]
    assert check(rules, lines[0]).ok and check(rules, lines[1]).ok
    client, purpose = check(rules, *lines).failures
    assert "age and height together take 2 in 24h, and per_client.24h" in client.cause
    assert "purposes.p.per_client.24h.private_bits allows 1" in purpose.cause


@pytest.mark.parametrize(
    ("rules", "keys", "message"),
    [
        (policy(), "metric: agee", "did you mean 'age'?"),
        (policy(metric="max_epsilon: 1"), "metric: age, epsilon: 2", "write `epsilon: 1` or less"),
        (policy("{window: 7d, epsilon: 9}"), "metric: age", "refuses answers without noise"),
        (policy(top="purposes: {p: {metrics: [age]}}"), "metric: age", "write `purpose: p`"),
        (policy(), "metric: age, bits_per_client: 2", "takes 2 in the first period"),
    ],
)
def test_what_the_policy_would_refuse_fails(check, rules, keys, message):
    [failure] = check(rules, f"a: {{every: 24h, {keys}}}").failures
    assert message in str(failure)


def test_compulsory_noise_is_counted_where_none_is_written(check):
    found = check(policy("{window: 7d, epsilon: 3.5}", metric="max_epsilon: 0.5"), DAILY)
    assert (found.ok, found.budgets[0].use, found.budgets[0].worst_use) == (True, 3.5, 4)


def test_a_late_visit_and_an_early_one_earn_a_warning_whose_fix_works(check):
    found = check(policy(ONE_A_DAY), DAILY)
    [warning] = found.warnings
    assert found.ok and "23:00" in warning.cause and "raise the limit to 2" in warning.suggestion
    assert check(policy("{window: 24h, private_bits: 2}"), DAILY).warnings == ()


def test_the_verdicts_are_those_of_a_meter_that_is_asked_period_by_period(check):
    def refused(rules, times):
        meter, history = Meter(rules, Cost.of(rules, "age")), History()
        return any(history.request(meter, time) for time in sorted(times))

    draw = random.Random(13)
    for _ in range(30):
        hours = draw.choices([6, 8, 12, 24, 48], k=draw.randint(1, 2))
        window, limit = draw.choice([5, 20, 24, 30, 48]), draw.randint(1, 8)
        rules = policy(f"{{window: {window}h, private_bits: {limit}}}")
        found = check(rules, *(f"s{n}: {{every: {h}h, metric: age}}" for n, h in enumerate(hours)))
        even = [number * every * HOUR for every, number in product(hours, range(12))]
        assert found.ok != refused(rules, even)
        [budget] = found.budgets
        assert (budget.worst_use > limit) == refused(rules, [-1] * len(hours) + even)


def test_the_day_on_which_a_lifetime_budget_runs_out(check, tmp_path):
    rules = policy("{window: lifetime, private_bits: 10}")
    with make_ledger(tmp_path / "L", rules, clock=Clock(MONDAY + HOUR)) as ledger:
        alone = check(ledger, DAILY)
        both = check(ledger, DAILY, "weekly: {every: 7d, metric: age}")
    assert (alone.ok, alone.budgets[0].runs_out) == (True, MONDAY + 10 * DAY)
    assert both.budgets[0].runs_out == MONDAY + 8 * DAY
    assert f"runs out on {format_time(MONDAY + 10 * DAY)[:10]}" in alone.warnings[0].cause


def test_the_commands_and_their_exit_codes(cli, tmp_path):
    (rules := tmp_path / "policy.yaml").write_text(policy_text(ONE_A_DAY))
    cli("init", folder := tmp_path / "L", "--policy", rules)

    def code(*arguments):
        return cli("schedule", *arguments).returncode

    file = write_schedules(tmp_path, "daily: {every: 1h, metric: age}")
    assert (code("check", rules, file), code("apply", folder, file)) == (1, 1)
    assert json.loads(cli("schedule", "check", folder, file, "--json").stdout)["ok"] is False
    assert (code("pause", folder, "daily"), code("check", file, rules)) == (2, 2)
    write_schedules(tmp_path, DAILY)
    assert (code("check", rules, file), code("check", rules, file, "--strict")) == (0, 1)
    assert "added     daily" in cli("schedule", "apply", folder, file).stdout
    assert "Nothing was changed" in cli("schedule", "apply", folder, file).stdout
    assert code("pause", folder, "daily") == 0
    [listed] = json.loads(cli("schedule", "list", folder, "--json").stdout)["schedules"]
    assert (listed["name"], listed["state"], listed["every"]) == ("daily", "paused", "24h")
    assert code("resume", folder, "daily") == 0
    assert "paused" not in cli("schedule", "list", folder).stdout


def test_schedules_are_managed_without_the_server_extra():
    program = "from bitmeter.service import Schedules; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"fastapi", "starlette", "uvicorn", "prometheus_client"} & set(loaded)
