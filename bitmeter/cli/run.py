"""`run`: a query to a table of simulated devices."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.arguments import AcceptClock, LedgerDir, Purpose, cores
from bitmeter.cli.budget import spent_in_words
from bitmeter.cli.output import REFUSED, JsonFlag, progress, say, say_json, warn
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.table_options import Warnings, with_table_options

if TYPE_CHECKING:
    from ledger.formats.policy import Policy
    from protocol.coordinator.result import Result

_MOST_WORKERS = 4  # The ledger's one writer cannot keep more of them busy.


@with_query_options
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
    options: dict[str, Any],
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
            Query(metrics=tuple(metric), purpose=purpose, **options),
            id_column=id_column,
            row_ids=row_ids,
            columns=column or (),
            reading=Reading(**reading),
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


def finish_with(result: "Result", as_json: bool, warned: Sequence[str] = ()) -> None:
    """Print a query's result, and exit 3 if the policy left it without an estimate."""
    if as_json:
        say_json(result.as_dict())
        for line in filter(None, (result.reason, *result.notes)):
            if line not in warned:
                warn(line)
    else:
        say_result(result)
    if result.reason:
        raise typer.Exit(REFUSED)


def say_result(result: "Result") -> None:
    """Print a query's result for a person."""
    from ledger.budget.decisions import explain_rule
    from protocol.estimators import describe

    if result.reason:
        say(f"{'Refused' if result.status == 'refused' else 'No estimate'}: {result.reason}.")
    elif result.status == "planned":
        say("A dry run: nothing was written. The query would run.")
    else:
        for line in describe(result.details):
            say(line)
    say(
        f"Clients: {result.granted:,} granted, {result.refused:,} refused, "
        f"{result.reports:,} valid reports in {result.rounds} round{'s' * (result.rounds != 1)}"
    )
    for rule, count in sorted(result.refusals.items(), key=lambda item: -item[1]):
        say(f"  {count:,} refused by {rule}: {explain_rule(rule)}")
    if result.granted:
        say(f"Cost to each: {spent_in_words(result.cost)}")
        say(f"An answer tells at most {result.information_bound:.3g} bit of information.")
    else:
        say("Nobody was charged.")
    for note in result.notes:
        if result.reason or note not in result.details.notes:
            say(f"Note: {note}")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(run)
