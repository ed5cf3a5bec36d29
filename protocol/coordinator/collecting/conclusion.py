"""Ending a collection: its estimate, its segments, and the words for whom it covers."""

from collections.abc import Sequence

from msgspec.structs import replace

from ledger.util.text import counted
from protocol.audience import baselines, in_order
from protocol.coordinator.collecting.gaps import gap_notes
from protocol.coordinator.state import Collection, QueryState, Segment, Status
from protocol.estimators import Setting
from protocol.strata import SegmentEstimate, Stratum, conclude, fewest_arrivals

_NO_BASELINE = (
    "There is no baseline to compare this with: the segment that has the baseline's value, and is "
    "otherwise the same, was withheld or has no clients."
)


def conclude_collection(
    state: QueryState, collection: Collection, setting: Setting, strata: Sequence[Stratum]
) -> None:
    """End the query with what its closed rounds say."""
    if not collection.has_cohort:
        state.eligible = state.granted
    if state.reason:
        state.end(Status.CANCELLED, state.reason)
        state.segments = ()
    elif not strata:
        state.end(Status.UNFILLED, collection.stopped or _nobody_asked(collection, setting))
        state.segments = _segments(state, collection, [])
    else:
        found = conclude(
            setting,
            strata,
            segments=len(collection.segments),
            baseline=baselines(collection.segments, collection.baseline),
            prior=collection.prior,
        )
        notes = (*found.overall.notes, *_coverage(state, collection), *gap_notes(state, collection))
        state.conclude(replace(found.overall, notes=notes))
        state.unused = max(state.reports - found.used, state.unused)
        state.segments = _segments(state, collection, found.segments)
        collection.prior = found.prior or collection.prior


def too_few(collection: Collection, setting: Setting) -> str:
    """Say why no segment may be asked."""
    place = " in the largest segment" if setting.query.by else ""
    return (
        f"{counted(collection.largest, 'device')} could be asked{place}, and the policy's minimums "
        f"call for {fewest_arrivals(setting):,} for this query"
    )


def withheld_beforehand(state: QueryState, collection: Collection) -> tuple[Segment, ...]:
    """Name the segments that are too small to be asked at all."""
    names = state.terms.query.by
    named = (dict(zip(names, key, strict=True)) for key in collection.small)
    return tuple(Segment(segment=segment, withheld=True) for segment in named)


def _nobody_asked(collection: Collection, setting: Setting) -> str:
    if not collection.segments:
        return too_few(collection, setting)
    return "no device that could be asked visited in the period; collect for longer"


def _segments(
    state: QueryState, collection: Collection, found: Sequence[SegmentEstimate]
) -> tuple[Segment, ...]:
    names = state.terms.query.by
    if not names:
        return ()
    results = dict(zip(collection.segments, found, strict=False))
    segments = []
    for key in in_order([*collection.segments, *collection.small]):
        named, result = dict(zip(names, key, strict=True)), results.get(key)
        if result is None or result.estimate is None or result.estimate.estimate is None:
            segments.append(Segment(segment=named, withheld=True))
            continue
        own, baseline = result.estimate, collection.baseline
        notes = own.notes
        if baseline and key[baseline[0]] != baseline[1] and result.difference is None:
            notes = (*notes, _NO_BASELINE)
        segments.append(
            Segment(
                segment=named,
                estimate=own.estimate,
                interval=own.interval,
                interval_unclipped=own.interval_unclipped,
                reports=result.reports,
                difference=result.difference,
                difference_interval=result.difference_interval,
                notes=notes,
            )
        )
    return tuple(segments)


def _coverage(state: QueryState, collection: Collection) -> list[str]:
    notes = []
    if not collection.has_cohort:
        known = max(sum(collection.known), state.granted)
        notes.append(
            f"The result is about the {counted(state.granted, 'device')} that visited in the period "
            f"and agreed to answer, of {known:,} that could have been asked."
        )
    if collection.stopped:
        notes.append(
            f"Asking stopped early, as {collection.stopped}. Devices that would have come later "
            "are not covered, and may differ."
        )
    return notes
