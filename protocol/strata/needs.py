"""What a statistic needs of a collection. All of it follows from public facts."""

import math
from collections.abc import Sequence

from ledger.errors import InputError
from protocol.estimators import Setting, check_query
from protocol.estimators.checks import BIT_METHODS, MOMENTS
from protocol.estimators.moments import powers_needed
from protocol.estimators.setting import bit_places
from protocol.estimators.shares import category_cells
from protocol.estimators.targets import Target
from protocol.query import Query
from protocol.wire.domain import Domain
from protocol.wire.questions import Log, Value, read

QUANTILES = ("median", "quantile")
LOGARITHMIC = ("geomean", "logproduct")
GRIDDED = ("histogram", "kendall")  # Their strata can be added up only if all ask the same cells.
TOTALS = ("sum", "logproduct")

_NARROW_DEPTH = 8  # A range of so many binary digits can be measured without being found first.
_FEWEST_POINTS = 3  # Thresholds, to place a quantile.
# Range finding and watching take some of a segment's devices: this many for each one that is left.
_OVERHEAD, _OVERHEAD_UNDER_NOISE = 0.3, 0.6


def check_collectable(query: Query, domains: Sequence[Domain]) -> None:
    """Raise InputError, naming the fix, unless the query can be answered in strata."""
    check_query(query, domains)
    for given, flag, reason in (
        (query.device_chosen, "device-chosen", "it deals cells so that any prefix is balanced"),
        (not query.caching, "no-caching", "every round stands for its own devices"),
        (query.delta is not None, "delta", "its rounds are sized by arrivals"),
        (bool(query.squash), "squash", "a digit that is faint in one round may fill the next"),
    ):
        if given:
            raise InputError(f"a collection cannot use --{flag}, as {reason}; drop it")


def fewest_arrivals(setting: Setting) -> int:
    """Return the fewest devices with which a segment can expect to be released."""
    cells = fewest_cells(setting)
    fewest = max(setting.min_cohort, setting.least_cell)
    if cells > 1:
        fewest = max(fewest, math.ceil(cells * setting.cell_room / setting.bits))
    if not is_ranged(setting):
        return fewest
    return fewest + math.ceil(fewest * (_OVERHEAD_UNDER_NOISE if setting.is_noisy else _OVERHEAD))


def fewest_cells(setting: Setting) -> int:
    """Return the fewest cells that a segment can do with in a round."""
    query, domain = setting.query, setting.domains[0]
    if domain.categories is not None:
        return category_cells(setting) if query.method == "hadamard" else domain.steps
    if query.stat == "histogram":
        return query.bins or 2
    if query.stat == "kendall":
        return (query.bins or 2) ** 2 - 1
    if query.stat in QUANTILES:
        return min(_FEWEST_POINTS, domain.steps)
    means = domain.length or len(setting.domains)
    if query.stat in MOMENTS:
        means += len(powers_needed(setting))
    if setting.method not in BIT_METHODS:
        return means
    digits = max(len(bit_places(0, each.origin, each.high)) for each in targets_of(setting))
    return means * (min(digits, _NARROW_DEPTH) if is_ranged(setting) else digits)


def targets_of(setting: Setting) -> list[Target]:
    """Return the reading that is asked about for each numeric metric. A vector's are pooled."""
    domain = setting.domains[0]
    if domain.categories is not None:
        return []
    if setting.query.stat in LOGARITHMIC:
        return [Target(Log(), 0, max(read(Log(), [domain], [domain.steps]), 1), 0)]
    return [
        Target(Value(metric), 0, each.steps, each.origin, each.length or 0)
        for metric, each in enumerate(setting.domains)
    ]


def is_wide(target: Target) -> bool:
    """Might the values fill only a tiny part of the range? A logarithm's range is never vast."""
    return target.depth > _NARROW_DEPTH and not isinstance(target.expression, Log)


def may_clip(setting: Setting) -> bool:
    """May a round measure less than the policy's whole range?"""
    return setting.query.find_range and setting.method in ("threshold", "adaptive")


def is_ranged(setting: Setting) -> bool:
    """Must the values be found before they can be measured?"""
    return may_clip(setting) and any(map(is_wide, targets_of(setting)))


def highest_power(setting: Setting) -> int:
    """Return the highest power of the values whose mean the statistic needs."""
    return max(map(sum, powers_needed(setting))) if setting.query.stat in MOMENTS else 1
