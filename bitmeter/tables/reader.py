"""Reading a plain CSV file."""

import csv
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from bitmeter.tables.model import Field, Reading, Table
from ledger.errors import InputError


def read_table(
    source: Any,
    fields: Sequence[Field],
    *,
    id_column: str | None = None,
    reading: Reading = Reading(),  # noqa: B008
) -> Table:
    """Read the fields of every row."""
    with Path(source).open(newline="", encoding="utf-8-sig") as file:
        lines = file.readlines()
    names, *rows = csv.reader(lines, delimiter=max(",;\t", key=lines[0].count))

    def cells(name: str) -> list[str]:
        if name not in names:
            raise InputError(f"{source}: no column {name}; the columns are {', '.join(names)}")
        index = names.index(name)
        return [row[index] for row in rows]

    columns: list[list[Any]] = [
        [(c if field.categories else Decimal(c)) if c else None for c in cells(field.column)]
        for field in fields
    ]
    return Table(cells(id_column) if id_column else None, columns, tuple(names), len(rows))
