"""Labels and vectors from cells."""

import unicodedata
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from bitmeter.tables.model import Reading
from bitmeter.tables.numerals import (
    CellError,
    DeclaredMissing,
    convert,
    native_number,
    read_numbers,
)
from bitmeter.tables.spelling import decodings, encoding_advice, is_undecoded, listed
from ledger.errors import argument
from protocol.wire.spelling import (
    Categories,
    Number,
    is_float,
    label_text,
    means_missing,
    trim,
)


def cell_text(cell: Any) -> str | None:
    """Return a cell that holds text as text, and None for any other."""
    if isinstance(cell, str | UUID):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "surrogateescape")
    return None


def spell_number(number: Number) -> str:
    """Write a number without an exponent or trailing zeros."""
    return str(number) if isinstance(number, int) else f"{number:f}".rstrip("0")


def _label(cell: Any) -> str | None:
    if isinstance(cell, CellError):
        raise cell
    if is_sequence(cell) or isinstance(cell, Mapping):
        raise CellError(f"the cell holds a {type(cell).__name__}, not a single label")
    return label_text(cell)


def read_labels(
    cells: Sequence[Any], categories: tuple[str, ...], reading: Reading
) -> list[str | None]:
    """Match each cell to a category, and return the category's own spelling."""
    declared, known = DeclaredMissing(reading), Categories(categories)

    def parse(cell: Any, _: int) -> str | None:
        text = _label(cell)
        if text is None or declared.covers(text):
            return None
        was_float = is_float(cell)
        found = set().union(*(known.find(each, was_float=was_float) for each in decodings(text)))
        if len(found) == 1:
            return found.pop()
        if is_undecoded(text):
            raise CellError(f"the label is not UTF-8; {encoding_advice()}")
        if found and was_float:
            raise CellError(
                "the label was saved as a number, and without its last zeros could be several "
                "categories; export the table again with this column as text"
            )
        if found:
            raise CellError("the label could be several categories; spell it as the policy does")
        if means_missing(text):
            return None
        raise CellError(
            f"the label is not one of the categories ({listed(categories, 20)}); correct it, "
            f"add it to the policy's `categories`, or count it as no value with {argument('missing_as')}"
        )

    return convert(cells, parse)


def read_texts(cells: Sequence[Any]) -> list[str | None]:
    """Read labels that no policy lists. Only a blank or a null is None, since NA is Namibia."""

    def parse(cell: Any, _: int) -> str | None:
        if not (text := _label(cell)):
            return None
        if is_undecoded(text):
            raise CellError(f"the label is not UTF-8; {encoding_advice()}")
        # A spreadsheet holds a date as its midnight.
        text = text.removesuffix(" 00:00:00") if isinstance(cell, datetime) else text
        return unicodedata.normalize("NFC", text)

    return convert(cells, parse)


def is_sequence(value: object) -> bool:
    """Tell a list, tuple, array or series from text, a mapping or a single value."""
    if isinstance(value, str | bytes | bytearray | Mapping | set | frozenset):
        return False
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _components(cell: Any, length: int, declared: DeclaredMissing) -> list[Any]:
    if is_sequence(cell):
        parts = list(cell)
    elif not isinstance(cell, str):
        parts = [] if native_number(cell) is None else [cell]
    elif means_missing(cell) or declared.covers(cell):
        parts = []
    else:
        text = trim(cell)
        if text[:1] + text[-1:] in ("[]", "()", "{}"):
            text = text[1:-1]
        separator = next((mark for mark in ";|," if mark in text), None)
        parts = text.split(separator)
    if parts and len(parts) != length:
        raise CellError(f"the cell does not hold a list of {length} numbers, the vector's length")
    return parts or [None] * length


def read_vectors(
    columns: list[list[Any]], length: int, reading: Reading, presume_point: bool
) -> list[tuple[Number, ...] | None]:
    """Read one column of lists, or `length` columns. An error's index counts cells row by row."""
    if len(columns) == 1:
        declared = DeclaredMissing(reading)
        rows = convert(columns[0], lambda cell, _: _components(cell, length, declared))
    else:
        rows = list(zip(*columns, strict=True))
    try:
        flat = [cell for row in rows for cell in row]
        numbers = read_numbers(flat, reading, presume_point or (len(columns) == 1 and length > 1))
        return [_vector(numbers, start, length) for start in range(0, len(numbers), length)]
    except CellError as error:
        per_cell = length // len(columns)
        other = None if error.other is None else error.other // per_cell
        raise CellError(error.problem, error.index // per_cell, other) from None


def _vector(numbers: list[Number | None], start: int, length: int) -> tuple[Number, ...] | None:
    parts = numbers[start : start + length]
    vector = tuple(part for part in parts if part is not None)
    if 0 < len(vector) < length:
        raise CellError(
            "part of the vector is blank; a vector is one value, so fill it or blank all of it",
            start + parts.index(None),
        )
    return vector or None
