"""The one way in: find the cells, interpret all of them, then merge or refuse repeated ids."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from decimal import localcontext
from typing import Any

from bitmeter.tables.files import read_file
from bitmeter.tables.grid import FOOTER_ADVICE
from bitmeter.tables.ids import read_ids
from bitmeter.tables.model import Field, Reading, Table
from bitmeter.tables.numerals import EXACT, CellError, divide, read_numbers
from bitmeter.tables.objects import read_object
from bitmeter.tables.request import Cells, Request
from bitmeter.tables.spelling import is_blank, means_total, quoted
from bitmeter.tables.values import read_labels, read_vectors
from ledger.errors import InputError

_AS_FOUND = Reading()


def read_table(
    source: Any,
    fields: Sequence[Field],
    *,
    id_column: str | None = None,
    reading: Reading = _AS_FOUND,
) -> Table:
    """Read and check every row's fields, or raise an `InputError` that quotes no value.

    `source` is a path or pipe (CSV, TSV, JSON Lines, Parquet or xlsx, perhaps gzipped), a mapping
    of ids to values or of names to columns, a sequence, an array or a data frame.
    """
    if not fields and id_column is None:
        raise InputError("nothing to read from the table; ask for a field or an id column")
    for field in fields:
        if field.categories is not None and reading.combine in ("mean", "sum"):
            raise InputError(
                f"{quoted(field.column)} holds labels, which have no {reading.combine}; "
                "use --combine last"
            )
    is_file = isinstance(source, str | os.PathLike)
    if not is_file and (reading.skip_rows or reading.skip_footer):
        raise InputError("skip_rows and skip_footer are for files; slice the data instead")
    request = Request(os.fspath(source) if is_file else "the data", fields, id_column, reading)
    cells = read_file(source, request) if is_file else read_object(source, request)
    if not cells.places:
        raise request.error("the table has no rows of data; check the export that wrote it")

    ids = None
    if cells.picks.id is not None:
        with _located(cells, [cells.picks.id]):
            ids = read_ids(cells.columns[cells.picks.id], reading)
        _check_for_totals_among(ids, cells, request)
    elif reading.combine:
        raise request.error("--combine merges the rows of one id, so name the ids with --id")
    columns = [
        _read_field(cells, field, indexes, reading)
        for field, indexes in zip(fields, cells.picks.fields, strict=True)
    ]
    if ids is None:
        _check_for_bare_totals(cells, columns, request)
    elif len(set(ids)) < len(ids):
        groups = _rows_by_id(ids, cells, request)
        ids = list(groups)
        columns = [
            [_combine([column[row] for row in rows], reading.combine) for rows in groups.values()]
            for column in columns
        ]
    return Table(ids, columns, tuple(cells.names), len(cells.places if ids is None else ids))


@contextmanager
def _located(cells: Cells, indexes: list[int]) -> Iterator[None]:
    """Give a cell's error its place. Its index counts across `indexes`, row by row."""
    try:
        yield
    except CellError as error:
        row, part = divmod(error.index, len(indexes))
        problem = error.problem
        if error.other is not None:
            problem = problem.format(other=cells.place(error.other // len(indexes)))
        raise cells.error(row, indexes[part], problem) from None


def _read_field(cells: Cells, field: Field, indexes: list[int], reading: Reading) -> list[Any]:
    columns = [cells.columns[index] for index in indexes]
    values: list[Any]
    with _located(cells, indexes):
        if field.categories is not None:
            values = read_labels(columns[0], field.categories, reading)
        elif field.length is not None:
            values = read_vectors(columns, field.length, reading, cells.presume_point)
        else:
            values = read_numbers(columns[0], reading, cells.presume_point)
    if not field.allow_missing and (blanks := [i for i, v in enumerate(values) if v is None]):
        key = f"`metrics.{field.metric}.missing`" if field.metric else "the metric's `missing`"
        stand_in = "NUMBER" if field.categories is None else "CATEGORY"
        raise cells.error(
            blanks[0],
            indexes[0],
            f"the value is blank or marked as missing, and the policy does not say what that "
            f"means. Set {key}: `missing: {stand_in}` stands in for it and keeps the absence "
            "private; `missing: skip` leaves the client out and makes the absence public",
        )
    return values


def _check_for_totals_among(ids: list[str], cells: Cells, request: Request) -> None:
    if request.reading.skip_footer != 0:
        for row, client in enumerate(ids):
            if "total" in client.lower() and means_total(client):
                raise request.error(
                    "this looks like a row of totals; delete it, or keep it with --skip-footer 0",
                    cells.place(row),
                )


def _check_for_bare_totals(cells: Cells, columns: list[list[Any]], request: Request) -> None:
    """Refuse a last row that is the sum of the others. With ids, it would lack one."""
    if cells.last_row is None:
        return
    # A few small numbers can add up by chance, so a row with no gaps takes more to suspect.
    enough = 2 if any(map(is_blank, cells.last_row)) else 8
    for field, values in zip(request.fields, columns, strict=True):
        if field.categories is not None or field.length is not None or not (last := values[-1]):
            continue
        others = [value for value in values[:-1] if value]
        with localcontext(EXACT):
            adds_up = len(others) >= enough and sum(others) == last
            if adds_up and abs(last) > max(map(abs, others)):
                advice = FOOTER_ADVICE.format((request.reading.skip_footer or 0) + 1)
                raise request.error(f"this looks like a row of totals; {advice}", cells.place(-1))


def _rows_by_id(ids: list[str], cells: Cells, request: Request) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, client in enumerate(ids):
        rows = groups.setdefault(client, [])
        if rows and request.reading.combine is None:
            raise request.error(
                f"{cells.place(rows[0])} and {cells.place(row)} have the same id; "
                "merge each client's rows with --combine mean|sum|last"
            )
        rows.append(row)
    return groups


def _combine(values: list[Any], how: str | None) -> Any:
    present = [value for value in values if value is not None]
    if how == "last" or len(present) < 2:
        return present[-1] if present else None
    if isinstance(present[0], tuple):
        return tuple(_combine(list(parts), how) for parts in zip(*present, strict=True))
    with localcontext(EXACT):
        total = sum(present)
    return divide(total, len(present) if how == "mean" else 1)
