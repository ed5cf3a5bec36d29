"""From a Policy back to the keys and units of a policy file."""

import json
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

from ledger.formats.policy import Budget, Metric, Policy, Tier
from ledger.formats.units import format_window, to_decimal
from ledger.policies.sources import PolicySource, as_policy

_SAFE_BARE = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*|[0-9]+[dhms]")
_YAML_WORDS = {"null", "true", "false", "yes", "no", "on", "off", "y", "n"}


def policy_data(policy: Policy) -> dict[str, Any]:
    """Return a policy as a file would hold it, with numbers as decimals."""
    purposes = {
        use.name: _given(metrics=list(use.metrics), per_client=_budgets(use.per_client))
        for use in policy.purposes or ()
    }
    return _given(
        version=policy.version,
        name=policy.name,
        min_cohort=policy.min_cohort,
        min_reports_per_cell=policy.min_reports_per_cell,
        helper=policy.helper,
        tally_epsilon=policy.tally_epsilon and to_decimal(policy.tally_epsilon),
        per_client=_budgets(policy.per_client),
        metrics={metric.name: _metric(metric) for metric in policy.metrics},
        purposes=purposes or None,
        tiers={tier.name: _tier(tier) for tier in policy.tiers} or None,
    )


def format_policy(policy: PolicySource) -> str:
    """Write a policy as YAML that reads back as the same policy."""
    return "".join(f"{line}\n" for line in _block(policy_data(as_policy(policy)), ""))


def _given(**keys: object) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value is not None}


def _budgets(budgets: Sequence[Budget]) -> list[dict[str, Any]] | None:
    return [
        {"window": format_window(budget.window)}
        | {meter: to_decimal(limit) for meter, limit in budget.limits()}
        for budget in budgets
    ] or None


def _metric(metric: Metric) -> dict[str, Any]:
    missing = "skip" if metric.skip_missing else metric.missing
    is_number = not (metric.categories or metric.skip_missing or missing is None)
    return _given(
        categories=metric.categories and list(metric.categories),
        min=metric.min and Decimal(metric.min),
        max=metric.max and Decimal(metric.max),
        resolution=None if metric.resolution == "1" else Decimal(metric.resolution),
        length=metric.length,
        max_epsilon=metric.max_epsilon and to_decimal(metric.max_epsilon),
        missing=Decimal(str(missing)) if is_number else missing,
        per_value=_budgets(metric.per_value),
    )


def _tier(tier: Tier) -> dict[str, Any]:
    return _given(
        metrics=tier.metrics and list(tier.metrics),
        max_epsilon=tier.max_epsilon and to_decimal(tier.max_epsilon),
        per_client=_budgets(tier.per_client),
    )


def _block(mapping: dict[str, Any], indent: str) -> Iterator[str]:
    for key, value in mapping.items():
        start = f"{indent}{_flow(key)}:"
        if isinstance(value, dict):
            yield start
            yield from _block(value, f"{indent}  ")
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield start
            yield from (f"{indent}  - {_flow(item)}" for item in value)
        else:
            yield f"{start} {_flow(value)}"


def _flow(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, str):
        is_bare = _SAFE_BARE.fullmatch(value) and value.lower() not in _YAML_WORDS
        return value if is_bare else json.dumps(value, ensure_ascii=False)
    return f"{value:f}" if isinstance(value, Decimal) else str(value)
