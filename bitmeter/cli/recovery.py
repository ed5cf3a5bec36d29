"""`backup`, `restore` and `repair`."""

from pathlib import Path
from typing import Annotated

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, say, say_json, warn
from ledger.errors import DamagedLedgerError, InputError

_Checkpoints = Annotated[
    list[Path] | None,
    typer.Option(
        "--checkpoint",
        metavar="FILE",
        help="A kept checkpoint, or an export, that the log must extend. Can be repeated.",
    ),
]


def backup(
    folder: LedgerDir,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new or empty folder.")],
    no_keys: Annotated[
        bool, typer.Option("--no-keys", help="Leave out the log and link keys too.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Copy a ledger as of one moment, while it is in use, and verify the copy.

    Example: bitmeter backup ledger backups/monday
    """
    from bitmeter.api import recovery
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        entries = sum(each.size for each in recovery.backup(ledger, out, keys=not no_keys))
    if as_json:
        say_json({"out": str(out), "entries": entries, "keys": not no_keys})
        return
    say(f"Backed up {entries:,} entries to {out}.")
    if no_keys:
        say(f"It has no private key. Restoring needs a copy of {folder / 'keys'}.")
    else:
        say("It has the log and link keys, so keep it secret. Keep a copy of the policy key apart.")


def restore(
    source: Annotated[Path, typer.Argument(metavar="BACKUP", help="A folder that backup made.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The new ledger's folder.")],
    checkpoint: _Checkpoints = None,
    store: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="An empty store for each shard, in order."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The keys, if the backup has none.")
    ] = None,
    accept_lost_spending: Annotated[
        bool,
        typer.Option(
            "--accept-lost-spending",
            help="Restore with no checkpoint, freeing whatever was spent after the backup.",
        ),
    ] = False,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a ledger from a backup. The one it was taken from must never be used again.

    Example: bitmeter restore backups/monday ledger --checkpoint evidence
    """
    from bitmeter.api import recovery

    with recovery.restore(
        source,
        folder,
        stores=store or (),
        checkpoints=checkpoint or (),
        keys=keys,
        accept_lost_spending=accept_lost_spending,
        accept_clock=accept_clock,
    ) as ledger:
        entries = sum(view.size for view in ledger.views())
    if as_json:
        say_json({"ledger": str(folder), "entries": entries})
    else:
        say(f"Restored {entries:,} entries to {folder}. Never use the old ledger again.")
        say(f"To change the policy, put its key back as {folder / 'keys' / 'policy.key'}.")


def repair(
    folder: LedgerDir,
    check: Annotated[
        bool, typer.Option("--check", help="Change nothing; exit 1 if there is damage.")
    ] = False,
    checkpoint: _Checkpoints = None,
    trust_unsigned_entries: Annotated[
        bool,
        typer.Option(
            "--trust-unsigned-entries",
            help="If the checkpoint is lost, sign the entries as they are. Lost ones free budgets.",
        ),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Rebuild the meter tables from the log, which is never edited.

    Example: bitmeter repair ledger --check
    """
    from bitmeter.api import recovery
    from ledger.ledger import Ledger

    if check and trust_unsigned_entries:
        raise InputError("give either --check or --trust-unsigned-entries, not both")
    done, kept = recovery.Repaired(None, 0), checkpoint or ()
    try:
        with Ledger.open(folder) as ledger:
            if check:
                ledger.verify_cache(kept)
            else:
                done = recovery.repair(ledger, kept, trust_unsigned_entries=trust_unsigned_entries)
    except DamagedLedgerError as error:
        warn(f"error: {error}")
        if as_json:
            say_json({"ok": False, "repaired": False, "damage": str(error), "error": str(error)})
        raise typer.Exit(CHECK_FAILED) from None
    if as_json:
        found = {"damage": done.damage, "round_keys_destroyed": done.round_keys_destroyed}
        say_json({"ok": True, "repaired": done.damage is not None, **found})
        return
    if done.damage:
        say(f"Found: {done.damage}.\nRebuilt the meter tables from the log.")
    else:
        say("The log is the one that was signed, and the meter tables agree with it.")
    if done.round_keys_destroyed:
        say(f"Round keys left by a crash, now destroyed: {done.round_keys_destroyed:,}")


def register(app: typer.Typer) -> None:
    """Add the commands."""
    for command in (backup, restore, repair):
        app.command()(command)
