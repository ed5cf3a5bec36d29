"""`attributes`: what the platform knows of its clients, for filters and breakdowns."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import JsonFlag, say, say_json, say_table
from bitmeter.cli.table_options import with_table_options
from ledger.util.text import counted

_VALUES_SHOWN = 12


@with_table_options
def set_(
    *,
    folder: LedgerDir,
    data: Annotated[Path, typer.Argument(metavar="TABLE", help="A row for each client.")],
    id_column: Annotated[
        str, typer.Option("--id", metavar="COL", help="The column that names each client.")
    ],
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="A column to take. By default, all the others."),
    ] = None,
    reading: dict[str, Any],
    new_ids: Annotated[
        bool, typer.Option("--new-ids", help="Vouch that the ids name people new to the ledger.")
    ] = False,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Set attributes from a table's columns. A blank cell removes one.

    Example: bitmeter attributes set ledger accounts.csv --id user --column country
    """
    from bitmeter.api.attributes import set_attributes
    from bitmeter.tables import Reading
    from ledger.ledger import Ledger

    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        clients = set_attributes(
            ledger,
            data,
            id_column=id_column,
            columns=column or (),
            reading=Reading(**reading),
            new_ids=new_ids,
        )
    if as_json:
        say_json({"clients": clients})
    else:
        say(f"Set the attributes of {counted(clients, 'client')}.")


def list_(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Count the clients that have each value of each attribute.

    Example: bitmeter attributes list ledger
    """
    from ledger.admin.attributes import count_attributes
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        counts = count_attributes(ledger)
    if as_json:
        say_json({"attributes": {name: dict(each.most_common()) for name, each in counts.items()}})
        return
    rows = []
    for name, values in counts.items():
        rows += [(name, value, f"{count:,}") for value, count in values.most_common(_VALUES_SHOWN)]
        if rest := values.most_common()[_VALUES_SHOWN:]:
            rows.append((name, f"({len(rest):,} more)", f"{sum(count for _, count in rest):,}"))
    if rows:
        say_table(("attribute", "value", "clients"), rows)
    else:
        say("No client has an attribute. Set some with `bitmeter attributes set`.")


def register(app: typer.Typer) -> None:
    """Add the `attributes` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Set and count what the platform knows of its clients.\n\n"
        "Example: bitmeter attributes set ledger accounts.csv --id user",
    )
    group.command("set")(set_)
    group.command("list")(list_)
    app.add_typer(group, name="attributes")
