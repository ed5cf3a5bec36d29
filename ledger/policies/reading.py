"""From a policy file to the Policy that the log stores."""

import json
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from itertools import count
from numbers import Number
from pathlib import Path
from typing import Any

from ledger.errors import BitmeterError
from ledger.formats.canonical import encode
from ledger.formats.entries import PolicyEntry, format_entry, parse_entry
from ledger.formats.policy import MAX_POLICY_BYTES, Budget, Metric, Policy, Purpose, Tier
from ledger.policies.document import MAX_DEPTH, MAX_VALUES, Document, load_document, parse_document
from ledger.policies.models import SKIP, BudgetSection, MetricSection, PolicyFile
from ledger.policies.problems import PolicyError, Problem
from ledger.policies.validation import validate

__all__ = ["PolicyError", "load_policy", "parse_policy", "policy_from_mapping", "policy_of"]

_ARGUMENT = "`policy`"


def load_policy(path: str | Path) -> Policy:
    """Read a policy file. Raises PolicyError with every problem in it."""
    return policy_of(load_document(path, "the policy"))


def parse_policy(text: str, filename: str = "<policy>") -> Policy:
    """Read a policy from YAML text. Raises PolicyError with every problem in it."""
    return policy_of(parse_document(text, filename))


def policy_from_mapping(mapping: Mapping[str, Any]) -> Policy:
    """Read a policy from a dict that is laid out like the file, with all of a file's checks."""
    text = json.dumps(_as_written(mapping, 0, count()), ensure_ascii=False)
    try:
        return parse_policy(text, _ARGUMENT)
    except PolicyError as error:
        problems = [Problem(_ARGUMENT, None, p.cause, p.suggestion) for p in error.problems]
        raise PolicyError(problems) from None


def _as_written(value: Any, depth: int, values_seen: Iterator[int]) -> Any:
    """Turn Python's and numpy's values into the mappings, lists and text that a file holds."""
    if depth > MAX_DEPTH or next(values_seen) > MAX_VALUES:
        cause = f"it is nested over {MAX_DEPTH} deep, or has over {MAX_VALUES:,} values"
        raise PolicyError([Problem(_ARGUMENT, None, cause, "shorten it")])
    if value is None or isinstance(value, str):
        return value
    if type(value).__name__ == "bool":
        return str(value).lower()
    if isinstance(value, Number):
        text = str(value)
        return f"{Decimal(text):f}" if "e" in text else text  # Floats print 0.00001 as 1e-05.
    if isinstance(value, Mapping):
        return {
            str(_as_written(key, depth, values_seen)): _as_written(item, depth + 1, values_seen)
            for key, item in value.items()
        }
    is_flat = len(getattr(value, "shape", (0,))) == 1
    if isinstance(value, Iterable) and is_flat and not isinstance(value, bytes | set | frozenset):
        return [_as_written(item, depth + 1, values_seen) for item in value]
    cause = f"it holds a {type(value).__name__}"
    raise PolicyError([Problem(_ARGUMENT, None, cause, "use dicts, lists, text and numbers")])


def policy_of(document: Document) -> Policy:
    """Return the policy in a parsed document, if it is valid and a log entry can hold it."""
    listed = document.data.get("metrics") if isinstance(document.data, dict) else None
    file = validate(document, PolicyFile, context=listed if isinstance(listed, dict) else None)
    purposes = tuple(
        Purpose(name, tuple(sorted(use.metrics)), _budgets(use.per_client))
        for name, use in sorted(file.purposes.items())
    )
    tiers = tuple(
        Tier(name, tuple(sorted(tier.metrics)) or None, tier.max_epsilon, _budgets(tier.per_client))
        for name, tier in sorted(file.tiers.items())
    )
    policy = Policy(
        version=1 if file.version == 1 else 2,
        name=file.name,
        min_cohort=file.min_cohort,
        min_reports_per_cell=file.min_reports_per_cell,
        metrics=tuple(_metric(name, metric) for name, metric in sorted(file.metrics.items())),
        per_client=_budgets(file.per_client),
        purposes=purposes or None,
        tiers=tiers,
        helper=file.helper,
        tally_epsilon=file.tally_epsilon,
    )
    if (size := len(encode(policy))) > MAX_POLICY_BYTES:
        cause = f"the policy takes {size:,} bytes in the log, and the limit is {MAX_POLICY_BYTES:,}"
        raise PolicyError([document.problem((), cause, "list fewer metrics or categories")])
    try:
        return _as_read_from_the_log(policy)
    except BitmeterError as error:
        cause = f"the log cannot store this policy: {error}"
        raise PolicyError([document.problem((), cause, "simplify that part")]) from None


def _as_read_from_the_log(policy: Policy) -> Policy:
    entry = parse_entry(format_entry(PolicyEntry(time=0, serial=1, policy=policy, signatures=())))
    assert isinstance(entry, PolicyEntry)
    return entry.policy


def _budgets(sections: list[BudgetSection]) -> tuple[Budget, ...]:
    return tuple(Budget(**dict(section)) for section in sections)


def _metric(name: str, section: MetricSection) -> Metric:
    return Metric(
        name=name,
        per_value=_budgets(section.per_value),
        min=section.min,
        max=section.max,
        # The encoder omits a default only if it is that very object.
        resolution="1" if section.resolution in (None, "1") else str(section.resolution),
        categories=None if section.categories is None else tuple(section.categories),
        length=section.length,
        max_epsilon=section.max_epsilon,
        missing=None if section.missing == SKIP else section.missing,
        skip_missing=section.missing == SKIP,
    )
