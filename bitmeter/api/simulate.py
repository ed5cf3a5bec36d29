"""What a query would achieve on a table, read as `run` reads it, with no ledger."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from bitmeter.api.attributes import check_column, segments_of_rows
from bitmeter.api.run import Warn, column_names, warn_caller
from bitmeter.tables import Field, Reading, read_table
from bitmeter.tables.fit import fit_warnings
from bitmeter.tables.model import one_or_many
from ledger.budget.cost import Cost
from ledger.errors import InputError, argument
from ledger.formats.policy import Policy
from ledger.formats.units import format_amount
from ledger.policies.sources import PolicySource, as_policy
from protocol.audience import (
    SegmentKey,
    attributes_read,
    baseline_place,
    baselines,
    check_audience,
    in_order,
    require_few,
)
from protocol.query import Query
from protocol.simulation import accuracy, planning
from protocol.simulation.accuracy import Population
from protocol.simulation.arrivals import CollectionSimulation, simulate_collection
from protocol.simulation.collection import Traffic
from protocol.simulation.experiment import plan_experiment
from protocol.wire.domain import Domain

Metrics = PolicySource | Domain | Sequence[Domain]


class _Trial(NamedTuple):
    query: Query
    population: Population
    minimums: dict[str, Any]
    notes: list[str]
    segments: list[SegmentKey]  # Of each row.


def simulate(
    data: object,
    query: Query,
    metrics: Metrics,
    *,
    columns: Sequence[str] = (),
    id_column: str | None = None,
    reading: Reading | None = None,
    arrivals: str | None = None,
    warn: Warn = warn_caller,
    **options: Any,
) -> accuracy.Simulation:
    """Measure a query's error on a table. `options` are those of `protocol.simulate`.

    `metrics` is a `Domain` for each of the query's metrics, or a policy, which also gives the
    minimums, any compulsory noise, `tally_epsilon` and `helper`.
    With `arrivals`, "in-order" or "shuffled", the rows visit a
    collection one by one. The other arguments are as for `run`.
    """
    trial = _prepare(data, query, metrics, columns, id_column, reading)
    for note in trial.notes:
        warn(note)
    options = trial.minimums | options
    if query.sample is not None:
        size = len(trial.population) if options.get("clients") is None else options["clients"]
        options["clients"] = max(round(size * query.sample), 1)
    result: accuracy.Simulation
    if arrivals is None and not query.by:
        result = accuracy.simulate(trial.query, trial.population, **options)
    else:
        result = _collect(trial, arrivals or "shuffled", options)
    if result.clients > (rows := len(trial.population)):
        warn(f"The table has {rows:,} rows, so rows were drawn more than once.")
    return replace(result, notes=(*result.notes, *trial.notes))


def plan(
    data: object,
    query: Query,
    metrics: Metrics,
    error: float | None = None,
    *,
    difference: float | None = None,
    columns: Sequence[str] = (),
    id_column: str | None = None,
    reading: Reading | None = None,
    warn: Warn = warn_caller,
    **options: Any,
) -> planning.Plan:
    """Find the cohort or budget for a wanted `error`; `options` are those of `protocol.plan`.

    Or find how many clients an experiment needs to show a `difference` between its `arms`.
    """
    if (error is None) == (difference is None):
        raise InputError(f"give either {argument('error')} or {argument('difference')}")
    trial = _prepare(data, query, metrics, columns, id_column, reading)
    for note in trial.notes:
        warn(note)
    options = trial.minimums | options
    if difference is not None:
        return plan_experiment(trial.query, trial.population, difference, **options)
    return planning.plan(trial.query, trial.population, error or 0, **options)


def _collect(trial: _Trial, arrivals: str, options: dict[str, Any]) -> CollectionSimulation:
    query = trial.query
    options["traffic"] = Traffic(options.pop("dropouts", 0.0), options.pop("liars", 0))
    if not query.by:
        return simulate_collection(query, trial.population, arrivals=arrivals, **options)
    keys = in_order(list(set(trial.segments)))
    require_few(query, len(keys))
    numbers = {key: number for number, key in enumerate(keys)}
    result = simulate_collection(
        query,
        trial.population,
        arrivals=arrivals,
        segments=[numbers[key] for key in trial.segments],
        baseline=baselines(keys, baseline_place(query, keys)),
        **options,
    )
    named = [
        replace(each, segment=dict(zip(query.by, keys[each.number], strict=True)))
        for each in result.segments
    ]
    return replace(result, segments=named)


def _prepare(
    data: object,
    query: Query,
    metrics: Metrics,
    columns: Sequence[str],
    id_column: str | None,
    reading: Reading | None,
) -> _Trial:
    names = column_names(columns, query)
    minimums: dict[str, Any] = {}
    private = list(query.metrics)
    if isinstance(metrics, Policy | Mapping | str | Path):
        policy = as_policy(metrics, "metrics")
        domains, query = _domains(policy, query), _with_compulsory_noise(policy, query)
        minimums = {"min_cohort": policy.min_cohort, "min_cell": policy.min_reports_per_cell}
        minimums["helper"] = policy.helper is not None
        if policy.tally_epsilon:
            minimums["tally_epsilon"] = format_amount(policy.tally_epsilon)
        private = [metric.name for metric in policy.metrics]
    else:
        domains = one_or_many(metrics)
    if len(domains) != len(names) or not all(isinstance(each, Domain) for each in domains):
        raise InputError("`metrics` is a Policy, or one Domain for each of the query's metrics")
    pairs = zip(names, domains, strict=True)
    fields = [Field(name, domain.categories, domain.length) for name, domain in pairs]
    check_audience(query, private)
    labels = attributes_read(query)
    for label in labels:
        check_column(label, private)
    table = read_table(
        data, fields, id_column=id_column, labels=labels, reading=reading or Reading()
    )
    segment_of = segments_of_rows(query, table)
    needed = [index for index, domain in enumerate(domains) if domain.missing is None]
    rows = [row for row in segment_of if all(table.columns[i][row] is not None for i in needed)]
    if not rows:
        raise InputError(
            f"the table has no values in {' and '.join(names)}; "
            f"choose another with {argument('columns', '--column')}"
        )
    values = [[column[row] for row in rows] for column in table.columns]
    notes = [note for found in map(fit_warnings, domains, values) for note in found]
    if len(rows) < len(segment_of):
        notes.append(f"Rows with a blank were left out: {len(segment_of) - len(rows):,}.")
    return _Trial(
        query, Population.of(domains, values), minimums, notes, [segment_of[row] for row in rows]
    )


def _domains(policy: Policy, query: Query) -> list[Domain]:
    domains = []
    for name in query.metrics:
        if (metric := policy.metric(name)) is None:
            listed = ", ".join(each.name for each in policy.metrics)
            raise InputError(
                f"the policy has no metric {name!r}; "
                f"give {argument('query.metrics', '--metric')}, one of {listed}"
            )
        domains.append(Domain.of(metric))
    return domains


def _with_compulsory_noise(policy: Policy, query: Query) -> Query:
    if query.epsilon is not None or query.keep is not None:
        return query
    compulsory = Cost.of(policy, query.metrics).noise.epsilon
    return replace(query, epsilon=None if compulsory is None else format_amount(compulsory))
