"""Between a format and the values: which columns are wanted, and their cells as they were found."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bitmeter.tables.limits import MAX_CELLS, MAX_COLUMNS, MAX_EMPTY_ROWS, MAX_ROWS
from bitmeter.tables.model import Field, Reading
from bitmeter.tables.spelling import (
    decodings,
    encoding_advice,
    fold_name,
    is_undecoded,
    listed,
    quoted,
)
from ledger.errors import InputError, argument
from protocol.wire.spelling import trim

_NUMBERED = re.compile(r"(.*?)[_.\[]?([0-9]{1,6})\]?")


class _AbsentError(InputError):
    """An asked column is not there. The message lists those that are."""


def is_position(column: str) -> bool:
    """Tell whether a column was asked for by what may be its number."""
    return re.fullmatch(r"\s*[0-9]{1,6}\s*", column) is not None


class TextField(Field):
    """A column of plain labels, such as a country, that is no private value."""


@dataclass(frozen=True)
class Picks:
    """The indexes of the id's column and of each field's columns."""

    id: int | None
    fields: list[list[int]]

    @property
    def indexes(self) -> list[int]:
        """Every picked index, once."""
        ids = [] if self.id is None else [self.id]
        return sorted({*ids, *(index for indexes in self.fields for index in indexes)})


@dataclass(repr=False)
class Cells:
    """The picked columns of a table, not yet interpreted."""

    origin: str
    names: list[str]
    picks: Picks
    columns: dict[int, list[Any]]
    places: Sequence[int]  # Each row's line or row number.
    place_word: str = "row"
    presume_point: bool = True  # Whether the format itself says that 1.234 is a fraction.
    may_end_in_totals: bool = False  # As a spreadsheet may, and a Parquet file or a frame may not.
    last_row_unnamed: bool = False  # It lacks the name or id that the rows above it have.

    def place(self, row: int) -> str:
        """Say where a row is, as an editor or spreadsheet counts."""
        return f"{self.place_word} {self.places[row]}"

    def error(self, row: int, column: int, problem: str) -> InputError:
        """Make the error for one cell."""
        name = trim(self.names[column])
        shown = quoted(name) if name and name != str(column + 1) else column + 1
        return InputError(f"{self.origin}, {self.place(row)}, column {shown}: {problem}")


@dataclass(frozen=True)
class Request:
    """One call's arguments. `origin` is what messages call the source."""

    origin: str
    fields: Sequence[Field]
    id_column: str | None
    reading: Reading

    def error(self, problem: str, place: str | None = None) -> InputError:
        """Make an error about the source, or a place in it."""
        return InputError(f"{self.origin}{f', {place}' if place else ''}: {problem}")

    def check_size(self, rows: int, columns: int, kept_cells: int = 0) -> None:
        """Refuse a table past the limits."""
        for count, limit, what in (
            (rows, MAX_ROWS, "rows"),
            (columns, MAX_COLUMNS, "columns"),
            (kept_cells, MAX_CELLS, "cells in the asked columns"),
        ):
            if count > limit:
                raise self.error(f"over the limit of {limit:,} {what}; use a smaller table")

    def most_rows(self, kept_columns: int) -> int:
        """Return the row count beyond which `check_size` refuses."""
        return min(MAX_ROWS, MAX_CELLS // kept_columns)

    def check_empty_rows(self, surplus: int) -> None:
        """Refuse a source whose empty rows outnumber the others by more than the limit."""
        if surplus > MAX_EMPTY_ROWS:
            raise self.error(f"over the limit of {MAX_EMPTY_ROWS:,} empty rows; delete them")

    @cached_property
    def asked(self) -> list[str]:
        """Every column name, number or prefix that was asked for."""
        ids = [] if self.id_column is None else [self.id_column]
        return ids + [part for field in self.fields for part in _parts(field)]

    @cached_property
    def _names(self) -> set[str]:
        return {fold_name(name) for name in [*self.asked, *(f.column for f in self.fields)]}

    @cached_property
    def _prefixes(self) -> set[str]:
        return {_prefix(field.column) for field in self.fields if field.length}

    def wants(self, name: str) -> bool:
        """Tell whether a column of that name could be picked."""
        for folded in map(fold_name, decodings(name)):
            numbered = _NUMBERED.fullmatch(folded) if self._prefixes else None
            if folded in self._names or (numbered and numbered[1] in self._prefixes):
                return True
        return False

    @property
    def has_labels(self) -> bool:
        """Whether any column of plain labels is asked for."""
        return any(isinstance(field, TextField) for field in self.fields)

    def value_columns(self, picks: Picks) -> list[int]:
        """Return the indexes of the columns that hold private values."""
        pairs = zip(self.fields, picks.fields, strict=True)
        return [i for field, indexes in pairs if not isinstance(field, TextField) for i in indexes]

    def can_pick(self, names: Sequence[str]) -> bool:
        """Tell whether every asked column is among these."""
        try:
            self.pick(names)
        except _AbsentError:
            return False
        return True

    def pick(self, names: Sequence[str], *, named: bool = True) -> Picks:
        """Find the columns. `named` is False where the names are only the columns' numbers."""
        self.check_size(0, len(names))
        finder = _Finder(self, names, named)
        id_index = None if self.id_column is None else finder.one(self.id_column)
        picks = Picks(id_index, [finder.all_of(field) for field in self.fields])
        private = self.value_columns(picks)
        if id_index in private:
            raise self.error(
                "one column cannot be both the id and a private value; "
                f"change {argument('id_column', '--id')}"
            )
        for field, indexes in zip(self.fields, picks.fields, strict=True):
            if isinstance(field, TextField) and indexes[0] in (id_index, *private):
                raise self.error(
                    f"{quoted(field.column)} holds the ids or a private value, so it cannot "
                    "also label the rows; choose another column"
                )
        return picks


def _parts(field: Field) -> list[str]:
    return field.column.split(",") if field.length else [field.column]


def _prefix(column: str) -> str:
    return fold_name(column).rstrip("*").rstrip("_.")


class _Finder:
    def __init__(self, request: Request, names: Sequence[str], named: bool) -> None:
        self._request, self._names, self._named = request, names, named
        self._indexes: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            for folded in set(map(fold_name, decodings(name))):
                self._indexes.setdefault(folded, []).append(index)

    def one(self, column: str) -> int:
        found = self._indexes.get(fold_name(column), [])
        found = [index for index in found if trim(self._names[index]) == trim(column)] or found
        if len(found) > 1:
            raise self._request.error(
                f"columns {found[0] + 1} and {found[1] + 1} are both named {quoted(column)}; "
                "rename one, or ask for it by its number"
            )
        if found:
            return found[0]
        if is_position(column) and 1 <= int(column) <= len(self._names):
            return int(column) - 1
        raise self._absent(column)

    def all_of(self, field: Field) -> list[int]:
        whole = fold_name(field.column) in self._indexes or is_position(field.column)
        if field.length is None or whole:
            return [self.one(field.column)]
        parts = _parts(field)
        indexes = list(map(self.one, parts)) if len(parts) > 1 else self._numbered(field.column)
        if len(set(indexes)) != field.length or len(indexes) != field.length:
            raise self._request.error(
                f"{quoted(field.column)} gives {len(set(indexes))} columns, but the vector has "
                f"length {field.length}; name each of its columns once, with commas between"
            )
        return indexes

    def _numbered(self, column: str) -> list[int]:
        found = sorted(
            (int(match[2]), index)
            for name, indexes in self._indexes.items()
            if (match := _NUMBERED.fullmatch(name)) and match[1] == _prefix(column)
            for index in indexes
        )
        if not found:
            raise self._absent(column)
        if any(number != found[0][0] + step for step, (number, _) in enumerate(found)):
            raise self._request.error(
                f"the numbers of the columns that start with {quoted(column)} skip or repeat; "
                "name the vector's columns in order, with commas between"
            )
        return [index for _, index in found]

    def _absent(self, column: str) -> InputError:
        problem = f"{self._request.origin}: no column {quoted(column)}"
        if not self._named:
            return _AbsentError(
                f"{problem}; without a header the columns are numbered 1 to {len(self._names)}"
            )
        if close := difflib.get_close_matches(fold_name(column), self._indexes, n=1):
            problem += f" (did you mean {quoted(self._names[self._indexes[close[0]][0]])}?)"
        problem += f"; the columns are {listed([name for name in self._names if trim(name)])}"
        if any(map(is_undecoded, self._names)):
            problem += f". The file is not UTF-8: {encoding_advice()}"
        return _AbsentError(problem)
