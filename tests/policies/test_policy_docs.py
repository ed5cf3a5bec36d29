import re
import shlex
import subprocess
from pathlib import Path

from ledger.policies.models import BudgetSection, MetricSection, PolicyFile
from ledger.policies.scenarios import StepSection

DOCS = Path(__file__).resolve().parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_workflow_page_runs_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steps = re.split(r"^\$ ", "".join(blocks("guides/policy-workflow.md", "console")), flags=re.M)[
        1:
    ]
    assert len(steps) > 10
    for step in steps:
        command, _, shown = step.partition("\n")
        if command.startswith("bitmeter "):
            result = cli(*shlex.split(command, comments=True)[1:])
        else:
            result = subprocess.run(command, shell=True, capture_output=True, text=True)
        assert result.returncode == int(command.partition("# exit ")[2] or 0), command
        pattern = ".*".join(map(re.escape, shown.split("...\n")))
        assert re.fullmatch(pattern, result.stdout, re.DOTALL), (command, result.stdout)


def test_the_references_policy_is_clean_and_passes_its_scenario(cli, tmp_path):
    policy, scenarios = blocks("reference/policies.md", "yaml")
    (tmp_path / "p.yaml").write_text(policy)
    (tmp_path / "p.test.yaml").write_text(scenarios)
    assert cli("policy", "check", tmp_path / "p.yaml", "--strict").returncode == 0
    assert cli("policy", "test", tmp_path).stdout.endswith("1 passed, 0 failed\n")


def test_the_reference_has_every_key_and_command(cli):
    page = (DOCS / "reference/policies.md").read_text()
    for model in (PolicyFile, MetricSection, BudgetSection, StepSection):
        assert [key for key in model.model_fields if f"`{key}`" not in page] == []
    listed = cli("policy", "--help").stdout.partition("Commands:")[2]
    commands = re.findall(r"^  (\w+)", listed, re.M)
    assert len(commands) > 10
    assert [name for name in commands if f"| `policy {name}" not in page] == []
