"""Finding the table in rows of cells, as CSV and spreadsheets hold it: header, data and footer."""

import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from bitmeter.tables.limits import HEAD_ROWS
from bitmeter.tables.numerals import DeclaredMissing, looks_numeric
from bitmeter.tables.request import Cells, Picks, Request, is_position
from bitmeter.tables.spelling import fold_name, means_total, quoted
from ledger.errors import argument
from protocol.wire.spelling import fold, is_blank, means_missing

Row = tuple[int, list[Any]]  # A line or row number, and its cells.

_FOOTER_ROWS = 3
_SUBTOTALS = frozenset(
    spell(word)
    for word in ("subtotal", "sub-total", "sub total")
    for spell in (str.lower, str.upper, str.title, str.capitalize)
)
# Under a header: a ruled line, or a unit in brackets.
_UNDERLINE = re.compile(r"[-+:=\u2013\u2014 ]*|\(.*\)|\[[^0-9].*\]")


def footer_advice(rows: int) -> str:
    """Say how to drop the last rows of a table, or keep them."""
    drop, keep = argument(f"skip_footer={rows}"), argument("skip_footer=0")
    return f"drop it with {drop}, or keep it with {keep}"


def filled_rows(rows: Iterable[Row], request: Request, *, quoted_blanks: bool) -> Iterator[Row]:
    """Drop empty rows. With `quoted_blanks`, a lone "" stays: one column's missing value."""
    surplus = 0
    for row in rows:
        cells = row[1]
        first = cells[0] if cells else None
        if (
            (type(first) is str and first.isalnum())
            or not all(map(is_blank, cells))
            or (quoted_blanks and cells == [""])
        ):
            surplus -= 1
            yield row
        else:
            surplus += 1
            request.check_empty_rows(surplus)


