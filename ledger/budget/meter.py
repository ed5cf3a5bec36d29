"""The meter: pure, exact budget arithmetic, run alike by the ledger and by every device.

It reads public data only (a policy, a cost, past spends, a time), so a refusal tells nothing.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import islice

import msgspec

from ledger.budget.cost import Cost, Spent
from ledger.formats import policy as names
from ledger.formats.policy import METERS, Policy, Rule
from ledger.formats.units import MILLION, to_decimal

# Above any limit that a policy can state, so one noiseless bit fills every epsilon budget.
UNBOUNDED = 2**62
SPENDS_SHOWN = 16
_MOST_TIER_METERS = 256

# Private bits, fractional bits and epsilon in millionths, then public bits.
Amounts = tuple[int, int, int, int]
_NOTHING: Amounts = (0, 0, 0, 0)


class Spend(msgspec.Struct, frozen=True):
    """One past disclosure. `index` is its grant's place in the log."""

    time: int
    cost: Cost
    index: int = 0


class Account(msgspec.Struct, array_like=True, gc=False):
    """One client's running sums. They hold under any policy, so a new one resets nothing."""

    totals: dict[str, Amounts] = {}
    # By rule, how much of the total is known to have left its window. Saves reading history.
    expired: dict[str, int] = {}

    def charge(self, charge: "Charge") -> None:
        """Add one disclosure to every scope it counts in."""
        more_bits, more_fraction, more_epsilon, more_public = charge.amounts
        totals = self.totals
        for scope in charge.scopes:
            bits, fraction, epsilon, public = totals.get(scope, _NOTHING)
            totals[scope] = (
                bits + more_bits,
                fraction + more_fraction,
                min(epsilon + more_epsilon, UNBOUNDED),
                public + more_public,
            )

    def spent(self) -> Spent:
        """Return the lifetime reading of each meter."""
        bits, fraction, epsilon, public = self.totals.get(names.CLIENT_SCOPE, _NOTHING)
        return Spent(to_decimal(bits), to_decimal(fraction), _bounded(epsilon), public)


@dataclass(frozen=True, eq=False, slots=True)
class Charge:
    """A cost worked out: where it counts, and how much. Hashed by identity, which is quick."""

    scopes: tuple[str, ...]
    amounts: Amounts


@lru_cache(maxsize=4096)
def charge_for(cost: Cost) -> Charge:
    """Work out a cost."""
    scopes = [names.CLIENT_SCOPE, *map(names.metric_scope, cost.metrics)]
    if cost.purpose is not None:
        scopes.append(names.purpose_scope(cost.purpose))
    bits, noise = cost.bits, cost.noise
    epsilon = UNBOUNDED if cost.total_epsilon is None else cost.total_epsilon
    return Charge(tuple(scopes), (bits * MILLION, bits * noise.keep, epsilon, cost.public_bits))


class Breach(msgspec.Struct, frozen=True):
    """Why a disclosure is refused, and when that ends: None is never.

    A budget's breach also has its limit, its use (None is unbounded) and its latest spends.
    """

    rule: str
    frees: int | None = None
    limit: Decimal | None = None
    used: Decimal | None = None
    spends: tuple[Spend, ...] = ()


class RuleUsage(msgspec.Struct, frozen=True):
    """One rule's state for one client. `frees` is when the oldest spend stops counting."""

    rule: str
    limit: Decimal
    used: Decimal | None
    left: Decimal
    frees: int | None
    spends: tuple[Spend, ...]


class Meter:
    """Judges one cost under one policy, for any number of clients that are in `tiers`."""

    def __init__(self, policy: Policy, cost: Cost, tiers: tuple[str, ...] = ()) -> None:
        self._policy, self._tiers = policy, tiers
        self._for_members: dict[tuple[str, ...], Meter] = {}
        self.cost = cost
        self.charge = charge_for(cost)
        rule = _outside_policy(policy, cost) or _outside_tiers(policy, cost, tiers)
        self.outside_policy = None if rule is None else Breach(rule)
        self._rules = [
            (rule.scope, meter, rule.limit - self.charge.amounts[meter], rule.name, rule)
            for rule in policy.rules(tiers)
            if rule.scope in self.charge.scopes
            for meter in [METERS.index(rule.meter)]
        ]

    def for_members(self, tiers: tuple[str, ...]) -> "Meter":
        """Return the meter for clients that are also in `tiers`. An unlisted tier limits nothing."""
        if not tiers:
            return self
        if (meter := self._for_members.get(tiers)) is None:
            if len(self._for_members) >= _MOST_TIER_METERS:
                self._for_members.clear()
            meter = self._for_members[tiers] = Meter(self._policy, self.cost, self._tiers + tiers)
        return meter

    def sure_after(self, account: Account) -> int | None:
        """Return how long after its latest spend the account is sure to have room, if it ever is.

        That is 0 when the sums alone show room, and otherwise the longest window in doubt.
        """
        wait = 0
        for rule, _, room, _ in self._in_doubt(account):
            if rule.window is None or room < 0:
                return None
            wait = max(wait, rule.window)
        return None if self.outside_policy else wait

    def _in_doubt(self, account: Account) -> list[tuple[Rule, str, int, int]]:
        """Return each rule that the sums do not clear, with its name, its room and its total."""
        doubts = []
        for scope, meter, room, name, rule in self._rules:
            total = account.totals.get(scope, _NOTHING)[meter]
            if total - account.expired.get(name, 0) > room:
                doubts.append((rule, name, room, total))
        return doubts

    def check(self, account: Account, history: Iterable[Spend], now: int) -> Breach | None:
        """Return what forbids the cost at `now`, or None if every budget has room.

        `history` runs from the newest spend back, and is read only as far as needed. `now` must
        never fall between calls on one account. Of several breaches, the last to free is returned.
        """
        if self.outside_policy is not None:
            return self.outside_policy
        doubts = self._in_doubt(account)
        past = _Rereadable(history) if len(doubts) > 1 else history
        worst = None
        for rule, name, room, total in doubts:
            if rule.window is None:
                shown = islice(_counted(rule, past, now), SPENDS_SHOWN)
                return _breach(rule, None, total, list(shown))
            counted = list(_counted(rule, past, now))
            used = sum(amount for _, amount in counted)
            if used <= room:
                if total < UNBOUNDED:  # A saturated total cannot be subtracted from.
                    account.expired[name] = total - used
                continue
            if room < 0:
                return _breach(rule, None, used, counted)
            frees = _last_to_leave(counted, room).time + rule.window
            if worst is None or frees > worst[0]:
                worst = frees, _breach(rule, frees, used, counted)
        return None if worst is None else worst[1]


