"""Clients' ids from cells."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from bitmeter.tables.limits import MAX_ID_LENGTH
from bitmeter.tables.model import Reading
from bitmeter.tables.numerals import (
    CellError,
    convert,
    native_number,
)
from bitmeter.tables.spelling import (
    DASHES,
    is_undecoded,
)
from bitmeter.tables.values import cell_text, spell_number
from ledger.errors import argument
from ledger.outside_ids import (
    UNITS_OR_THOUSANDS,
    UUID_BYTES,
    is_exact_float,
    is_uuid_bytes,
    other_spellings,
    plain_id,
    unpadded,
)

_SOUND_ID = re.compile(r"[0-9]{1,40}|[A-Za-z][A-Za-z_-]{0,40}[0-9][A-Za-z0-9_-]{0,100}(?<!_)")
_ROUNDED_ID = re.compile(r"-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+|-?[0-9][.,][0-9]+E[0-9]+")
_UNREADABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffd]")
_NO_ID = frozenset(
    {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N"}
    | {"#REF!", "#VALUE!", "#NAME?"}
)
_LOST_DIGITS = (
    "the id was saved as a rounded number and may have lost digits; "
    "export the table again with this column as text"
)


def _checked_text(cell: Any, _: int) -> str:
    """Return a cell's id as it is spelt, unless the file has damaged it."""
    if type(cell) is str and _SOUND_ID.fullmatch(cell):
        return cell
    if (text := cell_text(cell)) is None:
        number = native_number(cell)
        if number and "float" in type(cell).__name__ and not is_exact_float(cell):
            raise CellError(_LOST_DIGITS)
        text = "" if number is None else spell_number(number)
    text = unicodedata.normalize("NFC", unpadded(text))
    if text in _NO_ID or text in DASHES:
        raise CellError(
            "the id is blank; give every row one, or delete the row if it is no client "
            f"({argument('skip_footer')} drops the last rows)"
        )
    if is_undecoded(text):
        raise CellError(
            "the id is not in the file's encoding (UTF-8 unless named), and a wrong guess would "
            f"make it another client; name its code page, such as cp1252, with {argument('encoding')}"
        )
    if _UNREADABLE.search(text):
        raise CellError(
            "the id holds a control character, or one lost in an earlier conversion; "
            f"check the file's quotes and {argument('encoding')}, or export it again as UTF-8"
        )
    if len(text) > MAX_ID_LENGTH:
        raise CellError(f"the id is over the limit of {MAX_ID_LENGTH} characters")
    if _ROUNDED_ID.fullmatch(text):
        raise CellError(_LOST_DIGITS)
    if UNITS_OR_THOUSANDS.fullmatch(text):
        raise CellError(
            "the id was saved as a formatted number whose zeros may be decimals or thousands; "
            "export the table again with this column as text"
        )
    return text


def read_ids(cells: Sequence[Any], reading: Reading) -> list[str]:
    """Read ids as text that is the same for one client in every format and encoding."""
    ids = _one_spelling_each(convert(_with_uuids(cells), _checked_text))
    accented = [index for index, text in enumerate(ids) if not text.isascii()]
    legacy = reading.encoding is not None and not reading.encoding.startswith("utf")
    code_page = reading.encoding if reading.encoding and legacy else "cp1252"
    if accented and all(_is_garbled_utf8(ids[index], code_page) for index in accented):
        advice = (
            f"leave out {argument('encoding')}" if legacy else "export the table again as UTF-8"
        )
        raise CellError(
            f"the id is UTF-8 that was decoded as {code_page}, which would make it another "
            f"client; {advice}",
            accented[0],
        )
    return ids


def _with_uuids(cells: Sequence[Any]) -> Sequence[Any]:
    """Read a column of 16 bytes a cell as UUIDs, unless all of it is text."""
    is_sized = (c is None or (isinstance(c, bytes) and len(c) == UUID_BYTES) for c in cells)
    if all(is_sized) and any(map(is_uuid_bytes, cells)):
        return [None if cell is None else UUID(bytes=bytes(cell)) for cell in cells]
    return cells


def _one_spelling_each(texts: list[str]) -> list[str]:
    """Spell each id plainly. A rare spelling is kept, since only it finds a link made by 0.1.0."""
    ids = list(map(plain_id, texts))
    unusual: dict[str, str] = {}
    for text, plain in zip(texts, ids, strict=True):
        if text != plain and not plain.lstrip("-").isdigit() and text not in other_spellings(plain):
            unusual.setdefault(plain, text)
    return [unusual.get(plain, plain) for plain in ids] if unusual else ids


def _is_garbled_utf8(text: str, code_page: str) -> bool:
    try:
        return text.encode(code_page).decode("utf-8") != text
    except UnicodeError:
        return False
