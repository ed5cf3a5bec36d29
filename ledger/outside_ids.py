"""The ids by which a platform knows its clients, and the one rule for when two are the same.

`id_text` turns what a caller has into text, and `plain_id` gives that text's one spelling.
The log never holds either.
"""

import operator
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, SupportsIndex
from uuid import UUID

from ledger.errors import InputError

MAX_ID_LENGTH = 1024
UUID_BYTES = 16
OutsideId = str | SupportsIndex | float | UUID | bytes

# Spaces of every width, direction marks, stray byte-order marks, and fixed-width exports' NULs.
_PADDING = (
    " \t\n\r\v\f\0\x1c\x1d\x1e\x1f\x85\xa0\u1680\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x2010)))
    + "".join(map(chr, range(0x202A, 0x202F)))
)
ESCAPED_RETURN = "_x000D_"  # A carriage return in xlsx, which many readers leave undecoded.
_THOUSANDS_MARKS = ", '\u2019\xa0\u2009\u202f"
_PLAIN_UUID = "-".join(f"[0-9a-f]{{{digits}}}" for digits in (8, 4, 4, 4, 12))
_PLAIN_NUMBER = re.compile("-?[0-9]+")
# Most ids, which the rule leaves as they are.
_PLAIN = (
    rf"{_PLAIN_UUID}|[0-9]{{1,31}}+|[A-Za-z][!-~]{{0,30}}+(?<!_)"
    r"|[A-Za-z0-9][!-?A-~]{0,64}+@[!-~]{0,255}+(?<!_)"
)
_is_plain = re.compile(_PLAIN).fullmatch
_are_plain_lines = re.compile(rf"(?:(?:{_PLAIN})\n)*+").fullmatch
_is_plain_uuid = re.compile(_PLAIN_UUID).fullmatch
_UUID = re.compile(
    rf"(?:urn:uuid:|[0\\]x|(?P<brace>\{{)|(?P<bracket>\())?"
    rf"(?P<digits>{_PLAIN_UUID}|[0-9a-f]{{32}})"
    r"(?(brace)\})(?(bracket)\))",
    re.IGNORECASE | re.ASCII,
)
_UUID_WRAPPINGS = ("{}", "{{{}}}", "({})", "urn:uuid:{}", "URN:UUID:{}")
# What spreadsheets and data frames do to a whole number: '007, 7.0 and 125,024.
_FORMATTED_NUMBER = re.compile(
    r"'(?P<quoted>[0-9]+)|(?P<whole>-?(?:0|[1-9][0-9]*))[.,]0+"
    rf"|[1-9][0-9]{{0,2}}(?:(?:[{_THOUSANDS_MARKS}][0-9]{{3}})+|(?:\.[0-9]{{3}}){{1,2}})"
)
_MOST_DOTTED_DIGITS = 9  # With a further dot, it could be an IPv4 address.
UNITS_OR_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,]000")
# Whole numbers below these survive the narrower floats, and a spreadsheet's 15 digits.
_EXACT_FLOATS = {"float16": 1 << 11, "float32": 1 << 24}
_EXACT_DOUBLES = 10**15
_TOO_LONG = 10**MAX_ID_LENGTH
_WRONG_LENGTH = f"a client's id must have 1 to {MAX_ID_LENGTH} characters"


def id_text(id_: object) -> str:
    """Return an id as text, spelt as it was given. Raise `InputError` if it could be misread."""
    text = (id_ if type(id_) is str and id_.isascii() else _as_text(id_)).strip()
    if not 0 < len(text) <= MAX_ID_LENGTH:
        raise InputError(_WRONG_LENGTH)
    return text


def id_texts(ids: Iterable[OutsideId]) -> list[str]:
    """Return `id_text` of each id in a list, a column or any other flat collection."""
    return list(map(id_text, flat_list(ids, "ids")))


def given_and_plain(ids: Iterable[OutsideId]) -> tuple[list[str], list[str]]:
    """Return `id_texts`, and `plain_id` of each. A batch of plain ids takes one match in all."""
    given = flat_list(ids, "ids")
    if set(map(type, given)) == {str}:
        lines = "\n".join(given) + "\n"
        if lines.count("\n") == len(given) and _are_plain_lines(lines):
            return given, given
    texts = list(map(id_text, given))
    return texts, list(map(plain_id, texts))


def flat_list(given: Any, name: str) -> list[Any]:
    """List an argument's items, refusing what would iterate as something other than was meant."""
    kind = type(given).__name__
    if isinstance(given, Mapping):
        raise InputError(f"`{name}` is a {kind}; give a list of its keys, or of its values")
    if len(getattr(given, "shape", ())) > 1:
        raise InputError(f"`{name}` is a {kind} with rows and columns; give one column of it")
    is_text = isinstance(given, str | bytes | bytearray | memoryview)
    if is_text or not isinstance(given, Iterable) or getattr(given, "shape", None) == ():
        raise InputError(f"`{name}` is a single {kind}; give a list of {name}, even for one")
    column: Any = given
    if hasattr(column, "to_pylist"):
        return list(column.to_pylist())
    dtype_kind = getattr(getattr(column, "dtype", None), "kind", None)
    if dtype_kind in ("i", "u", "U", "O"):
        return list(column.tolist())
    if dtype_kind == "f" and hasattr(column, "to_numpy"):
        return list(column.to_numpy())  # A Series would hide how narrow its floats are.
    return list(column)


