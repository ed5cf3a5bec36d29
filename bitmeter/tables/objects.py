"""Tables that are already in memory: mappings, arrays, sequences and data frames."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from bitmeter.tables.limits import MAX_ROWS
from bitmeter.tables.records import read_records
from bitmeter.tables.request import Cells, Picks, Request, is_position
from bitmeter.tables.values import is_sequence

_NARROW_FLOAT = re.compile(r"float(?:16|32|\[)|[<>]f[24]")
_INDEX = "index"  # What pandas calls an unnamed index when it makes a column of it.


def index_of_ids(source: Any) -> str | None:
    """Return the name of a frame's or series' index, unless it may only be counting the rows."""
    index = getattr(source, "index", None)
    if getattr(index, "nlevels", 0) != 1 or index is None:
        return None
    if index.name is not None:
        return str(index.name)
    return _INDEX if index.inferred_type == "string" else None


def read_object(source: Any, request: Request) -> Cells:
    """Read anything that is not a file. Data frames are known by their shape, not their class."""
    if isinstance(source, Mapping):
        return _read_mapping(source, request)
    # Of the class, since a frame or series also has an attribute for each of its labels.
    if hasattr(type(source), "column_names"):
        return _read_columns(list(source.column_names), source.column, request)
    if hasattr(source, "columns") and getattr(source, "ndim", 2) == 2:
        return _read_frame(source, request)
    if names := getattr(getattr(source, "dtype", None), "names", None):
        return _read_columns(names, lambda index: source[names[index]], request)
    is_series = hasattr(source, "to_frame") and hasattr(source, "index")
    if is_series and (source.index.nlevels > 1 or request.has_labels) and len(request.asked) > 1:
        return _read_frame(source.to_frame(request.fields[0].column), request)
    if is_series and request.id_column is not None:
        return _read_by_id(_cells(source.index), _cells(source), request)
    if not isinstance(source, Iterable) or isinstance(source, bytes | bytearray | set | frozenset):
        raise request.error(
            f"cannot read a {type(source).__name__}; pass a path, a mapping, a sequence, "
            "an array or a data frame"
        )
    if getattr(source, "ndim", 1) == 0:
        raise request.error("the array holds a single value; pass one value for each client")
    return _read_rows(_cells(source), request)


def arrow_cells(column: Any) -> list[Any]:
    """Return an Arrow column's values, keeping narrow floats narrow so that 0.1 stays 0.1."""
    kind = column.type
    if hasattr(column, "chunks"):
        return [cell for chunk in column.chunks for cell in arrow_cells(chunk)]
    if hasattr(column, "dictionary"):
        words = arrow_cells(column.dictionary)
        return [None if index is None else words[index] for index in column.indices.to_pylist()]
    if str(kind) in ("float", "halffloat"):
        return list(column.to_numpy(zero_copy_only=False))
    if str(getattr(kind, "value_type", "")) in ("float", "halffloat"):
        return [arrow_cells(cell.values) if cell.is_valid else None for cell in column]
    return list(column.to_pylist())


def _cells(column: Any) -> list[Any]:
    if hasattr(column, "to_pylist"):
        return arrow_cells(column)
    dtype = getattr(column, "dtype", "")
    if hasattr(dtype, "categories"):
        words = _cells(dtype.categories)
        codes = getattr(column, "cat", column).codes.tolist()
        return [None if code < 0 else words[code] for code in codes]
    kind = str(dtype).lower()
    # As Python objects these would turn into long fractions and counts of nanoseconds.
    if narrow := _NARROW_FLOAT.search(kind):
        if kind.startswith("sparse"):
            return list(column.to_numpy(narrow[0]))
        return list(column.to_numpy() if hasattr(column, "to_numpy") else column)
    if kind.startswith(("datetime", "timedelta")):
        return list(column)
    if hasattr(column, "tolist"):
        return list(column.tolist())
    return list(islice(column, MAX_ROWS + 1))


def _read_columns(
    labels: Sequence[Any], column: Callable[[int], Any], request: Request, *, named: bool = True
) -> Cells:
    names = ["" if label is None else str(label) for label in labels]
    picks = request.pick(names, named=named)
    return _table(names, picks, {index: _cells(column(index)) for index in picks.indexes}, request)


