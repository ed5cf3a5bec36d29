"""A policy's promise in plain sentences, and its worst cases in figures."""

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal

import msgspec

from ledger.budget.cost import MAX_EPSILON_A_BIT, Noise
from ledger.formats.policy import Budget, Metric, Policy, Tier
from ledger.formats.units import DAY, HOUR, MILLION, MINUTE, SECOND, format_amount, to_decimal
from ledger.policies.ceilings import Ceiling, Ceilings, most_keep, policy_for_members
from ledger.policies.sources import PolicySource, as_policy
from ledger.util.text import counted, listed

YEAR = 365 * DAY


class Amounts(msgspec.Struct, frozen=True):
    """The most that each meter can read. None is unbounded."""

    private_bits: Decimal | None
    fractional_bits: Decimal | None
    epsilon: Decimal | None


class WorstCase(msgspec.Struct, frozen=True):
    """The most that one client can disclose in any 24 hours, in any 365 days, and ever."""

    day: Amounts
    year: Amounts
    ever: Amounts


class Explanation(msgspec.Struct, frozen=True):
    """What a policy promises. `information_bound` is the most bits one answer can tell."""

    name: str
    sentences: tuple[str, ...]
    client: WorstCase
    metrics: dict[str, WorstCase]
    purposes: dict[str, WorstCase]
    information_bound: dict[str, float]
    tiers: dict[str, WorstCase] = {}  # For a member of just that tier.


def explain_policy(policy: PolicySource) -> Explanation:
    """Return the promise in words fit for a privacy notice, and the worst case on every meter."""
    policy = as_policy(policy)
    ceilings = Ceilings(policy)
    of_metric = {metric.name: ceilings.of_metric(metric.name) for metric in policy.metrics}
    return Explanation(
        name=policy.name,
        sentences=tuple(_sentences(policy)),
        client=_worst_case(ceilings.of_client()),
        metrics={name: _worst_case(ceiling) for name, ceiling in of_metric.items()},
        purposes={
            use.name: _worst_case(ceilings.of_purpose(use.name)) for use in policy.purposes or ()
        },
        information_bound={
            name: 0 if top.is_closed else Noise(most_keep(top.epsilon_a_bit)).information_bound
            for name, top in of_metric.items()
        },
        tiers={
            tier.name: _worst_case(Ceilings(policy_for_members(policy, tier)).of_client())
            for tier in policy.tiers
        },
    )


def _worst_case(ceiling: Ceiling) -> WorstCase:
    def within(span: int | None) -> Amounts:
        most = ceiling.within(span)
        return Amounts(*(None if top == math.inf else to_decimal(int(top)) for top in most))

    return WorstCase(within(DAY), within(YEAR), within(None))


def _sentences(policy: Policy) -> Iterator[str]:
    ceilings = Ceilings(policy, answers_only=True)
    client = ceilings.of_client()
    of_metric = {metric.name: ceilings.of_metric(metric.name) for metric in policy.metrics}
    if client.is_closed:
        yield "Your device answers no questions at all."
        return
    asked = [metric for metric in policy.metrics if not of_metric[metric.name].is_closed]
    yield (
        f"Your device answers questions about {listed([metric.name for metric in asked])}, "
        "and nothing else. Each answer is one bit: a yes or a no."
    )
    if policy.per_client:
        yield f"Over all of them, it gives {_limits(policy.per_client)}."
    for metric in policy.metrics:
        yield " ".join(_about(metric, of_metric[metric.name]))
    for use in policy.purposes or ():
        share = f", and gets {_limits(use.per_client)}" if use.per_client else ""
        yield f"The purpose {use.name} may ask only about {listed(use.metrics)}{share}."
    if policy.purposes:
        yield "Every question must name one of these purposes."
    day, year, ever = (client.within(span).private_bits for span in (DAY, YEAR, None))
    if ever == math.inf:
        yield (
            f"At worst, that is {_answers(day)} in a day and {_answers(year)} in a year. "
            "There is no lifetime limit."
        )
    else:
        yield (
            f"At worst, that is {_answers(day)} in a day, {_answers(year)} in a year "
            f"and {_answers(ever)} ever."
        )
    for tier in policy.tiers:
        yield _about_tier(policy, tier)
    if policy.tiers:
        yield (
            "A tier's limits also count what was disclosed before joining. A device that knows "
            "it is in a tier keeps them until its owner agrees to leave. The public log shows "
            "which pseudonyms are in which tier."
        )
    if policy.version > 1:
        yield (
            "The platform may also declare a release that it makes by another method, with its "
            "size and privacy loss. That counts against the same limits, and your device does not "
            "answer for it."
        )
    yield (
        f"Answers are counted only in rounds of at least {counted(policy.min_cohort, 'device')}, "
        f"and each tally that is used has at least {counted(policy.min_reports_per_cell, 'answer')}."
    )
    yield from _aggregation(policy)


