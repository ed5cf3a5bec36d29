"""The one way in: find the cells, interpret all of them, then merge or refuse repeated ids."""

import io
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import localcontext
from typing import Any

from bitmeter.tables.files import read_file
from bitmeter.tables.grid import footer_advice
from bitmeter.tables.ids import read_ids
from bitmeter.tables.model import Field, Reading, Table, one_or_many
from bitmeter.tables.numerals import CellError, divide, read_numbers
from bitmeter.tables.objects import read_object
from bitmeter.tables.request import Cells, Request, TextField
from bitmeter.tables.spelling import means_total, quoted, setting
from bitmeter.tables.values import read_labels, read_texts, read_vectors
from ledger.errors import InputError, argument
from protocol.wire.spelling import EXACT, Number

_AS_FOUND = Reading()
# A few small numbers add up by chance, as 1, 2, 3 do. It takes this many to suspect a total.
_ADDENDS = 8
_ADDENDS_IF_UNNAMED = 2
_CHANCE_TOTAL = 9


def read_table(
    source: Any,
    fields: Sequence[Field | str] = (),
    *,
    id_column: str | None = None,
    labels: Sequence[str] = (),
    reading: Reading = _AS_FOUND,
) -> Table:
    """Read and check every row's fields, or raise an `InputError` that quotes no value.

    `source` is a path or pipe (CSV, TSV, JSON Lines, Parquet or xlsx, perhaps gzipped), a mapping
    of ids to values or of names to columns, a sequence, an array or a data frame.
    `labels` names further columns to read as plain text, which are not private values.
    """
    values = [each if isinstance(each, Field) else Field(each) for each in one_or_many(fields)]
    texts = [TextField(name) for name in dict.fromkeys(one_or_many(labels))]
    id_column = None if id_column is None else str(id_column)
    if not values and not texts and id_column is None:
        raise InputError("nothing to read from the table; ask for a field or an id column")
    for field in values:
        if field.categories is not None and reading.combine in ("mean", "sum"):
            raise InputError(
                f"{quoted(field.column)} holds labels, which have no {reading.combine}; "
                f"use {setting('combine', 'last')}"
            )
    is_path = isinstance(source, str | os.PathLike)
    is_file = is_path or isinstance(source, io.IOBase)
    if not is_file and (reading.skip_rows or reading.skip_footer):
        raise InputError("skip_rows and skip_footer are for files; slice the data instead")
    request = Request(
        os.fspath(source) if is_path else "the data", values + texts, id_column, reading
    )
    cells = read_file(source, request) if is_file else read_object(source, request)
    if not cells.places:
        raise request.error("the table has no rows of data; check the export that wrote it")

    ids = None
    if cells.picks.id is not None:
        with _located(cells, [cells.picks.id]):
            ids = read_ids(cells.columns[cells.picks.id], reading)
        _check_for_totals_among(ids, cells, request)
    elif reading.combine:
        raise request.error(
            f"{argument('combine')} merges the rows of one id, "
            f"so name the ids with {argument('id_column', '--id')}"
        )
    columns = [
        _read_field(cells, field, indexes, reading)
        for field, indexes in zip(request.fields, cells.picks.fields, strict=True)
    ]
    if ids is None:
        _check_for_bare_totals(cells, columns, request)
    elif len(set(ids)) < len(ids):
        groups = _rows_by_id(ids, cells, request)
        ids = list(groups)
        columns = [
            _agreed(column, groups.values(), cells, indexes[0])
            if isinstance(field, TextField)
            else [
                _combine([column[row] for row in rows], reading.combine) for rows in groups.values()
            ]
            for field, indexes, column in zip(
                request.fields, cells.picks.fields, columns, strict=True
            )
        ]
    row_count = len(cells.places if ids is None else ids)
    by_name = dict(zip((text.column for text in texts), columns[len(values) :], strict=True))
    return Table(ids, columns[: len(values)], tuple(cells.names), row_count, by_name)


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
        if isinstance(field, TextField):
            values = read_texts(columns[0])
        elif field.categories is not None:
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
                    "this looks like a row of totals; delete it, "
                    f"or keep it with {argument('skip_footer=0')}",
                    cells.place(row),
                )


def _check_for_bare_totals(cells: Cells, columns: list[list[Any]], request: Request) -> None:
    """Refuse a last row that is the sum of the others. With ids, it would lack one."""
    if not cells.may_end_in_totals:
        return
    enough = _ADDENDS_IF_UNNAMED if cells.last_row_unnamed else _ADDENDS
    for values in columns:
        if not isinstance(last := values[-1], Number) or not last:
            continue
        others = [value for value in values[:-1] if value]
        with localcontext(EXACT):
            adds_up = len(others) >= enough and sum(others) == last
            by_chance = len(others) == 2 and isinstance(last, int) and abs(last) <= _CHANCE_TOTAL
            if adds_up and not by_chance and abs(last) > max(map(abs, others)):
                advice = footer_advice((request.reading.skip_footer or 0) + 1)
                raise request.error(f"this looks like a row of totals; {advice}", cells.place(-1))


def _rows_by_id(ids: list[str], cells: Cells, request: Request) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for row, client in enumerate(ids):
        rows = groups.setdefault(client, [])
        if rows and request.reading.combine is None:
            raise request.error(
                f"{cells.place(rows[0])} and {cells.place(row)} have the same id; "
                "merge each client's rows with "
                + argument("combine='mean'|'sum'|'last'", "--combine mean|sum|last")
            )
        rows.append(row)
    return groups


def _agreed(
    labels: list[str | None], groups: Iterable[list[int]], cells: Cells, column: int
) -> list[str | None]:
    """Return each client's one label. A blank row does not contradict the others."""
    agreed = []
    for rows in groups:
        first, *rest = [row for row in rows if labels[row] is not None] or rows
        for row in rest:
            if labels[row] != labels[first]:
                problem = f"{cells.place(first)} has the same id but another label; make them agree"
                raise cells.error(row, column, problem)
        agreed.append(labels[first])
    return agreed


def _combine(values: list[Any], how: str | None) -> Any:
    present = [value for value in values if value is not None]
    if how == "last" or len(present) < 2:
        return present[-1] if present else None
    if isinstance(present[0], tuple):
        return tuple(_combine(list(parts), how) for parts in zip(*present, strict=True))
    with localcontext(EXACT):
        total = sum(present)
    return divide(total, len(present) if how == "mean" else 1)
