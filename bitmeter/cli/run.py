"""`run`: a query to a table of simulated devices."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir, Purpose, cores
from bitmeter.cli.audience_options import with_audience_options
from bitmeter.cli.output import JsonFlag, progress, warn
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.results import finish_with
from bitmeter.cli.table_options import Warnings, with_table_options

if TYPE_CHECKING:
    from ledger.formats.policy import Policy
    from protocol.coordinator.result import Result

_MOST_WORKERS = 4  # The ledger's one writer cannot keep more of them busy.


@with_query_options
@with_audience_options
@with_table_options
def run(
    *,
    folder: LedgerDir,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A table with a row for each device.")
    ],
    metric: Annotated[
        list[str], typer.Option(metavar="M", help="The policy's metric. Twice for a pair.")
    ],
    id_column: Annotated[
        str | None, typer.Option("--id", metavar="COL", help="The column that names each client.")
    ] = None,
    row_ids: Annotated[
        bool, typer.Option("--row-ids", help="Know clients by their row numbers instead.")
    ] = False,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="COL", help="Where the values are, if not under the metric's name."),
    ] = None,
    purpose: Purpose = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="What to list the result under.")
    ] = None,
    options: dict[str, Any],
    audience: dict[str, Any],
    reading: dict[str, Any],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the cost and the refusals; write nothing.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Carry on an interrupted query.")
    ] = False,
    new_id_column: Annotated[
        bool,
        typer.Option("--new-id-column", help="Vouch that --id names people new to the ledger."),
    ] = False,
    new_ids: Annotated[
        bool,
        typer.Option(
            "--new-ids", help="Vouch that ids which resemble known ones are other people."
        ),
    ] = False,
    workers: Annotated[
        int | None, typer.Option(min=1, max=64, metavar="N", help="Processes for the devices.")
    ] = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Estimate a statistic from a table, each row a device that the ledger meters.

    Example: bitmeter run ledger people.csv --metric age --id person
    """
    from bitmeter.api import run as api
    from bitmeter.tables import Reading
    from ledger.ledger import Ledger
    from protocol.query import Query

    warned = Warnings()
    with Ledger.open(folder, accept_clock=accept_clock) as ledger, progress() as report:
        result = api.run(
            ledger,
            data,
            Query(metrics=tuple(metric), purpose=purpose, **options, **audience),
            id_column=id_column,
            row_ids=row_ids,
            columns=column or (),
            reading=Reading(**reading),
            name=name,
            dry_run=dry_run,
            resume=resume,
            new_id_column=new_id_column,
            new_ids=new_ids,
            workers=workers or min(cores(), _MOST_WORKERS),
            progress=report,
            warn=warned,
        )
        hints = list(_hints(result, ledger.policy))
    try:
        finish_with(result, as_json, warned.said)
    finally:
        for hint in hints:
            warn(f"hint: {hint}")


def _hints(result: "Result", policy: "Policy") -> Iterator[str]:
    """Say where to go from a refusal, which the result can only count."""
    rules = set(result.refusals)
    if "unlisted_metric" in rules:
        yield f"the policy's metrics are {', '.join(each.name for each in policy.metrics)}"
    if rules & {"purpose_required", "unlisted_purpose", "metric_outside_purpose"}:
        listed = (f"{each.name} ({', '.join(each.metrics)})" for each in policy.purposes or ())
        yield f"the policy's purposes, for --purpose, are: {'; '.join(listed) or 'none'}"
    if any("." in rule for rule in rules):  # Only a budget's rule is a path.
        yield "`bitmeter budget DIR ID` shows the spends that filled a budget, and when it frees"


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(run)
