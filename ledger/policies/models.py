"""A policy file's keys, as pydantic models. The JSON Schema for editors comes from these too.

Checks across keys hang on the later key rather than on the whole mapping, so that they still run
when something else nearby is wrong, and one pass reports everything.
"""

from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from ledger.budget.cost import MAX_EPSILON_A_BIT
from ledger.errors import BitmeterError
from ledger.formats.canonical import MAX_INTEGER
from ledger.formats.note import VerifierKey
from ledger.formats.policy import MAX_KEY_TEXT_LENGTH, MAX_TIERS, METERS
from ledger.formats.units import MILLION, format_window
from ledger.policies.fields import (
    MAX_WHOLE_BITS,
    Amount,
    Fault,
    Name,
    Number,
    Version,
    Window,
    read_amount,
    read_name,
    read_number,
    read_scalar,
    reads,
    whole_number,
    written_as,
)
from ledger.policies.implication import LEAST_COST
from ledger.policies.problems import closest, quote
from ledger.policies.validation import Section

MAX_GRID_STEPS = 2**53
MAX_VECTOR_LENGTH = 1_000_000
SKIP = "skip"
VERSION_2_KEYS = ("tiers", "helper", "tally_epsilon")

_LEAST_EPSILON = LEAST_COST["epsilon"]
_ONE_BIT = [{"window": "lifetime", "private_bits": 1}]


def _read_whole_bits(value: object) -> int:
    if (amount := read_amount(value)) % MILLION:
        raise Fault("is not a whole number", "use fractional_bits to count noisy bits as fractions")
    return amount


def _read_max_epsilon(value: object) -> int:
    if not _LEAST_EPSILON <= (amount := read_amount(value)) <= MAX_EPSILON_A_BIT * MILLION:
        raise Fault(
            f"is not between 0.000003 and {MAX_EPSILON_A_BIT}",
            "write a number like 2; to allow nothing, set a budget to 0",
        )
    return amount


def _read_tally_epsilon(value: object) -> int:
    if not 0 < (amount := read_amount(value)) <= MAX_EPSILON_A_BIT * MILLION:
        raise Fault(
            f"is not between 0.000001 and {MAX_EPSILON_A_BIT}",
            "write a number like 1; for no noise, leave it out",
        )
    return amount


def _read_vkey(value: object) -> str:
    text = read_scalar(value, "the helper's public key")
    advice = "paste the helper's public key, which looks like NAME+1a2b3c4d+BASE64"
    if len(text) > MAX_KEY_TEXT_LENGTH:
        raise Fault(f"is over {MAX_KEY_TEXT_LENGTH} characters long", advice)
    try:
        return str(VerifierKey.parse(text))
    except BitmeterError:
        # Not quoted: it could be a secret key, pasted by mistake.
        raise Fault("is not a public key", advice) from None


def _distinct(names: list[str]) -> list[str]:
    seen = set()
    for position, name in enumerate(names):
        if name in seen:
            raise Fault(f"repeats {quote(name)}", "list it once", position)
        seen.add(name)
    return names


def _listed_metric(name: str, info: ValidationInfo) -> str:
    def advice() -> str:
        meant = closest(name, info.context or ())
        return f"did you mean {quote(meant)}?" if meant else "add it under metrics, or remove it"

    if info.context and name not in info.context:
        raise Fault(f"is {quote(name)}, which is not one of the policy's metrics", advice)
    return name


class BudgetSection(Section, title="budget"):
    """Limits on one or more meters over a rolling window."""

    window: Window = Field(description="How long a spend counts.", examples=["24h"])
    private_bits: Annotated[
        int | None,
        reads(_read_whole_bits),
        written_as("integer", minimum=0, maximum=MAX_WHOLE_BITS),
    ] = Field(None, description="The most answers, noisy or not.")
    fractional_bits: Amount = Field(
        None, description="The most bits, counting each as the chance that it is not a coin."
    )
    epsilon: Amount = Field(None, description="The most epsilon. Refuses answers without noise.")

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if all(getattr(self, meter) is None for meter in METERS):
            raise Fault("limits nothing", "add private_bits, fractional_bits or epsilon")
        return self