def usual(counts: Iterable[int]) -> int:
    """Return the commonest count, the largest on a tie, or 0 if there is none."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count), default=0)


def _extent(cells: Sequence[Any]) -> int:
    return next((size for size in range(len(cells), 0, -1) if not is_blank(cells[size - 1])), 0)


def _filled(cells: Sequence[Any]) -> int:
    return sum(not is_blank(cell) for cell in cells)


def _name(cell: object) -> str:
    return "" if cell is None else str(cell)


def named_row(head: Sequence[Row], request: Request) -> tuple[int | None, int]:
    """Find the row with the most asked names. Return its index and how many it has."""
    width = usual(_extent(cells) for _, cells in head)
    # A small number that was asked for is a position, and may well be in the data too.
    positions = {name.strip() for name in request.asked if is_position(name) and int(name) <= width}
    best, best_score = None, (0, False)
    for index, (_, cells) in enumerate(head):
        names = {_name(cell) for cell in cells if not is_blank(cell)}
        count = len({fold_name(name) for name in names if request.wants(name)} - positions)
        score = (count, _extent(cells) >= width)
        if count and score > best_score:
            best, best_score = index, score
        if best == index and score[1] and count >= len(request.asked):
            break
    return best, best_score[0]


def _has_digit(cell: object) -> bool:
    return any(map(str.isdigit, _name(cell)))


class _Head:
    """The first rows, and what they show about where the data starts."""

    def __init__(self, rows: list[Row], request: Request, word: str) -> None:
        self._rows, self._request, self._word = rows, request, word
        self._labels = {fold(label) for f in request.fields for label in f.categories or ()}

    def header(self) -> int | None:
        """Return the index of the row that names the columns, or None if none does."""
        request = self._request
        if request.reading.header is False:
            return None
        named, _ = named_row(self._rows, request)
        if named is not None and self._finds_all(named):
            return named
        top = self._first_full_row()
        if request.reading.header:
            return top if named is None else named
        # From here on a row may be quoted in a message, so it must be shown to be no data.
        for index in (named, top):
            if index is not None and self._is_header(index, has_asked_name=index == named == top):
                return index
        place = f"{self._word} {self._rows[top][0]}"
        if names := [name for name in request.asked if not is_position(name)]:
            found = [] if named is None else [fold_name(_name(c)) for c in self._rows[named][1]]
            absent = next((name for name in names if fold_name(name) not in found), names[0])
            raise request.error(
                f"no column {quoted(absent)}, and {place} may be data, so it is not shown. "
                f"If it names the columns, {argument('header=True')} lists them; "
                f"if not, pass {argument('header=False')} and "
                f"give columns by number, 1 to {_extent(self._rows[top][1])}"
            )
        if top == 0 and self._is_data():
            return None
        raise request.error(
            f"cannot tell whether {place} names the columns; "
            f"pass {argument('header=True')} or {argument('header=False')}"
        )

    def _finds_all(self, index: int) -> bool:
        return self._request.can_pick([_name(cell) for cell in self._rows[index][1]])

    def _first_full_row(self) -> int:
        filled = usual(_filled(cells) for _, cells in self._rows)
        # One short is still full: a data frame's index column has no name.
        return next(
            index
            for index, (_, cells) in enumerate(self._rows)
            if _filled(cells) >= filled
            or (
                _filled(cells) == filled - 1 > 0 and is_blank(cells[0]) and _extent(cells) == filled
            )
        )

    def _is_value(self, cell: object) -> bool:
        return looks_numeric(cell) or fold(_name(cell)) in self._labels

    def _stands_out(self, index: int) -> bool:
        """Tell whether some cell is a word on top of a column of numbers, codes or labels."""
        for column, cell in enumerate(self._rows[index][1]):
            if self._is_value(cell) or means_missing(_name(cell)):
                continue
            below = [cells[column] for _, cells in self._rows[index + 1 :] if column < len(cells)]
            below = [other for other in below if not means_missing(_name(other))]
            if below and (
                all(map(self._is_value, below))
                or (not _has_digit(cell) and all(map(_has_digit, below)))
            ):
                return True
        return False

    def _is_header(self, index: int, *, has_asked_name: bool) -> bool:
        cells = [cell for cell in self._rows[index][1] if not is_blank(cell)]
        if any(map(self._is_value, cells)) or any(
            "@" in cell or cell[:1].isdigit() or means_missing(cell) for cell in cells
        ):
            return False
        below = (other for _, other in self._rows[index + 1 :] if other != self._rows[index][1])
        if any(
            a == b and not is_blank(a)
            for other in below
            for a, b in zip(self._rows[index][1], other, strict=False)
        ):
            return False
        return has_asked_name or self._stands_out(index)

    def _is_data(self) -> bool:
        cells = self._rows[0][1]
        counts_columns = len(cells) > 1 and list(map(_name, cells)) == list(
            map(str, range(len(cells)))
        )
        return any(map(self._is_value, cells)) and not counts_columns and not self._stands_out(0)

    def data_start(self, header: int) -> int:
        """Return the index of the first data row, passing over a ruled line or a row of units."""
        if header + 1 == len(self._rows):
            return header + 1
        place, cells = self._rows[header + 1]
        texts = [_name(cell).strip() for cell in cells if not is_blank(cell)]
        if not texts or any(map(self._is_value, cells)) or any(map(_has_digit, texts)):
            return header + 1
        if all(map(_UNDERLINE.fullmatch, texts)) and not any(map(means_missing, texts)):
            return header + 2
        declared = DeclaredMissing(self._request.reading)
        if all(map(_UNDERLINE.fullmatch, texts)) and not all(map(declared.covers, texts)):
            if len(texts) > 1:
                return header + 2
            raise self._request.error(
                "this could be a row of units or a missing value; delete it, "
                f"or keep it by naming its spelling with {argument('missing_as')}",
                f"{self._word} {place}",
            )
        return header + 1

    def check_titles(self, header: int, picks: Picks) -> None:
        """Refuse to drop, as a title, a row that touches the header and reads as data."""
        if header == 0:
            return
        (place, cells), (header_place, names) = self._rows[header - 1 : header + 1]
        columns = self._request.value_columns(picks)
        if (
            place + 1 == header_place
            and _extent(cells) == _extent(names)
            and all(index < len(cells) and self._is_value(cells[index]) for index in columns)
        ):
            raise self._request.error(
                f"this looks like data, but the header is below it; move the header to the top, "
                f"or ignore what is above it with {argument(f'skip_rows={place}')}",
                f"{self._word} {place}",
            )


def _without_last(rows: Iterable[Row], count: int) -> Iterator[Row]:
    held: deque[Row] = deque()
    for row in rows:
        held.append(row)
        if len(held) > count:
            yield held.popleft()


def read_grid(rows: Iterator[Row], request: Request, *, delimited: bool) -> Cells:
    """Keep the asked columns of the data rows. Only in `delimited` text can a row be ragged."""
    word = "line" if delimited else "row"
    if request.reading.skip_footer:
        rows = _without_last(rows, request.reading.skip_footer)
    head = list(islice(rows, HEAD_ROWS))
    if not head:
        raise request.error("the table is empty; check the export that wrote it")
    request.check_size(0, max(len(cells) for _, cells in head))
    layout = _Head(head, request, word)
    header = layout.header()
    body = head if header is None else head[layout.data_start(header) :]
    width = usual(len(cells) for _, cells in body)
    if header is None:
        extent = max(_extent(cells) for _, cells in head)
        names = [str(number + 1) for number in range(min(width, extent) if delimited else extent)]
    else:
        names = list(map(_name, head[header][1]))
    picks = request.pick(names, named=header is not None)
    if header is not None:
        layout.check_titles(header, picks)
        # Rows may all end in a separator that the header lacks, or the other way round.
        if not delimited or width < max(_extent(names), picks.indexes[-1] + 1):
            width = len(names)
    else:
        width = width if delimited else len(names)
    found = Cells(request.origin, names, picks, {}, [], word, presume_point=False)
    data = chain(body, rows)
    tail = _collect(data, found, request, width, has_header=header is not None, strict=delimited)
    if request.reading.skip_footer != 0:
        _check_footer(tail, body, request, word)
        found.may_end_in_totals = True
        found.last_row_unnamed = bool(tail) and _is_unnamed(tail[-1], body)
    return found


def _is_unnamed(last: Row, head: list[Row]) -> bool:
    """Tell whether a row is blank in the first column, or one of words, that the others fill."""
    above = [cells for place, cells in head if place < last[0]]
    for column, cell in enumerate(last[1]):
        if is_blank(cell):
            others = [cells[column] if column < len(cells) else None for cells in above]
            if not any(map(is_blank, others)) and not (column and all(map(looks_numeric, others))):
                return True
    return False


def _collect(
    rows: Iterable[Row],
    found: Cells,
    request: Request,
    width: int,
    *,
    has_header: bool,
    strict: bool,
) -> list[Row]:
    """Fill `found`, and return the last few rows whole."""
    names = found.names
    found.columns = {index: [] for index in found.picks.indexes}
    found.places = places = array("q")
    keepers = [(index, column.append) for index, column in found.columns.items()]
    most_rows = request.most_rows(len(keepers))
    # Files that were joined end to end repeat their header, perhaps after a byte-order mark.
    folded = [fold_name(name) for name in names]
    header_starts = {names[0], f"\ufeff{names[0]}", f'\ufeff"{names[0]}"'} if has_header else set()
    subtotals = frozenset() if request.reading.skip_footer == 0 else _SUBTOTALS
    unnamed_end = has_header and strict and width > len(names)
    tail: deque[Row] = deque(maxlen=_FOOTER_ROWS)
    for row in rows:
        place, cells = row
        if cells[0] in header_starts and (
            [fold_name(_name(cell)) for cell in cells[1 : len(names)]] == folded[1:]
            and (len(names) > 1 or names[0])
        ):
            continue
        if cells[0] in subtotals:
            raise request.error(
                "this looks like a row of totals; delete it, "
                f"or keep it with {argument('skip_footer=0')}",
                f"{found.place_word} {place}",
            )
        if len(cells) != width or (unnamed_end and _extent(cells) > len(names)):
            if cells == [""]:
                continue
            if strict:
                raise request.error(_ragged(cells, width, len(names)), f"line {place}")
            cells = cells + [None] * (width - len(cells))
        for index, keep in keepers:
            keep(cells[index])
        places.append(place)
        tail.append(row)
        if len(places) > most_rows:
            request.check_size(len(places), width, len(places) * len(keepers))
    return list(tail)


def _ragged(cells: list[Any], width: int, named: int) -> str:
    expected = named if len(cells) == width else width
    problem = f"{len(cells)} cell{'s' * (len(cells) != 1)} where the table has {expected}; "
    if len(cells) > expected:
        return (
            problem
            + f"quote cells that hold the separator, or name it with {argument('separator')}"
        )
    return (
        problem
        + f"complete the row or, if it is a note below the table, pass {argument('skip_footer')}"
    )


def _check_footer(tail: list[Row], head: list[Row], request: Request, word: str) -> None:
    # A word that the table also uses higher up, or that the policy lists, is a label.
    labels = {fold(label) for field in request.fields for label in field.categories or ()}
    above = [cells for place, cells in head if place < tail[0][0]] if tail else []
    for offset, (place, cells) in enumerate(tail):
        column = next((index for index, cell in enumerate(cells) if not is_blank(cell)), 0)
        if (
            means_total(cell := cells[column])
            and fold(cell) not in labels
            and not any(other[column : column + 1] == [cell] for other in above)
        ):
            count = len(tail) - offset + (request.reading.skip_footer or 0)
            raise request.error(
                f"this looks like a row of totals; {footer_advice(count)}", f"{word} {place}"
            )
