"""`bitmeter policy`: the commands that work on files. Those for a ledger are in policy_ledger."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.output import (
    BAD_INPUT,
    CHECK_FAILED,
    JsonFlag,
    printable,
    say,
    say_changes,
    say_json,
    say_table,
    warn,
)
from ledger.util.text import counted

if TYPE_CHECKING:
    from decimal import Decimal

    from ledger.formats.policy import Policy

PolicySource = Annotated[
    Path, typer.Argument(help="A policy file, or a ledger's folder for the policy in force.")
]


def register(app: typer.Typer) -> None:
    """Add the `policy` group."""
    from bitmeter.cli import policy_ledger

    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Write, check, test, compare and apply policies.\n\n"
        "Example: bitmeter policy new one-bit policy.yaml",
    )
    for command in (presets, new, check, explain, test, diff, schema):
        group.command()(command)
    policy_ledger.register(group)
    app.add_typer(group, name="policy")


def _read(source: Path) -> "Policy":
    if source.is_dir():
        from ledger.ledger import Ledger

        with Ledger.open(source) as ledger:
            return ledger.policy
    from ledger.policies.reading import load_policy

    return load_policy(source)


def presets(as_json: JsonFlag = False) -> None:
    """List the ready-made policies.

    Example: bitmeter policy presets
    """
    from ledger.policies.presets import preset_names, preset_summary

    summaries = {name: preset_summary(name) for name in preset_names()}
    if as_json:
        say_json({"presets": summaries})
    else:
        say_table(("preset", "what it is for"), summaries.items())


def new(
    preset: Annotated[str, typer.Argument(help="A name from `bitmeter policy presets`.")],
    file: Annotated[Path, typer.Argument(help="The policy file to create.")] = Path("policy.yaml"),
    as_json: JsonFlag = False,
) -> None:
    """Copy a preset and its scenarios, to edit.

    Example: bitmeter policy new telemetry policy.yaml
    """
    from ledger.policies.presets import copy_preset

    policy, scenarios = copy_preset(preset, file)
    if as_json:
        say_json({"policy": str(policy), "scenarios": str(scenarios)})
    else:
        say(f"Wrote {policy} and its scenarios, {scenarios}.")


def check(
    files: Annotated[list[Path], typer.Argument(help="Policy files, or NAME.test.yaml files.")],
    strict: Annotated[bool, typer.Option("--strict", help="Exit 1 on a warning.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Report a policy's errors and warnings. Exits 2 if there is an error.

    Example: bitmeter policy check policy.yaml --strict
    """
    from ledger.policies.check import PolicyCheck, check_policy
    from ledger.policies.presets import holds_scenarios
    from ledger.policies.scenarios import check_scenarios

    checks = [
        PolicyCheck(str(file), None, check_scenarios(file), ())
        if holds_scenarios(file)
        else check_policy(file)
        for file in files
    ]
    errors = [problem for found in checks for problem in found.errors]
    warnings = [problem for found in checks for problem in found.warnings]
    code = BAD_INPUT if errors else CHECK_FAILED if strict and warnings else 0
    for label, problems in (("error", errors), ("warning", warnings)):
        for problem in problems:
            warn(f"{label}: {printable(problem)}")
    if as_json:
        say_json({"ok": not code, "errors": errors, "warnings": warnings})
    else:
        for found in checks:
            if found.errors:
                say(f"{found.file}: {counted(len(found.errors), 'error')}")
            elif found.policy is None:
                say(f"{found.file}: valid scenarios")
            else:
                metrics = counted(len(found.policy.metrics), "metric")
                say(f"{found.file}: valid, {metrics}, {counted(len(found.warnings), 'warning')}")
    raise typer.Exit(code)


def explain(source: PolicySource, as_json: JsonFlag = False) -> None:
    """Say what a policy promises, and its worst cases.

    Example: bitmeter policy explain policy.yaml
    """
    import textwrap

    from ledger.formats.policy import METERS
    from ledger.policies.explain import explain_policy

    explanation = explain_policy(_read(source))
    if as_json:
        say_json(explanation)
        return
    say(f"What the policy {explanation.name} promises\n")
    for sentence in explanation.sentences:
        say(textwrap.fill(sentence, 96, initial_indent="- ", subsequent_indent="  "))
    say("\nThe most that one client can disclose\n")
    cases = [("everything", explanation.client)]
    cases += [(f"metric {name}", case) for name, case in explanation.metrics.items()]
    cases += [(f"purpose {name}", case) for name, case in explanation.purposes.items()]
    cases += [(f"everything, in tier {name}", case) for name, case in explanation.tiers.items()]
    say_table(
        ("of", "meter", "a day", "a year", "ever"),
        (
            [label * (meter == METERS[0]), meter]
            + [_rounded_up(getattr(span, meter)) for span in (case.day, case.year, case.ever)]
            for label, case in cases
            for meter in METERS
        ),
    )
    say("\nPublic bits (the rest of each report) are counted, but not limited.")


def _rounded_up(amount: "Decimal | None") -> str:
    import math

    from ledger.formats.units import format_amount

    return format_amount(None if amount is None else math.ceil(amount * 1000) * 1000)


def test(
    policy: Annotated[Path, typer.Argument(help="A policy file, or a folder of them.")],
    scenarios: Annotated[
        list[Path] | None,
        typer.Argument(help="Scenario files. For NAME.yaml the default is NAME.test.yaml."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run scenarios on the real meter. Exits 1 if one fails.

    Example: bitmeter policy test policy.yaml
    """
    from ledger.policies.scenarios import run_policy_tests

    reports = run_policy_tests(policy, scenarios or ())
    results = [result for report in reports for result in report.scenarios]
    failed = sum(result.failure is not None for result in results)
    if as_json:
        totals = {"ok": not failed, "passed": len(results) - failed, "failed": failed}
        say_json({**totals, "policies": reports})
    else:
        for report in reports:
            say(printable(report.policy))
            for result in report.scenarios:
                say(f"  {'FAIL' if result.failure else 'pass'}  {printable(result.name)}")
                if result.failure:
                    say(f"        {printable(result.failure)}")
            if report.untested_rules:
                say(f"  No scenario is refused by: {', '.join(report.untested_rules)}")
        say(f"{len(results) - failed} passed, {failed} failed")
    raise typer.Exit(CHECK_FAILED if failed else 0)


def diff(old: PolicySource, new: PolicySource, as_json: JsonFlag = False) -> None:
    """Compare two policies by meaning. Exits 1 if anything is looser.

    Example: bitmeter policy diff policy.yaml draft.yaml
    """
    from ledger.policies.diff import diff_policies

    changes = diff_policies(_read(old), _read(new))
    looser = any(change.effect == "looser" for change in changes)
    if as_json:
        say_json({"ok": not looser, "looser": looser, "changes": changes})
    else:
        say_changes(changes)
    raise typer.Exit(CHECK_FAILED if looser else 0)


def schema(
    scenarios: Annotated[
        bool, typer.Option("--scenarios", help="Describe scenario files instead.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Print the JSON Schema of a policy file, for editors.

    Example: bitmeter policy schema > policy.schema.json
    """
    from ledger.policies.schema import policy_schema, scenario_schema

    say_json(scenario_schema() if scenarios else policy_schema())
