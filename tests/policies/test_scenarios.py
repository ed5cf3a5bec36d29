import json

import pytest

from ledger.policies.check import check_policy
from ledger.policies.presets import copy_preset, preset_names, preset_path
from ledger.policies.problems import PolicyError
from ledger.policies.scenarios import run_policy_tests


def test_there_are_five_presets(cli):
    listed = json.loads(cli("policy", "presets", "--json").stdout)["presets"]
    assert list(listed) == ["family", "health", "one-bit", "teams", "telemetry"]


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_has_no_warning_and_its_scenarios_pass_and_meet_every_limit(name):
    checked = check_policy(preset_path(name))
    assert (checked.errors, checked.warnings, checked.policy.name) == ((), (), name)
    [report] = run_policy_tests(preset_path(name))
    assert {result.failure for result in report.scenarios} == {None}
    assert report.untested_rules == ()


@pytest.fixture
def run_step(tmp_path):
    """Run one step, on line 6, an hour after a bit of crashes."""
    policy, scenarios = copy_preset("telemetry", tmp_path / "p.yaml")

    def run(step):
        scenarios.write_text(
            "version: 1\nscenarios:\n- name: s\n  steps:\n  - {ask: crashes, expect: grant}\n"
            f"  - {{after: 1h, {step}}}\n"
        )
        return run_policy_tests(policy)[0]

    return run


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("ask: crashes, expect: grant", "got a refusal by metrics.crashes.per_value.24h."),
        ("ask: network, expect: refusal", "expected a refusal, but got a grant"),
        ("ask: crashes, client: b, expect: refusal", "got a grant"),
        ("ask: crashes, expect: refusal, rule: max_epsilon", "expected a refusal by max_epsilon"),
        ("ask: crashes, expect: refusal, frees_in: 22h", "that frees in 23h"),
        ("ask: crashes, expect: refusal, frees_in: never", "that never frees, but"),
        ("ask: [network, crashes], expect: grant", "metrics.crashes"),
        ("ask: network, times: 3, expect: grant", "request 2 of 3"),
    ],
)
def test_a_wrong_expectation_fails_at_its_line(run_step, step, said):
    [result] = run_step(step).scenarios
    assert result.failure.line == 6
    assert said in result.failure.cause


def test_limits_that_refused_nothing_are_listed(run_step):
    report = run_step("ask: crashes, expect: refusal, frees_in: 1380m")
    assert report.scenarios[0].failure is None
    assert "metrics.network.per_value.24h.private_bits" in report.untested_rules
    assert "metrics.crashes.per_value.24h.private_bits" not in report.untested_rules


@pytest.mark.parametrize(
    ("step", "said"),
    [
        ("ask: crashes", ":6: scenarios[0].steps[1] has no expect"),
        ("ask: crashes, expect: denied", "write grant or refusal"),
        ("ask: crashes, expect: grant, rule: x", "only with `expect: refusal`"),
        ("ask: crashes, expect: grant, epsilon: 0", "above 0"),
        ("ask: crashes, expect: grant, epsilon: 1, keep: 0.5", "give only one"),
        ("ask: crashes, expect: grant, tims: 2", "did you mean times?"),
        ("ask: crashes, expect: refusal, frees_in: lifetime", "a length of time"),
        ("ask: crashes, expect: refusal, times: 10000", "over 10,000 requests"),
    ],
)
def test_a_malformed_step_is_bad_input_not_a_failure(run_step, step, said):
    with pytest.raises(PolicyError) as caught:
        run_step(step)
    assert said in str(caught.value)


def test_the_command_takes_a_policy_its_scenarios_or_a_folder(cli, tmp_path):
    assert cli("policy", "test", tmp_path).returncode == 2
    policy, scenarios = copy_preset("one-bit", tmp_path / "p.yaml")
    for given in ([policy], [scenarios], [policy, scenarios], [tmp_path]):
        assert cli("policy", "test", *given).stdout.endswith("4 passed, 0 failed\n")
    policy.write_text(policy.read_text().replace("private_bits: 1", "private_bits: 2"))
    failed = cli("policy", "test", policy, "--json")
    assert (failed.returncode, json.loads(failed.stdout)["failed"]) == (1, 3)
    scenarios.unlink()
    assert "has no scenarios" in cli("policy", "test", policy).stderr


def test_a_copy_never_overwrites_and_a_wrong_name_lists_the_presets(cli, tmp_path):
    (tmp_path / "p.test.yaml").write_text("mine")
    assert cli("policy", "new", "health", tmp_path / "p.yaml").returncode == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert "health, one-bit" in cli("policy", "new", "../x", tmp_path / "q.yaml").stderr
