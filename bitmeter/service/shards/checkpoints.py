"""One shard's latest checkpoint, with the proofs that devices need under it."""

import time
from collections.abc import Sequence

from ledger.shard.head import Head
from ledger.shard.shard import Shard
from protocol.coordinator.tickets import Issuer
from protocol.wire.messages import Update

# With witnesses, a checkpoint can gain cosignatures, and only a new issuer has them.
_ISSUER_SECONDS = 1.0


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

    def updates(
        self, head: Head, digest: bytes, seen: Sequence[tuple[int, bytes | None]]
    ) -> list[Update]:
        """Return news, no older than `head`, for each size and policy digest that devices saw."""
        if not seen:
            return []
        issuer = self.issuer(head.size)
        policy = issuer.included(head.policy_at) if any(d != digest for _, d in seen) else None
        return [Update(issuer.news(size), None if d == digest else policy) for size, d in seen]
