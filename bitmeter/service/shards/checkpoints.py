"""One shard's latest checkpoint, with the proofs that devices need under it."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from ledger.shard.accounts import ClientRow
from ledger.shard.head import Head
from ledger.shard.shard import Shard, Snapshot
from protocol.coordinator.tickets import Issuer
from protocol.wire.messages import Update

# With witnesses, a checkpoint can gain cosignatures, and only a new issuer has them.
_ISSUER_SECONDS = 1.0


class Seen(NamedTuple):
    """The log size and policy digest that a device last saw, and its row if it has tiers."""

    size: int
    policy: bytes | None
    client: ClientRow | None


def rows_with_tiers(now: Snapshot, clients: Sequence[str]) -> dict[str, ClientRow]:
    """Return the rows of those clients that were ever in a tier."""
    if now.head.format == 1:
        return {}
    rows = now.accounts.by_pseudonym(clients)
    return {client: row for client, row in rows.items() if row.state.tier_entries}


class CheckpointCache:
    """Shares one issuer, and the proofs it has made, among requests that find the log unchanged."""

    def __init__(self, shard: Shard) -> None:
        self._shard = shard
        self._latest: tuple[Issuer, float] | None = None

    def issuer(self, size: int) -> Issuer:
        """Return an issuer whose checkpoint has at least `size` entries."""
        latest = self._latest
        if latest is None or latest[0].view.size < size or time.monotonic() > latest[1]:
            latest = self._latest = Issuer(self._shard), time.monotonic() + _ISSUER_SECONDS
        return latest[0]

    def latest(self) -> Issuer:
        """Return an issuer that knows of every commit so far."""
        return self.issuer(self._shard.view().size)

    def updates(self, head: Head, digest: bytes, seen: Sequence[Seen]) -> list[Update]:
        """Return news, no older than `head`, for each device."""
        if not seen:
            return []
        issuer = self.issuer(head.size)
        is_wanted = any(each.policy != digest for each in seen)
        policy = issuer.included(head.policy_at) if is_wanted else None
        return [
            Update(
                issuer.news(each.size),
                None if each.policy == digest else policy,
                tiers=issuer.latest_tier_entries(each.client) if each.client else (),
            )
            for each in seen
        ]
