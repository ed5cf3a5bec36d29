"""A collection's result: over all devices, in each segment, and between segments."""

from collections.abc import Sequence
from dataclasses import replace

import msgspec
import numpy as np

from ledger.util.text import counted
from protocol.estimators import Estimate, Setting
from protocol.estimators.intervals import Span, combine
from protocol.estimators.result import Intervals, Numbers
from protocol.strata.design import Stratum
from protocol.strata.evidence import Evidence, Part
from protocol.strata.group import Group
from protocol.strata.needs import targets_of
from protocol.strata.notes import coverage_notes
from protocol.strata.planning import settle_method
from protocol.strata.prior import SHARES, Summary, read_prior, write_prior
from protocol.strata.ranks import Distribution
from protocol.strata.scope import scope_of
from protocol.strata.statistics import estimate_of

# The number of the segment that all are compared with, or one for each segment.
Baseline = int | Sequence[int | None] | None


class SegmentEstimate(msgspec.Struct, frozen=True, kw_only=True):
    """A segment's statistic, None if it is withheld, and how it differs from the baseline's."""

    estimate: Estimate | None
    reports: int
    difference: Numbers = None
    difference_interval: Intervals = None


class Conclusion(msgspec.Struct, frozen=True, kw_only=True):
    """The statistic over all segments and in each, and a summary for a schedule's next period."""

    overall: Estimate
    segments: tuple[SegmentEstimate, ...]
    used: int  # The reports that the overall estimate rests on.
    prior: bytes | None


def conclude(
    setting: Setting,
    strata: Sequence[Stratum],
    *,
    segments: int = 1,
    baseline: Baseline = None,
    prior: bytes | None = None,
) -> Conclusion:
    """Weight the strata by their size. With nothing to release, the prior is handed on as it is."""
    strata = [stratum for stratum in strata if sum(stratum.granted)]
    setting = replace(setting, cohort=max(sum(sum(each.granted) for each in strata), 1))
    setting = settle_method(setting, [stratum.design for stratum in strata])
    evidence = Evidence(setting, strata)
    scopes = [scope_of(evidence, each, metric) for metric, each in enumerate(targets_of(setting))]
    members: list[list[Part]] = [[] for _ in range(segments)]
    for part in evidence.parts:
        members[part.segment].append(part)
    groups = [Group(evidence, scopes, parts) for parts in members]

    included = _included(groups, setting.min_cohort)
    everyone = Group(evidence, scopes, [part for group in included for part in group.everyone])
    overall = _described(everyone, detailed=True)
    notes = _left_out([group for group in groups if group not in included], len(groups), setting)
    if overall.estimate is not None and scopes:
        prior, moved = _next_prior(everyone, prior)
        notes += moved
    overall = msgspec.structs.replace(overall, notes=(*overall.notes, *notes))

    estimates = [
        (overall if segments == 1 else _described(group, detailed=False))
        if group.used >= setting.min_cohort
        else None
        for group in groups
    ]
    bases = [baseline_of(number, baseline) for number in range(segments)]
    results = (
        _compared(estimate, group.used, None if base is None else estimates[base])
        for estimate, group, base in zip(estimates, groups, bases, strict=True)
    )
    used = everyone.used if overall.estimate is not None else 0
    return Conclusion(overall=overall, segments=tuple(results), used=used, prior=prior)


def baseline_of(segment: int, baseline: Baseline) -> int | None:
    """Return the segment that this one is compared with, if it is not a baseline itself."""
    number = baseline[segment] if isinstance(baseline, Sequence) else baseline
    return None if number == segment else number


def _included(groups: list[Group], min_cohort: int) -> list[Group]:
    """Choose whom the overall figure covers, so that subtraction gives no group under the minimum."""
    withheld = sum(group.used for group in groups if group.used < min_cohort)
    least = 1 if withheld >= min_cohort else max(min_cohort, 1)
    return [group for group in groups if group.used >= least]


def _described(group: Group, *, detailed: bool) -> Estimate:
    estimate = estimate_of(group, detailed=detailed)
    if not group.used:
        return msgspec.structs.replace(estimate, notes=())
    return msgspec.structs.replace(estimate, notes=(*estimate.notes, *coverage_notes(group)))


def _left_out(groups: list[Group], segments: int, setting: Setting) -> list[str]:
    devices = sum(group.granted for group in groups)
    if len(groups) == segments:
        return [
            f"{counted(devices, 'device')} came, and under {setting.min_cohort:,} reports could be "
            "used, so there is no estimate. Collect for longer, or from more devices or larger segments."
        ]
    if not devices:
        return []
    small = counted(sum(group.granted > 0 for group in groups), "segment")
    return [
        f"This leaves out {counted(devices, 'device')} in {small} with too few usable reports, "
        "whose figure could otherwise be found by subtraction."
    ]


def _next_prior(everyone: Group, prior: bytes | None) -> tuple[bytes | None, list[str]]:
    """Return the next period's prior, and a note for each metric that has moved far."""
    setting, summaries, notes = everyone.setting, [], []
    for scope, old in zip(everyone.scopes, read_prior(setting, prior), strict=True):
        target = scope.target
        if scope.curve is None or not (
            target.coordinates or _has_thresholds(everyone, scope.metric)
        ):
            return prior, []
        quantiles = scope.curve.quantiles(np.array(SHARES)).tolist()
        if not target.coordinates:
            quantiles = list(map(Distribution(everyone, target).estimate, SHARES))
        low, high = scope.needed
        window = int(min(low, quantiles[0])), int(max(high, quantiles[-1]))
        summaries.append(Summary.coarse(target, window, quantiles, old))
        if old is not None and summaries[-1].is_far_from(old):
            notes.append(
                f"Values of {setting.domains[scope.metric].name} have moved far since the last "
                "period, so this result is less precise than usual. The next period starts from "
                "where they are now."
            )
    return write_prior(setting, summaries), notes


def _has_thresholds(group: Group, metric: int) -> bool:
    return len(group.evidence.sketch(group.scopes[metric].target, group.parts)) > 0


def _compared(estimate: Estimate | None, reports: int, base: Estimate | None) -> SegmentEstimate:
    if estimate is None or base is None or estimate.estimate is None or base.estimate is None:
        return SegmentEstimate(estimate=estimate, reports=reports)
    gaps = [
        combine(lambda own, other: own - other, pair)
        for pair in zip(_spans(estimate), _spans(base), strict=True)
    ]
    if not isinstance(estimate.estimate, tuple):
        [(value, *ends)] = gaps
        return SegmentEstimate(
            estimate=estimate, reports=reports, difference=value, difference_interval=tuple(ends)
        )
    return SegmentEstimate(
        estimate=estimate,
        reports=reports,
        difference=tuple(gap.value for gap in gaps),
        difference_interval=tuple((gap.low, gap.high) for gap in gaps),
    )


def _spans(estimate: Estimate) -> list[Span]:
    values, ends = np.array(estimate.estimate).ravel(), np.array(estimate.interval).reshape(-1, 2)
    return [Span(*row) for row in np.column_stack([values, ends]).tolist()]
