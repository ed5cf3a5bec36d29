"""CSV, TSV and their relatives: finding the separator and quoting, then splitting strictly."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

from bitmeter.tables.grid import Row, filled_rows, named_row, read_grid, usual
from bitmeter.tables.limits import HEAD_ROWS, MAX_COLUMNS, MAX_LINE
from bitmeter.tables.numerals import looks_numeric
from bitmeter.tables.request import Cells, Request
from bitmeter.tables.spelling import setting
from ledger.errors import argument
from protocol.wire.spelling import is_blank

_ONE_COLUMN = "\x1f"
# On a tie the earlier wins: commas are the likeliest to be inside cells.
_SEPARATORS = ("\t", ";", "|", ",", _ONE_COLUMN, " ")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\n?', re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"\s*-?[0-9.]+,[0-9]+\s*")


class _Dialect(NamedTuple):
    separator: str
    quote: str = '"'
    escape: str | None = None

    def split(self, lines: Iterable[str]) -> Any:
        return csv.reader(
            lines,
            delimiter=self.separator,
            quotechar=self.quote,
            escapechar=self.escape,
            skipinitialspace=True,
            strict=True,
        )


def read_delimited(lines: Iterator[str], skipped: int, request: Request) -> Cells:
    """Read delimited text, of which `skipped` lines have gone before."""
    # The limit is the whole process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    head = list(islice(lines, 2 * HEAD_ROWS))
    separator = request.reading.separator
    if head and (declared := _SEPARATOR_LINE.fullmatch(head[0])) and declared[1] != '"':
        separator, head[0] = separator or declared[1], "\n"
    dialect = _choose_dialect(head, separator, request)
    rows = _rows(chain(head, lines), skipped, dialect, request)
    cells = read_grid(filled_rows(rows, request, quoted_blanks=True), request, delimited=True)
    cells.presume_point = dialect.separator == ","
    return cells


def _choose_dialect(head: list[str], separator: str | None, request: Request) -> _Dialect:
    filled = [line for line in head if line != "\n"]
    text = "".join(filled)
    separators = [mark for mark in _SEPARATORS if mark in text or mark == _ONE_COLUMN]
    dialects = []
    for mark in [separator] if separator else separators:
        gap = re.escape(mark)
        single_quoted = re.compile(rf"(?:^|{gap}) ?'[^']*'(?:{gap}|$)")
        quoting = [bool(single_quoted.search(line)) for line in filled] if "'" in text else [False]
        if (quoting[0] or sum(quoting) > len(quoting) / 2) and '"' not in text and mark != "'":
            dialects.append(_Dialect(mark, quote="'"))
        dialects.append(_Dialect(mark))
        if '\\"' in text and mark != "\\":
            dialects.append(_Dialect(mark, escape="\\"))
    best = max(dialects, key=lambda dialect: _fit(head, dialect, request))
    only_first = all(name.strip() == "1" for name in request.asked)
    if not separator and only_first and filled and all(map(_COMMA_NUMBER.fullmatch, filled)):
        if request.reading.decimal is None:
            raise request.error(
                "each line could be two columns, or one number with a comma in it; "
                f"pass {setting('separator', 'comma')} for two, or {setting('decimal', 'comma')} for one"
            )
        if request.reading.decimal == ",":
            return _Dialect(_ONE_COLUMN)
    return best


def _fit(head: list[str], dialect: _Dialect, request: Request) -> tuple[int, float, bool, int]:
    """Score a dialect: asked names found, even rows, several columns, rows split without fault."""
    rows: list[Row] = []
    with suppress(csv.Error):
        for cells in islice(dialect.split(head), HEAD_ROWS):
            if not all(map(is_blank, cells)):
                rows.append((0, cells[: MAX_COLUMNS + 1]))
    header, names = (None, 0) if request.reading.header is False else named_row(rows, request)
    widths = [len(cells) for _, cells in rows[header or 0 :]]
    width = usual(widths) if header is None else widths[0]
    even = sum(width <= other <= width + (width > 1) for other in widths) / max(len(widths), 1)
    if not names and dialect.separator == _ONE_COLUMN:
        even = 0.49  # Any text splits evenly into one column, so that proves nothing.
    elif not names and (width < 2 or dialect.separator == " "):
        even = 0
    return names, even, width > 1, len(rows)


def _rows(lines: Iterable[str], skipped: int, dialect: _Dialect, request: Request) -> Iterator[Row]:
    reader = dialect.split(lines)
    start = skipped + 1
    try:
        for cells in reader:
            end = skipped + reader.line_num
            if end > start and _swallows_rows(cells, dialect.separator):
                raise request.error(
                    f"a quote opens here and closes on line {end}, taking in whole rows; "
                    "remove the stray quotes",
                    f"line {start}",
                )
            yield start, cells
            start = end + 1
    except csv.Error as error:
        if "field limit" in str(error):
            problem = f"a quote is not closed within the limit of {MAX_LINE:,} characters"
        elif "end of data" in str(error):
            problem = "a quote is never closed"
        else:
            problem = "a quote is not closed, or text follows it"
        other = (
            f"pass over a title with {argument('skip_rows')}"
            if start == 1
            else f"check {argument('separator')}"
        )
        raise request.error(
            f'{problem}; close it and write a quote inside a cell as "", or {other}',
            f"line {start}",
        ) from None


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Tell two stray quotes from a cell of several lines: without them, each line is a row."""
    rows = [line.split(separator) for line in separator.join(cells).split("\n") if line]
    return (
        len(rows) > 1
        and all(len(row) == len(cells) for row in rows)
        and any(all(map(looks_numeric, column)) for column in zip(*rows, strict=True))
    )
