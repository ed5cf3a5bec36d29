"""Backing a ledger up, restoring it and repairing it, with its queries in flight seen to."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from ledger.admin import backup as copies
from ledger.admin.erasure import finish_scrub
from ledger.errors import BitmeterError, DamagedLedgerError, StoreError
from ledger.folder import Folder
from ledger.formats.checkpoint import Checkpoint
from ledger.ledger import Ledger
from ledger.lifecycle.saved_checkpoints import CheckpointSource
from ledger.util.clock import system_clock
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.results import Results
from protocol.coordinator.state import redacted

__all__ = ["Repaired", "backup", "repair", "restore"]


class Repaired(msgspec.Struct, frozen=True):
    """What `repair` found wrong, if anything, and how many stray round keys it destroyed."""

    damage: str | None
    round_keys_destroyed: int


def backup(ledger: Ledger, out: str | Path, *, keys: bool = True) -> list[Checkpoint]:
    """Copy a ledger as of one moment, while others write, and return each shard's checkpoint.

    With `keys` the copy has the log and link keys, as they are kept. It never has a policy key, a
    database's password, or a running query's round keys, payloads, deals or tallies.
    """
    checkpoints = copies.backup(ledger, out, redacted, keys=keys)
    with Ledger.open(out) as copy:
        Results(copy.shards[0]).catch_up()
    return checkpoints


def repair(
    ledger: Ledger,
    checkpoints: Sequence[CheckpointSource] = (),
    *,
    trust_unsigned_entries: bool = False,
) -> Repaired:
    """Rebuild the meter tables if they differ from the log, and do any scrub that is owed.

    The tables of results are always made again from the stored queries.
    """
    damage = None
    try:
        ledger.verify_cache(checkpoints)
    except DamagedLedgerError as error:
        damage = str(error).partition("; ")[0]
    if damage:
        ledger.repair(checkpoints, trust_unsigned_entries=trust_unsigned_entries)
    for shard in ledger.shards:
        finish_scrub(shard)
    Results(ledger.shards[0]).rebuild()
    has_keys = ledger.folder.round_keys.is_dir()
    return Repaired(damage, Coordinator(ledger).sweep_keys() if has_keys else 0)


def restore(
    source: str | Path,
    path: str | Path,
    *,
    stores: Sequence[str] = (),
    checkpoints: Sequence[CheckpointSource] = (),
    keys: str | Path | None = None,
    accept_lost_spending: bool = False,
    accept_clock: bool = False,
    passphrase: str | None = None,
) -> Ledger:
    """Make a ledger from a backup, in a new folder and empty stores, and return it open.

    Whatever was logged after the backup would be lost, so each shard needs the latest checkpoint
    that anyone kept, or `accept_lost_spending`. `keys` is a folder of keys, if the backup has none.
    Queries in flight are cancelled, since their rounds' keys and payloads were not backed up.
    """
    folder = Folder(path, passphrase)
    # Redacted again, since 0.1.0's backups have their queries' tallies.
    copies.restore(source, folder, stores, checkpoints, keys, accept_lost_spending, redacted)
    ledger = Ledger(folder, system_clock, accept_clock)
    coordinator = Coordinator(ledger)
    coordinator.results.keep_up()
    try:
        for state in coordinator.queries.running():
            coordinator.cancel(state.id, "the ledger was restored from a backup")
    except BitmeterError as error:
        ledger.close()
        raise StoreError(f"{path} is restored, but its queries are still open: {error}") from None
    return ledger
