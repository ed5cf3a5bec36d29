"""One value as people write it: a number, a yes or no, a label, or a word for no value.

Tables and devices both read by these rules. No error quotes the value.
"""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Context, Decimal, Inexact, InvalidOperation
from numbers import Integral, Rational, Real
from typing import NamedTuple

Number = int | Decimal

MAX_DIGITS = 100
MAX_EXPONENT = 400  # Every float fits.

# Wide enough to add any numbers within the limits without rounding.
EXACT = Context(prec=2 * (MAX_DIGITS + MAX_EXPONENT) + 20, traps=[Inexact, InvalidOperation])

# Spaces of every width, direction marks, stray byte-order marks, and fixed-width exports' NULs.
_PADDING = (
    " \t\n\r\v\f\0\x85\xa0\u1680\u2028\u2029\u202f\u205f\u2060\u3000\ufeff"
    + "".join(map(chr, range(0x2000, 0x2010)))
    + "".join(map(chr, range(0x202A, 0x202F)))
)
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)"}
    | {"none", "nil", "\\n", "missing", "(blank)", "undefined", "unknown", "?", ".", ".."}
)
DASHES = frozenset({"-", "--", "---", "\u2013", "\u2014", "\u2212"})
# With the words that spreadsheets in other languages save for TRUE and FALSE.
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "t", "y", "on", "wahr", "vrai", "verdadero", "vero"), 1),
    **dict.fromkeys(("false", "no", "f", "n", "off", "falsch", "faux", "falso"), 0),
}
_TRUTH_PAIRS = (("false", "true"), ("no", "yes"))
_PLAIN_LABEL_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]{1,100})?")
_SYMBOLS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\xa0\u2007\u2008\u2009\u200a\u202f\u3000", " ")
    | {"\u2019": "'", "\u02bc": "'", "\uff0b": "+", "\uff0c": ",", "\uff0e": ".", "\uff05": "%"}
)
TOO_LARGE = f"the number is past the limit of {MAX_DIGITS} digits or an exponent of {MAX_EXPONENT}"
_INFINITE = "the number is infinite; correct it"


class UnreadableError(Exception):
    """Why a value cannot be read."""


class InfiniteError(UnreadableError):
    """The value is a number, but not a finite one."""


def trim(text: str) -> str:
    """Drop the padding round a cell, and the ="..." that makes a spreadsheet keep it as text."""
    text = text.strip(_PADDING)
    if text.startswith('="') and text.endswith('"') and len(text) > 2:
        return text[2:-1].strip(_PADDING)
    return text


def is_blank(cell: object) -> bool:
    """Tell whether a cell holds nothing at all."""
    return cell is None or (isinstance(cell, str) and not cell.strip(_PADDING))


def fold(text: str) -> str:
    """Remove differences of case, width, accent composition and spacing."""
    return " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().split())


def means_missing(text: str) -> bool:
    """Tell whether text is a usual way to write that there is no value."""
    folded = fold(text)
    return folded in _MISSING or folded in DASHES


def truth(text: str) -> int | None:
    """Return 1 for a word such as TRUE or yes, 0 for its opposite, and None for other text."""
    return _TRUTHS.get(fold(text))


def is_null(value: object) -> bool:
    """Tell None and the nulls of numpy and pandas, without loading either."""
    return value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant")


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


def exact_number(number: Decimal, *, limited: bool = True) -> Number:
    """Return a whole number as an int. Refuse infinity and, if `limited`, a vast number."""
    if number.is_infinite():
        raise InfiniteError(_INFINITE)
    if limited and (
        abs(number.adjusted()) > MAX_EXPONENT or len(number.as_tuple().digits) > MAX_DIGITS
    ):
        raise UnreadableError(TOO_LARGE)
    return int(number) if number == number.to_integral_value() else number


class Written(NamedTuple):
    """What a text is worth under each decimal mark that can read it."""

    values: dict[str, Number]
    currency: str = ""
    bracketed: bool = False


