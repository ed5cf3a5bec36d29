"""Putting a query to a table, each of whose rows is a simulated device."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

from msgspec.structs import replace

from bitmeter.api.attributes import check_column, segments_of_rows
from bitmeter.api.id_checks import check_ids
from bitmeter.api.local_helper import open_local
from bitmeter.api.workers import local_workers
from bitmeter.tables import Field, Reading, Table, read_table
from bitmeter.tables.fit import fit_warnings
from bitmeter.tables.model import one_or_many
from bitmeter.tables.objects import index_of_ids
from ledger.errors import InputError, argument
from ledger.formats.policy import Metric
from ledger.ledger import Ledger
from ledger.shard.links import NAMED_IDS
from ledger.util.progress import Progress
from ledger.util.text import counted
from protocol.audience import attributes_read
from protocol.coordinator.result import Result
from protocol.coordinator.state import MAX_NAME_LENGTH, is_query_name
from protocol.coordinator.terms import Terms
from protocol.fleet import Fleet
from protocol.query import Query
from protocol.wire.domain import Domain

# Below this, starting processes costs more than they save.
_PARALLEL_FROM = 4000
_TOTALS = ("sum", "logproduct")  # A mean times the size of the cohort.

Warn = Callable[[str], None]


def warn_caller(text: str) -> None:
    """Issue a `UserWarning` at the line that called the function that calls this."""
    warnings.warn(text, stacklevel=3)


def run(
    ledger: Ledger,
    data: object,
    query: Query,
    *,
    id_column: str | None = None,
    row_ids: bool = False,
    columns: Sequence[str] = (),
    reading: Reading | None = None,
    name: str | None = None,
    dry_run: bool = False,
    resume: bool = False,
    new_id_column: bool = False,
    new_ids: bool = False,
    workers: int = 1,
    progress: Progress | None = None,
    warn: Warn = warn_caller,
) -> Result:
    """Ask the devices of a table (a path, mapping, array or data frame) through the ledger.

    Clients are known by `id_column`, by a mapping's keys, by a pandas index that has a name or
    holds text, or with `row_ids` by their row numbers. `columns` default to the metrics' names.
    The query's `where` and `by` name further columns. The result is listed under `name`.
    The whole table is checked before anyone is charged. `warn` is then called with each doubt
    about it, and may raise to stop the run; the result's notes repeat them.
    More than one of `workers` starts processes, so a script must guard its `__main__`.
    """
    if id_column is not None and row_ids:
        by_column = argument("id_column", "--id")
        raise InputError(f"give either {by_column} or {argument('row_ids')}, not both")
    if dry_run and resume:
        raise InputError(f"give either {argument('dry_run')} or {argument('resume')}, not both")
    name = None if name is None else str(name)
    if name is not None and not is_query_name(name):
        raise InputError(f"{argument('name')} has 1 to {MAX_NAME_LENGTH} printable characters")
    terms = Terms.of(query, ledger.policy)
    names = column_names(columns, query)
    if id_column is not None:
        id_column = str(id_column)
    elif not row_ids:
        id_column = index_of_ids(data)
    metrics = terms.metrics if terms.is_listed else ()
    fields = list(map(Field.of, metrics, names))
    labels = attributes_read(query)
    for label in labels:
        check_column(label, ledger.policy)
    table = read_table(
        data, fields, id_column=id_column, labels=labels, reading=reading or Reading()
    )
    segment_of = segments_of_rows(query, table)
    ids, id_kind = _identities(table, row_ids)
    ledger.check_id_kind(id_kind)
    doubts = (
        check_ids(
            ledger, ids, id_column, new_id_column=new_id_column, new_ids=new_ids, record=not dry_run
        )
        if id_kind == NAMED_IDS
        else []
    )
    rows = _rows_that_answer(metrics, table, segment_of) if query.stat in _TOTALS else [*segment_of]
    segments = [segment_of[row] for row in rows]
    ids, values = _pick(ids, rows), [_pick(column, rows) for column in table.columns]
    for metric, column in zip(metrics, values, strict=True):
        doubts += fit_warnings(Domain.of(metric), column)
    for doubt in doubts:
        warn(doubt)
    if dry_run:
        result = Fleet(ledger).preview(query, ids, segments=segments, id_kind=id_kind)
    else:
        parallel = workers > 1 and len(ids) >= _PARALLEL_FROM
        with local_workers(workers) if parallel else nullcontext() as executor:
            fleet = Fleet(ledger, executor, progress, open_local)
            result = fleet.run(
                query, ids, values, segments=segments, id_kind=id_kind, resume=resume, name=name
            )
    if len(rows) < len(segment_of):
        doubts.append(
            f"Left out, and not charged: {counted(len(segment_of) - len(rows), 'row')} with no value."
        )
    return replace(result, notes=(*result.notes, *doubts))


def column_names(columns: Sequence[str] | None, query: Query) -> list[str]:
    """Return the column of each of a query's metrics."""
    names = [] if columns is None else list(map(str, one_or_many(columns)))
    if names and len(names) != len(query.metrics):
        raise InputError(
            f"give one column in {argument('columns', '--column')} for each metric, "
            "or none to use the metrics' names"
        )
    return names or list(query.metrics)


def _rows_that_answer(metrics: Sequence[Metric], table: Table, among: Iterable[int]) -> list[int]:
    """Under `missing: skip` absence is public, so a cohort can leave out those with no value.

    Otherwise they pass for dropouts, and a total is scaled up to cover them.
    """
    rows = list(among)
    for metric, column in zip(metrics, table.columns, strict=True):
        if metric.skip_missing:
            rows = [row for row in rows if column[row] is not None]
    return rows


def _pick(items: list[Any], rows: Sequence[int]) -> list[Any]:
    return items if len(rows) == len(items) else [items[row] for row in rows]


def _identities(table: Table, row_ids: bool) -> tuple[list[str], bytes]:
    if table.ids is not None and not row_ids:
        return table.ids, NAMED_IDS
    if not row_ids:
        by_column = argument("id_column", "--id COLUMN")
        raise InputError(
            f"say how clients are known: {by_column}, "
            f"or {argument('row_ids=True')} if each row is another person"
        )
    return [str(row) for row in range(1, len(table) + 1)], b"rows:" + table.fingerprint()
