"""`simulate` and `plan`: what a query would achieve, before anyone is charged for it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.audience_options import with_audience_options
from bitmeter.cli.option_groups import option_group
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, progress, say, say_json, say_table
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.table_options import Warnings, with_table_options
from ledger.errors import InputError

if TYPE_CHECKING:
    from ledger.formats.policy import Policy
    from protocol.simulation.accuracy import Simulation
    from protocol.simulation.arrivals import SegmentSimulation
    from protocol.wire.domain import Domain

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table with values like the fleet's.")]
Repeat = Annotated[int, typer.Option(metavar="R", help="How many times to run the query.")]


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def _metric_options(
    column: Annotated[list[str], _option("--column", "COL", "The column; twice for two metrics.")],
    id_column: Annotated[
        str | None, _option("--id", "COL", "The column that names each client, for --combine.")
    ] = None,
    low: Annotated[
        list[str] | None, _option("--min", "A", "The metric's min; once, or once for each column.")
    ] = None,
    high: Annotated[list[str] | None, _option("--max", "B", "The metric's max, likewise.")] = None,
    resolution: Annotated[
        list[str] | None, _option("--resolution", "R", "The metric's step (default 1), likewise.")
    ] = None,
    length: Annotated[int | None, _option("--length", "N", "The column is a vector of N.")] = None,
    category: Annotated[
        list[str] | None, _option("--category", "NAME", "One of the column's labels; repeat it.")
    ] = None,
    policy: Annotated[
        Path | None, _option("--policy", "FILE", "Take ranges, minimums and noise from a policy.")
    ] = None,
    metric: Annotated[
        list[str] | None, _option("--metric", "M", "Its metric, if not named as the column is.")
    ] = None,
) -> None:
    """The columns, and what a policy would say of their metrics."""


def _fleet_options(
    seed: Annotated[int | None, _option("--seed", "S", "Make the result repeatable.")] = None,
    dropouts: Annotated[
        float, _option("--dropouts", "SHARE", "The chance that a client does not answer.")
    ] = 0.0,
    min_cohort: Annotated[
        int | None, _option("--min-cohort", "N", "The policy's min_cohort (default 100).")
    ] = None,
    min_cell: Annotated[
        int | None, _option("--min-cell", "N", "Its min_reports_per_cell (default 10).")
    ] = None,
    tally_epsilon: Annotated[
        str | None, _option("--tally-epsilon", "E", "Its tally_epsilon: noise on each count.")
    ] = None,
    helper: Annotated[
        bool | None,
        typer.Option("--helper", help="It names a helper, which holds half of each bit."),
    ] = None,
) -> dict[str, Any]:
    """How the fleet and the policy behave. What is not given is left to the library's default."""
    return {name: value for name, value in locals().items() if value is not None}


_with_metric_options = option_group("metrics", _metric_options)
_with_fleet_options = option_group("fleet", _fleet_options)


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command()(simulate)
    app.command()(plan)


