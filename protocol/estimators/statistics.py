"""Each statistic from its first round to its result, with the notes that a reader needs."""

import math
from collections.abc import Callable, Generator, Sequence
from itertools import pairwise
from typing import Any

from msgspec.structs import replace

from ledger.errors import InputError
from protocol.estimators.answers import Task, in_rounds
from protocol.estimators.checks import MOMENTS, check_query, minimum_cohort
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.intervals import Span
from protocol.estimators.kendall import kendall
from protocol.estimators.means import means_of, schedule
from protocol.estimators.moments import moment
from protocol.estimators.notes import GAPS, mean_notes
from protocol.estimators.quantiles import quantile, read_quantile
from protocol.estimators.result import Estimate, Intervals, Quantile
from protocol.estimators.setting import Setting
from protocol.estimators.shares import categories, histogram
from protocol.estimators.targets import Target, Window
from protocol.estimators.unclipped import is_clipped, unclipped_mean
from protocol.estimators.vectors import coordinates
from protocol.round_plan import RoundPlan, Tally
from protocol.wire.domain import Domain
from protocol.wire.questions import LOG_UNIT, Log, read

_IN_PASSING = (0.1, 0.5, 0.9)  # The quantiles that come with a mean.


def steps(setting: Setting) -> Generator[RoundPlan, Tally | None, Estimate]:
    """Yield each round's plan, take its tally (None if it was too short), return the estimate.

    The same tallies always lead to the same plans. The rounds' sizes owe nothing to the tallies,
    and add up to the cohort.
    """
    check_query(setting.query, setting.domains)
    if setting.cohort < (least := minimum_cohort(setting)):
        raise InputError(f"this query needs {least:,} clients, and there are {setting.cohort:,}")
    return in_rounds(_statistic(setting), setting)


def _statistic(setting: Setting) -> Task[Estimate]:
    stat, domain = setting.query.stat, setting.domains[0]
    if domain.categories is not None:
        shares = yield from categories(setting)
        return result_of(setting, shares, stat="shares", labels=domain.categories)
    if stat in MOMENTS:
        span, unclipped, means = yield from moment(setting)
        notes = ["A normal distribution has kurtosis 3."] if stat == "kurtosis" else []
        return result_of_means(setting, span, unclipped, means, notes)
    if stat in ("median", "quantile"):
        found = yield from quantile(setting, setting.query.q or 0.5)
        return result_of_ranks(setting, found and found.through(domain.value))
    if stat == "kendall":
        return result_of_ranks(setting, (yield from kendall(setting)))
    if stat == "histogram":
        return (yield from _histogram(setting))
    if stat in ("geomean", "logproduct"):
        return (yield from _geometric(setting))
    return (yield from _arithmetic(setting))


def _plain_mean(setting: Setting, target: Target) -> Task[list[Mean]]:
    clip = setting.query.find_range
    rounds = schedule(setting, setting.cohort, target.depth, clip=clip)
    return means_of(setting, [target], rounds, clip=clip)


def _arithmetic(setting: Setting) -> Task[Estimate]:
    [domain] = setting.domains
    times = setting.cohort if setting.query.stat == "sum" else 1
    notes = [f"This is the sum over the {times:,} eligible clients."] if times > 1 else []
    means = yield from (
        coordinates(setting) if domain.length else _plain_mean(setting, Target.of(domain))
    )

    def in_own_units(span: Span) -> Span:
        return span.through(lambda point: domain.value(point) * times)

    spans = [in_own_units(mean.span) for mean in means]
    unclipped = [in_own_units(unclipped_mean(m.span, m.window, domain.steps)) for m in means]
    if setting.query.trim:
        return _trimmed(setting, spans[0], unclipped[0], means[0], notes)
    if domain.length is None:
        estimate = result_of_means(setting, spans[0], unclipped[0], means, notes)
        return replace(estimate, quantiles=_quantiles_in_passing(domain, means[0]))
    windows = [mean.window for mean in means]
    if any(is_clipped(window, domain.steps) for window in windows):
        notes.append("Each coordinate is clipped to where its values were found; see clipped_at.")
    if any(mean.gaps or not mean.known for mean in means):
        notes.append(GAPS)
    return result_of(
        setting,
        spans if any(mean.known for mean in means) else None,
        notes,
        unclipped=unclipped,
        labels=tuple(f"{domain.name}[{index}]" for index in range(domain.length)),
        **clipping_fields([domain.value] * len(windows), windows, tuple),
    )


def _trimmed(
    setting: Setting, span: Span, unclipped: Span, mean: Mean, notes: list[str]
) -> Estimate:
    """Clipping is what was asked for here, so the notes say where and do not warn of it."""
    [domain] = setting.domains
    low, high = (domain.value(end) for end in (mean.window.low, mean.window.high))
    notes.append(f"Values of {domain.name} were capped at {low:z,.10g} and {high:z,.10g}.")
    if mean.gaps:
        notes.append(GAPS)
    return result_of(
        setting,
        span if mean.known else None,
        notes,
        unclipped=unclipped,
        trim=setting.query.trim,
        quantiles=_quantiles_in_passing(domain, mean),
        **clipping_fields([domain.value], [mean.window]),
    )


