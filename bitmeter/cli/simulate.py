"""`simulate` and `plan`: what a query would achieve, before anyone is charged for it."""

from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bitmeter.cli.option_groups import option_group
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, progress, say, say_json, say_table, warn
from bitmeter.cli.query_options import with_query_options
from bitmeter.cli.table_options import with_table_options
from ledger.errors import InputError

if TYPE_CHECKING:
    from protocol.query import Query
    from protocol.simulation.accuracy import Population, Simulation
    from protocol.wire.domain import Domain

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table with values like the fleet's.")]
Repeat = Annotated[int, typer.Option(metavar="R", help="How many times to run the query.")]


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


def _metric_options(
    column: Annotated[list[str], _option("--column", "COL", "The column; twice for two metrics.")],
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
    """What a policy would say of the metrics."""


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
@with_table_options
def simulate(
    data: Data,
    metrics: dict[str, Any],
    options: dict[str, Any],
    fleet: dict[str, Any],
    reading: dict[str, Any],
    clients: Annotated[
        int | None, typer.Option(metavar="N", help="Draw this many rows (default: all of them).")
    ] = None,
    repeat: Repeat = 100,
    liars: Annotated[int, typer.Option(metavar="N", help="Clients that always answer 1.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Measure a query's error on a table, with the estimators of `run` and no ledger.

    \b
    Example:
      bitmeter simulate people.csv --column age --min 0 --max 127 --clients 10000 --epsilon 2
    """
    from protocol.simulation import accuracy

    query, population, minimums = _load(data, metrics, options, reading)
    with progress() as advance:
        result = accuracy.simulate(
            query,
            population,
            clients=clients,
            repeat=repeat,
            liars=liars,
            progress=advance,
            **minimums | fleet,
        )
    if result.clients > len(population):
        warn(f"note: the table has {len(population):,} rows, so rows were drawn more than once")
    if as_json:
        say_json(result)
    else:
        _show(result)


def _show(result: "Simulation") -> None:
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
    if result.failures:
        rows.append(("runs with no estimate", f"{result.failures:,}"))
    say_table(rows[0], rows[1:])
    for note in result.notes:
        say(f"note, from the first run: {note}")


@_with_metric_options
@with_query_options
@_with_fleet_options
@with_table_options
def plan(
    data: Data,
    metrics: dict[str, Any],
    error: Annotated[
        str, typer.Option(metavar="E", help="The wanted RMSE: 1%, or 0.5 in the metric's units.")
    ],
    options: dict[str, Any],
    fleet: dict[str, Any],
    reading: dict[str, Any],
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
    """
    from protocol.simulation import planning

    relative = error.strip().endswith("%")
    try:
        wanted = float(error.strip().removesuffix("%")) / (100 if relative else 1)
    except ValueError:
        raise InputError(f"--error is {error[:40]!r}; write 1%, or a number like 0.5") from None
    query, population, minimums = _load(data, metrics, options, reading)
    with progress() as advance:
        found = planning.plan(
            query,
            population,
            wanted,
            relative=relative,
            clients=clients,
            repeat=repeat,
            progress=advance,
            **minimums | fleet,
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
            say(f"typical error {expected} ({how}); a 95% interval is 2 to 3 times that each way")
        if not found.reached:
            say(f"That is the nearest found to {error}. Try more clients, or a tighter range.")
    if not found.reached:
        raise typer.Exit(CHECK_FAILED)


def _load(
    data: Path, metrics: dict[str, Any], options: dict[str, Any], reading: dict[str, Any]
) -> tuple["Query", "Population", dict[str, Any]]:
    from bitmeter.tables import Field, Reading, read_table
    from protocol.query import Query
    from protocol.simulation.accuracy import Population

    names = metrics["column"]
    query = Query(metrics=tuple(names), **options)
    minimums: dict[str, Any] = {}
    if metrics["policy"] is None:
        domains = _domains_from_flags(metrics, query.stat)
    else:
        query, domains, minimums = _from_policy(metrics, query)
    pairs = zip(names, domains, strict=True)
    fields = [Field(name, domain.categories, domain.length) for name, domain in pairs]
    table = read_table(data, fields, reading=Reading(**reading))
    needed = [index for index, domain in enumerate(domains) if domain.missing is None]
    rows = [
        row
        for row in zip(*table.columns, strict=True)
        if all(row[index] is not None for index in needed)
    ]
    if not rows:
        raise InputError(f"{data} has no values in {' and '.join(names)}; choose another --column")
    if len(rows) < len(table):
        warn(f"note: rows with a blank were left out: {len(table) - len(rows):,}")
    columns = list(zip(*rows, strict=True))
    for domain, column in zip(domains, columns, strict=True):
        _warn_of_changes(domain, column)
    return query, Population.of(domains, columns), minimums


def _from_policy(
    metrics: dict[str, Any], query: "Query"
) -> tuple["Query", list["Domain"], dict[str, Any]]:
    from msgspec.structs import replace

    from ledger.budget.cost import Cost
    from ledger.formats.units import format_amount
    from ledger.policies.reading import load_policy
    from protocol.wire.domain import Domain

    if any(metrics[name] for name in ("low", "high", "resolution", "length", "category")):
        raise InputError("--policy gives the range and categories; drop it or the flags for them")
    policy, names = load_policy(metrics["policy"]), metrics["metric"] or metrics["column"]
    if len(names) != len(metrics["column"]):
        raise InputError("give --metric once for each --column")
    domains = []
    for name in names:
        if (metric := policy.metric(name)) is None:
            listed = ", ".join(each.name for each in policy.metrics)
            raise InputError(f"the policy has no metric {name!r}; give --metric, one of {listed}")
        domains.append(Domain.of(metric))
    if query.epsilon is None and query.keep is None:
        compulsory = Cost.of(policy, names).noise.epsilon
        query = replace(query, epsilon=None if compulsory is None else format_amount(compulsory))
    minimums = {"min_cohort": policy.min_cohort, "min_cell": policy.min_reports_per_cell}
    return query, domains, minimums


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


def _warn_of_changes(domain: "Domain", column: tuple[Any, ...]) -> None:
    """The truth is of the values as devices hold them, so say when that is not the table's."""
    import numpy as np

    if domain.categories is not None or domain.length is not None:
        return
    values = np.array([Decimal(value) for value in column if value is not None], dtype=float)
    step = float(domain.resolution)
    inside = (values >= domain.value(0)) & (values <= domain.value(domain.steps))
    if outside := int((~inside).sum()):
        warn(f"note: {outside:,} values of {domain.name} are outside the range, and were clipped")
    places = (values[inside] - domain.value(0)) / step
    if len(places) and np.abs(places - places.round()).mean() > 0.01 * max(places.std(), 1e-3):
        warn(f"note: {domain.name} was rounded to steps of {step:g}; consider a finer --resolution")
