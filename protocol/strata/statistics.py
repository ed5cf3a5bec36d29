"""Each statistic of one group of devices, as a result."""

from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from protocol.estimators import Estimate
from protocol.estimators.answers import Floats
from protocol.estimators.checks import MOMENTS
from protocol.estimators.clipped_mean import Mean
from protocol.estimators.intervals import Span, combine
from protocol.estimators.moments import moment_in_units, moment_unclipped
from protocol.estimators.result import Quantile
from protocol.estimators.shares import adding_to_one, category_cells
from protocol.estimators.statistics import (
    clipping_fields,
    result_of,
    result_of_bins,
    result_of_logs,
    result_of_means,
    result_of_ranks,
)
from protocol.estimators.targets import Window
from protocol.estimators.unclipped import is_clipped, unclipped_mean
from protocol.strata.evidence import Part
from protocol.strata.group import Group
from protocol.strata.moments import moment
from protocol.strata.needs import LOGARITHMIC, QUANTILES
from protocol.strata.prior import SHARES
from protocol.strata.ranks import Distribution, kendall
from protocol.strata.scope import Scope
from protocol.strata.sums import Sum
from protocol.wire.questions import Differ, Value


def estimate_of(group: Group, *, detailed: bool) -> Estimate:
    """Return the query's statistic. If `detailed`, add what is known of the values' shape."""
    setting = group.setting
    stat, domain = setting.query.stat, setting.domains[0]
    if not group.used:
        return result_of(setting, None)
    if domain.categories is not None:
        return result_of(setting, _categories(group), stat="shares", labels=domain.categories)
    scope = group.scopes[0]
    if stat in MOMENTS:
        return _moment(group, detailed)
    if stat in QUANTILES:
        found = Distribution(group, scope.target).quantile(setting.query.q or 0.5)
        return result_of_ranks(setting, found.through(domain.value))
    if stat == "kendall":
        return result_of_ranks(setting, kendall(group))
    if stat == "histogram":
        return _histogram(group)
    if stat in LOGARITHMIC:
        answered = replace(setting, cohort=group.answered)
        return result_of_logs(answered, _mean(group, scope, detailed), scope.target.high)
    if domain.length:
        return _vector(group)
    if setting.query.trim:
        return _trimmed(group, setting.query.trim)
    return _arithmetic(group, detailed)


def _mean(group: Group, scope: Scope, detailed: bool) -> Mean:
    target = scope.target
    span = group.mean(scope, target).span(group.evidence).within(target.low, target.high)
    return Mean(span, group.window(scope, target), curve=scope.curve if detailed else None)


def _in_units(group: Group, span: Span) -> Span:
    times = group.answered if group.setting.query.stat == "sum" else 1
    return span.through(lambda point: group.setting.domains[0].value(point) * times)


def _arithmetic(group: Group, detailed: bool) -> Estimate:
    setting, [scope] = group.setting, group.scopes
    mean = _mean(group, scope, detailed)
    unclipped = unclipped_mean(mean.span, mean.window, scope.target.high)
    estimate = result_of_means(
        setting, _in_units(group, mean.span), _in_units(group, unclipped), [mean], []
    )
    if not detailed or setting.method != "threshold":
        return estimate
    distribution, value = Distribution(group, scope.target), setting.domains[0].value
    spans = {q: distribution.quantile(q).through(value) for q in SHARES}
    quantiles = tuple(Quantile(q, span.value, (span.low, span.high)) for q, span in spans.items())
    return msgspec.structs.replace(estimate, quantiles=quantiles)


