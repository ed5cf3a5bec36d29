"""What a query gives its analyst: the estimate, who took part, and what it cost."""

from collections import Counter
from decimal import Decimal

import msgspec

from ledger.budget.cost import Cost, Spent
from ledger.formats.policy import tier_of_rule
from ledger.util.text import counted
from protocol.coordinator.state import Interval, QueryState, Segment, Status
from protocol.coordinator.terms import Terms
from protocol.estimators import Estimate
from protocol.estimators.result import Numbers, clipping_caution, interval_pairs, rounded_texts

_MANY = 0.1


class Period(msgspec.Struct, frozen=True):
    """When the answers were given, in Unix milliseconds. `end` is None if it was not recorded."""

    start: int
    end: int | None


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """`granted`, `refused` and `reports` count clients. `spent` sums `cost` over those granted.

    `unused` counts the reports that the estimate does not rest on.
    `details` has everything that the estimator says; `reason` says why there is no estimate.
    """

    query: str | None
    status: str
    reason: str | None
    details: Estimate
    eligible: int
    granted: int
    refused: int
    refusals: dict[str, int]
    reports: int
    rounds: int
    cost: Spent
    spent: Spent
    information_bound: float
    notes: tuple[str, ...]
    unused: int = 0
    name: str | None = None
    asked_by: str | None = None
    period: Period | None = None
    segments: tuple[Segment, ...] = ()

    @property
    def estimate(self) -> object:
        """The statistic, or None if the query gave none."""
        return self.details.estimate

    @property
    def interval(self) -> object:
        """A 95% interval for the statistic of the cohort's clipped values."""
        return self.details.interval

    @property
    def interval_unclipped(self) -> object:
        """A 95% interval that holds for the policy's whole range."""
        return self.details.interval_unclipped

    def as_dict(self) -> dict[str, object]:
        """Return the estimate's fields and these side by side, as `--json` prints them."""
        own = msgspec.structs.asdict(self)
        return msgspec.structs.asdict(own.pop("details")) | own


def result_of(state: QueryState, forgotten: int = 0) -> Result:
    """Report on a query. `forgotten` counts ids that were refused before the log knew of them."""
    terms, query = state.terms, state.terms.query
    refusals = state.refusals | ({"forgotten": forgotten} if forgotten else {})
    details = state.estimate or Estimate(stat=query.stat, method=query.method)
    reason = state.reason
    if state.status is Status.DONE and details.estimate is None:
        reason = "too few valid reports came in to meet the policy's minimums"
    refused = sum(refusals.values())
    return Result(
        query=state.id or None,
        status=state.status.value,
        reason=reason,
        details=details,
        eligible=state.eligible,
        granted=state.granted,
        refused=refused,
        refusals=refusals,
        reports=state.reports,
        unused=state.unused,
        name=state.attribution.name,
        asked_by=state.attribution.asked_by,
        period=period_of(state),
        segments=state.segments,
        rounds=state.rounds,
        cost=terms.cost.spent(),
        spent=_total(terms.cost, state.granted),
        information_bound=terms.cost.noise.information_bound,
        notes=(*details.notes, *_cautions(terms, state, refused)),
    )


def period_of(state: QueryState) -> Period:
    """Return a collection's period, or else the time for which the query ran."""
    collection = state.collection
    if collection and not collection.has_cohort:
        return Period(collection.start, min(collection.end, state.ended or collection.end))
    return Period(state.started, state.ended)


def _total(cost: Cost, clients: int) -> Spent:
    if not clients:
        return Spent()
    each = cost.spent()
    return Spent(
        each.private_bits * clients,
        _plain(each.fractional_bits * clients),
        None if each.epsilon is None else _plain(each.epsilon * clients),
        each.public_bits * clients,
    )


def _plain(amount: Decimal) -> Decimal:
    return Decimal(f"{amount.normalize():f}")


def _cautions(terms: Terms, state: QueryState, refused: int) -> list[str]:
    notes = [
        f"Devices with no value for {metric.name} decline, so that absence is public, and the "
        "result is about those that have one."
        for metric in terms.metrics
        if metric.skip_missing
    ]
    notes += _left_out_by_tiers(state.refusals)
    if state.estimate is None or state.estimate.estimate is None:
        return notes
    if (share := refused / (refused + state.eligible)) >= _MANY:
        notes.append(
            f"{share:.0%} of the clients were refused. The result is about the rest, and is "
            "biased for the whole fleet if those refused differ from them."
        )
    is_gathered = state.collection is None or state.collection.has_cohort
    if is_gathered and (share := 1 - state.granted / state.eligible) >= _MANY:
        notes.append(
            f"{share:.0%} of the eligible clients were never asked: they had left when their turn "
            "came. If devices are online only now and then, this result is likely biased; ask them "
            "as a collection (--collect)."
        )
    elif (share := 1 - (state.reports - state.unused) / state.eligible) >= _MANY:
        notes.append(
            f"{share:.0%} of the eligible clients gave no usable report. The result is biased "
            "if those differ from the ones who did."
        )
    return notes


def _left_out_by_tiers(refusals: dict[str, int]) -> list[str]:
    """A tier's members are a kind of people, so even a few refusals do not fall at random."""
    by_tier: Counter[str] = Counter()
    for rule, count in refusals.items():
        if (tier := tier_of_rule(rule)) is not None:
            by_tier[tier] += count
    return [
        f"The limits of the tier {tier} leave out {counted(count, 'client')}. A result without "
        "them is biased for the whole fleet if that tier's members differ from the rest."
        for tier, count in sorted(by_tier.items())
    ]


def describe_parts(estimate: Numbers, interval: Interval, unclipped: Interval = None) -> list[str]:
    """Write each part like "34.5 (34.1 to 34.9)", and `unclipped` too where that is much wider."""
    if estimate is None or interval is None:
        return []
    parts = estimate if isinstance(estimate, tuple) else (estimate,)
    rows = zip(parts, interval_pairs(interval), interval_pairs(unclipped or interval), strict=True)
    return [
        "{} ({} to {})".format(*rounded_texts(part, *pair)) + clipping_caution(pair, widest)
        for part, pair, widest in rows
    ]


def describe_figure(result: Result, segment: Segment | None = None) -> list[str]:
    """Write the parts of a result or of one segment. A trimmed mean is meant to be clipped."""
    own = segment or result.details
    unclipped = None if result.details.trim else own.interval_unclipped
    return describe_parts(own.estimate, own.interval, unclipped)
