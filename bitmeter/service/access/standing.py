"""Why a device is shut out. Only the holder of a key that its client has, or had, is told."""

from collections.abc import Callable
from contextlib import suppress

from bitmeter.remote.credentials import SignedRequest
from ledger.errors import VerificationError
from ledger.formats import signing
from ledger.shard.former_keys import MOST_KEPT, FormerKey, former_keys
from ledger.shard.revoking import revocation_index
from ledger.shard.shard import Shard
from protocol.coordinator.tickets import Issuer
from protocol.wire.messages import Update
from protocol.wire.standing import Standing, StandingWanted

# Its secret is thrown away, so it has signed nothing.
_NOBODY = FormerKey(signing.public_key(signing.new_secret()), 0, 0)


def replaced_signer(shard: Shard, request: SignedRequest) -> FormerKey | None:
    """Return the replaced key that signed a request, if one did."""
    with shard.snapshot() as now:
        formers = former_keys(now.records(""), request.client)
    # Always as many checks, or a stranger could count a client's devices by the time they take.
    for former in formers + [_NOBODY] * (MOST_KEPT - len(formers)):
        with suppress(VerificationError):
            request.verify(former.key, shard.origin)
            return former
    return None


def took_over(shard: Shard, client: str, known_size: int) -> int | None:
    """Return when a device that has just enrolled replaced another, unless it has been told."""
    with shard.snapshot() as now:
        formers = former_keys(now.records(""), client)
    return formers[0].time if formers and formers[0].index >= known_size else None


def standing_of(
    shard: Shard, client: str, wanted: StandingWanted, latest: Callable[[], Issuer]
) -> Standing | None:
    """Prove to the holder of a key what shut it out, if anything did. None is a stranger's key."""
    with shard.snapshot() as now:
        row = now.accounts.by_pseudonym([client]).get(client)
        replaced_at = {each.key: each.index for each in former_keys(now.records(""), client)}
    if row and row.state.key == wanted.key:
        index = revocation_index(shard, client) if row.state.revoked else None
    elif (index := replaced_at.get(wanted.key)) is None:
        return None
    issuer = latest()  # Only now, so that its checkpoint covers the entry.
    entry = None if index is None else issuer.included(index)
    return Standing(Update(issuer.news(wanted.size)), entry)