def _trimmed(group: Group, trim: float) -> Estimate:
    """Cap values at the group's own quantiles over the whole period."""
    setting, [scope] = group.setting, group.scopes
    distribution = Distribution(group, scope.target)
    lower, upper = distribution.quantile(trim), distribution.quantile(1 - trim)
    caps = int(lower.value), int(max(upper.value, lower.value))
    inside = group.mean(scope, scope.target, caps).span(group.evidence)
    # Moving a cap moves the devices that are held at it.
    span = combine(
        lambda mean, low, high: mean + trim * (low - lower.value + high - upper.value),
        [inside, lower, upper],
    ).within(lower.low, upper.high)
    [domain] = setting.domains
    innermost = Window(int(lower.high), int(upper.low), trim, trim)
    unclipped = _in_units(group, unclipped_mean(span, innermost, domain.steps))
    under, over = (
        group.average(partial(group.share_above, target=scope.target, threshold=cap))
        .span(group.evidence)
        .within(0, 1)
        for cap in (caps[0] - 1, caps[1])
    )
    clipping = clipping_fields([domain.value], [Window(*caps, 1 - under.low, over.high)])
    low, high = map(domain.value, caps)
    notes = [f"Values of {domain.name} were capped at {low:z,.10g} and {high:z,.10g}."]
    return result_of(
        setting, _in_units(group, span), notes, unclipped=unclipped, trim=trim, **clipping
    )


def _vector(group: Group) -> Estimate:
    setting, [scope] = group.setting, group.scopes
    [domain], spans, unclipped, windows = setting.domains, [], [], []
    for coordinate in range(scope.target.coordinates):
        target = replace(scope.target, expression=Value(0, coordinate), coordinates=0)
        span = group.mean(scope, target).span(group.evidence).within(0, domain.steps)
        windows.append(group.window(scope, target))
        spans.append(_in_units(group, span))
        unclipped.append(_in_units(group, unclipped_mean(span, windows[-1], domain.steps)))
    notes = []
    if is_clipped(windows[0], domain.steps):
        notes.append("All coordinates are clipped to where values were found; see clipped_at.")
    labels = tuple(f"{domain.name}[{index}]" for index in range(len(spans)))
    clipping = clipping_fields([domain.value] * len(windows), windows, tuple)
    return result_of(setting, spans, notes, unclipped=unclipped, labels=labels, **clipping)


def _moment(group: Group, detailed: bool) -> Estimate:
    setting = replace(group.setting, cohort=group.granted)
    span, means = moment(group), [_mean(group, scope, detailed) for scope in group.scopes]
    clipped, unclipped = (
        moment_in_units(setting, each) for each in (span, moment_unclipped(setting, span, means))
    )
    notes = ["A normal distribution has kurtosis 3."] if setting.query.stat == "kurtosis" else []
    return result_of_means(setting, clipped, unclipped, means, notes)


def _categories(group: Group) -> list[Span]:
    setting = group.setting
    codes = np.arange(1, category_cells(setting) + 1)

    def weights(code: int) -> Floats:
        if setting.method != "hadamard":
            return np.where(codes == code, 1.0, 0.0)
        # The inverse Hadamard transform: every answer says a little about every category.
        return np.asarray((np.bitwise_count(codes & code) % 2 * 4.0 - 2) / (len(codes) + 1))

    return [
        group.average(partial(group.of_cells, weights=weights(code)))
        .span(group.evidence)
        .within(0, 1)
        for code in range(1, setting.domains[0].steps + 1)
    ]


def _histogram(group: Group) -> Estimate:
    setting, target = group.setting, group.scopes[0].target
    measured = [part for part in group.parts if not part.round.design.locating]
    if not any(part.reports for part in measured):
        return result_of(setting, None)
    probes = [cell.probe for cell in measured[0].index.cells]
    cuts = [probe.first.threshold for probe in probes if isinstance(probe, Differ)] + [target.high]

    def share(place: int, part: Part) -> Sum:
        if not part.round.design.locating:
            return group.of_cells(part, np.eye(1, len(probes), place)[0])
        above = (group.share_above(part, target, cut) for cut in cuts[place : place + 2])
        return Sum.total(zip((1, -1), above, strict=True))

    spans = [
        group.average(partial(share, place)).span(group.evidence).within(0, 1)
        for place in range(len(probes))
    ]
    [(low, high)] = measured[0].round.design.windows
    window = Window(low, high, spans[0].high, spans[-1].high)
    edges = [low, *(cut + 1 for cut in cuts[1:-1]), high + 1]
    return result_of_bins(setting, adding_to_one(spans), edges, window)
