"""Ids, labels and vectors from cells."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any
from uuid import UUID

from bitmeter.tables.limits import MAX_ID_LENGTH
from bitmeter.tables.model import Number, Reading
from bitmeter.tables.numerals import (
    CellError,
    DeclaredMissing,
    convert,
    native_number,
    read_numbers,
    written_number,
)
from bitmeter.tables.spelling import (
    DASHES,
    ENCODING_ADVICE,
    decodings,
    fold,
    is_undecoded,
    listed,
    means_missing,
    trim,
)

_PLAIN_ID = re.compile(r"[0-9]{1,40}|[A-Za-z][A-Za-z_-]{0,40}[0-9][A-Za-z0-9_-]{0,100}")
_ROUNDED_ID = re.compile(r"-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+|-?[0-9][.,][0-9]+E[0-9]+")
# What spreadsheets and data frames do to a whole number: '007, 7.0 and 125,024.
_DRESSED_ID = re.compile(
    r"'([0-9]+)|(-?(?:0|[1-9][0-9]*))[.,]0+"
    r"|([1-9][0-9]{0,2}(?:(?:[, '\u2019\xa0\u2009\u202f][0-9]{3})+|(?:\.[0-9]{3}){1,2}))"
)
_UNITS_OR_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,]000")
_UNREADABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")
_NO_ID = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"}
    | {"#REF!", "#VALUE!", "#NAME?"}
)
# Whole numbers below these survive a spreadsheet's 15 digits, and the narrower floats.
_EXACT_FLOAT_IDS = {"float16": 1 << 11, "float32": 1 << 24}
_EXACT_DOUBLE_IDS = 10**15
_LOST_DIGITS = (
    "the id was saved as a rounded number and may have lost digits; "
    "export the table again with this column as text"
)


def _text(cell: Any) -> str | None:
    if isinstance(cell, str | UUID):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "surrogateescape")
    return None


def _spell(number: Number) -> str:
    return str(number) if isinstance(number, int) else f"{number:f}".rstrip("0")


def _id(cell: Any, _: int) -> str:
    if type(cell) is str and _PLAIN_ID.fullmatch(cell):
        return cell
    if (text := _text(cell)) is None:
        number, kind = native_number(cell), type(cell).__name__
        limit = _EXACT_FLOAT_IDS.get(kind, _EXACT_DOUBLE_IDS)
        if number and "float" in kind and not -limit < number < limit:
            raise CellError(_LOST_DIGITS)
        text = "" if number is None else _spell(number)
    text = unicodedata.normalize("NFC", trim(text))
    if text in _NO_ID or text in DASHES:
        raise CellError(
            "the id is blank; give every row one, or delete the row if it is no client "
            "(--skip-footer drops the last rows)"
        )
    if is_undecoded(text):
        raise CellError(
            "the id is not in the file's encoding (UTF-8 unless named), and a wrong guess would "
            f"make it another client; {ENCODING_ADVICE}"
        )
    if _UNREADABLE.search(text):
        raise CellError(
            "the id holds a control character, or one lost in an earlier conversion; "
            "check the file's quotes and --encoding, or export it again as UTF-8"
        )
    if len(text) > MAX_ID_LENGTH:
        raise CellError(f"the id is over the limit of {MAX_ID_LENGTH} characters")
    if _ROUNDED_ID.fullmatch(text):
        raise CellError(_LOST_DIGITS)
    if _UNITS_OR_THOUSANDS.fullmatch(text):
        raise CellError(
            "the id was saved as a formatted number whose zeros may be decimals or thousands; "
            "export the table again with this column as text"
        )
    dressed = _DRESSED_ID.fullmatch(text)
    return (dressed[1] or dressed[2] or re.sub("[^0-9]", "", dressed[3])) if dressed else text


def read_ids(cells: Sequence[Any], reading: Reading) -> list[str]:
    """Read ids as text that is the same for one client in every format and encoding."""
    ids: list[str] = convert(cells, _id)
    accented = [index for index, text in enumerate(ids) if not text.isascii()]
    legacy = reading.encoding is not None and not reading.encoding.startswith("utf")
    code_page = reading.encoding if reading.encoding and legacy else "cp1252"
    if accented and all(_is_garbled_utf8(ids[index], code_page) for index in accented):
        advice = "leave out --encoding" if legacy else "export the table again as UTF-8"
        raise CellError(
            f"the id is UTF-8 that was decoded as {code_page}, which would make it another "
            f"client; {advice}",
            accented[0],
        )
    return ids


def _is_garbled_utf8(text: str, code_page: str) -> bool:
    try:
        return text.encode(code_page).decode("utf-8") != text
    except UnicodeError:
        return False


def read_labels(
    cells: Sequence[Any], categories: tuple[str, ...], reading: Reading
) -> list[str | None]:
    """Match each cell to a category, and return the category's own spelling."""
    declared = DeclaredMissing(reading)
    exact = {unicodedata.normalize("NFC", label): label for label in categories}
    loose: dict[str | Number, set[str]] = {}
    for label in categories:
        loose.setdefault(fold(label), set()).add(label)
        if (number := _label_number(label)) is not None:
            loose.setdefault(number, set()).add(label)

    def parse(cell: Any, _: int) -> str | None:
        text = str(cell).lower() if type(cell).__name__ == "bool" else _text(cell)
        if text is None:
            if (number := native_number(cell)) is None:
                return None
            text = _spell(number)
        if declared.covers(text):
            return None
        if label := exact.get(unicodedata.normalize("NFC", trim(text))):
            return label
        found = {label for guess in decodings(text) for label in loose.get(fold(guess), ())}
        if not found and (number := _label_number(trim(text))) is not None:
            found = loose.get(number, set())
        if len(found) == 1:
            return next(iter(found))
        if is_undecoded(text):
            raise CellError(f"the label is not UTF-8; {ENCODING_ADVICE}")
        if found:
            raise CellError("the label could be several categories; spell it as the policy does")
        if means_missing(text):
            return None
        raise CellError(
            f"the label is not one of the categories ({listed(categories, 20)}); correct it, "
            "add it to the policy's `categories`, or count it as no value with --missing-as"
        )

    return convert(cells, parse)


def _label_number(text: str) -> Number | None:
    """A code such as 2 is also saved as 2.0, but 02 is another label."""
    plain = re.fullmatch(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?", text)
    return written_number(text, ".") if plain else None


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
