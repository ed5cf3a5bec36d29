"""One budget for a person of whom 0.1.0 made several clients, by linking two spellings of an id."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ledger.budget.meter import Account, Breach, Meter, Spend, charge_for
from ledger.shard.accounts import Accounts, ClientRow


@dataclass(slots=True)
class OtherClients:
    """What the same person has spent as other clients, and the tiers that those are in."""

    spends: list[Spend] = field(default_factory=list)
    tiers: set[str] = field(default_factory=set)

    def joint_tiers(self, client: ClientRow) -> tuple[str, ...]:
        """Return the tiers that hold for the person."""
        return tuple(sorted(self.tiers.union(client.state.tiers)))


def joint_history(own: Iterable[Spend], others: Sequence[Spend]) -> list[Spend]:
    """Return a person's spends as all their clients, from the newest back."""
    return sorted([*own, *others], key=lambda spend: spend.time, reverse=True)


def account_of(spends: Iterable[Spend]) -> Account:
    """Add spends up."""
    account = Account()
    for spend in spends:
        account.charge(charge_for(spend.cost))
    return account


def joint_breach(
    accounts: Accounts, client: ClientRow, others: OtherClients, meter: Meter, now: int
) -> Breach | None:
    """Return what forbids a cost to the person, where their client's own meters allow it."""
    if accounts.check(client, meter, now):
        return None
    history = joint_history(accounts.history(client), others.spends)
    return meter.for_members(others.joint_tiers(client)).check(account_of(history), history, now)