def plain_id(text: str) -> str:
    """Return the one spelling of an id, given its `id_text`. 007 is not 7, and Ann is not ann."""
    if _is_plain(text):
        return text
    text = unpadded(text) or text
    if (number := _FORMATTED_NUMBER.fullmatch(text)) and not UNITS_OR_THOUSANDS.fullmatch(text):
        text = number["quoted"] or number["whole"] or re.sub("[^0-9]", "", text)
    if uuid := _UUID.fullmatch(text):
        digits = uuid["digits"].lower()
        if "-" in digits:
            return digits
        return f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"
    return text


def unpadded(text: str) -> str:
    """Drop the padding round an id, and the ="..." that makes a spreadsheet keep it as text."""
    while True:
        inner = text.strip(_PADDING).removesuffix(ESCAPED_RETURN)
        if len(inner) > 2 and inner.startswith('="') and inner.endswith('"'):
            inner = inner[2:-1]
        if inner == text:
            return text
        text = inner


def other_spellings(plain: str) -> list[str]:
    """Return the usual spellings of a plain id that 0.1.0 took for other clients."""
    if _PLAIN_NUMBER.fullmatch(plain):
        return _formatted_numbers(plain)
    if not _is_plain_uuid(plain):
        return []
    bare = plain.replace("-", "")
    forms = dict.fromkeys([plain, plain.upper(), bare, bare.upper()])
    wrapped = [wrapping.format(form) for wrapping in _UUID_WRAPPINGS for form in forms]
    # As databases print a binary column.
    binary = dict.fromkeys([f"0x{bare}", f"0x{bare.upper()}", f"\\x{bare}"])
    return [*wrapped[1:], *binary]


def _formatted_numbers(plain: str) -> list[str]:
    """Return usual spellings of a whole number, and only those that `plain_id` reads as it."""
    spellings = [f'="{plain}"']
    digits = plain.removeprefix("-")
    if digits == plain:
        spellings.append(f"'{plain}")
    if digits != "0" and digits.startswith("0"):
        return spellings
    spellings += [f"{plain}.0", f"{plain}.00", f"{plain},0"]
    if digits == plain and len(plain) > 3:
        grouped = f"{int(plain):,}"
        marks = _THOUSANDS_MARKS
        if UNITS_OR_THOUSANDS.fullmatch(grouped):
            marks = marks.replace(",", "")
        elif len(plain) <= _MOST_DOTTED_DIGITS:
            marks += "."
        spellings += [grouped.replace(",", mark) for mark in marks]
    return spellings


def is_exact_float(number: Any) -> bool:
    """Say whether a float is a whole number that cannot have been rounded from another id."""
    limit = _EXACT_FLOATS.get(type(number).__name__, _EXACT_DOUBLES)
    return float(number).is_integer() and abs(float(number)) < limit


def is_uuid_bytes(data: object) -> bool:
    """Say whether `data` is 16 bytes that are not readable text, as a UUID's hardly ever are."""
    if not isinstance(data, bytes) or len(data) != UUID_BYTES:
        return False
    text = data.decode(errors="surrogateescape").rstrip(_PADDING)
    return not (text and text.isprintable())


def _as_text(id_: Any) -> str:
    if type(id_) is int and abs(id_) < _TOO_LONG:
        return str(id_)
    if isinstance(id_, str):
        return unicodedata.normalize("NFC", str.__str__(id_))
    if isinstance(id_, UUID):
        return str(id_)
    if isinstance(id_, bytes):
        if not is_uuid_bytes(id_):
            raise InputError("a client's id in bytes must be a UUID's 16; decode any other first")
        return str(UUID(bytes=bytes(id_)))
    if isinstance(id_, Decimal) and id_.is_finite() and id_.as_tuple().exponent == 0:
        return str(id_)
    if not isinstance(id_, bool):
        with suppress(TypeError):
            if abs(whole := operator.index(id_)) >= _TOO_LONG:
                raise InputError(_WRONG_LENGTH)
            return str(whole)
    kind = type(id_).__name__
    is_float = isinstance(id_, Real) and "float" in kind
    if id_ is None or kind in ("NAType", "NaTType") or (is_float and id_ != id_):
        raise InputError("a client's id is missing (None or NaN); leave out the rows without one")
    if not is_float:
        raise InputError(f"a client's id is text, a whole number or a UUID, not {kind}")
    if not is_exact_float(id_):
        raise InputError(
            "a client's id is a float that may have been rounded; read the ids as text, "
            "for instance with dtype=str"
        )
    return str(int(id_))
