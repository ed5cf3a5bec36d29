"""Budget use across the fleet, and who could be asked now. It reads public data only."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal
from itertools import takewhile

import msgspec

from ledger.budget.cost import Cost, Number, Spent
from ledger.budget.meter import UNBOUNDED, Account, Amounts, Meter, Spend, rule_usage
from ledger.formats.policy import CLIENT_SCOPE, METERS, REVOKED, Policy, Rule
from ledger.formats.signing import format_base64
from ledger.formats.units import MILLION, to_decimal
from ledger.ledger import Ledger
from ledger.util.progress import Progress

# Clients asked in the same batches have the same meters, and are judged once for all of them.
_GROUPS_HELD = 2048
_PROGRESS_EVERY = 4096


class RuleUse(msgspec.Struct, frozen=True):
    """One limit, over the clients that are not revoked and that it binds.

    `unused`, `partly_used` and `full` count clients, and `quarters` splits `partly_used` by how
    much of the limit is gone. `mean_used` and `most_used` are None if unbounded.
    """

    rule: str
    limit: Decimal
    unused: int
    partly_used: int
    full: int
    quarters: tuple[int, ...]
    mean_used: Decimal | None
    most_used: Decimal | None


class Eligibility(msgspec.Struct, frozen=True):
    """Who would be granted a request now. `next_frees` is when the first of the rest would be."""

    metric: str
    purpose: str | None
    bits: int
    epsilon: Decimal | None
    eligible: int
    reaches_min_cohort: bool
    refused_by: dict[str, int]
    next_frees: int | None


class FleetStatus(msgspec.Struct, frozen=True):
    """A ledger at `time`. `clients` includes the revoked, and `spent` sums all their lifetimes."""

    time: int
    policy: str
    policy_serial: int
    policy_digest: str
    min_cohort: int
    shards: int
    entries: int
    clients: int
    revoked: int
    spent: Spent
    budgets: list[RuleUse]
    eligibility: list[Eligibility]
    tiers: dict[str, int] = {}  # Members that are not revoked, also of tiers no longer listed.


def fleet_status(
    ledger: Ledger,
    *,
    bits: int = 1,
    epsilon: Number | None = None,
    keep: Number | None = None,
    progress: Progress | None = None,
) -> FleetStatus:
    """Read every client's meters once, in bounded memory. Writes nothing.

    Eligibility is for a request of `bits` bits with this noise, by default each metric's own.
    """
    with ledger.shards[0].snapshot() as home:
        policy, serial, time = home.compiled_policy.policy, home.head.policy_serial, home.time
    tiers = dict.fromkeys(policy.tier_names(), 0)
    uses = [_RuleTally(rule) for rule in policy.rules(tiers)]
    asks = [
        _AskTally(policy, Cost.of(policy, m, purpose=p, bits=bits, epsilon=epsilon, keep=keep))
        for m, p in _requests(policy)
    ]
    longest = max((use.rule.window or 0 for use in uses), default=0)
    clients = revoked = 0
    spent = [0, 0, 0, 0]
    for meters, count in _groups(ledger, longest, progress):
        account = Account(dict(meters.totals))
        clients += count
        for meter, amount in enumerate(account.totals.get(CLIENT_SCOPE, ())):
            spent[meter] += amount * count
        if meters.revoked:
            revoked += count
            continue
        recent = [Spend(*spend) for spend in meters.recent]
        for tier in meters.tiers:
            tiers[tier] = tiers.get(tier, 0) + count
        binding = [use for use in uses if use.rule.tier in (None, *meters.tiers)]
        readings = rule_usage(policy, recent, meters.time, meters.tiers)
        for use, reading in zip(binding, readings, strict=True):
            use.add(account.totals, reading.used, count)
        for ask in asks:
            ask.add(account, recent, meters, count)
    return FleetStatus(
        time=time,
        policy=policy.name,
        policy_serial=serial,
        policy_digest=format_base64(policy.digest()),
        min_cohort=policy.min_cohort,
        shards=len(ledger.shards),
        entries=sum(view.size for view in ledger.views()),
        clients=clients,
        revoked=revoked,
        spent=Spent(to_decimal(spent[0]), to_decimal(spent[1]), _amount(spent[2]), spent[3]),
        budgets=[use.result() for use in uses],
        eligibility=[ask.result(revoked, policy.min_cohort) for ask in asks],
        tiers=tiers,
    )


def _requests(policy: Policy) -> Iterator[tuple[str, str | None]]:
    for metric in policy.metrics:
        names = [use.name for use in policy.purposes or () if metric.name in use.metrics]
        yield from ((metric.name, name) for name in names) if names else [(metric.name, None)]


def _amount(millionths: int) -> Decimal | None:
    return None if millionths >= UNBOUNDED else to_decimal(millionths)


class _Meters(msgspec.Struct, frozen=True, gc=False):
    """All that decisions about a client depend on. `recent` runs from the newest spend back."""

    time: int
    revoked: bool
    totals: tuple[tuple[str, Amounts], ...]
    recent: tuple[tuple[int, Cost], ...]
    tiers: tuple[str, ...]


def _since(start: int, history: Iterator[Spend]) -> tuple[tuple[int, Cost], ...]:
    return tuple((s.time, s.cost) for s in takewhile(lambda spend: spend.time > start, history))


def _groups(
    ledger: Ledger, window: int, progress: Progress | None
) -> Iterator[tuple[_Meters, int]]:
    groups: Counter[_Meters] = Counter()
    for number, shard in enumerate(ledger.shards):
        for read, (now, client) in enumerate(shard.clients()):
            recent = _since(now.time - window, now.accounts.history(client)) if window else ()
            state = client.state
            totals = tuple(state.account().totals.items())
            groups[_Meters(now.time, state.revoked, totals, recent, state.tiers)] += 1
            if len(groups) == _GROUPS_HELD:
                yield from groups.items()
                groups = Counter()
            if progress and read % _PROGRESS_EVERY == 0:
                progress(f"reading shard {number}", client.enrolled_at, now.head.size)
    yield from groups.items()


class _RuleTally:
    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self._unused = self._full = self._sum = self._most = 0
        self._quarters = [0, 0, 0, 0]

    def add(self, totals: dict[str, Amounts], in_window: Decimal | None, clients: int) -> None:
        rule = self.rule
        if rule.window is not None:
            used = UNBOUNDED if in_window is None else int(in_window * MILLION)
        else:
            used = totals[rule.scope][METERS.index(rule.meter)] if rule.scope in totals else 0
        if used >= rule.limit:
            self._full += clients
        elif used:
            self._quarters[4 * used // rule.limit] += clients
        else:
            self._unused += clients
        self._sum += used * clients
        self._most = max(self._most, used)

    def result(self) -> RuleUse:
        partly = sum(self._quarters)
        mean = -(-self._sum // max(self._unused + partly + self._full, 1))
        return RuleUse(
            rule=self.rule.name,
            limit=to_decimal(self.rule.limit),
            unused=self._unused,
            partly_used=partly,
            full=self._full,
            quarters=tuple(self._quarters),
            mean_used=None if self._most >= UNBOUNDED else to_decimal(mean),
            most_used=_amount(self._most),
        )


class _AskTally:
    def __init__(self, policy: Policy, cost: Cost) -> None:
        self._meter = Meter(policy, cost)
        self._eligible = 0
        self._refused_by: Counter[str] = Counter()
        self._next_frees: int | None = None

    def add(self, account: Account, recent: list[Spend], meters: _Meters, clients: int) -> None:
        meter = self._meter.for_members(meters.tiers)
        if (breach := meter.check(account, recent, meters.time)) is None:
            self._eligible += clients
            return
        self._refused_by[breach.rule] += clients
        if breach.frees is not None:
            self._next_frees = min(breach.frees, self._next_frees or breach.frees)

    def result(self, revoked: int, min_cohort: int) -> Eligibility:
        cost = self._meter.cost
        return Eligibility(
            metric=cost.metrics[0],
            purpose=cost.purpose,
            bits=cost.bits,
            epsilon=None if cost.noise.epsilon is None else to_decimal(cost.noise.epsilon),
            eligible=self._eligible,
            reaches_min_cohort=self._eligible >= min_cohort,
            refused_by=dict((self._refused_by + Counter({REVOKED: revoked})).most_common()),
            next_frees=self._next_frees,
        )
