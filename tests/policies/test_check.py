import json
import random

import jsonschema_rs
import pytest
from ruamel.yaml import YAML

from ledger.budget.meter import History, Meter
from ledger.formats.units import HOUR
from ledger.policies.check import check_policy
from ledger.policies.presets import preset_names, preset_path, scenarios_beside
from ledger.policies.writing import format_policy
from tests.support.policy_strategies import random_cost, random_policy

TEXT = """\
version: 1
name: sound
per_client:
  - {window: 24h, private_bits: 2}
metrics:
  age:
    min: 0
    max: 127
    per_value:
      - {window: lifetime, private_bits: 3}
  pay:
    min: 0
    max: 1000
    per_value:
      - {window: lifetime, private_bits: 4}
"""


@pytest.fixture
def file(tmp_path):
    return tmp_path / "p.yaml"


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ("bits: 2", "bits: 7", 4, "per_client.24h.private_bits can never bind"),
        ("bits: 2", "bits: 2, fractional_bits: 2", 4, "fractional_bits can never bind"),
        ("bits: 3}", "bits: 3}\n      - {window: 7d, private_bits: 3}", 11, "can never bind"),
        ("bits: 3", "bits: 0", 6, "'age' can never be asked"),
        ("bits: 4}", "bits: 4}\npurposes: {p: {metrics: [age]}}", 11, "no purpose"),
        ("bits: 4}", "bits: 4, epsilon: 1}\n    max_epsilon: 2", 16, "its default noise"),
        ("bits: 3", "bits: 7", 9, "it takes 7 bits to write, and its budgets let 7 out"),
        ("min: 0\n    max: 127", "categories: [a, b, c]", 8, "it takes 2 bits"),
        ("lifetime, private_bits: 3", "7d, private_bits: 3", 3, "no lifetime cap on 'age'"),
    ],
)
def test_a_doubtful_policy_is_valid_with_one_warning(file, old, new, line, said):
    file.write_text(TEXT.replace(old, new))
    result = check_policy(file)
    [warning] = result.warnings
    assert (result.errors, warning.line) == ((), line)
    assert said in warning.cause


def test_a_limit_said_never_to_bind_changes_no_decision(file):
    rng, warned = random.Random(4), 0
    for _ in range(60):
        policy = random_policy(rng)
        file.write_text(format_policy(policy))
        causes = [warning.cause for warning in check_policy(file).warnings]
        idle = {cause.split()[0] for cause in causes if "never bind" in cause}
        warned += len(idle)
        without = _Without(policy, idle)
        first, second, now = History(), History(), 0
        for _ in range(50 * bool(idle)):
            now += rng.choice([0, 0, HOUR, 7 * HOUR, 30 * HOUR])
            cost = random_cost(rng, [use.name for use in policy.purposes or ()] or [None])
            refused = first.request(Meter(policy, cost), now) is not None
            assert refused == (second.request(Meter(without, cost), now) is not None)
    assert warned > 30


class _Without:
    def __init__(self, policy, names):
        self.metric, self.purpose, self.purposes = policy.metric, policy.purpose, policy.purposes
        self.tiers = ()
        self.rules = lambda _: [rule for rule in policy.rules() if rule.name not in names]


def test_the_command_exits_0_on_warnings_1_if_strict_and_2_on_errors(cli, file):
    file.write_text(TEXT)
    assert cli("policy", "check", file, "--strict").returncode == 0
    file.write_text(TEXT.replace("bits: 2", "bits: 7"))
    warned = cli("policy", "check", file)
    assert (warned.returncode, warned.stderr.split(": ")[:2]) == (0, ["warning", f"{file}:4"])
    assert cli("policy", "check", file, "--strict").returncode == 1
    file.write_text(TEXT.replace("min", "mni"))
    broken = cli("policy", "check", file, file.with_name("absent.yaml"), "--json")
    assert broken.returncode == 2
    assert [error["line"] for error in json.loads(broken.stdout)["errors"]] == [7, 12, None]


def test_a_folder_of_policies_and_scenarios_can_be_checked_at_once(cli, tmp_path):
    files = sorted(preset_path("one-bit").parent.glob("one-bit*.yaml"))
    assert cli("policy", "check", *files, "--strict").stdout.count(": valid") == 2
    (tmp_path / "p.test.yaml").write_text("version: 1\nscenario: []\n")
    assert "did you mean scenarios?" in cli("policy", "check", tmp_path / "p.test.yaml").stderr


def validator(cli, *flags):
    return jsonschema_rs.validator_for(json.loads(cli("policy", "schema", *flags).stdout))


def test_the_schemas_accept_every_preset(cli):
    policies, scenarios, yaml = validator(cli), validator(cli, "--scenarios"), YAML(typ="safe")
    for path in map(preset_path, preset_names()):
        policies.validate(yaml.load(path))
        scenarios.validate(yaml.load(scenarios_beside(path)))


def test_the_schema_refuses_what_an_editor_can_see_is_wrong(cli):
    schema, yaml = validator(cli), YAML(typ="safe")
    assert schema.is_valid(yaml.load(TEXT))
    for old, new in [
        ("max: 127", "mxa: 127"),
        ("    max: 127\n", ""),
        ("24h", "daily"),
        ("bits: 2", "bits: -2"),
        ("bits: 2", "bits: null"),
        (", private_bits: 2", ""),
    ]:
        assert not schema.is_valid(yaml.load(TEXT.replace(old, new))), new
