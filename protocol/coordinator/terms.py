"""A query set against a policy: what it costs each client, and what its estimator plans from."""

import msgspec

from ledger.budget.cost import Cost
from ledger.budget.decisions import explain_rule
from ledger.budget.meter import Meter
from ledger.errors import InputError, argument
from ledger.formats.policy import Metric, Policy
from protocol.aggregation import noise
from protocol.aggregation.interface import Minimums, strictest
from protocol.audience import check_audience
from protocol.estimators import Setting, check_query, minimum_cohort
from protocol.estimators.checks import check_protection
from protocol.query import Query
from protocol.wire import shares
from protocol.wire.domain import Domain
from protocol.wire.questions import MAX_BITS
from protocol.wire.sealing import SEALED_BYTES, report_bits
from protocol.wire.ticket import shapes_digest


class Terms(msgspec.Struct, frozen=True):
    """`refused_by` names the rule, if the policy refuses the query whoever is asked."""

    query: Query
    cost: Cost
    metrics: tuple[Metric, ...]
    minimums: Minimums
    refused_by: str | None
    helper: str | None = None

    @classmethod
    def of(cls, query: Query, policy: Policy) -> "Terms":
        """Check a query, raising `InputError` if it could not run under any budget."""
        check_audience(query, policy)
        bits = query.bits_per_client
        if not 1 <= bits <= MAX_BITS:
            raise InputError(
                f"{argument('bits_per_client')} is {bits}; a report holds 1 to {MAX_BITS} bits"
            )
        sealed_bytes = shares.sealed_bytes(bits) if policy.helper else SEALED_BYTES
        cost = Cost.of(
            policy,
            query.metrics,
            purpose=query.purpose,
            bits=bits,
            epsilon=query.epsilon,
            keep=query.keep,
            public_bits=report_bits(sealed_bytes) - bits,
        )
        breach = Meter(policy, cost).outside_policy
        metrics = tuple(filter(None, map(policy.metric, query.metrics)))
        rule = breach.rule if breach else None
        terms = cls(query, cost, metrics, minimums_of(policy), rule, policy.helper)
        if terms.is_listed:
            check_query(query, terms.setting(0).domains)
        check_protection(
            query, has_helper=bool(policy.helper), has_tally_noise=bool(policy.tally_epsilon)
        )
        return terms

    @property
    def is_listed(self) -> bool:
        """Whether the policy lists every metric of the query."""
        return len(self.metrics) == len(self.query.metrics)

    @property
    def fewest_clients(self) -> int:
        """How many eligible clients the query needs before anyone is charged."""
        return minimum_cohort(self.setting(0)) if self.is_listed else self.minimums.cohort

    def outdated_by(self, policy: Policy) -> str | None:
        """Say why no device under this policy could answer the query any more, if none could."""
        metrics = list(filter(None, map(policy.metric, self.query.metrics)))
        if shapes_digest(metrics) != shapes_digest(self.metrics):
            return "a new policy changed or removed the query's metrics"
        if policy.helper != self.helper:
            return "a new policy added, changed or removed the helper"
        if policy.tally_epsilon and self.query.method == "dithering":
            return "a new policy adds noise to tallies, which dithering cannot allow for"
        return None

    def setting(self, cohort: int) -> Setting:
        """Return the public facts from which rounds are planned."""
        domains = [Domain.of(metric) for metric in self.metrics]
        least, keep = self.minimums, self.cost.noise.keep
        variance = noise.variance(least.tally_epsilon, self.cost.bits)
        return Setting(self.query, domains, cohort, keep, least.cohort, least.cell, variance)


def minimums_of(policy: Policy, *earlier: Minimums) -> Minimums:
    """Return the strictest of a policy's minimums and any that were promised earlier."""
    return strictest(Minimums.of(policy), *earlier)


def refusal_reason(terms: Terms, eligible: int) -> str | None:
    """Say why a query with this many eligible clients may not run, if it may not."""
    if terms.refused_by:
        return f"{explain_rule(terms.refused_by)} ({terms.refused_by})"
    if eligible < (fewest := terms.fewest_clients):
        return (
            f"{eligible:,} clients are eligible, and the policy's minimums call for {fewest:,} "
            "for this query"
        )
    return None
