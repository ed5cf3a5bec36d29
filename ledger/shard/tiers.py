"""Who is in which tier. `TierEntry` has the rules, and a client's row has the outcome."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

import msgspec

from ledger.budget.cost import plain_name
from ledger.errors import InputError
from ledger.formats.entries import TierEntry
from ledger.formats.policy import Policy
from ledger.outside_ids import flat_list
from ledger.shard.accounts import ClientRow
from ledger.shard.commit import Commit
from ledger.shard.shard import Shard
from ledger.util.text import listed

Action = Literal["join", "leave"]


class TierChange(msgspec.Struct, frozen=True):
    """What became of the people named: each is `changed`, `unchanged` or `revoked` (or forgotten).

    `unknown` counts those whom the ledger did not know. Adding enrols them, and removing does not.
    """

    tier: str
    changed: int = 0
    unchanged: int = 0
    revoked: int = 0
    unknown: int = 0

    def __add__(self, other: "TierChange") -> "TierChange":
        return TierChange(
            self.tier,
            self.changed + other.changed,
            self.unchanged + other.unchanged,
            self.revoked + other.revoked,
            self.unknown + other.unknown,
        )


def tier_names(tiers: str | Iterable[str]) -> tuple[str, ...]:
    """Return one tier's name, or several, sorted and distinct."""
    given = [tiers] if isinstance(tiers, str) else flat_list(tiers, "tiers")
    return tuple(sorted({plain_name(name, "a tier") for name in given}))


def require_listed(policy: Policy, tiers: Iterable[str]) -> None:
    """Refuse a tier that nobody can join under this policy."""
    for tier in tiers:
        if policy.tier(tier) is not None:
            continue
        if policy.tiers:
            advice = f"its tiers are {listed(policy.tier_names())}"
        else:
            advice = "apply a `version: 2` policy that lists it under `tiers:`"
        raise InputError(f"the policy in force has no tier of that name; {advice}")


def change(commit: Commit, client: ClientRow, tier: str, action: Action) -> bool:
    """Log that a client joins or leaves, and say whether there was anything to log."""
    if client.state.revoked or (tier in client.state.tiers) == (action == "join"):
        return False
    if action == "join":
        require_listed(commit.compiled_policy().policy, [tier])
    entry = TierEntry(commit.time, client.pseudonym, tier, action)
    commit.accounts.note_tier(client, commit.append(entry), entry)
    return True


def members(shards: Sequence[Shard]) -> Iterator[tuple[str, str]]:
    """Yield a tier and a pseudonym for each membership of a client that is not revoked."""
    for shard in shards:
        for _, client in shard.clients():
            if not client.state.revoked:
                yield from ((tier, client.pseudonym) for tier in client.state.tiers)