def _aggregation(policy: Policy) -> Iterator[str]:
    if policy.tally_epsilon:
        yield (
            "Random noise is added to each tally before it is used "
            f"(epsilon {format_amount(policy.tally_epsilon)})."
        )
    servers = "The server that adds up the answers can see each one."
    if policy.helper:
        servers = (
            "Each answer is split between two servers, the platform's and a helper "
            f"({policy.helper.partition('+')[0]}). Neither can read it by itself unless the two "
            "collude. But the platform chooses who is counted together, and a tally without noise "
            "gives your answer away if the others are known or all alike."
        )
    yield (
        f"{servers} The public log shows that a device took part and when, under a pseudonym, "
        "but never what it answered."
    )


def _about(metric: Metric, ceiling: Ceiling) -> Iterator[str]:
    if ceiling.is_closed:
        yield f"About {metric.name}, it answers nothing."
        return
    whole = f" (all {metric.length:,} numbers together)" if (metric.length or 0) > 1 else ""
    yield f"About {metric.name}{whole}, it gives {_limits(metric.per_value)}."
    if ceiling.epsilon_a_bit == math.inf:
        yield "An answer may be exact."
    else:
        yield _noise(int(ceiling.epsilon_a_bit))
    if metric.skip_missing:
        yield "A device with no such value declines (missing: skip), which makes absence public."
    else:
        stand_in = metric.missing or metric.min
        if metric.categories:
            stand_in = f'"{stand_in or metric.categories[0]}"'
        yield (
            f"A device with no such value answers as if it were {stand_in}, "
            "so its absence stays private."
        )


def _about_tier(policy: Policy, tier: Tier) -> str:
    if Ceilings(policy_for_members(policy, tier)).of_client().is_closed:
        return f"In the tier {tier.name}, your device answers no questions at all."
    sentences = [f"In the tier {tier.name}, further limits hold."]
    if tier.metrics is not None:
        sentences.append(f"Your device answers only about {listed(tier.metrics)}.")
    if tier.per_client:
        sentences.append(f"In all, it gives {_limits(tier.per_client)}.")
    if tier.max_epsilon:
        sentences.append(_noise(min(tier.max_epsilon, MAX_EPSILON_A_BIT * MILLION)))
    return " ".join(sentences)


def _noise(epsilon_a_bit: int) -> str:
    coin = MILLION - most_keep(epsilon_a_bit)
    percent = format_amount(100 * (coin // 1000 * 1000 or coin))
    return (
        f"Each answer is replaced by a coin toss at least {percent}% of the time "
        f"(epsilon at most {format_amount(epsilon_a_bit)} an answer)."
    )


def _limits(budgets: Sequence[Budget]) -> str:
    clauses = []
    for budget in sorted(budgets, key=lambda budget: budget.window or math.inf):
        amounts = [_limit(meter, limit) for meter, limit in budget.limits()]
        clauses.append(f"at most {listed(amounts)} {_span(budget.window)}")
    return listed(clauses, ", and ")


def _limit(meter: str, limit: int) -> str:
    amount = format_amount(limit)
    if meter == "private_bits":
        return _answers(limit)
    if meter == "fractional_bits":
        return (
            f"{amount} exact answer's worth"
            if limit == MILLION
            else (f"{amount} exact answers' worth")
        )
    return f"a privacy loss (epsilon) of {amount}"


def _span(window: int | None) -> str:
    if window is None:
        return "ever"
    for unit, word in ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second")):
        if window % unit == 0 and (window, unit) != (DAY, DAY):
            return f"in any {counted(window // unit, word).removeprefix('1 ')}"
    return f"in any {counted(window, 'millisecond')}"


def _answers(private_bits: float) -> str:
    return counted(int(private_bits) // MILLION, "answer")
