"""Parquet and xlsx, each read by a library that is an optional extra."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from importlib import import_module
from itertools import islice
from typing import IO, Any

from bitmeter.tables.grid import Row, filled_rows, named_row, read_grid
from bitmeter.tables.limits import HEAD_ROWS, MAX_UNPACKED_BYTES, TOO_EXPANSIVE, expands_too_far
from bitmeter.tables.numerals import CellError
from bitmeter.tables.objects import arrow_cells
from bitmeter.tables.request import Cells, Request, is_position
from bitmeter.tables.spelling import listed, quoted
from ledger.errors import InputError
from protocol.wire.spelling import fold

_ZERO_PADDED = re.compile("00+")


def _library(module: str, extra: str, request: Request) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise request.error(
            f"reading this file needs the {extra} extra: pip install 'bitmeter[{extra}]'"
        ) from None


@contextmanager
def _as_damage(what: str, request: Request) -> Iterator[None]:
    """These libraries raise anything on a bad file, and their messages may quote its cells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception:
        raise request.error(f"the {what} is damaged or cut off; export it again") from None


def read_parquet(file: IO[bytes], request: Request) -> Cells:
    """Read the asked columns of a Parquet file, and no others."""
    parquet = _library("pyarrow.parquet", "parquet", request)
    with _as_damage("Parquet file", request):
        source = parquet.ParquetFile(file)
        names, rows = source.schema_arrow.names, source.metadata.num_rows
        picks = request.pick(names)
        wanted = list(dict.fromkeys(names[index] for index in picks.indexes))
        groups = map(source.metadata.row_group, range(source.num_row_groups))
        chunks = [
            chunk
            for group in groups
            for chunk in map(group.column, range(group.num_columns))
            if chunk.path_in_schema in wanted or chunk.path_in_schema.split(".")[0] in wanted
        ]
        request.check_size(rows, len(names), sum(chunk.num_values for chunk in chunks))
        if sum(chunk.total_uncompressed_size for chunk in chunks) > MAX_UNPACKED_BYTES:
            raise request.error(TOO_EXPANSIVE)
        # As dictionaries, so that one long text repeated in every row is held once.
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        source = parquet.ParquetFile(file, read_dictionary=list(texts))
        table = source.read(wanted, use_threads=False)
        columns = {}
        for index in picks.indexes:
            twins = table.schema.get_all_field_indices(names[index])
            columns[index] = arrow_cells(table.column(twins[names[:index].count(names[index])]))
    # pandas stores an unnamed index under a name of its own, which its CSV leaves blank.
    names = ["" if name.startswith("__index_level_") else name for name in names]
    return Cells(request.origin, names, picks, columns, range(1, rows + 1))


def read_workbook(file: IO[bytes], request: Request) -> Cells:
    """Read one sheet of an xlsx workbook."""
    with _as_damage("workbook", request), ExitStack() as stack:
        _check_archive(file, request)
        openpyxl = _library("openpyxl", "xlsx", request)

        def load(*, formulas: bool) -> Any:
            book = openpyxl.load_workbook(
                file, read_only=True, data_only=not formulas, keep_links=False
            )
            return stack.enter_context(closing(book))

        def formula_rows(title: str) -> Iterator[tuple[Any, ...]]:
            yield from _cells_by_row(load(formulas=True)[title])

        def rows(sheet: Any) -> Iterator[Row]:
            every = _values_by_row(sheet, formula_rows(sheet.title))
            wanted = islice(every, request.reading.skip_rows, None)
            return filled_rows(wanted, request, quoted_blanks=False)

        sheets = load(formulas=False).worksheets
        if request.reading.sheet is not None:
            sheet = _named_sheet(sheets, str(request.reading.sheet), request)
        else:
            visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
            heads = [list(islice(rows(sheet), HEAD_ROWS)) for sheet in visible]
            sheet = _likeliest_sheet(visible, heads, request)
        origin = f"{request.origin}, sheet {quoted(sheet.title)}"
        return read_grid(rows(sheet), replace(request, origin=origin), delimited=False)


def _check_archive(file: IO[bytes], request: Request) -> None:
    size = file.seek(0, 2)
    with zipfile.ZipFile(file) as archive:
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise request.error(
                "this is a zip archive, not an xlsx workbook; unpack it, or save it as xlsx or CSV"
            )
        # zipfile stops at a member's declared size, so these cannot understate it.
        if expands_too_far(size, sum(member.file_size for member in archive.infolist())):
            raise request.error(TOO_EXPANSIVE)


def _named_sheet(sheets: list[Any], name: str, request: Request) -> Any:
    for sheet in sheets:
        if fold(sheet.title) == fold(name):
            return sheet
    if is_position(name) and 1 <= int(name) <= len(sheets):
        return sheets[int(name) - 1]
    titles = listed([sheet.title for sheet in sheets])
    raise request.error(f"no sheet {quoted(name)}; the sheets are {titles}")


def _likeliest_sheet(sheets: list[Any], heads: list[list[Row]], request: Request) -> Any:
    scores = [named_row(head, request)[1] if head else -1 for head in heads]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores) >= 0:
        titles = listed([sheet.title for sheet in best])
        raise request.error(f"the table could be on any of {titles}; choose one with --sheet")
    return best[0]


def _cells_by_row(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs declare too small a range, which would drop rows.
    yield from sheet.iter_rows()


def _values_by_row(sheet: Any, formula_rows: Iterator[tuple[Any, ...]]) -> Iterator[Row]:
    """`formula_rows` is the same sheet with its formulas, read only as far as there are blanks."""
    formulas: tuple[Any, ...] = ()
    reached = 0
    for number, cells in enumerate(_cells_by_row(sheet), 1):
        values = list(map(_value, cells))
        for column, cell in enumerate(cells):
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                while reached < number:
                    formulas, reached = next(formula_rows), reached + 1
                if formulas[column].data_type == "f":
                    values[column] = CellError(
                        "the formula has no saved result; open the workbook in a spreadsheet "
                        "program and save it again"
                    )
        yield number, values


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is int:
        if abs(value) >= 10**15:
            return float(value)  # As the spreadsheet held it, so that it is not trusted as an id.
        if value >= 0 and _ZERO_PADDED.fullmatch(cell.number_format or ""):
            return str(value).zfill(len(cell.number_format))  # As it is shown, and saved to CSV.
    return value
