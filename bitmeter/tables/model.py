"""What a caller asks of a table, and what comes back."""

import codecs
import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from bitmeter.tables.spelling import fold_name
from ledger.errors import InputError, argument
from ledger.formats.policy import Metric
from protocol.wire.spelling import trim

_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_SEPARATORS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class Field:
    """One value to take from each row: a number, one of `categories`, or `length` numbers."""

    column: str
    categories: tuple[str, ...] | None = None
    length: int | None = None
    allow_missing: bool = True
    metric: str | None = None

    def __post_init__(self) -> None:
        # A data frame's columns may be named by numbers, and its categories come as an index.
        object.__setattr__(self, "column", str(self.column))
        if self.categories is not None:
            object.__setattr__(self, "categories", tuple(map(str, self.categories)))

    @classmethod
    def of(cls, metric: Metric, column: str | None = None) -> Self:
        """Ask for a policy's metric, from the column of the same name unless told another."""
        allow_missing = metric.missing is not None or metric.skip_missing
        name = metric.name if column is None else column
        return cls(name, metric.categories, metric.length, allow_missing, metric.name)


@dataclass(frozen=True)
class Reading:
    """Settles what a file leaves open. Each field is the command-line flag of the same name."""

    combine: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | int | None = None
    skip_rows: int = 0
    skip_footer: int | None = None
    unit: str | None = None
    missing_as: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.combine not in (None, "mean", "sum", "last"):
            raise InputError(f"{argument('combine')} is mean, sum or last, not {self.combine!r}")
        if self.skip_rows < 0 or (self.skip_footer or 0) < 0:
            raise InputError(
                f"{argument('skip_rows')} and {argument('skip_footer')} count rows, "
                "so cannot be negative"
            )
        if self.encoding is not None:
            object.__setattr__(self, "encoding", _codec_name(self.encoding))
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMAL_MARKS:
                raise InputError(f"{argument('decimal')} is point or comma, not {self.decimal!r}")
            object.__setattr__(self, "decimal", _DECIMAL_MARKS[self.decimal.lower()])
        if self.separator is not None:
            separator = _SEPARATORS.get(self.separator.lower(), self.separator)
            if len(separator) != 1 or separator in '"\r\n':
                raise InputError(
                    f"{argument('separator')} is one character, tab or space, not {self.separator!r}"
                )
            object.__setattr__(self, "separator", separator)
        if self.missing_as is not None:
            spellings = one_or_many(self.missing_as)
            object.__setattr__(self, "missing_as", tuple(map(str, spellings)))


def one_or_many(given: Any) -> list[Any]:
    """Return an argument's items, where a lone name or number may stand for a list of one."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _codec_name(encoding: str) -> str:
    try:
        "".encode(encoding)  # Unlike a lookup, this refuses codecs that are not for text.
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(
            f"{argument('encoding')} {encoding!r} is unknown; usual ones are utf-8, cp1252 and shift_jis"
        ) from None


@dataclass(frozen=True, repr=False)
class Table:
    """The ids, and one list of values for each field: numbers, labels, tuples, or None."""

    ids: list[str] | None
    columns: list[list[Any]]
    names: tuple[str, ...]  # Of every column, asked for or not.
    row_count: int
    labels: dict[str, list[str | None]] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.row_count

    def __repr__(self) -> str:
        return f"<Table of {self.row_count:,} rows and {len(self.columns)} fields>"

    def fingerprint(self) -> bytes:
        """Hash the column names and the row count: the same however the table was saved."""
        names = sorted(filter(None, map(_portable_name, self.names)))
        shape = json.dumps([names, self.row_count])
        return hashlib.sha256(b"bitmeter table v1\n" + shape.encode()).digest()


def _portable_name(name: str) -> str:
    # Only ASCII is sure to read the same from a file whose code page nobody named.
    composed = unicodedata.normalize("NFC", " ".join(trim(name).split()))
    return fold_name(re.sub(r"[^\x00-\x7f]+", "?", composed))
