"""Forgetting a client everywhere in a ledger's folder, down to the unused bytes of its files."""

from contextlib import ExitStack

from ledger.admin.erasure import erase_forgotten
from ledger.errors import StoreError
from ledger.ledger import Ledger
from ledger.outside_ids import OutsideId, id_text
from protocol.fleet import Fleet


def forget(ledger: Ledger, id: OutsideId) -> str | None:
    """Revoke a client, erase its link and its records, and wipe its simulated device.

    The id stays refused. Returns the pseudonym, or None if the id was forgotten before, in which
    case the wiping is done again: that finishes an attempt that was cut short. `StoreError` means
    that old copies may remain.
    """
    # The tombstone comes first, or a run in between would give the id a new device.
    pseudonym = None if ledger.is_forgotten(id) else ledger.unlink(id)
    # 0.1.0 may have given the id a client for each spelling, in any shards.
    numbers = {ledger.directory.number_of(tag) for tag in ledger.all_link_tags(id)}
    try:
        with ExitStack() as steps:  # Each is taken even if another fails.
            steps.callback(Fleet(ledger).discard, id_text(id))
            for number in numbers:
                steps.callback(erase_forgotten, ledger.shards[number])
    except StoreError as error:
        raise StoreError(
            "the client is revoked and unlinked, but old copies of its link may remain "
            f"({error}); once that is put right, forget it again"
        ) from None
    return pseudonym
