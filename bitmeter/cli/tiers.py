"""`tier`: put clients under a tier's tighter limits, take them out, and see who is in which."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import JsonFlag, printable, say, say_json, say_table, warn
from bitmeter.cli.table_options import with_table_options
from ledger.errors import InputError
from ledger.util.text import counted

if TYPE_CHECKING:
    from ledger.shard.tiers import TierChange

TierName = Annotated[str, typer.Argument(metavar="TIER", help="A tier of the policy.")]
Ids = Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="The clients' ids.")]
TableFile = Annotated[
    Path | None, typer.Option("--data", metavar="TABLE", help="Take the ids from this table.")
]
IdColumn = Annotated[
    str | None, typer.Option("--id", metavar="COL", help="The table's column of ids.")
]


@with_table_options
def add(
    *,
    folder: LedgerDir,
    tier: TierName,
    ids: Ids = None,
    data: TableFile = None,
    id_column: IdColumn = None,
    reading: dict[str, Any],
    new_ids: Annotated[
        bool, typer.Option("--new-ids", help="Vouch that the table's people are new to the ledger.")
    ] = False,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Put clients in a tier. Its limits hold at once, and count what they have already spent.

    Example: bitmeter tier add ledger minors alice bob
    """
    from ledger.ledger import Ledger

    _require_one_source(ids, data, id_column)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        if ids:
            change = ledger.add_to_tier(tier, ids)
        else:
            from bitmeter.api.tiers import add_table_to_tier
            from bitmeter.tables import Reading

            change = add_table_to_tier(
                ledger, tier, data, id_column=id_column, reading=Reading(**reading), new_ids=new_ids
            )
    if change.unknown:
        warn(
            f"warning: enrolled {counted(change.unknown, 'id')} that the ledger did not know. If "
            "one is misspelt, the person meant is not in the tier"
        )
    _say_change(change, "Added {} to", "already in it", as_json)


@with_table_options
def remove(
    *,
    folder: LedgerDir,
    tier: TierName,
    ids: Ids = None,
    data: TableFile = None,
    id_column: IdColumn = None,
    reading: dict[str, Any],
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Take clients out of a tier. Each device keeps its limits until its owner consents.

    Example: bitmeter tier remove ledger minors alice
    """
    from ledger.ledger import Ledger

    _require_one_source(ids, data, id_column)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        if ids:
            change = ledger.remove_from_tier(tier, ids)
        else:
            from bitmeter.api.tiers import remove_table_from_tier
            from bitmeter.tables import Reading

            change = remove_table_from_tier(
                ledger, tier, data, id_column=id_column, reading=Reading(**reading)
            )
    if change.unknown:
        warn(f"warning: passed over {counted(change.unknown, 'id')} that the ledger does not know")
    _say_change(change, "Removed {} from", "not in it", as_json)
    if change.changed and not as_json:
        say("A device keeps the tier's limits until its owner consents.")


def list_(
    folder: LedgerDir,
    tier: Annotated[
        str | None, typer.Argument(metavar="[TIER]", help="List this tier's pseudonyms.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Count each tier's members, or list one tier's by pseudonym.

    Example: bitmeter tier list ledger
    """
    from ledger.ledger import Ledger
    from ledger.shard.tiers import require_listed

    with Ledger.open(folder) as ledger:
        policy, members = ledger.policy, ledger.tier_members()
    if tier is not None:
        if tier not in members:
            require_listed(policy, [tier])
        members = {tier: members[tier]}
    in_force = policy.tier_names()
    if as_json:
        tiers = {
            name: {"members": len(clients), "in_policy": name in in_force}
            | ({} if tier is None else {"clients": clients})
            for name, clients in members.items()
        }
        say_json({"tiers": tiers})
    elif not members:
        say("The policy has no tiers. Add some under `tiers:` in a `version: 2` policy.")
    else:
        say_table(
            ("tier", "members", "limits"),
            (
                (name, f"{len(clients):,}", "in force" if name in in_force else "not in the policy")
                for name, clients in members.items()
            ),
        )
        if tier is not None:
            say("\n".join(["", *members[tier]]))


def _require_one_source(ids: list[str] | None, data: Path | None, id_column: str | None) -> None:
    if bool(ids) == (data is not None) or (ids and id_column):
        raise InputError("give either ids after the tier's name, or --data TABLE with --id COL")
    for id_ in ids or ():
        if Path(id_).suffix and Path(id_).is_file():
            raise InputError(f"{id_} is a file; to read ids from it, use --data {id_} --id COL")


def _say_change(change: "TierChange", done: str, idle: str, as_json: bool) -> None:
    if as_json:
        say_json(change)
        return
    parts = [f"{done.format(counted(change.changed, 'client'))} {printable(change.tier)}"]
    if change.unchanged:
        parts.append(f"{change.unchanged:,} {idle}")
    if change.revoked:
        parts.append(f"{change.revoked:,} revoked or forgotten")
    say(f"{'; '.join(parts)}.")


def register(app: typer.Typer) -> None:
    """Add the `tier` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Put some clients under tighter limits than the rest.\n\n"
        "Example: bitmeter tier add ledger minors alice bob",
    )
    group.command()(add)
    group.command()(remove)
    group.command("list")(list_)
    app.add_typer(group, name="tier")