def parse_number(text: str) -> Written:
    """Read trimmed text under both decimal marks. Text that is no number has no `values`."""
    if len(text) > 2 * MAX_DIGITS:
        raise UnreadableError(f"too long for a number, which has at most {MAX_DIGITS} digits")
    if not text.isascii():
        # Not NFKC, which would turn ten squared into 102.
        text = "".join(str(unicodedata.decimal(c, c)) for c in text.translate(_SYMBOLS))
    text, currency = _without_currency(text.removeprefix("'"))
    if currency and text == "-":
        return Written({".": 0, ",": 0}, currency)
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
            mark: exact_number(Decimal(sign + text.translate(plain), EXACT))
            for mark, (grammar, plain) in _GRAMMARS.items()
            if grammar.fullmatch(text)
        }
    except InvalidOperation:
        raise UnreadableError(TOO_LARGE) from None
    return Written(values, currency, bracketed)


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
        values = parse_number(trim(text)).values
    except UnreadableError:
        return None
    return values.get(mark) if mark else next(iter(values.values()), None)


def read_number(text: str) -> Number | None:
    """Read a number that has no column to settle it, or return None for a word for no value.

    `1.234` is a fraction, as in JSON. `1,234` could be either, so it is unreadable.
    """
    values = parse_number(trim(text)).values
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    if values and "," not in fold(text):
        return values["."]
    if means_missing(text):
        return None
    if (answer := truth(text)) is None:
        raise UnreadableError("not a number that can be read only one way")
    return answer


def label_text(value: object) -> str | None:
    """Return a value as a label would spell it: 7.0 is "7". A null or NaN is None."""
    if isinstance(value, str):
        return trim(value)
    if is_null(value):
        return None
    if type(value).__name__ == "bool":
        return str(value).lower()
    if isinstance(value, bytes):
        return trim(value.decode("utf-8", "surrogateescape"))
    if type(value).__name__ == "timedelta64" or not (
        is_float(value) or isinstance(value, Integral | Decimal)
    ):
        return trim(str(value)) if value == value else None
    number = Decimal(int(value)) if isinstance(value, Integral) else Decimal(str(value), EXACT)
    if number.is_nan():
        return None
    exact = exact_number(number)
    # A decimal, unlike a float, remembers its zeros: version 3.10 in JSON is not 3.1.
    return str(exact) if isinstance(exact, int) else f"{exact:f}"


class Categories:
    """Finds the categories that a label could be. Exactly one is a match."""

    def __init__(self, categories: Sequence[str]) -> None:
        self._exact = {unicodedata.normalize("NFC", name): name for name in categories}
        self._folded: dict[str, set[str]] = {}
        self._numbered: dict[Decimal, set[str]] = {}
        for name in categories:
            self._folded.setdefault(fold(name), set()).add(name)
            if _PLAIN_LABEL_NUMBER.fullmatch(name):
                self._numbered.setdefault(Decimal(name), set()).add(name)
        # Programs turn yes into TRUE. Both of a pair must be listed, or NO could be Norway.
        for listed, other in (_TRUTH_PAIRS, reversed(_TRUTH_PAIRS)):
            if all(word in self._folded for word in listed):
                for word, synonym in zip(listed, other, strict=True):
                    self._folded.setdefault(synonym, self._folded[word])

    def find(self, text: str, *, was_float: bool = False) -> set[str]:
        """Match whatever the case, spacing or Unicode form.

        A code such as 2 is also saved as 2.0, but 02 is another label, and 3.10 is not 3.1.
        Only a float, which has lost its last zeros, could be either.
        """
        number = Decimal(text) if _PLAIN_LABEL_NUMBER.fullmatch(text) else None
        is_whole = number is not None and number == number.to_integral_value()
        if number is not None and was_float and not is_whole:
            return self._numbered.get(number, set())
        if (name := self._exact.get(unicodedata.normalize("NFC", text))) is not None:
            return {name}
        if found := self._folded.get(fold(text)):
            return found
        return self._numbered.get(number, set()) if number is not None and is_whole else set()


def is_float(value: object) -> bool:
    """Tell a binary float of any width."""
    return isinstance(value, Real) and not isinstance(value, Rational)
