"""`init` and `export`."""

from pathlib import Path
from typing import Annotated

import typer

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.keys import EncryptKeys
from bitmeter.cli.output import JsonFlag, progress, say, say_json
from ledger.errors import InputError


def init(
    folder: LedgerDir,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="The first policy.")] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="A ready-made policy, such as one-bit.")
    ] = None,
    store: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL", help="postgresql://... or sqlite:///PATH. Give several to make shards."
        ),
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="NAME", help="The log's name, such as example.org/ledger.")
    ] = None,
    encrypt_keys: EncryptKeys = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a new ledger, never over an old one.

    Example: bitmeter init ledger --preset one-bit
    """
    from ledger.ledger import Ledger
    from ledger.policies.presets import load_preset, preset_names

    if (policy is None) == (preset is None):
        raise InputError(f"give either --policy FILE or --preset {'|'.join(preset_names())}")
    first = policy or load_preset(preset or "")
    with Ledger.create(
        folder, first, stores=store or (), origin=origin, encrypt_keys=encrypt_keys
    ) as ledger:
        origins, name = [shard.origin for shard in ledger.shards], ledger.policy.name
    key = folder / "log.vkey"
    if as_json:
        say_json({"ledger": str(folder), "policy": name, "origins": origins, "key": str(key)})
        return
    shards = f", in {len(origins)} shards" if origins[1:] else ""
    say(f"Made the ledger {folder} under the policy {name}{shards}.")
    say(f"Give auditors and devices {key}. Keep {folder / 'keys'} secret, and back it up.")


def export(
    folder: LedgerDir,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new folder, or an earlier export.")],
    as_json: JsonFlag = False,
) -> None:
    """Write the log as a tlog-tiles folder for an auditor.

    Example: bitmeter export ledger evidence
    """
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger, progress() as report:
        entries = ledger.export(out, progress=report)
    if as_json:
        say_json({"out": str(out), "entries": entries})
    else:
        say(f"Exported {entries:,} entries to {out}.")


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command()(init)
    app.command()(export)
