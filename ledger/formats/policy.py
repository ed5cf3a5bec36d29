"""A policy as the log stores it: plain data, amounts in millionths, windows in milliseconds."""

import hashlib
from typing import Annotated, Literal

import msgspec

from ledger.formats.canonical import Count, Positive, encode
from ledger.formats.units import format_window

MeterName = Literal["private_bits", "fractional_bits", "epsilon"]
METERS: tuple[MeterName, ...] = ("private_bits", "fractional_bits", "epsilon")

# Leaves room in a 65,535-byte entry for the signatures of every policy key.
MAX_POLICY_BYTES = 60_000
MAX_NAME_LENGTH = 200
_WHOLE = "1"

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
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


class Policy(_Part, frozen=True):
    """The budgets and minimums in force. Metrics and purposes are sorted by name."""

    version: Literal[1]
    name: Name
    min_cohort: Positive
    min_reports_per_cell: Positive
    metrics: tuple[Metric, ...]
    per_client: tuple[Budget, ...] = ()
    purposes: tuple[Purpose, ...] | None = None

    def metric(self, name: str) -> Metric | None:
        """Return the metric of that name, if it is listed."""
        return next((metric for metric in self.metrics if metric.name == name), None)

    def purpose(self, name: str | None) -> Purpose | None:
        """Return the purpose of that name, if it is listed."""
        return next((purpose for purpose in self.purposes or () if purpose.name == name), None)

    def digest(self) -> bytes:
        """Return the SHA-256 of the canonical form, by which rounds name their policy."""
        return hashlib.sha256(encode(self)).digest()

    def rules(self) -> list["Rule"]:
        """Return every limit: the client's, then each metric's, then each purpose's."""
        scopes = [(CLIENT_SCOPE, self.per_client)]
        scopes += [(metric_scope(metric.name), metric.per_value) for metric in self.metrics]
        scopes += [(purpose_scope(use.name), use.per_client) for use in self.purposes or ()]
        return [
            Rule(scope, budget.window, meter, limit)
            for scope, budgets in scopes
            for budget in budgets
            for meter, limit in budget.limits()
        ]


class Rule(msgspec.Struct, frozen=True):
    """One limit on one meter, over one scope and window."""

    scope: str
    window: int | None
    meter: MeterName
    limit: int

    @property
    def name(self) -> str:
        """What a refusal calls this rule, such as `metrics.age.per_value.30d.epsilon`."""
        return f"{self.scope}.{format_window(self.window)}.{self.meter}"


CLIENT_SCOPE = "per_client"


def metric_scope(metric: str) -> str:
    """Name the scope that counts one value of one client."""
    return f"metrics.{metric}.per_value"


def purpose_scope(purpose: str) -> str:
    """Name the scope that counts what one client disclosed for one purpose."""
    return f"purposes.{purpose}.per_client"


# Rules that refuse without consulting a budget, in the order in which they are tried.
REVOKED = "revoked"
UNLISTED_METRIC = "unlisted_metric"
PURPOSE_REQUIRED = "purpose_required"
UNLISTED_PURPOSE = "unlisted_purpose"  # Also when the policy has no purposes and one is named.
METRIC_OUTSIDE_PURPOSE = "metric_outside_purpose"
MAX_EPSILON = "max_epsilon"
