"""Each policy in plain words, with who signed it and what it changed."""

from collections.abc import Iterator, Sequence

from auditor.checks.shapes import value_bits
from auditor.checks.signers import Governance
from auditor.result import PolicyRecord, PromisedPolicy
from auditor.summary.describe import limit_text, policy_changes
from auditor.summary.loosening import loosenings
from ledger.formats.policy import CLIENT_SCOPE, Budget, Metric, Policy, Rule, Tier
from ledger.formats.signing import format_base64
from ledger.formats.units import format_amount, format_time
from ledger.util.text import counted, listed


def policy_records(governance: Governance, count: int) -> Iterator[PolicyRecord]:
    """Yield the first `count` policies of a shard."""
    before = None
    for adopted in governance.policies[:count]:
        policy, holders = adopted.policy, governance.policy_keys_at(adopted.index)
        yield PolicyRecord(
            serial=adopted.serial,
            index=adopted.index,
            time=format_time(adopted.time),
            name=policy.name,
            digest=format_base64(policy.digest()),
            signers=adopted.signers,
            changes=[*policy_changes(before, policy)],
            signed_by=list(adopted.signed_by),
            signers_needed=holders.threshold,
            terms=[*terms(policy)],
            loosened=[*loosenings(before, policy)] if before else [],
            tightens=before is not None and any(loosenings(policy, before)),
        )
        before = policy


def promised_policy(policy: Policy) -> PromisedPolicy:
    """Describe the auditor's own policy."""
    return PromisedPolicy(policy.name, format_base64(policy.digest()), [*terms(policy)])


def terms(policy: Policy) -> Iterator[str]:
    """Yield all that a policy allows and demands, a sentence or two at a time."""
    if policy.per_client:
        yield f"Across all its values, a device may reveal at most {_limits(policy.per_client)}."
    else:
        yield "There is no limit across all of a device's values, beyond those on each."
    yield from map(_metric, policy.metrics)
    if policy.purposes is None:
        yield "A query need not state a purpose."
    else:
        yield "Every query must state one of the purposes below."
    for purpose in policy.purposes or ():
        share = f", up to {_limits(purpose.per_client)} for a device" if purpose.per_client else ""
        yield f"The purpose {purpose.name} may ask about {listed(purpose.metrics)}{share}."
    yield from map(_tier, policy.tiers)
    yield (
        f"A round of questions may be used only with at least {counted(policy.min_cohort, 'answer')}"
        f", and each question only with at least {policy.min_reports_per_cell:,}."
    )
    if policy.helper:
        yield f"Each answer is to be split between the operator and a helper, {policy.helper}."
    if policy.tally_epsilon:
        epsilon = format_amount(policy.tally_epsilon)
        yield f"Noise of epsilon {epsilon} is to be added to each count of answers."


def _limits(budgets: Sequence[Budget]) -> str:
    rules = [
        Rule(CLIENT_SCOPE, budget.window, meter, limit)
        for budget in budgets
        for meter, limit in budget.limits()
    ]
    return listed([limit_text(rule) for rule in rules]) or "any amount"


def _noise(max_epsilon: int) -> str:
    return f"Every answer needs noise (epsilon {format_amount(max_epsilon)} or less)."


def _metric(metric: Metric) -> str:
    values = f"{metric.min} to {metric.max}"
    if metric.resolution != "1":
        values += f", in steps of {metric.resolution}"
    if metric.categories is not None:
        values = "one of " + listed(metric.categories, " or ")
    if metric.length:
        values = f"{counted(metric.length, 'number')}, each {values}"
    limits = _limits(metric.per_value)
    sentences = [f"Of {metric.name} ({values}), a device may reveal at most {limits}."]
    if value_bits(metric) == 1:
        whole = "of each number" if metric.length else "value"
        sentences.append(f"One bit is the whole {whole}.")
    if metric.max_epsilon:
        sentences.append(_noise(metric.max_epsilon))
    if metric.skip_missing:
        sentences.append("A device that lacks it may decline, which gives that away.")
    return " ".join(sentences)


def _tier(tier: Tier) -> str:
    sentences = [f"Members of the tier {tier.name} have further limits."]
    if tier.metrics is not None:
        sentences.append(f"They may be asked only about {listed(tier.metrics)}.")
    if tier.per_client:
        sentences.append(f"Each may reveal at most {_limits(tier.per_client)}.")
    if tier.max_epsilon:
        sentences.append(_noise(tier.max_epsilon))
    return " ".join(sentences)