def _one_limit_a_rule(budgets: list[BudgetSection]) -> list[BudgetSection]:
    seen = set()
    for position, budget in enumerate(budgets):
        for meter in METERS:
            if getattr(budget, meter) is None:
                continue
            if (budget.window, meter) in seen:
                cause = f"is a second limit for the window {format_window(budget.window)}"
                raise Fault(cause, "keep one of the two", position, meter)
            seen.add((budget.window, meter))
    return budgets


Budgets = Annotated[list[BudgetSection], AfterValidator(_one_limit_a_rule)]
MaxEpsilon = Annotated[
    int | None,
    reads(_read_max_epsilon),
    written_as("number", minimum=_LEAST_EPSILON / MILLION, maximum=MAX_EPSILON_A_BIT),
]
ListedMetrics = Annotated[
    list[Annotated[Name, AfterValidator(_listed_metric)]], AfterValidator(_distinct)
]


class MetricSection(Section, title="metric"):
    """One value on a device: a number, a vector of numbers, or one of some categories."""

    categories: Annotated[list[Name], AfterValidator(_distinct)] | None = Field(
        None, description="The values it can take, in place of min and max."
    )
    min: Number = Field(None, validate_default=True, description="Lower values are clipped.")
    max: Number = Field(None, validate_default=True, description="Higher values are clipped.")
    resolution: Number = Field(
        None, validate_default=True, description="The step between values. The default is 1."
    )
    length: Annotated[
        int | None,
        reads(whole_number(1, MAX_VECTOR_LENGTH)),
        written_as("integer", minimum=1, maximum=MAX_VECTOR_LENGTH),
    ] = Field(None, description="Makes it a vector of this many numbers, with one budget.")
    max_epsilon: MaxEpsilon = Field(
        None, description="The most epsilon a bit, and the default. Makes noise compulsory."
    )
    missing: Annotated[
        str | None, reads(read_name), written_as(["string", "number", "boolean"])
    ] = Field(None, description="What stands in for no value; or skip, which makes absence public.")
    per_value: Budgets = Field(
        min_length=1, description="Budgets over this value of one client.", examples=[_ONE_BIT]
    )

    @field_validator("categories")
    @classmethod
    def _offers_a_choice(cls, categories: list[str]) -> list[str]:
        if len(categories) < 2:
            raise Fault("has fewer than two names", "list every value that it can take")
        return categories

    @field_validator("min", "max", "resolution", "length")
    @classmethod
    def _fits_the_kind(cls, value: Any, info: ValidationInfo) -> Any:
        if "categories" not in info.data:
            return value
        if info.data["categories"] and value is not None:
            raise Fault("does not go with categories", "remove one of the two")
        if not info.data["categories"] and value is None and info.field_name in ("min", "max"):
            raise Fault("is missing", "give the metric both min and max, or categories")
        return value

    @field_validator("max")
    @classmethod
    def _is_above_min(cls, high: str | None, info: ValidationInfo) -> str | None:
        if high and (low := info.data.get("min")) and Fraction(high) <= Fraction(low):
            raise Fault(f"is {high}, not above min ({low})", "raise max or lower min")
        return high

    @field_validator("resolution")
    @classmethod
    def _makes_a_grid(cls, given: str | None, info: ValidationInfo) -> str | None:
        step = given or "1"
        if Fraction(step) <= 0:
            raise Fault(f"is {step}", "write a step above 0, like 0.01")
        if (low := info.data.get("min")) and (high := info.data.get("max")):
            steps = (Fraction(high) - Fraction(low)) / Fraction(step)
            if steps > MAX_GRID_STEPS:
                cause = f"of {step} cuts the range into more than 2^53 steps"
                raise Fault(cause, "set a larger resolution, or narrow the range")
            if steps < 1:
                cause = f"of {step} is wider than the range {low} to {high}"
                raise Fault(cause, "set a smaller resolution")
        return given

    @field_validator("missing")
    @classmethod
    def _is_a_possible_value(cls, missing: str, info: ValidationInfo) -> str:
        if categories := info.data.get("categories"):
            if missing == SKIP and SKIP in categories:
                raise Fault("could mean the category skip, or to decline", "rename the category")
            if missing != SKIP and missing not in categories:
                raise Fault(f"is {quote(missing)}", "write one of the categories, or skip")
            return missing
        if missing == SKIP or "categories" not in info.data:
            return missing
        try:
            number = read_number(missing)
        except Fault as fault:
            raise Fault(fault.cause, "write a number from min to max, or skip") from None
        low, high = info.data.get("min"), info.data.get("max")
        if low and high and not Fraction(low) <= Fraction(number) <= Fraction(high):
            raise Fault(f"is {number}", f"write a number from {low} to {high}, or skip")
        return number


