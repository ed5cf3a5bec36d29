"""The most that a policy lets one client disclose in a span of time, on each meter.

A ceiling is never below what the meter can grant to a client who has known only this policy.
It is built from three facts:

1. If windows laid end to end cover the span, their limits add up to a ceiling. For one meter of
   one scope, the cheapest such cover is exactly what a greedy asker gets.
2. A scope spends no more than the scopes inside it do together.
3. The meters constrain each other, since a bit's `keep` is tanh(epsilon / 2). A declared
   mechanism's bits count in full at any epsilon, so with those an epsilon bounds little else.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from msgspec.structs import replace

from ledger.budget.cost import MAX_EPSILON_A_BIT, Noise
from ledger.formats.entries import MAX_BITS_A_GRANT
from ledger.formats.policy import (
    CLIENT_SCOPE,
    METERS,
    Policy,
    Rule,
    Tier,
    metric_scope,
    purpose_scope,
)
from ledger.formats.units import MILLION, format_amount
from ledger.policies.implication import LEAST_COST, allows_nothing

# Past these a ceiling may be higher than it need be, but it still holds.
_MAX_COVERS_TRIED = 500
_MAX_RULES_A_SCOPE = 24
_MAX_WINDOWS_COMBINED = 8

# Floats err by parts in 10^16. Lifting a result by more than that keeps it a ceiling.
_LIFT = 1 + 1e-14


class Most(NamedTuple):
    """A ceiling on each meter: whole millionths, or `math.inf` where there is none."""

    private_bits: float
    fractional_bits: float
    epsilon: float


_NOTHING = Most(0, 0, 0)
_Limit = tuple[int | None, float]  # A window and its limit.


@lru_cache(maxsize=4096)
def _cheapest_cover(limits: frozenset[_Limit], span: int | None) -> float:
    best = min((limit for window, limit in limits if window is None or not limit), default=math.inf)
    if span is None:
        return best
    windows = [(window, int(limit)) for window, limit in limits if window and limit < math.inf]
    windows.sort(key=lambda pair: (pair[1] / pair[0], pair[0]))
    best = min([best, *(-(-span // window) * limit for window, limit in windows)])
    rates = [*(limit / window for window, limit in windows), math.inf]
    # Branch and bound: as many of the cheapest window as fit, then fewer, filling with the rest.
    pending = [(0, span, 0, span)]
    for _ in range(_MAX_COVERS_TRIED):
        if not pending or not windows:
            break
        position, left, cost, at_most = pending.pop()
        window, limit = windows[position]
        count = min(at_most, -(-left // window))
        rest, total = left - count * window, cost + count * limit
        if rest <= 0:
            best = min(best, total)
        elif total + rest * rates[position + 1] >= best:
            continue  # Nor would fewer of this window do better, since the next is dearer.
        if count:
            pending.append((position, left, cost, count - 1))
        if rest > 0:
            pending.append((position + 1, rest, total, rest))
    return best


def _epsilon_of(keep: float) -> float:
    return 2 * math.atanh(keep / MILLION) * MILLION if keep < MILLION else math.inf


def _keep_of(epsilon: float) -> float:
    return math.tanh(epsilon / MILLION / 2) * MILLION


def most_keep(epsilon_a_bit: float) -> int:
    """Return the highest `keep`, in millionths, of a bit that is charged at most this epsilon."""
    if epsilon_a_bit == math.inf:
        return MILLION
    return Noise.of(epsilon=format_amount(int(epsilon_a_bit))).keep


def _reconcile(most: Most, epsilon_a_bit: float, declared: bool) -> Most:
    """Lower each meter's ceiling to what the other two leave possible."""
    private, fractional, epsilon = most
    counts = [top // LEAST_COST[m] for m, top in zip(METERS, most, strict=True) if top < math.inf]
    if not counts:
        return most
    if declared and epsilon < math.inf:
        counts[-1] *= MAX_BITS_A_GRANT
    if not (bits := min(counts)):
        return _NOTHING
    private = bits * MILLION
    fractional = min(fractional, private if declared else bits * most_keep(epsilon_a_bit))
    epsilon = min(epsilon, bits * epsilon_a_bit)
    if epsilon < math.inf and not declared:
        # tanh is concave, so an even spread of epsilon keeps the most.
        fractional = min(fractional, math.floor(bits * _keep_of(epsilon / bits) * _LIFT))
    if epsilon_a_bit < math.inf:
        # Its inverse is convex, so the least noisy bits spend the most epsilon. Rounding can hide
        # a millionth of each bit's keep, and add one to its epsilon.
        full, rest = divmod((fractional + bits) * _LIFT, _keep_of(epsilon_a_bit))
        last = min(_epsilon_of(rest), epsilon_a_bit)
        epsilon = min(epsilon, math.ceil((full * epsilon_a_bit + last + bits) * _LIFT))
    return Most(private, fractional, epsilon)


class Ceiling:
    """The ceilings of the requests that must pass `rules`. Each of `splits` covers them all."""

    def __init__(
        self,
        rules: Sequence[Rule],
        epsilon_a_bit: float,
        declared: bool,
        *splits: Sequence["Ceiling"],
    ) -> None:
        self._declared = declared
        self._limits = [
            frozenset((rule.window, rule.limit) for rule in rules if rule.meter == meter)
            for meter in METERS
        ]
        windows = {rule.window for rule in rules if rule.window}
        self._windows = sorted(windows)[:_MAX_WINDOWS_COMBINED]
        self._splits = splits
        self._known: dict[int | None, Most] = {}
        self._combined = cache(self._combine)
        self.is_closed = any(map(allows_nothing, rules)) or not epsilon_a_bit
        self.epsilon_a_bit = 0 if self.is_closed else epsilon_a_bit

    def within(self, span: int | None) -> Most:
        """Return the most that can be spent in any `span` milliseconds, or ever for None."""
        if self.is_closed:
            return _NOTHING
        if span not in self._known:
            windows = {window for window in self._windows if span and window < span} | {span}
            combined = [(window, self._combined(window)) for window in windows]
            covers = [
                _cheapest_cover(limits | {(w, most[meter]) for w, most in combined}, span)
                for meter, limits in enumerate(self._limits)
            ]
            self._known[span] = _reconcile(Most(*covers), self.epsilon_a_bit, self._declared)
        return self._known[span]

    def _combine(self, span: int | None) -> Most:
        bounds = [[_cheapest_cover(limits, span) for limits in self._limits]]
        for parts in self._splits:
            bounds.append([*map(sum, zip(*(part.within(span) for part in parts), strict=True))])
        return _reconcile(
            Most(*map(min, zip(*bounds, strict=True))), self.epsilon_a_bit, self._declared
        )


class Ceilings:
    """A policy's ceilings, for a client as a whole and for each metric and purpose.

    With `answers_only` they leave out the declared mechanisms that a version 2 policy admits.
    """

    def __init__(
        self, policy: Policy, rules: Iterable[Rule] | None = None, *, answers_only: bool = False
    ) -> None:
        self._declared = policy.version > 1 and not answers_only
        self._metrics = {metric.name: metric for metric in policy.metrics}
        self._purposes = policy.purposes
        self._rules: dict[str, list[Rule]] = {}
        for rule in policy.rules() if rules is None else rules:
            self._rules.setdefault(rule.scope, []).append(rule)
        for listed in self._rules.values():
            listed.sort(key=lambda rule: rule.limit / (rule.window or math.inf))
            del listed[_MAX_RULES_A_SCOPE:]
        self._pairs: dict[tuple[tuple[object, ...], ...], Ceiling] = {}

    def of_client(self) -> Ceiling:
        """Return the ceiling on everything that one client discloses."""
        splits = [[self.of_metric(name) for name in self._metrics]]
        if self._purposes is not None:
            splits.append([self.of_purpose(use.name) for use in self._purposes])
        return self._whole(self._over(), splits)

    def of_metric(self, metric: str) -> Ceiling:
        """Return the ceiling on one value of one client."""
        if self._purposes is None:
            return self._pair(metric, self._over(metric_scope(metric)))
        uses = [use.name for use in self._purposes if metric in use.metrics]
        parts = [self._asked_for(metric, purpose) for purpose in uses]
        return self._whole(self._over(metric_scope(metric)), [parts])

    def of_purpose(self, purpose: str) -> Ceiling:
        """Return the ceiling on what one client discloses for one purpose."""
        metrics = [m for use in self._purposes or () if use.name == purpose for m in use.metrics]
        parts = [self._asked_for(metric, purpose) for metric in metrics if metric in self._metrics]
        return self._whole(self._over(purpose_scope(purpose)), [parts])

    def _over(self, *scopes: str) -> list[Rule]:
        return [rule for scope in (CLIENT_SCOPE, *scopes) for rule in self._rules.get(scope, ())]

    def _asked_for(self, metric: str, purpose: str) -> Ceiling:
        return self._pair(metric, self._over(metric_scope(metric), purpose_scope(purpose)))

    def _pair(self, metric: str, rules: list[Rule]) -> Ceiling:
        caps: list[float] = [self._metrics[metric].max_epsilon or math.inf]
        caps += [rule.limit for rule in rules if rule.meter == "epsilon"]
        for rule in rules:
            if rule.meter == "fractional_bits" and rule.limit < MILLION:  # No exact bit fits.
                caps.append(math.ceil(min(_epsilon_of(rule.limit + 1), 1e18) * _LIFT))
        cap = min(caps)
        cap = cap if cap == math.inf else min(cap, MAX_EPSILON_A_BIT * MILLION)
        # Large policies repeat the same budgets for many metrics, which can share the work.
        key = (cap,), *((rule.window, rule.meter, rule.limit) for rule in rules)
        if key not in self._pairs:
            self._pairs[key] = Ceiling(rules, cap, self._declared)
        return self._pairs[key]

    def _whole(self, rules: list[Rule], splits: list[list[Ceiling]]) -> Ceiling:
        cap = max((part.epsilon_a_bit for part in splits[0]), default=0)
        return Ceiling(rules, cap, self._declared, *splits)


def policy_for_members(policy: Policy, tier: Tier) -> Policy:
    """Return a policy without tiers that grants just what `policy` grants a member of `tier`."""
    metrics = tuple(
        replace(
            metric,
            max_epsilon=min(filter(None, (metric.max_epsilon, tier.max_epsilon)), default=None),
        )
        for metric in policy.metrics
        if tier.metrics is None or metric.name in tier.metrics
    )
    return replace(
        policy, metrics=metrics, per_client=policy.per_client + tier.per_client, tiers=()
    )
