"""Forgetting clients everywhere in a ledger's folder, down to the unused bytes of its files."""

from collections.abc import Iterable
from contextlib import ExitStack

from ledger.admin.erasure import erase_forgotten
from ledger.errors import StoreError
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId
from ledger.shard.clients import NoClientError
from ledger.shard.revoking import Outcome, Revocation, revoke_all
from protocol.fleet import Fleet


class UnfinishedScrubError(StoreError):
    """The clients are revoked and unlinked, but old copies of their links may remain."""


def forget(ledger: Ledger, id: OutsideId) -> str | None:
    """Revoke a client, erase its link and its records, and wipe its simulated device.

    The id stays refused. Returns the pseudonym, or None if the id was forgotten before, in which
    case the wiping is done again: that finishes an attempt that was cut short. `StoreError` means
    that old copies may remain.
    """
    [revocation] = _forget(ledger, [id])
    if revocation.outcome is Outcome.UNKNOWN:
        raise NoClientError(is_forgotten=False)
    return revocation.pseudonym


def forget_many(ledger: Ledger, ids: Iterable[OutsideId]) -> list[Outcome]:
    """Do as `forget` does for many ids, with one scrub a shard, and say what became of each."""
    return [revocation.outcome for revocation in _forget(ledger, ids)]


def _forget(ledger: Ledger, ids: Iterable[OutsideId]) -> list[Revocation]:
    # The tombstones come first, or a run in between would give an id a new device.
    revocations = revoke_all(ledger.shards, ledger.directory, ids, unlink=True)
    tags = sorted({tag for revocation in revocations for tag in revocation.tags})
    try:
        with ExitStack() as steps:  # Each is taken even if another fails.
            steps.callback(Fleet(ledger).discard_linked, tags)
            for number in set(map(ledger.directory.number_of, tags)):
                steps.callback(erase_forgotten, ledger.shards[number])
    except StoreError as error:
        if len(revocations) == 1:
            who, links, them = "the client is", "its link", "it"
        else:
            who, links, them = "the clients are", "their links", "them"
        raise UnfinishedScrubError(
            f"{who} revoked and unlinked, but old copies of {links} may remain "
            f"({error}); once that is put right, forget {them} again"
        ) from None
    return revocations
