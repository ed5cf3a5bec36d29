"""The report's plain words."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from auditor.budgets import every_rule
from auditor.usage import Gauge
from ledger.formats.policy import CLIENT_SCOPE, MeterName, Policy, Rule
from ledger.formats.units import DAY, HOUR, MILLION, MINUTE, SECOND, format_amount, format_time
from ledger.util.text import counted

CANNOT_SHOW = [
    "What the aggregator did with the bits. Without a helper it can see each answer, with whatever "
    "noise the device added; the audit checks only its record that small rounds and cells went "
    "unused. For grants that were only metered there is no such record, and no minimum is checked.",
    "That a helper is independent of the operator, or that noise on counts was really added.",
    "What other software on a device sent, outside this log.",
    "That each client is one real device. Enrolment is trusted for that, and a person enrolled "
    "twice has two budgets.",
    "That everyone was shown this same log, or that it has not grown since. A cut or forked log "
    "shows only against a checkpoint that someone else kept or a witness cosigned.",
    "That the operator's clock kept true time between outside observations. Rolling windows are "
    "judged by the log's own times.",
    "That the right people were put in a tier, that a query served the purpose that it stated, or "
    "that a declared release had the size and noise that were declared.",
    "That a bit was harmless. One bit without noise can be sensitive, and who took part, and "
    "when, is visible to whoever reads the log.",
]

# The weakest evidence behind any grant that a claim covers.
Evidence = Literal["signed", "permitted", "declared"]

_VERBS = {
    "signed": "revealed",
    "permitted": "was permitted to reveal",
    "declared": "was charged for",
}
_DECLARED = " Declared releases count on the asker's word."
_UNITS = ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second"), (1, "millisecond"))


class Span(NamedTuple):
    """The time that a claim covers. `log_ends_early` says that the log stops well short of its end."""

    start: int | None
    end: int | None
    log_ends_early: bool

    def bounds(self) -> str:
        """Write " from ... and before ...", or nothing if the span has no bounds."""
        if self.start and self.end is not None:
            return f" from {format_time(self.start)} and before {format_time(self.end)}"
        if self.start:
            return f" from {format_time(self.start)} on"
        return "" if self.end is None else f" before {format_time(self.end)}"

    def finish(self, claim: str) -> str:
        """End a sentence, owning that it says nothing of the time after the log."""
        return f"{claim}, as far as this log goes." if self.log_ends_early else f"{claim}."


def duration(milliseconds: int) -> str:
    """Write "24 hours" or "7 days"; a single unit is just "hour"."""
    if milliseconds == DAY:
        return "24 hours"
    size, unit = next((size, unit) for size, unit in _UNITS if milliseconds % size == 0)
    return unit if milliseconds == size else counted(milliseconds // size, unit)


def subject(scope: str, preposition: str = "on") -> str:
    """Write "on age", "for research" or "across all its values"."""
    if scope == CLIENT_SCOPE:
        return "across all its values"
    if scope.startswith("metrics."):
        return f"{preposition} " + scope.removeprefix("metrics.").removesuffix(".per_value")
    return "for " + scope.removeprefix("purposes.").removesuffix(".per_client")


def describe_gauge(gauge: Gauge) -> str:
    """Write "Private bits of age, in any 30 days"."""
    span = "lifetime" if gauge.window is None else f"in any {duration(gauge.window)}"
    if gauge.tier is not None:
        span += f", in the tier {gauge.tier}"
    return f"{gauge.meter.replace('_', ' ').capitalize()} {subject(gauge.scope, 'of')}, {span}"


def _quantity(meter: MeterName, millionths: int) -> str:
    amount = format_amount(millionths)
    if meter == "epsilon":
        return f"epsilon {amount}"
    unit = "bit" if millionths == MILLION else "bits"
    return f"{amount} fractional {unit}" if meter == "fractional_bits" else f"{amount} {unit}"


def limit_text(rule: Rule) -> str:
    """Write "1 bit in any 7 days" or "epsilon 8 ever"."""
    span = "ever" if rule.window is None else f"in any {duration(rule.window)}"
    return f"{_quantity(rule.meter, rule.limit)} {span}"


def guarantee(gauge: Gauge, worst: int, span: Span, evidence: Evidence) -> str:
    """Say that no device went past `worst`, over the span in which that was measured."""
    quantity, verb = _quantity(gauge.meter, worst), _VERBS[evidence]
    if gauge.tier is not None:
        claim = f"No grant to a member of the tier {gauge.tier} took it past {quantity}"
    elif gauge.meter == "epsilon":
        verb = "spent" if evidence == "signed" else "was charged"
        claim = f"No device {verb} more than {quantity} {subject(gauge.scope)}"
    else:
        claim = f"No device {verb} more than {quantity} {subject(gauge.scope, 'of')}"
    if gauge.window is not None:
        claim = span.finish(f"{claim} in any {duration(gauge.window)}{span.bounds()}")
    elif gauge.tier is not None:
        claim = span.finish(f"{claim} in all{span.bounds()}")
    elif span.end is None and not span.log_ends_early:
        claim = f"{claim}, to date."
    else:
        claim = span.finish(claim + span._replace(start=None).bounds())
    return claim + _DECLARED if evidence == "declared" else claim


def _settings(policy: Policy) -> dict[str, str]:
    settings = {
        "min_cohort": str(policy.min_cohort),
        "min_reports_per_cell": str(policy.min_reports_per_cell),
    }
    for rule in sorted(
        every_rule(policy), key=lambda rule: -rule.limit
    ):  # The tightest twin stays.
        settings[rule.name] = format_amount(rule.limit)
    for metric in policy.metrics:
        values = f"{metric.min} to {metric.max} by {metric.resolution}"
        if metric.categories:
            values = "one of " + ", ".join(metric.categories)
        if metric.length:
            values += f", {metric.length} long"
        settings[f"metrics.{metric.name}"] = values
        if metric.max_epsilon:
            settings[f"metrics.{metric.name}.max_epsilon"] = format_amount(metric.max_epsilon)
        if missing := "skip" if metric.skip_missing else metric.missing:
            settings[f"metrics.{metric.name}.missing"] = missing
    for purpose in policy.purposes or ():
        settings[f"purposes.{purpose.name}.metrics"] = ", ".join(purpose.metrics)
    for tier in policy.tiers:
        settings[f"tiers.{tier.name}.metrics"] = ", ".join(tier.metrics or ["any"])
        if tier.max_epsilon:
            settings[f"tiers.{tier.name}.max_epsilon"] = format_amount(tier.max_epsilon)
    if policy.version > 1:
        settings["version"] = str(policy.version)
    if policy.helper:
        settings["helper"] = policy.helper
    if policy.tally_epsilon:
        settings["tally_epsilon"] = format_amount(policy.tally_epsilon)
    return settings


def policy_changes(old: Policy | None, new: Policy) -> Iterator[str]:
    """Yield each setting that is new, changed or gone."""
    before, after = _settings(old) if old else {}, _settings(new)
    for name in sorted(before | after):
        if name not in after:
            yield f"{name}: removed (was {before[name]})"
        elif name not in before:
            yield f"{name}: {after[name]}"
        elif before[name] != after[name]:
            yield f"{name}: {after[name]} (was {before[name]})"
