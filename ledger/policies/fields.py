"""The kinds of scalar that policy and scenario files hold, each read from its text."""

import re
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

from ledger.errors import InputError
from ledger.formats.canonical import MAX_INTEGER
from ledger.formats.entries import LATEST_FORMAT
from ledger.formats.policy import MAX_NAME_LENGTH
from ledger.formats.units import MILLION, format_amount, parse_window
from ledger.policies.problems import quote

MAX_DIGITS = 40
MAX_WHOLE_BITS = MAX_INTEGER // MILLION

_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?")
_OTHER_BASE = re.compile(r"0x[0-9a-fA-F]+|0o[0-7]+")
_LONG_UNITS = re.compile(r"([0-9]{1,9}) ?(s|sec|second|min|minute|h|hr|hour|d|day|w|week|y|year)s?")


class Fault(ValueError):
    """Raised by a validator. `inside` leads from the value checked to the part at fault.

    A suggestion that takes a search is given as a function, and made only if it will be shown.
    """

    def __init__(self, cause: str, suggestion: str | Callable[[], str], *inside: str | int) -> None:
        super().__init__(cause)
        self.cause, self._suggestion, self.inside = cause, suggestion, inside

    @property
    def suggestion(self) -> str:
        """What the author should do."""
        return self._suggestion if isinstance(self._suggestion, str) else self._suggestion()


def read_scalar(value: object, wanted: str) -> str:
    """Return a scalar's text. An empty value is a fault, never a way to say "no limit"."""
    if value == "":
        raise Fault("is empty", f"write {wanted}")
    if not isinstance(value, str):
        raise Fault(f"is a {'list' if isinstance(value, list) else 'mapping'}", f"write {wanted}")
    return value


def read_name(value: object) -> str:
    """Read a name: any printable text."""
    name = read_scalar(value, "a name (in quotes if it is null or ~)")
    if len(name) > MAX_NAME_LENGTH:
        raise Fault(f"is over {MAX_NAME_LENGTH} characters long", "shorten it")
    if hidden := next((character for character in name if not character.isprintable()), None):
        raise Fault(f"has the unprintable character U+{ord(hidden):04X}", "remove it")
    return name


def read_number(value: object) -> str:
    """Read a YAML 1.2 number as plain decimal text with no idle zeros."""
    text = read_scalar(value, "a number")
    if len(text) <= 100 and _OTHER_BASE.fullmatch(text):
        plain = str(int(text, 0))
    elif len(text) <= 100 and _DECIMAL.fullmatch(text):
        plain = f"{Decimal(text):f}"
    else:
        raise Fault(
            f"is {quote(text)}, which is not a finite number",
            "write digits with a point for decimals and no separators or units, like 1000 or 0.5",
        )
    whole, _, fraction = plain.partition(".")
    fraction = fraction.rstrip("0")
    if max(len(whole.lstrip("-")), len(fraction)) > MAX_DIGITS:
        raise Fault(f"has over {MAX_DIGITS} digits on one side of the point", "use another unit")
    return f"{whole}.{fraction}" if fraction else str(int(whole))


def read_amount(value: object) -> int:
    """Read a meter's amount as millionths, exactly."""
    number = read_number(value)
    millionths = Fraction(number) * MILLION
    if millionths < 0:
        raise Fault(f"is {number}, below zero", "write 0 to allow nothing")
    if millionths > MAX_INTEGER:
        raise Fault(f"is over {MAX_WHOLE_BITS}", "lower it, or leave it out for no limit")
    if millionths.denominator != 1:
        nearest = format_amount(int(millionths) or 1)
        raise Fault("has more than six decimal places", f"meters count millionths: write {nearest}")
    return int(millionths)


def read_window(value: object) -> int | None:
    """Read a rolling window as milliseconds, or None for the lifetime."""
    text = read_scalar(value, "a window such as 24h, 7d or lifetime")
    try:
        return parse_window(text)
    except InputError:
        advice = "write a whole number above 0 and a unit (90s, 30m, 24h, 7d; at most 36500d)"
    advice += ", or lifetime"
    if text.lower() in ("lifetime", "forever", "ever", "life"):
        advice = "write lifetime"
    elif (spelt := _LONG_UNITS.fullmatch(text.lower())) and 0 < int(spelt[1]) <= 100:
        days = {"w": 7, "y": 365}.get(spelt[2][0])
        advice = f"write {int(spelt[1]) * days}d" if days else f"write {spelt[1]}{spelt[2][0]}"
    raise Fault(f"is {quote(text)}, which is not a window", advice)


def whole_number(least: int, most: int) -> Callable[[object], int]:
    """Return a reader of whole numbers from `least` to `most`."""

    def read(value: object) -> int:
        number = read_number(value)
        if "." in number or not least <= int(number) <= most:
            wanted = f"a whole number from {least} to {most}"
            if most == least + 1:
                wanted = f"{least} or {most}"
            raise Fault(f"is {number}", f"write {wanted}")
        return int(number)

    return read


def reads(reader: Callable[[object], object]) -> Any:
    """Make a validator of a reader. Files hold no None, so None is a key that was left out."""
    return BeforeValidator(lambda value: None if value is None else reader(value))


def written_as(kind: str | list[str], **constraints: object) -> Any:
    """Tell editors how a field is written, which is not the type that it is read into."""
    return WithJsonSchema({"type": kind, **constraints})


Name = Annotated[
    str,
    reads(read_name),
    written_as(["string", "number", "boolean"], minLength=1, maxLength=MAX_NAME_LENGTH),
]
Number = Annotated[str | None, reads(read_number), written_as("number")]
Amount = Annotated[
    int | None, reads(read_amount), written_as("number", minimum=0, maximum=MAX_WHOLE_BITS)
]
Window = Annotated[
    int | None,
    reads(read_window),
    written_as("string", pattern="^(lifetime|[0-9]+ ?[smhd])$", examples=["24h", "lifetime"]),
]
Version = Annotated[
    int,
    reads(whole_number(1, LATEST_FORMAT)),
    written_as("integer", minimum=1, maximum=LATEST_FORMAT),
]
