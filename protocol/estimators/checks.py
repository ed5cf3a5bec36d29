"""Whether a query makes sense, and how many clients it needs. Both read public facts only."""

import math
from collections.abc import Sequence
from difflib import get_close_matches

from ledger.errors import InputError, argument
from protocol.estimators.kendall import MOST_BINS
from protocol.estimators.moments import can_skip_centring, powers_needed
from protocol.estimators.setting import MOST_FOR_HADAMARD, Setting, bit_places
from protocol.estimators.shares import category_cells
from protocol.query import Query
from protocol.wire.domain import Domain
from protocol.wire.questions import MAX_BITS, MAX_POWER

MOMENTS = ("variance", "std", "moment", "skewness", "kurtosis", "covariance", "correlation")
BY_ANY_METHOD = ("mean", "sum", "geomean", "logproduct", *MOMENTS)
BY_THRESHOLDS = ("median", "quantile", "histogram", "kendall")
STATS = (*BY_ANY_METHOD, *BY_THRESHOLDS, "shares")
OF_TWO = ("covariance", "correlation", "kendall")

BIT_METHODS = ("adaptive", "weighted", "uniform", "optimal")
NUMERIC_METHODS = ("threshold", *BIT_METHODS, "dithering", "rounding")
CATEGORY_METHODS = ("direct", "hadamard")
MANY_BIT_METHODS = ("piecewise", "laplace")
METHODS = ("auto", *NUMERIC_METHODS, *CATEGORY_METHODS, *MANY_BIT_METHODS)

_MOST_HISTOGRAM_BINS = 1000
_LEAST_SHARE = 1e-9  # A share nearer than this to 0 or 1 would be lost in rounding.
_MOST_OF_TUNING = {"alpha": 4, "gamma": 4, "squash": 100}
_ECHOED = 40  # A message repeats at most so many characters of an unknown name.
_OPTIONS_OF_STATS = {
    "q": ("quantile",),
    "bins": ("histogram", "kendall"),
    "order": ("moment",),
    "raw": ("variance", "std"),
    "trim": ("mean", "sum"),
}
_OPTIONS_OF_METHODS = {
    "alpha": ("adaptive", "weighted", "optimal"),
    "gamma": ("adaptive",),
    "delta": ("adaptive",),
    "caching": ("adaptive",),
    "squash": BIT_METHODS,
    "signed": BIT_METHODS,
    "device_chosen": BIT_METHODS,
    "bit_means": ("optimal",),
    "trim": ("threshold",),
}
_PLAIN = Query(metrics=())


def check_query(query: Query, domains: Sequence[Domain]) -> None:
    """Raise InputError, naming the fix, unless devices with these domains can answer the query."""
    _require_known("stat", query.stat, STATS)
    _require_known("method", query.method, METHODS)
    if query.method in MANY_BIT_METHODS:
        raise InputError(
            f"method {query.method} sends a whole noisy number from each device, not a bit, so it "
            f"cannot be metered; compare it in {argument('simulate', '`bitmeter simulate`')}, or "
            f"use {_choice('method', 'auto')}"
        )
    if type(query.bits_per_client) is not int or not 1 <= query.bits_per_client <= MAX_BITS:
        raise InputError(
            f"{argument('bits_per_client')} must be a whole number from 1 to {MAX_BITS}"
        )
    _check_metrics(query, domains)
    if query.trim is not None:
        _check_trim(query, query.trim, domains[0])
    method = Setting(query, domains, 0).method
    for options, kind, chosen in (
        (_OPTIONS_OF_STATS, "stat", query.stat),
        (_OPTIONS_OF_METHODS, "method", method),
    ):
        for name, owners in options.items():
            if getattr(query, name) != getattr(_PLAIN, name) and chosen not in owners:
                given = argument("caching=False" if name == "caching" else name)
                fitting = " or ".join([_choice(kind, owners[0]), *owners[1:]])
                raise InputError(
                    f"{given} goes with {fitting}, not {chosen}; drop it or change the {kind}"
                )
    _check_numbers(query)
    _check_method(query, domains, method)


def check_protection(query: Query, *, has_helper: bool, has_tally_noise: bool) -> None:
    """Refuse the options that need more than a helper, or noise on tallies, lets out."""
    if query.method == "dithering" and (has_helper or has_tally_noise):
        raise InputError(
            "dithering needs the sum of the devices' thresholds, which is not released under a "
            "policy with a helper or tally_epsilon; use the method threshold"
        )
    if has_helper and query.device_chosen and query.bits_per_client > 1:
        raise InputError(
            f"under a helper, {argument('device_chosen')} works with one bit a client: a device "
            "could draw a rare set of bits, and its report would be withheld"
        )


def _choice(option: str, value: str) -> str:
    return argument(f"{option}={value!r}")


