"""What a new policy allows that the last did not, by the auditor's own comparison.

It shares no code with the ledger's, by which the operator and the devices decide. As there, a limit
is kept only if the new policy refuses all that it refused, whatever a client has spent before.
"""

from collections.abc import Iterator

from auditor.budgets import every_rule
from auditor.checks.format_two import aggregation_shortfalls
from auditor.checks.shapes import excesses
from auditor.summary.describe import limit_text, subject
from ledger.formats.policy import CLIENT_SCOPE, Metric, Policy, Rule, metric_scope, purpose_scope
from ledger.formats.units import MILLION, format_amount
from ledger.util.text import listed

# What the noisiest single bit costs, in millionths. A limit below it allows nothing.
_CHEAPEST = {"private_bits": MILLION, "fractional_bits": 1, "epsilon": 3}


def loosenings(old: Policy, new: Policy) -> Iterator[str]:
    """Yield each way in which `new` is looser, as a clause."""
    yield from _metrics(old, new)
    yield from _budgets(old, new)
    yield from _purposes(old, new)
    yield from _tiers(old, new)
    for group, was, now in (
        ("round", old.min_cohort, new.min_cohort),
        ("group asked one question", old.min_reports_per_cell, new.min_reports_per_cell),
    ):
        if now < was:
            yield f"the smallest {group} that may be used falls from {was:,} to {now:,} answers"
    yield from aggregation_shortfalls(new, old)


def _metrics(old: Policy, new: Policy) -> Iterator[str]:
    earlier = {metric.name: metric for metric in old.metrics}
    epsilon_rules = [rule for rule in new.rules() if rule.meter == "epsilon"]
    for metric in new.metrics:
        if (was := earlier.get(metric.name)) is None:
            yield f"{metric.name} may now be asked about"
        elif metric != was:
            for excess in excesses(metric, was):
                yield f"{metric.name} can tell more ({excess})"
            if _rises(was.max_epsilon, _epsilon_cap(metric, epsilon_rules)):
                yield _less_noise(
                    f"answers about {metric.name}", was.max_epsilon, metric.max_epsilon
                )


def _epsilon_cap(metric: Metric, epsilon_rules: list[Rule]) -> int | None:
    """A budget of epsilon also caps each single bit."""
    scopes = CLIENT_SCOPE, metric_scope(metric.name)
    caps = [rule.limit for rule in epsilon_rules if rule.scope in scopes]
    if metric.max_epsilon is not None:
        caps.append(metric.max_epsilon)
    return min(caps, default=None)


def _rises(was: int | None, now: int | None) -> bool:
    return was is not None and (now is None or now > was)


def _less_noise(answers: str, was: int | None, now: int | None) -> str:
    if now is None:
        return f"{answers} no longer need noise of epsilon {format_amount(was)}"
    return f"{answers} need less noise (epsilon {format_amount(now)}, was {format_amount(was)})"


def _budgets(old: Policy, new: Policy) -> Iterator[str]:
    by_scope: dict[str, list[Rule]] = {CLIENT_SCOPE: []}
    by_scope |= {metric_scope(metric.name): [] for metric in new.metrics}
    by_scope |= {purpose_scope(purpose.name): [] for purpose in new.purposes or ()}
    for rule in every_rule(new):
        by_scope[rule.scope].append(rule)
    for was in every_rule(old):
        if was.scope not in by_scope or was.tier not in (None, *new.tier_names()):
            continue  # What it limited is barred now, or is reported as a whole.
        rivals = by_scope[was.scope] + by_scope[CLIENT_SCOPE]
        if any(_is_as_strict(rule, was, new.version) for rule in rivals):
            continue
        whose = subject(was.scope) if was.tier is None else f"for the tier {was.tier}"
        alike = [rule for rule in rivals if (rule.place, rule.meter) == (was.place, was.meter)]
        if successor := next((rule for rule in alike if rule.window == was.window), None):
            yield f"a device's limit {whose} rises from {limit_text(was)} to {limit_text(successor)}"
        else:
            yield f"a device's limit {whose} of {limit_text(was)} no longer holds"


def _is_as_strict(rule: Rule, other: Rule, version: int) -> bool:
    if rule.tier not in (None, other.tier):
        return False
    if rule.limit < _CHEAPEST[rule.meter]:
        return True
    if rule.window is not None and (other.window is None or rule.window < other.window):
        return False
    if rule.meter == other.meter or (rule.meter, other.meter) == (
        "private_bits",
        "fractional_bits",
    ):
        return rule.limit <= other.limit
    # A bit's share is at most half of its epsilon, but a declared mechanism's bits count in full.
    bounds_share = (rule.meter, other.meter, version) == ("epsilon", "fractional_bits", 1)
    return bounds_share and rule.limit <= 2 * other.limit


def _purposes(old: Policy, new: Policy) -> Iterator[str]:
    if old.purposes is None:
        return
    if new.purposes is None:
        yield "a query no longer needs a purpose"
    for purpose in new.purposes or ():
        if (was := old.purpose(purpose.name)) is None:
            yield f"{purpose.name} is a new purpose"
        elif added := sorted(set(purpose.metrics) - set(was.metrics)):
            yield f"the purpose {purpose.name} may now ask about {listed(added)}"


def _tiers(old: Policy, new: Policy) -> Iterator[str]:
    for was in old.tiers:
        members = f"members of the tier {was.name}"
        if (tier := new.tier(was.name)) is None:
            yield f"the tier {was.name} is dropped, and its members lose its limits"
            continue
        if was.metrics is not None and tier.metrics is None:
            yield f"{members} may now be asked about any value"
        elif was.metrics and (added := sorted(set(tier.metrics or ()) - set(was.metrics))):
            yield f"{members} may now be asked about {listed(added)}"
        if _rises(was.max_epsilon, tier.max_epsilon):
            yield _less_noise(f"answers from {members}", was.max_epsilon, tier.max_epsilon)