@_with_metric_options
@with_query_options
@_with_fleet_options
@with_audience_options
@with_table_options
def simulate(
    data: Data,
    metrics: dict[str, Any],
    options: dict[str, Any],
    audience: dict[str, Any],
    fleet: dict[str, Any],
    reading: dict[str, Any],
    clients: Annotated[
        int | None, typer.Option(metavar="N", help="Draw this many rows (default: all of them).")
    ] = None,
    repeat: Repeat = 100,
    liars: Annotated[int, typer.Option(metavar="N", help="Clients that always answer 1.")] = 0,
    arrivals: Annotated[
        str | None,
        _option("--arrivals", "HOW", "Run a collection: rows come in-order or shuffled."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Measure a query's error on a table, with the estimators of `run` and no ledger.

    \b
    Example:
      bitmeter simulate people.csv --column age --min 0 --max 127 --clients 10000 --epsilon 2
    """
    from bitmeter.api import simulate as api

    warned = Warnings()
    with progress() as advance:
        result = api.simulate(
            data,
            clients=clients,
            repeat=repeat,
            liars=liars,
            arrivals=arrivals,
            progress=advance,
            warn=warned,
            **_table_arguments(metrics, options | audience, reading) | fleet,
        )
    if as_json:
        say_json(result)
    else:
        _show(result, warned.said)


def _show(result: "Simulation", warned: list[str]) -> None:
    runs = len(result.estimates)
    say(f"{result.stat} by {result.method}: {result.clients:,} clients, {runs:,} runs")
    rows = []
    if isinstance(result.truth, list):
        pairs = zip(result.labels or (), result.truth, strict=True)
        rows += [(f"truth, {label}", f"{value:,.6g}") for label, value in pairs]
    elif result.truth is not None:
        rows.append(("truth", f"{result.truth:,.8g}"))
    if result.rmse is not None:
        relative = "" if result.nrmse is None else f" ({100 * result.nrmse:.3g}% of the truth)"
        rows += [
            ("typical error (RMSE)", f"{result.rmse:,.4g}{relative}"),
            ("bias", f"{result.bias:,.2g}"),
            ("interval's half-width", f"{result.half_width:,.4g}"),
            ("intervals that cover", f"{result.coverage:.1%}"),
        ]
    if result.coverage != result.coverage_unclipped:
        rows.append(("... the unclipped truth", f"{result.coverage_unclipped:.1%}"))
    if result.intervals_unclipped != result.intervals:
        rows.append(("unclipped intervals that cover", f"{result.coverage_whole_range:.1%}"))
    if result.failures:
        rows.append(("runs with no estimate", f"{result.failures:,}"))
    say_table(rows[0], rows[1:])
    if segments := getattr(result, "segments", None):
        _show_segments(segments)
    for note in result.notes:
        if note not in warned:
            say(f"note, from the first run: {note}")


def _show_segments(segments: list["SegmentSimulation"]) -> None:
    def shown(number: object, form: str) -> str:
        return format(number, form) if isinstance(number, float) else "-"

    header = ["segment", "clients", "truth", "RMSE", "cover", "withheld", "difference", "found"]
    rows = [
        [
            " ".join(value or "(none)" for value in (each.segment or {}).values()),
            f"{each.clients:,}",
            shown(each.truth, ",.6g"),
            shown(each.rmse, ",.4g"),
            shown(each.coverage, ".0%"),
            f"{each.withheld / len(each.estimates):.0%}",
            shown(each.difference, ",.4g"),
            shown(each.difference_found, ".0%"),
        ]
        for each in segments
    ]
    say("")
    say_table(header, rows)


@_with_metric_options
@with_query_options
@_with_fleet_options
@with_table_options
def plan(
    data: Data,
    metrics: dict[str, Any],
    options: dict[str, Any],
    fleet: dict[str, Any],
    reading: dict[str, Any],
    error: Annotated[
        str | None, _option("--error", "E", "The wanted RMSE: 1%, or 0.5 in the metric's units.")
    ] = None,
    difference: Annotated[
        str | None, _option("--difference", "D", "Or the difference that an experiment must show.")
    ] = None,
    arms: Annotated[
        int | None, _option("--arms", "N", "Its arms, of equal size (default 2).")
    ] = None,
    power: Annotated[
        float | None, _option("--power", "P", "The chance that it does show it (default 0.8).")
    ] = None,
    clients: Annotated[
        int | None,
        typer.Option(metavar="N", help="Fix the cohort, and find the least budget instead."),
    ] = None,
    repeat: Repeat = 60,
    as_json: JsonFlag = False,
) -> None:
    """Find how many clients, or how much budget, a wanted error takes. Exit 1 if out of reach.

    \b
    Examples:
      bitmeter plan people.csv --column age --min 0 --max 127 --error 1%
      bitmeter plan people.csv --column age --min 0 --max 127 --error 1% --clients 50000
      bitmeter plan people.csv --column age --min 0 --max 127 --difference 2%
    """
    from bitmeter.api import simulate as api

    if (error is None) == (difference is None):
        raise InputError("give either --error, like 1%, or --difference for an experiment")
    is_experiment, goal = difference is not None, error or difference or ""
    extras: dict[str, Any] = {"clients": clients, "arms": arms, "power": power}
    extras = {name: value for name, value in extras.items() if value is not None}
    aim = "difference" if is_experiment else "error"
    if misplaced := [name for name in extras if (name == "clients") == is_experiment]:
        raise InputError(f"--{misplaced[0]} does not go with --{aim}; drop it")
    relative = goal.strip().endswith("%")
    try:
        extras[aim] = float(goal.strip().removesuffix("%")) / (100 if relative else 1)
    except ValueError:
        raise InputError(f"--{aim} is {goal[:40]!r}; write 1%, or a number like 0.5") from None
    with progress() as advance:
        found = api.plan(
            data,
            relative=relative,
            repeat=repeat,
            progress=advance,
            warn=Warnings(),
            **_table_arguments(metrics, options, reading) | fleet | extras,
        )
    if as_json:
        say_json(found)
    else:
        noise = "no noise" if found.epsilon is None else f"epsilon {found.epsilon} a bit"
        bits = f"{found.bits_per_client} bit{'s' * (found.bits_per_client > 1)}"
        say(f"{found.clients:,} clients, {bits} each, {noise}: {found.stat} by {found.method}")
        if found.error is not None:
            expected = f"{100 * found.error:.3g}%" if relative else f"{found.error:,.4g}"
            how = "extrapolated from a smaller cohort" if found.extrapolated else "simulated"
            if is_experiment:
                say(f"over all arms, these are likely to show a difference of {expected} ({how})")
            else:
                say(
                    f"typical error {expected} ({how}); a 95% interval is 2 to 3 times that each way"
                )
        if not found.reached:
            say(f"That is the nearest found to {goal}. Try more clients, or a tighter range.")
    if not found.reached:
        raise typer.Exit(CHECK_FAILED)


def _table_arguments(
    flags: dict[str, Any], options: dict[str, Any], reading: dict[str, Any]
) -> dict[str, Any]:
    """Return the library's arguments that say what to ask, and of which columns."""
    from bitmeter.tables import Reading
    from protocol.query import Query

    query = Query(metrics=tuple(flags["metric"] or flags["column"]), **options)
    return {
        "query": query,
        "metrics": _policy(flags) if flags["policy"] else _domains_from_flags(flags, query.stat),
        "columns": flags["column"],
        "id_column": flags["id_column"],
        "reading": Reading(**reading),
    }


def _policy(metrics: dict[str, Any]) -> "Policy":
    from ledger.policies.reading import load_policy

    if any(metrics[name] for name in ("low", "high", "resolution", "length", "category")):
        raise InputError("--policy gives the range and categories; drop it or the flags for them")
    if metrics["metric"] and len(metrics["metric"]) != len(metrics["column"]):
        raise InputError("give --metric once for each --column")
    return load_policy(metrics["policy"])


def _domains_from_flags(metrics: dict[str, Any], stat: str) -> list["Domain"]:
    from protocol.wire.domain import Domain

    names, given = metrics["column"], []
    if metrics["metric"]:
        raise InputError("--metric names a metric of a policy; give --policy too, or drop it")
    if metrics["category"]:
        return [Domain.among(name, tuple(dict.fromkeys(metrics["category"]))) for name in names]
    if stat == "shares":
        raise InputError("list the labels with --category A --category B, or give --policy")
    for flag, texts in (
        ("--min", metrics["low"]),
        ("--max", metrics["high"]),
        ("--resolution", metrics["resolution"] or ["1"]),
    ):
        if not texts:
            raise InputError("give the metric's range, like --min 0 --max 127, or give --policy")
        if len(texts) not in (1, len(names)):
            raise InputError(f"give {flag} once, or once for each --column")
        given.append(texts * (len(names) // len(texts)))
    return [
        Domain.between(name, low, high, resolution, length=metrics["length"])
        for name, low, high, resolution in zip(names, *given, strict=True)
    ]
