"""What a caller asks of the ledger, and the two answers it can get."""

from decimal import Decimal
from typing import ClassVar
from uuid import UUID

import msgspec

from ledger.budget.cost import Cost, Spent
from ledger.budget.meter import Breach, RuleUsage, Spend
from ledger.errors import InputError
from ledger.formats import policy as rules
from ledger.formats.units import format_time
from ledger.outside_ids import OutsideId

FORGOTTEN = "forgotten"
MAX_IDEMPOTENCY_KEY_LENGTH = 200

_REASONS = {
    rules.REVOKED: "the client is revoked",
    FORGOTTEN: "the client was forgotten, and coming back does not renew its budget",
    rules.UNLISTED_METRIC: "the policy does not list the metric",
    rules.PURPOSE_REQUIRED: "the policy has purposes, so every request must name one",
    rules.UNLISTED_PURPOSE: "the policy does not list the purpose",
    rules.METRIC_OUTSIDE_PURPOSE: "the purpose does not include the metric",
    rules.MAX_EPSILON: "the metric's max_epsilon calls for more noise",
}


class Request(msgspec.Struct, frozen=True, gc=False):
    """One disclosure asked for the client with this outside id.

    A request that repeats an `idempotency_key` for its client gets the first answer, uncharged.
    """

    id: OutsideId
    cost: Cost
    idempotency_key: str | UUID | None = None


def idempotency_key_text(key: object) -> str:
    """Return an idempotency key as text, if it is one."""
    text = str(key) if isinstance(key, UUID) else key
    if isinstance(text, str) and 0 < len(text) <= MAX_IDEMPOTENCY_KEY_LENGTH and text.isprintable():
        return str.__str__(text)
    raise InputError(
        f"an idempotency key has 1 to {MAX_IDEMPOTENCY_KEY_LENGTH} printable characters"
    )


class Grant(msgspec.Struct, frozen=True, tag="grant", tag_field="decision", gc=False):
    """Permission for one disclosure, already charged and durable at `index` of its shard's log."""

    granted: ClassVar[bool] = True
    client: str
    index: int
    time: int
    cost: Cost


class Refusal(msgspec.Struct, frozen=True, tag="refusal", tag_field="decision", gc=False):
    """A disclosure that must not happen. It is false in an `if`, and no meter moved.

    `frees` is when `rule` would first allow it, or None for never. A budget's refusal also has the
    limit, the use and the latest spends that filled it. One that is not logged has no index.
    """

    granted: ClassVar[bool] = False
    client: str | None
    index: int | None
    time: int
    cost: Cost
    rule: str
    frees: int | None = None
    limit: Decimal | None = None
    used: Decimal | None = None
    spends: tuple[Spend, ...] = ()

    @classmethod
    def of(
        cls, client: str | None, index: int | None, time: int, cost: Cost, breach: Breach
    ) -> "Refusal":
        """Return the refusal that a breach causes."""
        return cls(client, index, time, cost, *msgspec.structs.astuple(breach))

    def __bool__(self) -> bool:
        return False

    def __str__(self) -> str:
        return explain(Breach(self.rule, self.frees, self.limit, self.used, self.spends))


Decision = Grant | Refusal


class ClientBudget(msgspec.Struct, frozen=True):
    """One client's lifetime spending and the state of each rule, at ledger time `time`."""

    client: str
    revoked: bool
    time: int
    spent: Spent
    budgets: list[RuleUsage]
    tiers: tuple[str, ...] = ()


def explain(breach: Breach) -> str:
    """Say in a sentence why a disclosure is refused, and until when."""
    if breach.limit is None:
        return f"refused by {breach.rule}: {_reason(breach.rule) or 'the device declines'}"
    used = "an unbounded amount" if breach.used is None else breach.used
    text = f"refused by {breach.rule}: {used} of {breach.limit} used"
    if breach.spends:
        text += f", most recently at {format_time(breach.spends[0].time)}"
    if breach.frees is None:
        return f"{text}; waiting will never make room for this request"
    return f"{text}; frees at {format_time(breach.frees)}"


def explain_rule(rule: str) -> str:
    """Say in a few words what refusal by `rule` means."""
    return _reason(rule) or "the budget has no room"


def _reason(rule: str) -> str | None:
    if (tier := rules.tier_of_rule(rule)) is None:
        return _REASONS.get(rule)
    if rule == rules.tier_rule(tier, rules.TIER_METRICS):
        return f"members of the tier {tier} may not be asked about the metric"
    if rule == rules.tier_rule(tier, rules.MAX_EPSILON):
        return f"the tier {tier} calls for more noise"
    return None