class PurposeSection(Section, title="purpose"):
    """A named use, with its own share of each client's budget."""

    metrics: ListedMetrics = Field(
        min_length=1, description="The metrics it may ask about.", examples=[["age"]]
    )
    per_client: Budgets = Field([], description="Budgets over what a client tells this purpose.")


class TierSection(Section, title="tier"):
    """Further limits for the clients that are put in it."""

    metrics: ListedMetrics = Field(
        [], min_length=1, description="If present, members are asked only about these."
    )
    max_epsilon: MaxEpsilon = Field(None, description="The most epsilon a bit, on any metric.")
    per_client: Budgets = Field([], description="Budgets over all that a member has disclosed.")

    @model_validator(mode="after")
    def _limits_something(self) -> Self:
        if not (self.metrics or self.max_epsilon or self.per_client):
            raise Fault("limits nothing", "add metrics, max_epsilon or per_client")
        return self


Minimum = Annotated[int, reads(whole_number(1, MAX_INTEGER)), written_as("integer", minimum=1)]


class PolicyFile(Section, title="policy"):
    """What each device may disclose, and how large a group must be before it is counted."""

    version: Version = Field(description="The version of this file format.", examples=[1])
    name: Name = Field(description="What reports call this policy.", examples=["my-policy"])
    min_cohort: Minimum = Field(100, description="Valid reports needed to open a round.")
    min_reports_per_cell: Minimum = Field(10, description="Valid reports needed to use a cell.")
    per_client: Budgets = Field([], description="Budgets over all of a client's values together.")
    metrics: dict[Name, MetricSection] = Field(
        min_length=1,
        description="The values that may be asked about. Any other is refused.",
        examples=[{"age": {"min": 0, "max": 127, "per_value": _ONE_BIT}}],
    )
    purposes: dict[Name, PurposeSection] = Field(
        {}, min_length=1, description="If present, every query must name one of these."
    )
    tiers: dict[Name, TierSection] = Field(
        {}, min_length=1, description="Tighter limits for some clients. Needs version 2."
    )
    helper: Annotated[str | None, reads(_read_vkey), written_as("string")] = Field(
        None, description="The key of a server that holds half of each answer. Needs version 2."
    )
    tally_epsilon: Annotated[
        int | None,
        reads(_read_tally_epsilon),
        written_as("number", minimum=1 / MILLION, maximum=MAX_EPSILON_A_BIT),
    ] = Field(None, description="Adds noise of this epsilon to every tally. Needs version 2.")

    @field_validator("tiers")
    @classmethod
    def _are_few(cls, tiers: dict[str, TierSection]) -> dict[str, TierSection]:
        if len(tiers) > MAX_TIERS:
            raise Fault(f"has over {MAX_TIERS} names", "merge the tiers that have the same limits")
        return tiers

    @field_validator(*VERSION_2_KEYS)
    @classmethod
    def _needs_version_2(cls, value: Any, info: ValidationInfo) -> Any:
        if info.data.get("version") == 1:
            raise Fault("needs version 2", "write `version: 2`, which upgrades the ledger's format")
        return value
