"""Putting a query to a table, each of whose rows is a simulated device."""

from collections.abc import Sequence
from contextlib import nullcontext

from msgspec.structs import replace

from bitmeter.api.id_checks import check_ids
from bitmeter.api.workers import local_workers
from bitmeter.tables import Field, Reading, Table, read_table
from ledger.errors import InputError
from ledger.ledger import Ledger
from ledger.shard.links import NAMED_IDS
from ledger.util.progress import Progress
from protocol.coordinator.result import Result
from protocol.coordinator.terms import Terms
from protocol.fleet import Fleet
from protocol.query import Query

# Below this, starting processes costs more than they save.
_PARALLEL_FROM = 4000


def run(
    ledger: Ledger,
    data: object,
    query: Query,
    *,
    id_column: str | None = None,
    row_ids: bool = False,
    columns: Sequence[str] = (),
    reading: Reading | None = None,
    dry_run: bool = False,
    resume: bool = False,
    new_id_column: bool = False,
    new_ids: bool = False,
    workers: int = 1,
    progress: Progress | None = None,
) -> Result:
    """Ask the devices of a table (a path, mapping, array or data frame) through the ledger.

    Clients are known by `id_column`, by a mapping's keys, or with `row_ids` by their row numbers.
    `columns` default to the metrics' names. The whole table is checked before anyone is charged.
    More than one of `workers` starts processes, so a script must guard its `__main__`.
    """
    if id_column is not None and row_ids:
        raise InputError("give either --id or --row-ids, not both")
    if dry_run and resume:
        raise InputError("give either --dry-run or --resume, not both")
    terms = Terms.of(query, ledger.policy)
    if columns and len(columns) != len(query.metrics):
        raise InputError("give one --column for each --metric, or none to use the metrics' names")
    names = columns or query.metrics
    fields = list(map(Field.of, terms.metrics, names)) if terms.is_listed else []
    table = read_table(data, fields, id_column=id_column, reading=reading or Reading())
    ids, id_kind = _identities(table, row_ids)
    ledger.check_id_kind(id_kind)
    warnings = (
        check_ids(
            ledger, ids, id_column, new_id_column=new_id_column, new_ids=new_ids, record=not dry_run
        )
        if id_kind == NAMED_IDS
        else []
    )
    if dry_run:
        result = Fleet(ledger).preview(query, ids, id_kind=id_kind)
    else:
        parallel = workers > 1 and len(ids) >= _PARALLEL_FROM
        with local_workers(workers) if parallel else nullcontext() as executor:
            fleet = Fleet(ledger, executor, progress)
            result = fleet.run(query, ids, table.columns, id_kind=id_kind, resume=resume)
    return replace(result, notes=(*result.notes, *warnings))


def _identities(table: Table, row_ids: bool) -> tuple[list[str], bytes]:
    if table.ids is not None and not row_ids:
        return table.ids, NAMED_IDS
    if not row_ids:
        raise InputError(
            "say how clients are known: --id COLUMN, or --row-ids if each row is another person"
        )
    return [str(row) for row in range(1, len(table) + 1)], b"rows:" + table.fingerprint()
