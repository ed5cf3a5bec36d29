"""The `bitmeter policy` commands that work on a ledger."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import (
    CHECK_FAILED,
    JsonFlag,
    printable,
    progress,
    say,
    say_changes,
    say_json,
    say_table,
    warn,
)
from ledger.util.text import counted

if TYPE_CHECKING:
    from ledger.admin.policy_history import PolicyVersion
    from ledger.admin.what_if import WhatIf

PolicyFile = Annotated[Path, typer.Argument(help="A policy file.")]


def register(group: typer.Typer) -> None:
    """Add these commands to the `policy` group."""
    for command in (whatif, apply, show, history):
        group.command()(command)


def whatif(
    directory: LedgerDir,
    file: PolicyFile,
    purpose: Annotated[
        str | None, typer.Option(help="Give this purpose to requests that named none.")
    ] = None,
    ids: Annotated[
        list[str] | None, typer.Option("--id", help="Replay only this client. Repeatable.")
    ] = None,
    tiers: Annotated[
        list[str] | None,
        typer.Option("--tier", help="Replay the clients as members of this tier. Repeatable."),
    ] = None,
    limit: Annotated[int, typer.Option(min=0, help="The most clients to list.")] = 20,
    as_json: JsonFlag = False,
) -> None:
    """Replay the recorded requests under a draft, changing nothing.

    Example: bitmeter policy whatif my-ledger draft.yaml
    """
    from ledger.admin.what_if import what_if
    from ledger.ledger import Ledger
    from ledger.policies.reading import load_policy

    draft = load_policy(file)
    with Ledger.open(directory) as ledger, progress() as update:
        result = what_if(
            ledger,
            draft,
            purpose=purpose,
            ids=ids or (),
            tiers=tiers or (),
            limit=limit,
            progress=update,
        )
    if as_json:
        say_json(result)
    else:
        _say_what_if(result)


def _say_what_if(result: "WhatIf") -> None:
    from ledger.formats.policy import PURPOSE_REQUIRED
    from ledger.formats.units import format_time

    say(
        f"Of {counted(result.requests, 'recorded request')}, the draft would have granted "
        f"{result.granted:,} and refused {result.refused:,}."
    )
    clients = counted(result.clients_newly_refused, "client")
    for heading, rule, rows in (
        (f"Newly refused: {result.newly_refused:,}, of {clients}", "by", result.refusals),
        (f"Newly granted: {result.newly_granted:,}", "had been refused by", result.grants),
    ):
        say(f"\n{heading}")
        if rows:
            say_table(
                ("requests", "metrics", "purpose", rule),
                ((f"{r.requests:,}", ", ".join(r.metrics), r.purpose or "-", r.rule) for r in rows),
            )
    if result.clients:
        say(f"\nWho would be refused ({len(result.clients):,} of {result.clients_newly_refused:,})")
        say_table(
            ("pseudonym", "requests", "first at", "by"),
            ((c.client, c.requests, format_time(c.time), c.rule) for c in result.clients),
        )
    if result.rounds_too_small:
        say(f"\n{counted(result.rounds_too_small, 'used round')} would miss the draft's minimums.")
    if any(row.rule == PURPOSE_REQUIRED for row in result.refusals):
        say("\nTo replay requests that named no purpose as if they had, pass --purpose.")
    say("\nNothing was changed.")


def apply(
    directory: LedgerDir,
    file: PolicyFile,
    allow_looser: Annotated[
        bool, typer.Option("--allow-looser", help="Apply it even if it weakens the promise.")
    ] = False,
    sign_with: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="KEYFILE", help="A policy key, in place of the ledger's own. Repeatable."
        ),
    ] = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the diff, then sign a policy and put it in force. Exits 1 if it is looser.

    Example: bitmeter policy apply my-ledger policy.yaml
    """
    from ledger.admin.policy_history import policy_version
    from ledger.keys.files import read_signer_keys
    from ledger.ledger import Ledger
    from ledger.policies.check import check_policy
    from ledger.policies.problems import PolicyError
    from ledger.shard.policy_updates import UPGRADE_NOTICE, LooserPolicyError

    checked = check_policy(file)
    if checked.policy is None:
        raise PolicyError(checked.errors)
    for warning in checked.warnings:
        warn(f"warning: {printable(warning)}")
    keys = [key for path in sign_with or () for key in read_signer_keys(path)]
    with Ledger.open(directory, accept_clock=accept_clock) as ledger:
        before, refusal = policy_version(ledger), None
        if checked.policy.version > before.policy.version:
            warn(f"warning: {UPGRADE_NOTICE}")
        try:
            changes = ledger.apply_policy(
                checked.policy, allow_looser=allow_looser, signing_keys=keys
            )
        except LooserPolicyError as error:
            changes, refusal = error.changes, error
        after = policy_version(ledger)
    applied = refusal is None and after.serial != before.serial
    if as_json:
        looser = any(change.effect == "looser" for change in changes)
        outcome = {"ok": refusal is None, "applied": applied, "looser": looser, "changes": changes}
        say_json(
            {
                **outcome,
                "serial": after.serial,
                "digest": after.digest,
                "format": after.policy.version,
            }
        )
    else:
        say_changes(changes)
        state = "is now in force" if applied else "stays in force"
        say(f"Policy {after.serial} ({after.policy.name}) {state}.")
    if refusal:
        warn(f"not applied: {refusal}")
        raise typer.Exit(CHECK_FAILED)


def _summary(version: "PolicyVersion") -> dict[str, object]:
    import msgspec

    fields = msgspec.structs.asdict(version)
    looser = any(change.effect == "looser" for change in version.changes)
    return {"name": fields.pop("policy").name, **fields, "looser": looser}


def show(
    directory: LedgerDir,
    serial: Annotated[
        int | None, typer.Option(help="An earlier policy, by its number in `policy history`.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Print the policy in force, as YAML to edit.

    Example: bitmeter policy show my-ledger > draft.yaml
    """
    from ledger.admin.policy_history import policy_version
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger
    from ledger.policies.writing import format_policy, policy_data

    with Ledger.open(directory) as ledger:
        version = policy_version(ledger, serial)
    if as_json:
        say_json({**_summary(version), "policy": policy_data(version.policy)})
    else:
        say(f"# Policy {version.serial}, applied at {format_time(version.time)}")
        say(format_policy(version.policy).rstrip("\n"))


def history(directory: LedgerDir, as_json: JsonFlag = False) -> None:
    """List a ledger's policies, their signers and their changes.

    Example: bitmeter policy history my-ledger
    """
    from ledger.admin.policy_history import policy_history
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(directory) as ledger:
        versions = policy_history(ledger)
    if as_json:
        say_json({"policies": [_summary(version) for version in versions]})
        return
    for version in versions:
        if version.serial > 1:
            say()
        name, time = printable(version.policy.name), format_time(version.time)
        say(f"Policy {version.serial} ({name}), applied at {time} in entry {version.index}")
        say(f"digest   {version.digest}")
        for vkey in version.signed_by:
            say(f"signer   {'+'.join(vkey.split('+')[:2])}")
        if version.serial > 1:
            say_changes(version.changes)
