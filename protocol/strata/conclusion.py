"""A collection's result."""

from collections.abc import Sequence

import msgspec
import numpy as np

from protocol.estimators import Estimate, Setting
from protocol.estimators.answers import Answers
from protocol.estimators.intervals import Span, combine, weighted_sum
from protocol.estimators.result import Numbers
from protocol.strata.design import Stratum


class SegmentEstimate(msgspec.Struct, frozen=True, kw_only=True):
    """A segment's statistic, None if it is withheld, and how it differs from the baseline's."""

    estimate: Estimate | None
    reports: int
    difference: Numbers = None
    difference_interval: tuple[float | tuple[float, float], ...] | None = None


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
    baseline: int | None = None,
    prior: bytes | None = None,
) -> Conclusion:
    """Weight the strata by their size."""
    [domain] = setting.domains
    rows = [
        (cell.cell, stratum.granted[cell.cell], cell.reports, cell.ones)
        for stratum in strata
        if stratum.tally
        for cell in stratum.tally.cells
    ]
    owners, sizes, reports, ones = np.array(rows, dtype=np.float64).reshape(-1, 4).T
    none = Answers.none(len(rows))
    unpaired = reports * (setting.bits - 1)
    answers = Answers(reports, ones, none.offsets, none.pairs, none.comoments, unpaired)

    def mean(members: list[int]) -> Span:
        weights = sizes * np.isin(owners, members)
        span = weighted_sum(answers, weights / weights.sum() * domain.steps, setting.signal)
        return span.through(domain.value)

    def estimate(span: Span | None) -> Estimate:
        if span is None:
            return Estimate(stat="mean", method="threshold", notes=("Too few devices answered.",))
        return Estimate(stat="mean", method="threshold", estimate=span.value, interval=span[1:])

    counts = [int(reports[owners == each].sum()) // setting.bits for each in range(segments)]
    spans = {each: mean([each]) for each in range(segments) if counts[each] >= setting.min_cohort}
    results = []
    for each, count in enumerate(counts):
        found = estimate(spans[each]) if each in spans else None
        result = SegmentEstimate(estimate=found, reports=count)
        if each in spans and baseline is not None and baseline in spans and each != baseline:
            gap = combine(lambda own, base: own - base, [spans[each], spans[baseline]])
            result = msgspec.structs.replace(
                result, difference=gap.value, difference_interval=gap[1:]
            )
        results.append(result)
    return Conclusion(
        overall=estimate(mean(list(spans)) if spans else None),
        segments=tuple(results),
        used=sum(counts[each] for each in spans),
        prior=None,
    )
