"""`schedule`: queries that the service asks again in each period."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bitmeter.cli.arguments import LedgerDir
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, say, say_json, say_table, warn
from ledger.util.text import counted

if TYPE_CHECKING:
    from bitmeter.service.schedules.fit import BudgetUse, ScheduleCheck
    from bitmeter.service.schedules.library import ScheduleStatus
    from protocol.coordinator.result import Result

ScheduleFile = Annotated[Path, typer.Argument(metavar="FILE", help="A schedule file.")]
ScheduleName = Annotated[str, typer.Argument(metavar="NAME", help="A schedule's name.")]


def check(
    against: Annotated[
        Path, typer.Argument(metavar="DIR_OR_POLICY", help="A ledger's folder, or a policy file.")
    ],
    file: ScheduleFile,
    strict: Annotated[bool, typer.Option("--strict", help="Exit 1 on a warning too.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Say whether schedules fit the budgets together. Exits 1 if they do not.

    \b
    A schedule file looks like this:
      version: 1
      schedules:
        daily-age: {every: 24h, metric: age, by: country}

    Example: bitmeter schedule check ledger schedules.yaml
    """
    from msgspec.structs import replace

    from bitmeter.service import check_schedules

    found = check_schedules(against, file)
    passes = found.ok and not (strict and found.warnings)
    if as_json:
        say_json(replace(found, ok=passes))
    else:
        if found.budgets:
            header = "budget", "limit", "use", "at worst", "runs out", "schedules"
            say_table(header, map(_budget_row, found.budgets))
        verdict = "within the policy" if found.ok else counted(len(found.failures), "failure")
        schedules, warnings = len(found.schedules), len(found.warnings)
        say(f"{file}: {counted(schedules, 'schedule')}, {verdict}, {counted(warnings, 'warning')}")
    _warn_of(found)
    if not passes:
        raise typer.Exit(CHECK_FAILED)


def apply(
    folder: LedgerDir,
    file: ScheduleFile,
    force: Annotated[
        bool, typer.Option("--force", help="Apply it even if it fails the check.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the changes, and make none.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Make the ledger's schedules those of the file. Any that it leaves out are removed.

    Example: bitmeter schedule apply ledger schedules.yaml
    """
    import msgspec

    from bitmeter.service import Schedules
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        done = Schedules(ledger).apply(file, force=force, dry_run=dry_run)
    passes = done.check.ok or force
    _warn_of(done.check)
    if as_json:
        say_json({"ok": passes, **msgspec.structs.asdict(done)})
    else:
        for each in done.changes:
            since = f", from {format_time(each.takes_effect)}" if each.takes_effect else ""
            say(f"{each.change:9} {each.name}{since}")
            for detail in each.details:
                say(f"            {detail}")
        if not passes:
            say("Nothing was changed. With --force it is applied, and some devices are refused.")
        elif dry_run or all(each.change == "unchanged" for each in done.changes):
            say("Nothing was changed.")
        else:
            say("Applied. Periods run while `bitmeter serve` does.")
    if not passes:
        raise typer.Exit(CHECK_FAILED)


def list_(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Show each schedule's state, next period, last result and last error.

    Example: bitmeter schedule list ledger
    """
    from bitmeter.service import Schedules
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        statuses = Schedules(ledger).all()
    if as_json:
        say_json({"schedules": [_as_dict(status) for status in statuses]})
        return
    if not statuses:
        say("There are no schedules. Add some with `bitmeter schedule apply`.")
        return
    rows = [
        (
            each.name,
            each.state,
            each.every,
            format_time(each.next_period.start) if each.next_period else "-",
            each.missed,
            _summary(each.last_result),
        )
        for each in statuses
    ]
    say_table(("name", "state", "every", "next period", "missed", "last result"), rows)
    for each in statuses:
        for remark in _remarks(each):
            say(f"{each.name}: {remark}")


def pause(folder: LedgerDir, name: ScheduleName, as_json: JsonFlag = False) -> None:
    """Start no more periods of a schedule. The one under way runs to its result.

    Example: bitmeter schedule pause ledger daily-age
    """
    from bitmeter.service import Schedules
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        status = Schedules(ledger).pause(name)
    if as_json:
        say_json(_as_dict(status))
        return
    say(f"Paused {name}.")
    if status.current_query:
        say(f"The period under way runs on. To stop it too, cancel query {status.current_query}.")


def resume(folder: LedgerDir, name: ScheduleName, as_json: JsonFlag = False) -> None:
    """Start a paused schedule's periods again.

    Example: bitmeter schedule resume ledger daily-age
    """
    from bitmeter.service import Schedules
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        status = Schedules(ledger).resume(name)
    if as_json:
        say_json(_as_dict(status))
    elif status.next_period:
        say(f"Resumed {name}. Its next period begins at {format_time(status.next_period.start)}.")


def schema(as_json: JsonFlag = False) -> None:
    """Print the JSON Schema of a schedule file, for editors.

    Example: bitmeter schedule schema > schedules.schema.json
    """
    from bitmeter.service import schedule_schema

    say_json(schedule_schema())


def _warn_of(found: "ScheduleCheck") -> None:
    for label, problems in (("failure", found.failures), ("warning", found.warnings)):
        for problem in problems:
            warn(f"{label}: {problem}")


def _budget_row(budget: "BudgetUse") -> tuple[object, ...]:
    from ledger.formats.units import format_time

    uses = ["unbounded" if use is None else use for use in (budget.use, budget.worst_use)]
    runs_out = format_time(budget.runs_out)[:10] if budget.runs_out else "-"
    return budget.rule, budget.limit, *uses, runs_out, ", ".join(budget.schedules)


def _as_dict(status: "ScheduleStatus") -> dict[str, object]:
    import msgspec

    result = status.last_result
    return msgspec.structs.asdict(status) | {"last_result": result.as_dict() if result else None}


def _summary(result: "Result | None") -> str:
    from ledger.formats.units import format_time
    from protocol.coordinator.result import describe_figure

    if result is None or result.period is None:
        return "-"
    parts = describe_figure(result)
    outcome = parts[0] if len(parts) == 1 else result.status
    return f"{outcome} for {format_time(result.period.start)}, query {result.query}"


def _remarks(status: "ScheduleStatus") -> list[str]:
    from ledger.formats.units import format_time

    remarks = []
    if status.state == "due":
        remarks.append("its period has begun; a running `bitmeter serve` takes it up in a moment")
    if status.last_error and status.last_error_time:
        tense = "cannot start since" if status.state == "failing" else "could not start at"
        remarks.append(f"{tense} {format_time(status.last_error_time)}: {status.last_error}")
    if status.last_result and status.last_result.reason:
        remarks.append(f"the last period gave no estimate: {status.last_result.reason}")
    for gap in status.gaps[-1:]:
        remarks.append(f"missed {format_time(gap.start)} to {format_time(gap.end or gap.start)}")
    return remarks


def register(app: typer.Typer) -> None:
    """Add the `schedule` group."""
    group = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Check, apply, list and pause recurring queries.\n\n"
        "Example: bitmeter schedule apply ledger schedules.yaml",
    )
    group.command()(check)
    group.command()(apply)
    group.command("list")(list_)
    for command in (pause, resume, schema):
        group.command()(command)
    app.add_typer(group, name="schedule")
