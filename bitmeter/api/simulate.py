"""What a query would achieve on a table, read as `run` reads it, with no ledger."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from bitmeter.api.run import Warn, column_names, warn_caller
from bitmeter.tables import Field, Reading, read_table
from bitmeter.tables.fit import fit_warnings
from bitmeter.tables.model import one_or_many
from ledger.budget.cost import Cost
from ledger.errors import InputError, argument
from ledger.formats.policy import Policy
from ledger.formats.units import format_amount
from ledger.policies.sources import PolicySource, as_policy
from protocol.query import Query
from protocol.simulation import accuracy, planning
from protocol.simulation.accuracy import Population
from protocol.wire.domain import Domain

Metrics = PolicySource | Domain | Sequence[Domain]


class _Trial(NamedTuple):
    query: Query
    population: Population
    minimums: dict[str, Any]
    notes: list[str]


def simulate(
    data: object,
    query: Query,
    metrics: Metrics,
    *,
    columns: Sequence[str] = (),
    id_column: str | None = None,
    reading: Reading | None = None,
    warn: Warn = warn_caller,
    **options: Any,
) -> accuracy.Simulation:
    """Measure a query's error on a table. `options` are those of `protocol.simulate`.

    `metrics` is a `Domain` for each of the query's metrics, or a policy, which also gives the
    minimums and any compulsory noise. The other arguments are as for `run`.
    """
    trial = _prepare(data, query, metrics, columns, id_column, reading)
    for note in trial.notes:
        warn(note)
    result = accuracy.simulate(trial.query, trial.population, **trial.minimums | options)
    if result.clients > (rows := len(trial.population)):
        warn(f"The table has {rows:,} rows, so rows were drawn more than once.")
    return replace(result, notes=(*result.notes, *trial.notes))


def plan(
    data: object,
    query: Query,
    metrics: Metrics,
    error: float,
    *,
    columns: Sequence[str] = (),
    id_column: str | None = None,
    reading: Reading | None = None,
    warn: Warn = warn_caller,
    **options: Any,
) -> planning.Plan:
    """Find the cohort or budget for a wanted error. `options` are those of `protocol.plan`."""
    trial = _prepare(data, query, metrics, columns, id_column, reading)
    for note in trial.notes:
        warn(note)
    return planning.plan(trial.query, trial.population, error, **trial.minimums | options)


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
    if isinstance(metrics, Policy | Mapping | str | Path):
        policy = as_policy(metrics, "metrics")
        domains, query = _domains(policy, query), _with_compulsory_noise(policy, query)
        minimums = {"min_cohort": policy.min_cohort, "min_cell": policy.min_reports_per_cell}
    else:
        domains = one_or_many(metrics)
    if len(domains) != len(names) or not all(isinstance(each, Domain) for each in domains):
        raise InputError("`metrics` is a Policy, or one Domain for each of the query's metrics")
    pairs = zip(names, domains, strict=True)
    fields = [Field(name, domain.categories, domain.length) for name, domain in pairs]
    table = read_table(data, fields, id_column=id_column, reading=reading or Reading())
    needed = [index for index, domain in enumerate(domains) if domain.missing is None]
    rows = [
        row
        for row in zip(*table.columns, strict=True)
        if all(row[index] is not None for index in needed)
    ]
    if not rows:
        raise InputError(
            f"the table has no values in {' and '.join(names)}; "
            f"choose another with {argument('columns', '--column')}"
        )
    values = list(zip(*rows, strict=True))
    notes = [note for found in map(fit_warnings, domains, values) for note in found]
    if len(rows) < len(table):
        notes.append(f"Rows with a blank were left out: {len(table) - len(rows):,}.")
    return _Trial(query, Population.of(domains, values), minimums, notes)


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
