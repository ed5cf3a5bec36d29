"""Exact numbers from cells. A column keeps to one decimal mark and one currency."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import date, time, timedelta
from decimal import Context, Decimal, Inexact
from numbers import Integral, Rational, Real
from typing import Any

from bitmeter.tables.model import Reading
from bitmeter.tables.spelling import decodings, encoding_advice, is_undecoded, setting
from ledger.errors import argument
from protocol.wire.spelling import (
    DASHES,
    EXACT,
    MAX_DIGITS,
    TOO_LARGE,
    InfiniteError,
    Number,
    UnreadableError,
    exact_number,
    fold,
    is_null,
    means_missing,
    parse_number,
    trim,
    truth,
    written_number,
)

_PLAIN_INTEGER = re.compile(r"-?[0-9]{1,18}")
_PLAIN_FRACTION = re.compile(r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}\Z)[0-9]{0,18}\.[0-9]{1,30}")
_MARK_NAMES = {".": "point", ",": "comma"}

_ROUNDED = Context(prec=50)


class CellError(UnreadableError):
    """What is wrong with the cell at `index`. `{other}` in the text is where `other` is."""

    def __init__(self, problem: str, index: int = 0, other: int | None = None) -> None:
        super().__init__(problem)
        self.problem, self.index, self.other = problem, index, other


def _infinite() -> str:
    return f"the number is infinite; correct it, or leave it out with {argument('missing_as')}"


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
    except UnreadableError as error:
        problem = _infinite() if isinstance(error, InfiniteError) else str(error)
        raise CellError(problem, len(values)) from None
    return values


def divide(total: Number, count: int) -> Number:
    """Divide exactly or, if the quotient never ends, to 50 significant digits."""
    try:
        return exact_number(EXACT.divide(total, count), limited=False)
    except Inexact:
        return _ROUNDED.divide(total, count)


def native_number(cell: Any) -> Number | None:
    """Read a cell that is not text. A float counts as its shortest decimal spelling."""
    if type(cell) is int and -(1 << 64) < cell < 1 << 64:
        return cell
    if type(cell) is float and not math.isnan(cell):
        return exact_number(Decimal(repr(cell)), limited=False)
    kind = type(cell).__name__
    if is_null(cell):
        return None
    if isinstance(cell, CellError):
        raise cell
    if isinstance(cell, date | time | timedelta) or kind in ("datetime64", "timedelta64"):
        raise CellError("the cell holds a date or time; save it as a number or as text")
    if isinstance(cell, int | Integral) or kind == "bool":
        if abs(whole := int(cell)).bit_length() > 3 * MAX_DIGITS:
            raise CellError(TOO_LARGE)
        return whole
    if isinstance(cell, Rational):
        return exact_number(Decimal(divide(int(cell.numerator), int(cell.denominator))))
    if isinstance(cell, float | Decimal | Real):
        number = Decimal(str(cell))
        return None if number.is_nan() else exact_number(number)
    raise CellError(f"the cell holds a {kind}, not a single number or text")


def looks_numeric(cell: object) -> bool:
    """Tell whether a cell is a number, or anything else that is not text."""
    return written_number(cell) is not None if isinstance(cell, str) else cell is not None


def _not_a_number(text: str) -> CellError:
    folded = fold(text)
    if folded.lstrip("+-\u2212") in ("inf", "infinity", "\u221e", "1.#inf"):
        return CellError(_infinite())
    if "%" in folded:
        return CellError(
            f"a percentage could mean two things; {setting('unit', '%')} reads n% as n, not n/100"
        )
    if folded.startswith(("#", "=")):
        return CellError(
            "the cell holds a spreadsheet's error or formula, not a number; "
            f"correct it, or leave it out with {argument('missing_as')}"
        )
    if re.fullmatch(r"[0-9]+([-/.:])[0-9]+(\1[0-9]+)([ t].*)?", folded):
        return CellError("the cell looks like a date or time, not a number")
    if re.fullmatch(r"[-+0-9., ']+", folded):
        return CellError("not a number: a sign, decimal mark or thousands separator is misplaced")
    return CellError(
        "not a number; correct it, delete the row if it holds units or notes, name a unit to "
        f"drop with {argument('unit')}, or name a spelling of no value with {argument('missing_as')}"
    )


class DeclaredMissing:
    """The cells that `missing_as` names: by their text, and by their value if they are numbers."""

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
        self.yes_or_no: int | None = None
        self.percentages: set[str] = set()

    def parse(self, cell: Any, index: int) -> Number | dict[str, Number] | None:
        if isinstance(cell, bytes):
            cell = cell.decode("utf-8", "surrogateescape")
        if self._declared.covers(cell):
            return None
        if not isinstance(cell, str):
            return native_number(cell)
        if _PLAIN_INTEGER.fullmatch(cell):
            return int(cell)
        if self._reading.decimal != "," and _PLAIN_FRACTION.fullmatch(cell):
            self.marks.setdefault(".", index)
            return exact_number(Decimal(cell), limited=False)
        # Windows' code pages agree on the no-break space, which is all that changes a number.
        text = trim(next(decodings(cell), cell))
        if unit := self._reading.unit:
            text = text.replace("\uff05", "%") if unit == "%" else text
            if unit == "%" and "%" in text:
                self.percentages.add(cell)
            text = trim(text.removesuffix(unit) if text.endswith(unit) else text.removeprefix(unit))
        values, currency, bracketed = parse_number(text)
        if not values:
            return self._word(text, index, is_undecoded(cell))
        self.bracketed |= bracketed
        if currency:
            self.currencies.setdefault(currency, index)
        if mark := self._reading.decimal:
            if mark not in values:
                given = argument(f"decimal={_MARK_NAMES[mark]!r}")
                raise CellError(f"the number does not fit {given}")
            return values[mark]
        if len(values) == 1:
            [(mark, value)] = values.items()
            self.marks.setdefault(mark, index)
            return value
        if values["."] == values[","]:
            return values["."]
        self.undecided.setdefault("," if "," in fold(text) else ".", index)
        return values

    def _word(self, text: str, index: int, undecoded: bool) -> int | None:
        if text in DASHES and self.dash is None:
            self.dash = index
        if means_missing(text):
            return None
        if (answer := truth(text)) is not None:
            if self.yes_or_no is None and fold(text) not in ("true", "false"):
                self.yes_or_no = index
            return answer
        if undecoded:
            raise CellError(f"not a number, and the file is not UTF-8; {encoding_advice()}")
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
                "write a zero, or pass " + argument("missing_as='-'", "--missing-as=-"),
                self.dash,
            )

    def check_values(self, cells: Sequence[Any], values: list[Number | None]) -> None:
        if self.yes_or_no is not None and any(value not in (0, 1, None) for value in values):
            raise CellError(
                "a yes or no among other numbers may not mean 1 or 0; write the number, "
                f"or count it as no value with {argument('missing_as')}",
                self.yes_or_no,
            )
        if self.percentages:
            for index, (cell, value) in enumerate(zip(cells, values, strict=True)):
                if value and -1 <= value <= 1 and cell not in self.percentages:
                    raise CellError(
                        "among percentages, a fraction without the sign could be a share of 1 "
                        "or of 100; write the whole column one way",
                        index,
                    )

    def mark(self, presume_point: bool) -> str:
        if self.marks:
            return next(iter(self.marks))
        if presume_point and "," not in self.undecided:
            return "."
        sign = "," if "," in self.undecided else "."
        raise CellError(
            f"the {_MARK_NAMES[sign]} could be a decimal mark or a thousands separator, and "
            f"nothing else in the column settles it; say which with "
            f"{setting('decimal', 'point')} or {setting('decimal', 'comma')}",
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
    column.check_values(cells, values)
    return values