def _quantiles_in_passing(domain: Domain, mean: Mean) -> tuple[Quantile, ...]:
    if mean.sketch is None:
        return ()
    spans = {q: read_quantile(mean.sketch, q).through(domain.value) for q in _IN_PASSING}
    return tuple(Quantile(q, span.value, (span.low, span.high)) for q, span in spans.items())


def _geometric(setting: Setting) -> Task[Estimate]:
    [domain] = setting.domains
    top = max(read(Log(), [domain], [domain.steps]), 1)
    # A logarithm has no natural zero to count magnitudes from, and its range is never vast.
    [mean] = yield from _plain_mean(setting, Target(Log(), 0, top, 0))
    return result_of_logs(setting, mean, top)


def result_of_logs(setting: Setting, mean: Mean, top: int) -> Estimate:
    """Build a geometric mean or a log of a product, from the mean of readings from 0 to `top`."""
    [domain] = setting.domains
    least = domain.value(domain.first_positive)

    def value(point: float) -> float:
        return min(least * math.exp(point / LOG_UNIT), domain.value(domain.steps))

    def statistic(point: float) -> float:
        if setting.query.stat == "logproduct":
            return setting.cohort * math.log(value(point))
        return value(point)

    logs = mean.span.widened(0.5).within(0, top)  # Devices round their logarithms.
    span = logs.through(statistic) if mean.known else None
    unclipped = unclipped_mean(logs, mean.window, top).through(statistic)
    notes = [f"Values of zero or less count as {least:g}."] if domain.first_positive else []
    notes += mean_notes(domain.name, mean, value, top)
    if mean.gaps:
        notes.append(GAPS)
    clipping = clipping_fields([value], [mean.window])
    return result_of(setting, span, notes, unclipped=unclipped, **clipping)


def _histogram(setting: Setting) -> Task[Estimate]:
    return result_of_bins(setting, *(yield from histogram(setting)))


def result_of_bins(
    setting: Setting, shares: list[Span] | None, edges: list[int], window: Window
) -> Estimate:
    """Build a histogram from its bins' shares and edges."""
    [domain] = setting.domains
    values = [domain.value(edge) for edge in edges]
    labels = tuple(
        f"{domain.value(start):,.12g} to {domain.value(end - 1):,.12g}"
        for start, end in pairwise(edges)
    )
    narrowed = is_clipped(window, domain.steps)
    notes = ["The first and last bins also hold any values beyond them."] if narrowed else []
    clipping = clipping_fields([domain.value], [window])
    return result_of(setting, shares, notes, labels=labels, edges=tuple(values), **clipping)


def result_of_ranks(setting: Setting, span: Span | None) -> Estimate:
    """Ranks do not feel a far tail, so nothing is clipped but by the policy, or learnt about it."""
    domains = setting.domains
    windows = [Window(0, domain.steps) for domain in domains]
    clipping = clipping_fields([domain.value for domain in domains], windows)
    if span is not None and len(domains) == 1 and span.high < domains[0].value(domains[0].steps):
        clipping["share_above"] = 1 - (setting.query.q or 0.5)
    return result_of(setting, span, **clipping)


def result_of_means(
    setting: Setting, span: Span, unclipped: Span, means: Sequence[Mean], notes: list[str]
) -> Estimate:
    """Build a result from the means behind it, of which the metrics' own come first."""
    domains: Sequence[Domain] = setting.domains
    for domain, mean in zip(domains, means, strict=False):
        notes += mean_notes(domain.name, mean, domain.value, domain.steps)
    if any(mean.gaps for mean in means):
        notes.append(GAPS)
    windows = [mean.window for mean in means[: len(domains)]]
    clipping = clipping_fields([domain.value for domain in domains], windows)
    found = span if all(mean.known for mean in means) else None
    return result_of(setting, found, notes, unclipped=unclipped, **clipping)


def clipping_fields(
    values: Sequence[Callable[[float], float]],
    windows: Sequence[Window],
    pack: Callable[[list[float]], Any] = lambda each: each[0] if len(each) == 1 else tuple(each),
) -> dict[str, Any]:
    """Return a result's fields for some windows. `values` converts each one's readings."""
    pairs = list(zip(values, windows, strict=True))
    return {
        "clipped_at": pack([value(window.high) for value, window in pairs]),
        "share_above": pack([float(window.share_above) for window in windows]),
        "clipped_below": pack([value(window.low) for value, window in pairs]),
        "share_below": pack([float(window.share_below) for window in windows]),
    }


def result_of(
    setting: Setting,
    found: Span | list[Span] | None,
    notes: Sequence[str] = (),
    *,
    unclipped: Span | list[Span] | None = None,
    **fields: Any,
) -> Estimate:
    """Build a result. `unclipped` is left out for a statistic that clipping cannot change."""
    stat, method = fields.pop("stat", setting.query.stat), setting.method
    if found is None:
        note = "Too few clients answered for any estimate; ask a larger cohort."
        return Estimate(stat=stat, method=method, notes=(note,))
    if isinstance(found, Span):
        fields["estimate"] = float(found.value)
    else:
        fields["estimate"] = tuple(float(span.value) for span in found)
    fields |= {"interval": _ends(found), "interval_unclipped": _ends(unclipped or found)}
    return Estimate(stat=stat, method=method, notes=tuple(notes), **fields)


def _ends(found: Span | list[Span]) -> Intervals:
    if isinstance(found, Span):
        return float(min(found)), float(max(found))
    return tuple((float(min(span)), float(max(span))) for span in found)
