"""Errors in a policy file, and warnings where a valid policy may not say what was meant."""

import math
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import msgspec

from ledger.formats.policy import (
    CLIENT_SCOPE,
    Metric,
    Policy,
    Rule,
    Tier,
    metric_scope,
    purpose_scope,
)
from ledger.formats.units import MILLION, format_amount, format_window
from ledger.policies.ceilings import Ceiling, Ceilings, policy_for_members
from ledger.policies.document import Place, load_document
from ledger.policies.implication import Limits, allows_nothing
from ledger.policies.problems import PolicyError, Problem, quote
from ledger.policies.reading import policy_of
from ledger.util.text import counted

# Each limit is tried against the policy without it, which takes time in the square of their number.
MAX_LIMITS_TRIED = 200
MAX_BUDGETS_TRIED_A_SCOPE = 8

_Warning = tuple[Place, str, str]


class PolicyCheck(msgspec.Struct, frozen=True):
    """What was found in one file. `policy` is None if there are errors."""

    file: str
    policy: Policy | None
    errors: tuple[Problem, ...]
    warnings: tuple[Problem, ...]


def check_policy(path: str | Path) -> PolicyCheck:
    """Return every error in a policy file or, if it has none, every warning."""
    try:
        document = load_document(path, "the policy")
        policy = policy_of(document)
    except PolicyError as error:
        return PolicyCheck(str(path), None, error.problems, ())
    ceilings = Ceilings(policy, answers_only=True)
    found = [*_idle_limits(policy, ceilings), *_no_lifetime_cap(policy, ceilings)]
    for tier in policy.tiers:
        found += _idle_tier_limits(policy, tier)
    limits = Limits(policy)
    for metric in policy.metrics:
        found += _about_metric(metric, limits, ceilings.of_metric(metric.name))
    warnings = sorted((document.problem(*warning) for warning in found), key=lambda w: w.line or 0)
    return PolicyCheck(str(path), policy, (), tuple(warnings))


def _about_metric(metric: Metric, limits: Limits, ceiling: Ceiling) -> Iterator[_Warning]:
    place, name = ("metrics", metric.name), quote(metric.name)
    rules = limits.over(metric_scope(metric.name))
    if ceiling.is_closed:
        if closed := next(filter(allows_nothing, rules), None):
            why, advice = f"{closed.name} allows nothing", "raise that limit"
        else:
            why, advice = "no purpose with any budget lists it", "add it to such a purpose"
        yield place, f"{name} can never be asked: {why}", f"{advice}, or remove the metric"
        return
    if metric.max_epsilon and ceiling.epsilon_a_bit < metric.max_epsilon:
        yield (
            (*place, "max_epsilon"),
            f"{name} can never be asked with its default noise: one such bit is over a budget",
            "lower max_epsilon, or raise the budget",
        )
    # The longest window is the policy's own word on how long a value stays the same value.
    window = max((budget.window for budget in metric.per_value), key=lambda w: w or math.inf)
    width = _width(metric)
    if (out := ceiling.within(window).fractional_bits) >= width * MILLION:
        span = "" if window is None else f" in {format_window(window)}"
        yield (
            (*place, "per_value"),
            f"all of {name} can be learned: it takes {counted(width, 'bit')} to write, "
            f"and its budgets let {format_amount(int(out))} out{span}",
            "lower the budget, or require noise with max_epsilon",
        )


def _width(metric: Metric) -> int:
    if metric.categories:
        return (len(metric.categories) - 1).bit_length()
    extent = Fraction(metric.max or 0) - Fraction(metric.min or 0)
    return (extent // Fraction(metric.resolution)).bit_length() * (metric.length or 1)


def _no_lifetime_cap(policy: Policy, ceilings: Ceilings) -> Iterator[_Warning]:
    names = [metric.name for metric in policy.metrics]
    endless = [n for n in names if ceilings.of_metric(n).within(None).private_bits == math.inf]
    if endless:
        others = f" and {len(endless) - 3} more" * (len(endless) > 3)
        yield (
            ("per_client",) if policy.per_client else ("metrics", endless[0], "per_value"),
            f"there is no lifetime cap on {', '.join(map(quote, endless[:3]))}{others}, so a value "
            "that stays the same is learned in full, given time",
            "add a budget with `window: lifetime` to per_client or per_value",
        )


def _idle_limits(policy: Policy, ceilings: Ceilings) -> Iterator[_Warning]:
    scopes: list[tuple[Place, str]] = [(("per_client",), CLIENT_SCOPE)]
    scopes += [
        (("purposes", use.name, "per_client"), purpose_scope(use.name))
        for use in policy.purposes or ()
    ]
    scopes += [(("metrics", m.name, "per_value"), metric_scope(m.name)) for m in policy.metrics]
    budgets = [policy.per_client, *(use.per_client for use in policy.purposes or ())]
    budgets += [metric.per_value for metric in policy.metrics]
    placed = [
        ((*place, position, meter), Rule(scope, budget.window, meter, limit))
        for (place, scope), listed in zip(scopes, budgets, strict=True)
        for position, budget in enumerate(listed[:MAX_BUDGETS_TRIED_A_SCOPE])
        for meter, limit in budget.limits()
    ]
    # An idle limit is left out of later trials, so that of two twins only one is reported.
    kept = dict.fromkeys(policy.rules())
    for place, rule in placed[:MAX_LIMITS_TRIED]:
        if _ceiling_at(ceilings, place).is_closed:
            continue
        without = Ceilings(policy, (other for other in kept if other != rule))
        reach = getattr(_ceiling_at(without, place).within(rule.window), rule.meter)
        if reach <= rule.limit:
            del kept[rule]
            yield _never_binds(place, rule, reach)


def _idle_tier_limits(policy: Policy, tier: Tier) -> Iterator[_Warning]:
    unlimited = policy_for_members(policy, msgspec.structs.replace(tier, per_client=()))
    kept = dict.fromkeys(unlimited.rules() + tier.rules())
    if Ceilings(unlimited).of_client().is_closed:
        return
    for position, budget in enumerate(tier.per_client[:MAX_BUDGETS_TRIED_A_SCOPE]):
        for meter, limit in budget.limits():
            rule = Rule(CLIENT_SCOPE, budget.window, meter, limit, tier.name)
            without = Ceilings(unlimited, (other for other in kept if other != rule))
            reach = getattr(without.of_client().within(rule.window), meter)
            if reach <= limit:
                del kept[rule]
                yield _never_binds(("tiers", tier.name, "per_client", position, meter), rule, reach)


def _never_binds(place: Place, rule: Rule, reach: float) -> _Warning:
    return (
        place,
        f"{rule.name} can never bind: it allows {format_amount(rule.limit)}, and the "
        f"other limits let at most {format_amount(int(reach))} be spent",
        "lower it, or check that the others are as you meant",
    )


def _ceiling_at(ceilings: Ceilings, place: Place) -> Ceiling:
    if place[0] == "per_client":
        return ceilings.of_client()
    return (ceilings.of_metric if place[0] == "metrics" else ceilings.of_purpose)(str(place[1]))