class History(msgspec.Struct):
    """An account with all its spends at hand, for a device or a what-if."""

    account: Account = msgspec.field(default_factory=Account)
    spends: list[Spend] = []

    def request(self, meter: Meter, now: int, index: int = 0) -> Breach | None:
        """Charge every budget, or none and say why."""
        breach = meter.check(self.account, reversed(self.spends), now)
        if breach is None:
            self.account.charge(meter.charge)
            self.spends.append(Spend(now, meter.cost, index))
        return breach


def rule_usage(
    policy: Policy, history: Iterable[Spend], now: int, tiers: Container[str] = ()
) -> list[RuleUsage]:
    """Read every rule over a client in `tiers`, whose spends run from the newest back."""
    past = _Rereadable(history)
    result = []
    for rule in policy.rules(tiers):
        counted = list(_counted(rule, past, now))
        used = sum(amount for _, amount in counted)
        frees = counted[-1][0].time + rule.window if counted and rule.window else None
        left = to_decimal(max(rule.limit - used, 0))
        spends = tuple(spend for spend, _ in counted)
        result.append(
            RuleUsage(rule.name, to_decimal(rule.limit), _bounded(used), left, frees, spends)
        )
    return result


def _outside_policy(policy: Policy, cost: Cost) -> str | None:
    metrics = list(filter(None, map(policy.metric, cost.metrics)))
    if len(metrics) != len(cost.metrics):
        return names.UNLISTED_METRIC
    if cost.purpose is None:
        if policy.purposes is not None:
            return names.PURPOSE_REQUIRED
    elif (purpose := policy.purpose(cost.purpose)) is None:
        return names.UNLISTED_PURPOSE
    elif not set(cost.metrics) <= set(purpose.metrics):
        return names.METRIC_OUTSIDE_PURPOSE
    if any(_lacks_noise(cost, metric.max_epsilon) for metric in metrics):
        return names.MAX_EPSILON
    return None


def _outside_tiers(policy: Policy, cost: Cost, tiers: Container[str]) -> str | None:
    for tier in policy.tiers:
        if tier.name not in tiers:
            continue
        if tier.metrics is not None and not set(cost.metrics) <= set(tier.metrics):
            return names.tier_rule(tier.name, names.TIER_METRICS)
        if _lacks_noise(cost, tier.max_epsilon):
            return names.tier_rule(tier.name, names.MAX_EPSILON)
    return None


def _lacks_noise(cost: Cost, max_epsilon: int | None) -> bool:
    epsilon = cost.epsilon_a_bit
    return max_epsilon is not None and (epsilon is None or epsilon > max_epsilon)


def _counted(rule: Rule, history: Iterable[Spend], now: int) -> Iterator[tuple[Spend, int]]:
    """Yield the spends that count against `rule` at `now`, newest first, with their amounts."""
    meter, window = METERS.index(rule.meter), rule.window
    for spend in history:
        if window is not None and now - spend.time >= window:
            return
        charge = charge_for(spend.cost)
        if rule.scope in charge.scopes:
            yield spend, charge.amounts[meter]


def _last_to_leave(counted: Sequence[tuple[Spend, int]], room: int) -> Spend:
    """Return the newest spend that must expire before the rest fit in `room`."""
    for spend, amount in counted:
        room -= amount
        if room < 0:
            return spend
    raise AssertionError("the spends already fit")


def _breach(
    rule: Rule, frees: int | None, used: int, counted: Sequence[tuple[Spend, int]]
) -> Breach:
    spends = tuple(spend for spend, _ in counted[:SPENDS_SHOWN])
    return Breach(rule.name, frees, to_decimal(rule.limit), _bounded(used), spends)


def _bounded(millionths: int) -> Decimal | None:
    return None if millionths >= UNBOUNDED else to_decimal(millionths)


class _Rereadable:
    """Lets each rule read a lazy history from its start, fetching no spend twice."""

    def __init__(self, spends: Iterable[Spend]) -> None:
        self._unread = iter(spends)
        self._read: list[Spend] = []

    def __iter__(self) -> Iterator[Spend]:
        yield from self._read
        for spend in self._unread:
            self._read.append(spend)
            yield spend
