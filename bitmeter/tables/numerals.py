"""Exact numbers from cells. A column keeps to one decimal mark and one currency."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date, time, timedelta
from decimal import Context, Decimal, Inexact, InvalidOperation
from numbers import Integral, Rational, Real
from typing import Any, NamedTuple

from bitmeter.tables.limits import MAX_DIGITS, MAX_EXPONENT
from bitmeter.tables.model import Number, Reading
from bitmeter.tables.spelling import (
    DASHES,
    ENCODING_ADVICE,
    decodings,
    fold,
    is_undecoded,
    means_missing,
    trim,
)

_PLAIN_INTEGER = re.compile(r"-?[0-9]{1,18}")
_PLAIN_FRACTION = re.compile(r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}\Z)[0-9]{0,18}\.[0-9]{1,30}")
_SYMBOLS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\xa0\u2007\u2008\u2009\u200a\u202f\u3000", " ")
    | {"\u2019": "'", "\u02bc": "'", "\uff0b": "+", "\uff0c": ",", "\uff0e": ".", "\uff05": "%"}
)
_TOO_LARGE = f"the number is past the limit of {MAX_DIGITS} digits or an exponent of {MAX_EXPONENT}"
_INFINITE = "the number is infinite; correct it, or leave it out with --missing-as"
_MARK_NAMES = {".": "point", ",": "comma"}
_DECIMAL_ADVICE = "say which with --decimal point or --decimal comma"

# Wide enough to add any numbers within the limits without rounding.
EXACT = Context(prec=2 * (MAX_DIGITS + MAX_EXPONENT) + 20, traps=[Inexact, InvalidOperation])
_ROUNDED = Context(prec=50)


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    fraction = rf"(?:[{mark}][0-9]+)?"
    thousands = rf"[1-9][0-9]{{0,2}}(?P<gap>[{other} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}|[0-9]+\.(?![0-9])" if mark == "." else ""
    plain = rf"(?:[0-9]+{fraction}|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return re.compile(rf"{plain}|(?:{thousands}{lakhs}){fraction}")


_GRAMMARS = {
    mark: (_grammar(mark, other), str.maketrans(mark, ".", f"{other} '"))
    for mark, other in (".,", ",.")
}


class CellError(Exception):
    """What is wrong with the cell at `index`. `{other}` in the text is where `other` is."""

    def __init__(self, problem: str, index: int = 0, other: int | None = None) -> None:
        super().__init__(problem)
        self.problem, self.index, self.other = problem, index, other


def convert(cells: Sequence[Any], parse: Callable[[Any, int], Any]) -> list[Any]:
    """Call `parse(cell, index)` down a column, once only for text that repeats."""
    known: dict[str, Any] = {}
    values: list[Any] = []
    try:
        for cell in cells:
            if type(cell) is not str:
                values.append(parse(cell, len(values)))
            elif cell in known:
                values.append(known[cell])
            else:
                values.append(known.setdefault(cell, parse(cell, len(values))))
    except CellError as error:
        error.index = len(values)
        raise
    return values


def divide(total: Number, count: int) -> Number:
    """Divide exactly or, if the quotient never ends, to 50 significant digits."""
    try:
        return _checked(EXACT.divide(total, count), limited=False)
    except Inexact:
        return _ROUNDED.divide(total, count)


def _checked(number: Decimal, *, limited: bool = True) -> Number:
    if number.is_infinite():
        raise CellError(_INFINITE)
    if limited and (
        abs(number.adjusted()) > MAX_EXPONENT or len(number.as_tuple().digits) > MAX_DIGITS
    ):
        raise CellError(_TOO_LARGE)
    return int(number) if number == number.to_integral_value() else number


def native_number(cell: Any) -> Number | None:
    """Read a cell that is not text. A float counts as its shortest decimal spelling."""
    if type(cell) is int and -(1 << 64) < cell < 1 << 64:
        return cell
    if type(cell) is float and not math.isnan(cell):
        return _checked(Decimal(repr(cell)), limited=False)
    kind = type(cell).__name__
    if cell is None or kind in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(cell, CellError):
        raise cell
    if isinstance(cell, date | time | timedelta) or kind in ("datetime64", "timedelta64"):
        raise CellError("the cell holds a date or time; save it as a number or as text")
    if isinstance(cell, int | Integral) or kind == "bool":
        if abs(whole := int(cell)).bit_length() > 3 * MAX_DIGITS:
            raise CellError(_TOO_LARGE)
        return whole
    if isinstance(cell, Rational):
        return _checked(Decimal(divide(int(cell.numerator), int(cell.denominator))))
    if isinstance(cell, float | Decimal | Real):
        number = Decimal(str(cell))
        return None if number.is_nan() else _checked(number)
    raise CellError(f"the cell holds a {kind}, not a single number or text")


class _Written(NamedTuple):
    """What a text is worth under each decimal mark that can read it."""

    values: dict[str, Number]
    currency: str = ""
    bracketed: bool = False


def _parse(text: str) -> _Written:
    if len(text) > 2 * MAX_DIGITS:
        raise CellError(f"the cell is too long for a number, which has at most {MAX_DIGITS} digits")
    if not text.isascii():
        # Not NFKC, which would turn ten squared into 102.
        text = "".join(str(unicodedata.decimal(c, c)) for c in text.translate(_SYMBOLS))
    text, currency = _without_currency(text.removeprefix("'"))
    if currency and text == "-":
        return _Written({".": 0, ",": 0}, currency)
    bracketed = text.startswith("(") and text.endswith(")")
    sign = ""
    if bracketed:
        sign, text = "-", text[1:-1]
    elif text.startswith(("-", "+")):
        sign, text = text[0], text[1:]
    elif text.endswith("-"):
        sign, text = "-", text[:-1]
    text = text.strip(" ")
    try:
        values = {
            mark: _checked(Decimal(sign + text.translate(plain), EXACT))
            for mark, (grammar, plain) in _GRAMMARS.items()
            if grammar.fullmatch(text)
        }
    except InvalidOperation:
        raise CellError(_TOO_LARGE) from None
    return _Written(values, currency, bracketed)


_CURRENCY = r"(?:[A-Z]{0,2}\$|[\xa3-\xa5\u20a0-\u20c0\uffe1\uffe5])"
_CURRENCY_BEFORE = re.compile(rf"([-+(]? *)({_CURRENCY})(.*)")
_CURRENCY_AFTER = re.compile(rf"(.*?)({_CURRENCY})(\)?)")


def _without_currency(text: str) -> tuple[str, str]:
    if text.isascii() and "$" not in text:
        return text, ""
    match = _CURRENCY_BEFORE.fullmatch(text) or _CURRENCY_AFTER.fullmatch(text)
    return ((match[1] + match[3]).strip(" "), match[2]) if match else (text, "")


def written_number(text: str, mark: str | None = None) -> Number | None:
    """Return the number that text spells under a decimal mark (either, by default), or None."""
    try:
        values = _parse(trim(text)).values
    except CellError:
        return None
    return values.get(mark) if mark else next(iter(values.values()), None)


def looks_numeric(cell: object) -> bool:
    """Tell whether a cell is a number, or anything else that is not text."""
    return written_number(cell) is not None if isinstance(cell, str) else cell is not None


def _not_a_number(text: str) -> CellError:
    folded = fold(text)
    if folded.lstrip("+-\u2212") in ("inf", "infinity", "\u221e", "1.#inf"):
        return CellError(_INFINITE)
    if "%" in folded:
        return CellError("a percentage could mean two things; --unit % reads n% as n, not n/100")
    if folded.startswith(("#", "=")):
        return CellError(
            "the cell holds a spreadsheet's error or formula, not a number; "
            "correct it, or leave it out with --missing-as"
        )
    if re.fullmatch(r"[0-9]+([-/.:])[0-9]+(\1[0-9]+)([ t].*)?", folded):
        return CellError("the cell looks like a date or time, not a number")
    if re.fullmatch(r"[-+0-9., ']+", folded):
        return CellError("not a number: a sign, decimal mark or thousands separator is misplaced")
    return CellError(
        "not a number; correct it, delete the row if it holds units or notes, name a unit to "
        "drop with --unit, or name a spelling of no value with --missing-as"
    )


class DeclaredMissing:
    """The cells that --missing-as names: by their text, and by their value if they are numbers."""

    def __init__(self, reading: Reading) -> None:
        spellings = reading.missing_as or ()
        self.texts = set(map(fold, spellings))
        self.numbers = {written_number(text, reading.decimal) for text in spellings} - {None}

    def covers(self, cell: object) -> bool:
        """Tell whether a cell is spelled as one of them."""
        return bool(self.texts) and isinstance(cell, str | float) and fold(str(cell)) in self.texts


class _Column:
    """Reads cells, and notes where the column first shows each of its conventions."""

    def __init__(self, reading: Reading, declared: DeclaredMissing) -> None:
        self._reading, self._declared = reading, declared
        self.marks: dict[str, int] = {}
        self.undecided: dict[str, int] = {}
        self.currencies: dict[str, int] = {}
        self.dash: int | None = None
        self.bracketed = False

    def parse(self, cell: Any, index: int) -> Number | dict[str, Number] | None:
        if self._declared.covers(cell):
            return None
        if not isinstance(cell, str):
            return native_number(cell)
        if _PLAIN_INTEGER.fullmatch(cell):
            return int(cell)
        if self._reading.decimal != "," and _PLAIN_FRACTION.fullmatch(cell):
            self.marks.setdefault(".", index)
            return _checked(Decimal(cell), limited=False)
        # Windows' code pages agree on the no-break space, which is all that changes a number.
        text = trim(next(decodings(cell), cell))
        if unit := self._reading.unit:
            text = trim(text.removesuffix(unit) if text.endswith(unit) else text.removeprefix(unit))
        values, currency, bracketed = _parse(text)
        if not values:
            return self._word(text, index, is_undecoded(cell))
        self.bracketed |= bracketed
        if currency:
            self.currencies.setdefault(currency, index)
        if mark := self._reading.decimal:
            if mark not in values:
                raise CellError(f"the number does not fit --decimal {_MARK_NAMES[mark]}")
            return values[mark]
        if len(values) == 1:
            [(mark, value)] = values.items()
            self.marks.setdefault(mark, index)
            return value
        if values["."] == values[","]:
            return values["."]
        self.undecided.setdefault("," if "," in text.translate(_SYMBOLS) else ".", index)
        return values

    def _word(self, text: str, index: int, undecoded: bool) -> int | None:
        if text in DASHES and self.dash is None:
            self.dash = index
        if means_missing(text):
            return None
        if fold(text) in ("true", "false"):
            return int(fold(text) == "true")
        if undecoded:
            raise CellError(f"not a number, and the file is not UTF-8; {ENCODING_ADVICE}")
        raise _not_a_number(text)

    def check(self) -> None:
        if len(self.currencies) > 1:
            first, second, *_ = self.currencies.values()
            raise CellError("the currency is not that of {other}; convert to one", second, first)
        if len(self.marks) > 1:
            first, second = self.marks.values()
            raise CellError(
                "the column mixes decimal points and decimal commas: this number and the one at "
                "{other} cannot both be right; save the column one way",
                second,
                first,
            )
        if self.dash is not None and (self.currencies or self.bracketed):
            raise CellError(
                "in a column of accounts a dash may be zero or no value; "
                "write a zero, or pass --missing-as=-",
                self.dash,
            )

    def mark(self, presume_point: bool) -> str:
        if self.marks:
            return next(iter(self.marks))
        if presume_point and "," not in self.undecided:
            return "."
        sign = "," if "," in self.undecided else "."
        raise CellError(
            f"the {_MARK_NAMES[sign]} could be a decimal mark or a thousands separator, and "
            f"nothing else in the column settles it; {_DECIMAL_ADVICE}",
            self.undecided[sign],
        )


def read_numbers(
    cells: Sequence[Any], reading: Reading, presume_point: bool
) -> list[Number | None]:
    """Read a column. Text such as 1,234 takes the decimal mark that the other cells show."""
    declared = DeclaredMissing(reading)
    column = _Column(reading, declared)
    values = convert(cells, column.parse)
    column.check()
    if column.undecided:
        mark = column.mark(presume_point)
        values = [value[mark] if type(value) is dict else value for value in values]
    if declared.numbers:
        values = [None if value in declared.numbers else value for value in values]
    return values
