"""Tests for a policy: requests over time and what should become of them, on the real meter."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Self

import msgspec
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from ledger.budget.compiled_policy import CompiledPolicy
from ledger.budget.cost import Cost, Noise, declare
from ledger.budget.meter import Breach, History
from ledger.errors import InputError
from ledger.formats.entries import MAX_BITS_A_GRANT, MAX_METRICS_A_ROUND
from ledger.formats.policy import Policy
from ledger.formats.units import format_window
from ledger.policies.document import Document, load_document
from ledger.policies.fields import (
    Fault,
    Name,
    Number,
    Version,
    read_scalar,
    read_window,
    reads,
    whole_number,
    written_as,
)
from ledger.policies.presets import holds_scenarios, scenarios_beside
from ledger.policies.problems import PolicyError, Problem, quote
from ledger.policies.reading import load_policy
from ledger.policies.validation import Section, validate

MAX_REQUESTS = 10_000
_NEVER = "never"


def _read_delay(value: object) -> int:
    try:
        delay = read_window(value)
    except Fault:
        delay = None
    if delay is None:
        text = read_scalar(value, "a length of time, like 24h")
        raise Fault(f"is {quote(text)}", "write a length of time, like 90s, 30m, 24h or 7d")
    return delay


def _read_wait(value: object) -> str:
    return _NEVER if value == _NEVER else format_window(_read_delay(value))


def _read_outcome(value: object) -> str:
    if (outcome := read_scalar(value, "grant or refusal")) not in ("grant", "refusal"):
        raise Fault(f"is {quote(outcome)}", "write grant or refusal")
    return outcome


Names = Annotated[
    list[Name],
    BeforeValidator(lambda given: [given] if isinstance(given, str) and given else given),
    written_as(["string", "number", "boolean", "array"]),
]


class StepSection(Section, title="step"):
    """One request, or several alike, and the decision expected."""

    after: Annotated[int, reads(_read_delay), written_as("string", pattern="^[0-9]+ ?[smhd]$")] = (
        Field(0, description="Time that passes before each request of this step.")
    )
    times: Annotated[int, reads(whole_number(1, MAX_REQUESTS)), written_as("integer")] = Field(
        1, description="How many times to ask. Each must get the decision expected."
    )
    client: Name = Field("a", description="Any name. Each client has budgets of its own.")
    tiers: Names | None = Field(None, description="The client's tiers, from this step on.")
    ask: Names = Field(min_length=1, description="A metric, or a list of them.", examples=["age"])
    purpose: Name | None = Field(None, description="The purpose that the request names.")
    bits: Annotated[int, reads(whole_number(1, MAX_BITS_A_GRANT)), written_as("integer")] = Field(
        1, description="Bits in each request."
    )
    mechanism: Name | None = Field(None, description="A mechanism other than randomised response.")
    epsilon: Number = Field(None, description="Noise, as epsilon a bit, or of a whole mechanism.")
    keep: Number = Field(None, description="Noise, as the chance that a bit is not a coin.")
    expect: Annotated[
        str, reads(_read_outcome), written_as("string", enum=["grant", "refusal"])
    ] = Field(description="The decision expected.", examples=["grant"])
    rule: Annotated[str | None, reads(lambda given: read_scalar(given, "a rule's name"))] = Field(
        None, description="The rule expected to refuse."
    )
    frees_in: Annotated[
        str | None, reads(_read_wait), written_as("string", pattern="^(never|[0-9]+ ?[smhd])$")
    ] = Field(None, description="How long the refusal is expected to last, or never.")

    @field_validator("rule", "frees_in")
    @classmethod
    def _describes_a_refusal(cls, value: str, info: ValidationInfo) -> str:
        if info.data.get("expect") == "grant":
            raise Fault("goes only with `expect: refusal`", "remove it, or expect a refusal")
        return value

    @model_validator(mode="after")
    def _can_be_asked(self) -> Self:
        if len(self.ask) > MAX_METRICS_A_ROUND:
            raise Fault(f"has over {MAX_METRICS_A_ROUND} metrics", "ask about fewer", "ask")
        try:
            if self.mechanism is None:
                Noise.of(self.epsilon, self.keep)
            else:
                declare(self.mechanism, self.epsilon, self.keep)
        except InputError as error:
            cause, _, suggestion = str(error).rpartition("; ")
            raise Fault(f"cannot be asked: {cause}", suggestion) from None
        return self


class ScenarioSection(Section, title="scenario"):
    """A story that starts with every budget unspent."""

    name: Annotated[str, reads(lambda given: read_scalar(given, "what it tests"))] = Field(
        description="The promise that it tests.", examples=["one bit of age"]
    )
    steps: list[StepSection] = Field(min_length=1, examples=[[{"ask": "age", "expect": "grant"}]])


class ScenarioFile(Section, title="scenario file"):
    """Tests for a policy."""

    version: Version = Field(description="The version of this file format.", examples=[1])
    scenarios: list[ScenarioSection] = Field(min_length=1)

    @field_validator("scenarios")
    @classmethod
    def _runs_quickly(cls, scenarios: list[ScenarioSection]) -> list[ScenarioSection]:
        if sum(step.times for scenario in scenarios for step in scenario.steps) > MAX_REQUESTS:
            raise Fault(f"make over {MAX_REQUESTS:,} requests", "ask for several bits at a time")
        return scenarios


class ScenarioResult(msgspec.Struct, frozen=True):
    """How one scenario went. It stops at its first `failure`."""

    name: str
    failure: Problem | None


class PolicyTestReport(msgspec.Struct, frozen=True):
    """One policy's scenarios. `untested_rules` are its limits that refused in none of them."""

    policy: str
    scenarios: tuple[ScenarioResult, ...]
    untested_rules: tuple[str, ...]


