"""What a device knows of its tiers. A server can put it in one, and only its owner takes it out."""

from collections.abc import Collection, Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from ledger.errors import VerificationError
from ledger.formats.entries import TierEntry
from ledger.formats.policy import Policy
from protocol.wire.ticket import Included, LogTrust, proven_entry

NEVER_LOGGED = -1


class Membership(msgspec.Struct, frozen=True, array_like=True):
    """One tier, and the index of its latest proved entry. While `leaving`, its limits still hold."""

    state: Literal["in", "leaving", "out"]
    index: int = NEVER_LOGGED


def held(memberships: Mapping[str, Membership]) -> tuple[str, ...]:
    """Return the tiers whose limits the device keeps."""
    return tuple(sorted(tier for tier, each in memberships.items() if each.state != "out"))


def leaving(memberships: Mapping[str, Membership]) -> dict[str, int]:
    """Return the tiers that await the owner's consent, each with the index of its leave."""
    return {
        tier: each.index for tier, each in sorted(memberships.items()) if each.state == "leaving"
    }


def proven_tier(item: Included, trust: LogTrust, client: str) -> TierEntry:
    """Return a tier entry, if it is this client's and in the log that auditors see."""
    entry = proven_entry(item, trust)
    if not isinstance(entry, TierEntry) or entry.client != client:
        raise VerificationError("what the service offers is not an entry of this client's tiers")
    return entry


def after_entry(known: Membership | None, entry: TierEntry, index: int) -> Membership:
    """Return a membership once a proved entry is seen. One older than the last is a lie."""
    if known is not None and index < known.index:
        raise VerificationError(
            f"the service offers entry {index} as the latest for the tier {entry.tier}, and this "
            f"device has already seen entry {known.index}"
        )
    if known is not None and index == known.index:
        return known
    if entry.action == "join":
        return Membership("in", index)
    return Membership("out" if known is None or known.state == "out" else "leaving", index)


def with_tiers_from(pinned: Policy, unfollowed: Policy, tiers: Collection[str]) -> Policy:
    """Add to the pinned policy those of `tiers` that only the unfollowed one lists.

    That only tightens it. Otherwise a server could drop such a tier by replacing the unfollowed
    policy, and no comparison with the pinned one would show the loss.
    """
    added = [t for t in unfollowed.tiers if t.name in tiers and pinned.tier(t.name) is None]
    if not added:
        return pinned
    merged = sorted([*pinned.tiers, *added], key=lambda tier: tier.name)
    return replace(pinned, version=2, tiers=tuple(merged))
