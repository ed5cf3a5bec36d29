"""A policy as the log stores it: plain data, amounts in millionths, windows in milliseconds."""

import hashlib
import re
from collections.abc import Container
from typing import Annotated, Literal

import msgspec

from ledger.formats.canonical import Count, Positive, encode
from ledger.formats.units import format_window

MeterName = Literal["private_bits", "fractional_bits", "epsilon"]
METERS: tuple[MeterName, ...] = ("private_bits", "fractional_bits", "epsilon")

# Leaves room in a 65,535-byte entry for the signatures of every policy key.
MAX_POLICY_BYTES = 60_000
MAX_NAME_LENGTH = 200
MAX_TIERS = 32
MAX_KEY_TEXT_LENGTH = 300
_WHOLE = "1"
_TIER_RULE = re.compile(
    r"tiers\.(.+)\.(?:metrics|max_epsilon|per_client\.\w+\.(?:\w+_bits|epsilon))"
)

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
KeyText = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_KEY_TEXT_LENGTH)]
DecimalText = Annotated[str, msgspec.Meta(pattern=r"^-?[0-9]{1,40}(\.[0-9]{1,40})?\Z")]


class _Part(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    pass


class Budget(_Part, frozen=True):
    """Limits over a rolling window; None is the lifetime. A meter left None is not limited."""

    window: Positive | None
    private_bits: Count | None = None
    fractional_bits: Count | None = None
    epsilon: Count | None = None

    def limits(self) -> list[tuple[MeterName, int]]:
        """Return each meter that this budget names, with its limit."""
        return [(meter, limit) for meter in METERS if (limit := getattr(self, meter)) is not None]


class Metric(_Part, frozen=True):
    """One value on a device: a number, a vector of `length` numbers, or one of `categories`."""

    name: Name
    per_value: Annotated[tuple[Budget, ...], msgspec.Meta(min_length=1)]
    min: DecimalText | None = None
    max: DecimalText | None = None
    resolution: DecimalText = _WHOLE
    categories: tuple[Name, ...] | None = None
    length: Positive | None = None
    max_epsilon: Positive | None = None
    missing: Name | None = None  # The number or category that stands in for an absent value.
    skip_missing: bool = False

    def __post_init__(self) -> None:
        # A default is left out only if it is the very same object, and a policy has one spelling.
        if self.resolution == _WHOLE:
            msgspec.structs.force_setattr(self, "resolution", _WHOLE)


class Purpose(_Part, frozen=True):
    """A named use, with the metrics it may ask about and its own share of each client's budget."""

    name: Name
    metrics: tuple[Name, ...]
    per_client: tuple[Budget, ...] = ()


class Tier(_Part, frozen=True):
    """Further limits for its members. A request must pass the policy's own and every tier's.

    A refusal names the limit as one of:

    - `tiers.NAME.metrics`: `metrics` is given, and lacks one of the round's metrics. Never frees.
    - `tiers.NAME.max_epsilon`: the round's epsilon a bit (of a declared mechanism, its epsilon for
      the whole) is unbounded or above `max_epsilon`. Never frees.
    - `tiers.NAME.per_client.WINDOW.METER`: a budget. It is reckoned exactly as the policy's own
      `per_client` is: over all of the client's grants, on any metric, also those before it joined.
    """

    name: Name
    metrics: Annotated[tuple[Name, ...], msgspec.Meta(min_length=1)] | None = None
    max_epsilon: Positive | None = None
    per_client: tuple[Budget, ...] = ()

    def rules(self) -> list["Rule"]:
        """Return the limits of this tier's budgets."""
        return [
            Rule(CLIENT_SCOPE, budget.window, meter, limit, self.name)
            for budget in self.per_client
            for meter, limit in budget.limits()
        ]


class Policy(_Part, frozen=True):
    """The budgets and minimums in force. Metrics, purposes and tiers are sorted by name.

    Only version 2 may have `tiers`, `helper` (a vkey) or `tally_epsilon` (millionths).
    """

    version: Literal[1, 2]
    name: Name
    min_cohort: Positive
    min_reports_per_cell: Positive
    metrics: tuple[Metric, ...]
    per_client: tuple[Budget, ...] = ()
    purposes: tuple[Purpose, ...] | None = None
    tiers: Annotated[tuple[Tier, ...], msgspec.Meta(max_length=MAX_TIERS)] = ()
    helper: KeyText | None = None
    tally_epsilon: Positive | None = None

    def __post_init__(self) -> None:
        if self.version == 1 and (self.tiers or self.helper or self.tally_epsilon):
            raise ValueError("tiers, helper and tally_epsilon need a version 2 policy")

    def metric(self, name: str) -> Metric | None:
        """Return the metric of that name, if it is listed."""
        return next((metric for metric in self.metrics if metric.name == name), None)

    def purpose(self, name: str | None) -> Purpose | None:
        """Return the purpose of that name, if it is listed."""
        return next((purpose for purpose in self.purposes or () if purpose.name == name), None)

    def tier(self, name: str) -> Tier | None:
        """Return the tier of that name, if it is listed."""
        return next((tier for tier in self.tiers if tier.name == name), None)

    def tier_names(self) -> tuple[str, ...]:
        """Return the name of every tier."""
        return tuple(tier.name for tier in self.tiers)

    def digest(self) -> bytes:
        """Return the SHA-256 of the canonical form, by which rounds name their policy."""
        return hashlib.sha256(encode(self)).digest()

    def rules(self, tiers: Container[str] = ()) -> list["Rule"]:
        """Return the limits on a member of `tiers`: client's, metrics', purposes', then tiers'."""
        scopes = [(CLIENT_SCOPE, self.per_client)]
        scopes += [(metric_scope(metric.name), metric.per_value) for metric in self.metrics]
        scopes += [(purpose_scope(use.name), use.per_client) for use in self.purposes or ()]
        common = [
            Rule(scope, budget.window, meter, limit)
            for scope, budgets in scopes
            for budget in budgets
            for meter, limit in budget.limits()
        ]
        return common + [rule for tier in self.tiers if tier.name in tiers for rule in tier.rules()]


class Rule(msgspec.Struct, frozen=True):
    """One limit on one meter, over one scope and window. A tier's binds only its members."""

    scope: str
    window: int | None
    meter: MeterName
    limit: int
    tier: str | None = None

    @property
    def name(self) -> str:
        """What a refusal calls this rule, such as `metrics.age.per_value.30d.epsilon`."""
        return f"{self.place}.{format_window(self.window)}.{self.meter}"

    @property
    def place(self) -> str:
        """Where the policy file has this rule's budget, such as `tiers.minors.per_client`."""
        return self.scope if self.tier is None else tier_rule(self.tier, self.scope)


CLIENT_SCOPE = "per_client"


def metric_scope(metric: str) -> str:
    """Name the scope that counts one value of one client."""
    return f"metrics.{metric}.per_value"


def purpose_scope(purpose: str) -> str:
    """Name the scope that counts what one client disclosed for one purpose."""
    return f"purposes.{purpose}.per_client"


def tier_rule(tier: str, key: str) -> str:
    """Name one of a tier's limits, by its key in the policy file."""
    return f"{TIER_RULES}{tier}.{key}"


def tier_of_rule(rule: str) -> str | None:
    """Return the tier whose limit a refusal names, if it names a tier's."""
    found = _TIER_RULE.fullmatch(rule)
    return found[1] if found else None


# Rules that refuse without consulting a budget, in the order in which they are tried.
REVOKED = "revoked"
UNLISTED_METRIC = "unlisted_metric"
PURPOSE_REQUIRED = "purpose_required"
UNLISTED_PURPOSE = "unlisted_purpose"  # Also when the policy has no purposes and one is named.
METRIC_OUTSIDE_PURPOSE = "metric_outside_purpose"
MAX_EPSILON = "max_epsilon"
# Then, for each of the client's tiers in the policy's order, its TIER_METRICS and its MAX_EPSILON.
TIER_RULES = "tiers."
TIER_METRICS = "metrics"