def _require_known(kind: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        shown = str(name)[:_ECHOED]
        near = get_close_matches(shown.lower(), known, 1)
        hint = f"did you mean {near[0]}? " if near else ""
        raise InputError(f"there is no {kind} {shown!r}; {hint}choose from {', '.join(known)}")


def _check_metrics(query: Query, domains: Sequence[Domain]) -> None:
    stat = query.stat
    wanted = 2 if stat in OF_TWO else 1
    if len(domains) != wanted or len(set(query.metrics)) != wanted:
        if wanted == 2:
            raise InputError(f"{stat} takes 2 metrics; give two different ones")
        raise InputError(f"{stat} takes 1 metric; two go with {', '.join(OF_TWO)}")
    for domain in domains:
        if domain.categories is not None and stat not in ("mean", "shares"):
            raise InputError(
                f"{domain.name} has categories, so it has no {stat}; use {_choice('stat', 'shares')}"
            )
        if domain.categories is None and stat == "shares":
            raise InputError(
                f"{domain.name} is a number, not a category; use {_choice('stat', 'histogram')}"
            )
        if domain.length is not None and stat not in ("mean", "sum"):
            raise InputError(f"{domain.name} is a vector; use {_choice('stat', 'mean')} or sum")
        if stat in ("geomean", "logproduct") and domain.first_positive >= domain.steps:
            raise InputError(f"{stat} needs a range of positive values, and {domain.name} has none")


def _check_numbers(query: Query) -> None:
    if query.stat == "quantile" and query.q is None:
        raise InputError(f"say which quantile, like {argument('q=0.9')}")
    if query.stat == "moment" and query.order is None:
        raise InputError(f"say which central moment, like {argument('order=3')}")
    most_bins = MOST_BINS if query.stat == "kendall" else _MOST_HISTOGRAM_BINS
    for name, least, most in ("order", 2, MAX_POWER), ("bins", 2, most_bins):
        count = getattr(query, name)
        if count is not None and (type(count) is not int or not least <= count <= most):
            raise InputError(f"{argument(name)} must be a whole number from {least} to {most}")
    for name in "q", "delta":
        if (
            share := getattr(query, name)
        ) is not None and not _LEAST_SHARE <= share <= 1 - _LEAST_SHARE:
            raise InputError(f"{argument(name)} must be above 0 and below 1, like 0.5")
    for name, most in _MOST_OF_TUNING.items():
        if (number := getattr(query, name)) is not None and not 0 <= number <= most:
            raise InputError(f"{argument(name)} must be a number from 0 to {most}")
    if query.signed not in (None, "split", "shift"):
        raise InputError(f"{argument('signed')} must be split or shift")


def _check_trim(query: Query, trim: float, domain: Domain) -> None:
    if not _LEAST_SHARE <= trim < 0.5:
        raise InputError(
            f"{argument('trim')} is the share to cap at each end; give a number above 0 and "
            "below 0.5, like 0.05 for 5%"
        )
    if domain.categories is not None or domain.length is not None:
        raise InputError(f"{domain.name} is not a single number; drop {argument('trim')}")
    if not query.find_range:
        raise InputError(
            f"{argument('trim')} has to find where to cap; drop it or {argument('find_range=False')}"
        )


def _check_method(query: Query, domains: Sequence[Domain], method: str) -> None:
    domain = domains[0]
    allowed: Sequence[str] = NUMERIC_METHODS
    if domain.categories is not None:
        allowed = CATEGORY_METHODS if domain.steps <= MOST_FOR_HADAMARD else ("direct",)
    elif query.stat in BY_THRESHOLDS:
        allowed = ("threshold",)
    if method not in allowed:
        raise InputError(
            f"method {method} cannot give the {'shares' if domain.categories else query.stat} of "
            f"{domain.name}; use {_choice('method', 'auto')}, without options for bit pushing"
        )
    if method not in BIT_METHODS or query.stat not in ("mean", "sum"):
        if method == "optimal":
            raise InputError(
                f"method optimal gives only the mean and sum; use {_choice('method', 'adaptive')}"
            )
        return
    digits = len(bit_places(0, 0 if query.signed == "shift" else domain.origin, domain.steps))
    if query.bits_per_client > digits:
        raise InputError(
            f"{domain.name} has {digits} bits; set {argument('bits_per_client')} to that or fewer"
        )
    means = query.bit_means or ()
    if method == "optimal" and (len(means) != digits or not all(0 <= mean <= 1 for mean in means)):
        raise InputError(
            f"method optimal needs {argument('bit_means')}: {digits} numbers from 0 to 1, lowest "
            f"bit first; {_choice('method', 'adaptive')} learns them instead"
        )


def minimum_cohort(setting: Setting) -> int:
    """Return the fewest eligible clients with which the query runs, whatever `setting.cohort` is."""
    query, domain = setting.query, setting.domains[0]

    def one_round(cells: int) -> int:
        return max(setting.min_cohort, setting.least_cell * cells)

    if domain.categories is not None:
        cells = category_cells(setting) if query.method == "hadamard" else domain.steps
        return one_round(math.ceil(cells / setting.bits))
    if query.stat in MOMENTS and not can_skip_centring(setting):
        return one_round(len(setting.domains)) + one_round(len(powers_needed(setting)))
    if query.stat == "kendall":
        return one_round(2) + one_round((query.bins or 2) ** 2 - 1)
    return one_round(domain.length or math.ceil((query.bins or 1) / setting.bits))
