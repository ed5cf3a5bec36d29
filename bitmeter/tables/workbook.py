"""One sheet of an xlsx workbook, read as its CSV would be."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from typing import IO, Any, Self

from bitmeter.tables.extras import as_damage, library
from bitmeter.tables.grid import Row, filled_rows, named_row, read_grid
from bitmeter.tables.limits import HEAD_ROWS, TOO_EXPANSIVE, expands_too_far
from bitmeter.tables.numerals import CellError
from bitmeter.tables.request import Cells, Request, TextField, is_position
from bitmeter.tables.spelling import listed, quoted
from ledger.errors import argument
from protocol.wire.spelling import fold

_ZERO_PADDED = re.compile("00+")
_FIXED_PLACES = re.compile(r"0\.(0+)")
_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_FORMULA_TAG = re.compile(rb"[<:]f[ />]")
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it again"


class _Formatted(float):
    """A number whose format may be part of its meaning: 12%, or version 3.10."""

    number_format: str

    def __new__(cls, value: float, number_format: str) -> Self:
        number = super().__new__(cls, value)
        number.number_format = number_format
        return number

    def shown(self, *, as_label: bool, unit: str | None) -> float | str:
        """Return the stored number, or the text of a label or percentage with no digit lost."""
        stored = Decimal(f"{self:.15g}")  # A spreadsheet's precision.
        if places := _FIXED_PLACES.fullmatch(self.number_format):
            whole, _, fraction = f"{stored:f}".partition(".")
            return f"{whole}.{fraction.ljust(len(places[1]), '0')}" if as_label else float(self)
        return f"{stored.scaleb(2):f}%" if as_label or unit == "%" else float(self)


def read_workbook(file: IO[bytes], request: Request) -> Cells:
    """Read one sheet of an xlsx workbook."""
    with as_damage("workbook", request), ExitStack() as stack:
        _check_archive(file, request)
        excel = library("openpyxl", "xlsx", request).reader.excel

        def load(*, formulas: bool) -> Any:
            reader = excel.ExcelReader(
                file, read_only=True, data_only=not formulas, keep_links=False
            )
            reader.read_strings = lambda: _read_shared_strings(reader)
            reader.read()
            stack.enter_context(closing(reader.wb))
            return reader

        def formula_rows(title: str) -> Iterator[tuple[Any, ...]]:
            yield from _cells_by_row(load(formulas=True).wb[title])

        def rows(sheet: Any) -> Iterator[Row]:
            every = _values_by_row(sheet, formula_rows(sheet.title))
            wanted = islice(every, request.reading.skip_rows, None)
            return filled_rows(wanted, request, quoted_blanks=False)

        reader = load(formulas=False)
        sheets = reader.wb.worksheets
        if request.reading.sheet is not None:
            sheet = _named_sheet(sheets, str(request.reading.sheet), request)
        else:
            visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
            heads = [list(islice(rows(sheet), HEAD_ROWS)) for sheet in visible]
            sheet = _likeliest_sheet(visible, heads, request)
        origin = f"{request.origin}, sheet {quoted(sheet.title)}"
        cells = read_grid(rows(sheet), replace(request, origin=origin), delimited=False)
        if _awaits_calculation(reader) and _has_formulas(reader.archive):
            _refuse_placeholders(cells, formula_rows(sheet.title))
        _apply_formats(cells, request)
        return cells


def _read_shared_strings(reader: Any) -> None:
    """openpyxl's own reader drops the escape of an underscore, so `_x000D_` could be two things."""
    from openpyxl.cell.text import Text
    from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    if (part := reader.package.find(SHARED_STRINGS)) is not None:
        with reader.archive.open(part.PartName[1:]) as source:
            for _, node in iterparse(source):
                if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                    reader.shared_strings.append(Text.from_tree(node).content)
                    node.clear()


def _awaits_calculation(reader: Any) -> bool:
    """Tell whether a workbook's writer left its formulas to the program that opens it."""
    from openpyxl.xml.functions import fromstring

    # From the XML, since openpyxl takes an absent fullCalcOnLoad to be set.
    root = fromstring(reader.archive.read(reader.parser.workbook_part_name))
    settings = root.find("{*}calcPr")
    return (
        settings is None
        or settings.get("fullCalcOnLoad") in ("1", "true")
        or settings.get("calcOnSave") in ("0", "false")
        or settings.get("calcCompleted") in ("0", "false")
    )


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    """A quick look that spares most workbooks a second reading."""
    for name in archive.namelist():
        if name.endswith(".xml"):
            with archive.open(name) as member:
                piece = b""
                while more := member.read(1 << 20):
                    piece = piece[-2:] + more
                    if _FORMULA_TAG.search(piece):
                        return True
    return False


def _refuse_placeholders(cells: Cells, formula_rows: Iterator[tuple[Any, ...]]) -> None:
    """A library that writes formulas cannot calculate them, and stores 0 or nothing for each."""
    rows = {place: row for row, place in enumerate(cells.places)}
    formulas: dict[int, list[int]] = {column: [] for column in cells.columns}
    for place, written in enumerate(formula_rows, 1):
        for column, found in formulas.items():
            if place in rows and column < len(written) and written[column].data_type == "f":
                found.append(rows[place])
    for column, found in formulas.items():
        if found and all(cells.columns[column][row] in (0, "0", "", None) for row in found):
            problem = f"the column's formulas were never calculated; {_RECALCULATE}"
            raise cells.error(found[0], column, problem)


def _apply_formats(cells: Cells, request: Request) -> None:
    labels = {
        indexes[0]
        for field, indexes in zip(request.fields, cells.picks.fields, strict=True)
        if field.categories is not None or isinstance(field, TextField)
    }
    for index, column in cells.columns.items():
        unit = None if index == cells.picks.id else request.reading.unit
        column[:] = [
            cell.shown(as_label=index in labels, unit=unit) if type(cell) is _Formatted else cell
            for cell in column
        ]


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
        raise request.error(
            f"the table could be on any of {titles}; choose one with {argument('sheet')}"
        )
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
                    values[column] = CellError(f"the formula has no saved result; {_RECALCULATE}")
        yield number, values


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is str:
        return _unescaped(value) if "_x" in value else value
    if type(value) in (int, float) and (number_format := cell.number_format) != "General":
        is_percentage = "%" in _FORMAT_LITERALS.sub("", number_format or "")
        if is_percentage or _FIXED_PLACES.fullmatch(number_format or ""):
            return _Formatted(value, number_format)
    if type(value) is int:
        if abs(value) >= 10**15:
            return float(value)  # As the spreadsheet held it, so that it is not trusted as an id.
        if value >= 0 and _ZERO_PADDED.fullmatch(cell.number_format or ""):
            return str(value).zfill(len(cell.number_format))  # As it is shown, and saved to CSV.
    return value


def _unescaped(text: str) -> str:
    """Decode `_x000D_`, which is how xlsx holds a UTF-16 unit that XML cannot."""
    units = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
    return units.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "replace")