def check_scenarios(path: str | Path) -> tuple[Problem, ...]:
    """Return every error in a scenario file, without running it."""
    try:
        validate(load_document(path, "the scenario file"), ScenarioFile)
    except PolicyError as error:
        return error.problems
    return ()


def run_policy_tests(
    path: str | Path, scenario_files: Sequence[str | Path] = ()
) -> list[PolicyTestReport]:
    """Test a policy file, or each one in a folder. `NAME.yaml` is tested by `NAME.test.yaml`."""
    path = Path(path)
    if not path.is_dir():
        if not scenario_files and holds_scenarios(path):
            path = _policy_beside(path)
        return [_report(path, scenario_files)]
    if scenario_files:
        raise InputError(f"{path} is a folder; with scenario files, name one policy file")
    if not (found := sorted([*path.glob("*.test.yaml"), *path.glob("*.test.yml")])):
        raise InputError(f"{path} has no scenarios; put NAME.test.yaml beside NAME.yaml")
    return [_report(_policy_beside(scenarios), ()) for scenarios in found]


def _policy_beside(scenarios: Path) -> Path:
    return scenarios.with_name(scenarios.stem.removesuffix(".test") + scenarios.suffix)


def _report(path: Path, scenario_files: Sequence[str | Path]) -> PolicyTestReport:
    policy = load_policy(path)
    if not scenario_files and not scenarios_beside(path).exists():
        raise InputError(
            f"{path} has no scenarios; write them in {scenarios_beside(path)}, "
            "or name their file after the policy's"
        )
    refused_by: set[str] = set()
    results = []
    for file in scenario_files or [scenarios_beside(path)]:
        document = load_document(file, "the scenario file")
        for number, scenario in enumerate(validate(document, ScenarioFile).scenarios):
            failure = _first_failure(policy, scenario, document, number, refused_by)
            results.append(ScenarioResult(scenario.name, failure))
    rules = policy.rules(policy.tier_names())
    untested = (rule.name for rule in rules if rule.name not in refused_by)
    return PolicyTestReport(str(path), tuple(results), tuple(untested))


def _first_failure(
    policy: Policy, scenario: ScenarioSection, document: Document, number: int, refused_by: set[str]
) -> Problem | None:
    compiled_policy, now = CompiledPolicy(policy), 0
    clients: defaultdict[str, History] = defaultdict(History)
    tiers: dict[str, tuple[str, ...]] = {}
    for position, step in enumerate(scenario.steps):
        place = ("scenarios", number, "steps", position)
        if misfit := _misfit(step, policy):
            return document.problem(place, *misfit)
        if step.tiers is not None:
            tiers[step.client] = tuple(step.tiers)
        terms = step.model_dump(include={"purpose", "bits", "epsilon", "keep", "mechanism"})
        meter = compiled_policy.meter(Cost.of(policy, step.ask, **terms))
        meter = meter.for_members(tiers.get(step.client, ()))
        for attempt in range(1, step.times + 1):
            now += step.after
            if breach := clients[step.client].request(meter, now):
                refused_by.add(breach.rule)
            if not _is_expected(step, breach, now):
                which = f"request {attempt} of {step.times}: " * (step.times > 1)
                expected = _outcome(step.expect, step.rule, step.frees_in)
                got = _outcome("refusal", breach.rule, _wait(breach, now)) if breach else "a grant"
                return document.problem(
                    place,
                    f"{which}expected {expected}, but got {got}",
                    "change the policy, or this step",
                )
    return None


def _misfit(step: StepSection, policy: Policy) -> tuple[str, str] | None:
    """Return why a step cannot be run under this policy, and what to do."""
    if step.mechanism is not None and policy.version == 1:
        return "a declared mechanism needs format 2", "write `version: 2` in the policy"
    for tier in step.tiers or ():
        if policy.tier(tier) is None:
            return f"the policy has no tier {quote(tier)}", "name one that it lists under tiers"
    return None


def _wait(breach: Breach, now: int) -> str:
    return _NEVER if breach.frees is None else format_window(breach.frees - now)


def _is_expected(step: StepSection, breach: Breach | None, now: int) -> bool:
    if breach is None:
        return step.expect == "grant"
    return (
        step.expect == "refusal"
        and step.rule in (None, breach.rule)
        and step.frees_in in (None, _wait(breach, now))
    )


def _outcome(decision: str, rule: str | None, wait: str | None) -> str:
    frees = " that never frees" if wait == _NEVER else f" that frees in {wait}" if wait else ""
    return f"a {decision}{f' by {rule}' if rule else ''}{frees}"
