"""When one policy's limits make another's limit hold, whatever a client has already spent.

A new policy meets clients with a past, made under any earlier policy. So a limit counts as implied
only if each single request that would break it is refused, after any history at all. One bit a day
does not imply seven a week: the client may have spent seven yesterday.
"""

from collections import defaultdict

from ledger.formats.policy import CLIENT_SCOPE, Policy, Rule, metric_scope, purpose_scope
from ledger.formats.units import MILLION

# The noisiest bit, in millionths: its `keep` is 1, and its epsilon is just over twice that.
LEAST_COST = {"private_bits": MILLION, "fractional_bits": 1, "epsilon": 3}


def allows_nothing(rule: Rule) -> bool:
    """Say whether even the cheapest request is over this limit."""
    return rule.limit < LEAST_COST[rule.meter]


def implies(stronger: Rule, weaker: Rule, version: int) -> bool:
    """Say whether `stronger`, in a policy of `version`, refuses all that `weaker` refuses."""
    if stronger.scope not in (weaker.scope, CLIENT_SCOPE) or stronger.tier not in (
        weaker.tier,
        None,
    ):
        return False
    if allows_nothing(stronger):
        return True
    if stronger.window is not None and (weaker.window is None or stronger.window < weaker.window):
        return False
    if stronger.meter == weaker.meter:
        return stronger.limit <= weaker.limit
    if weaker.meter != "fractional_bits":
        return False
    if stronger.meter == "private_bits":
        return stronger.limit <= weaker.limit
    # A bit's `keep` is at most half of its epsilon. A declared mechanism's bits count in full.
    return version == 1 and stronger.limit <= 2 * weaker.limit


class Limits:
    """A policy's rules, by scope."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._by_scope: defaultdict[str, list[Rule]] = defaultdict(list)
        for rule in policy.rules():
            self._by_scope[rule.scope].append(rule)

    def over(self, scope: str) -> list[Rule]:
        """Return the rules that every request in `scope` must pass."""
        if scope == CLIENT_SCOPE:
            return self._by_scope[scope]
        return self._by_scope[scope] + self._by_scope[CLIENT_SCOPE]

    def implying(self, rule: Rule) -> Rule | None:
        """Return a rule of this policy that is at least as strict as `rule`."""
        rules = self.over(rule.scope)
        if rule.tier is not None and (tier := self.policy.tier(rule.tier)):
            rules = tier.rules() + rules
        return next((own for own in rules if implies(own, rule, self.policy.version)), None)

    def epsilon_a_bit(self, metric: str) -> int | None:
        """Return the most epsilon that one bit of a listed metric can have. None is unbounded."""
        listed = self.policy.metric(metric)
        caps = [rule.limit for rule in self.over(metric_scope(metric)) if rule.meter == "epsilon"]
        caps += [listed.max_epsilon] if listed and listed.max_epsilon else []
        return min(caps, default=None)

    def scopes(self) -> set[str]:
        """Return the scopes that a granted request can count against."""
        metrics = {metric_scope(metric.name) for metric in self.policy.metrics}
        purposes = {purpose_scope(use.name) for use in self.policy.purposes or ()}
        return {CLIENT_SCOPE} | metrics | purposes
