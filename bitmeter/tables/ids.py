"""Clients' ids from cells."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from bitmeter.tables.limits import MAX_ID_LENGTH
from bitmeter.tables.model import Reading
from bitmeter.tables.numerals import (
    CellError,
    convert,
    native_number,
)
from bitmeter.tables.spelling import (
    DASHES,
    ENCODING_ADVICE,
    is_undecoded,
    trim,
)
from bitmeter.tables.values import cell_text, spell_number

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


def _id(cell: Any, _: int) -> str:
    if type(cell) is str and _PLAIN_ID.fullmatch(cell):
        return cell
    if (text := cell_text(cell)) is None:
        number, kind = native_number(cell), type(cell).__name__
        limit = _EXACT_FLOAT_IDS.get(kind, _EXACT_DOUBLE_IDS)
        if number and "float" in kind and not -limit < number < limit:
            raise CellError(_LOST_DIGITS)
        text = "" if number is None else spell_number(number)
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