def _table(
    names: list[str], picks: Picks, columns: dict[int, list[Any]], request: Request
) -> Cells:
    lengths = sorted({len(cells) for cells in columns.values()})
    if len(lengths) > 1:
        raise request.error(
            f"one column has {lengths[0]:,} values and another {lengths[-1]:,}; "
            "give each a value or None for every row"
        )
    request.check_size(lengths[0], len(names), lengths[0] * len(columns))
    return Cells(request.origin, names, picks, columns, range(1, lengths[0] + 1))


def _read_frame(frame: Any, request: Request) -> Cells:
    labels = list(frame.columns)
    levels = getattr(getattr(frame, "index", None), "names", ())
    indexes = [level for level in levels if level is not None and level not in labels]
    if list(levels) == [None] and request.id_column == _INDEX and _INDEX not in labels:
        frame, indexes = frame.rename_axis(_INDEX), [_INDEX]

    def column(index: int) -> Any:
        if index >= len(labels):
            return frame.index.get_level_values(indexes[index - len(labels)])
        return frame.iloc[:, index] if hasattr(frame, "iloc") else frame[labels[index]]

    return _read_columns(labels + indexes, column, request)


def _read_mapping(source: Mapping[Any, Any], request: Request) -> Cells:
    keys, values = list(source), list(source.values())
    if values and all(map(is_sequence, values)):
        # Lists under keys are columns, unless they can be the vectors of ids.
        vectors = len(request.fields) == 1 and request.fields[0].length is not None
        if not vectors or any(isinstance(key, str) and request.wants(key) for key in keys):
            cells = _read_columns(keys, values.__getitem__, request)
            _require_one_index([values[index] for index in cells.picks.indexes], request)
            return cells
    return _read_by_id(keys, values, request)


def _require_one_index(columns: list[Any], request: Request) -> None:
    """Refuse Series that pandas would pair by their labels, and a plain reading by position."""
    indexes = [column.index for column in columns if hasattr(type(column), "iloc")]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise request.error(
            "the columns are Series with different indexes, so their rows may not match; "
            "join them in a DataFrame, or give lists to pair them by position"
        )


def _read_by_id(ids: list[Any], values: list[Any], request: Request) -> Cells:
    cells = _read_rows(values, replace(request, id_column=None))
    cells.columns[len(cells.names)] = ids
    cells.picks = Picks(len(cells.names), cells.picks.fields)
    cells.names.append("id")
    return cells


def _read_rows(rows: list[Any], request: Request) -> Cells:
    first = next((row for row in rows if row is not None), None)
    if isinstance(first, Mapping):
        return read_records(enumerate(rows, 1), request, "row")
    if names := getattr(first, "_fields", None):
        return _read_tuples(rows, names, request, named=True)
    fields = request.fields
    by_number = all(map(is_position, request.asked))
    if len(fields) == 1 and request.id_column is None:
        vector_cells = fields[0].length is not None and not by_number
        if vector_cells or not is_sequence(first):
            return _table(["1"], Picks(None, [[0]]), {0: rows}, request)
    if first is None or not is_sequence(first):
        wanted = "ids" if request.id_column is not None else f"{len(fields)} columns"
        raise request.error(
            f"a list of single values has no {wanted}; pass a mapping of ids or columns, "
            "or a data frame"
        )
    names = [str(number + 1) for number in range(len(first))]
    if not by_number and request.id_column is None and len(names) == len(fields):
        in_order = [replace(field, column=name) for field, name in zip(fields, names, strict=True)]
        request = replace(request, fields=in_order)
    return _read_tuples(rows, names, request, named=False)


def _read_tuples(rows: list[Any], names: Sequence[str], request: Request, *, named: bool) -> Cells:
    for number, row in enumerate(rows, 1):
        if not is_sequence(row) or len(row) != len(names):
            raise request.error(f"expected {len(names)} values, as in the others", f"row {number}")
    return _read_columns(names, lambda index: [row[index] for row in rows], request, named=named)
