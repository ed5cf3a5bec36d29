"""The values that accuracy is measured on: generated, or columns of public tables."""

import re
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bitmeter.tables import Field, read_table

_GENERATED = 400_000
_COLUMNS = {
    "Census age": ("census-kdd.csv", "age"),
    "Census capital gains": ("census-kdd.csv", "capital_gains"),
    "Census hourly wage": ("census-kdd.csv", "wage_per_hour"),
    "Bank balance": ("bank.csv", "balance"),
    "RAND medical costs": ("randhie.csv", "meddol"),
}


@cache
def read_column(path: Path, column: str) -> NDArray[np.float64]:
    """Return a table's column, without its blanks."""
    [values] = read_table(path, [Field(column)]).columns
    return np.array([value for value in values if value is not None], dtype=np.float64)


def values_of(name: str, folder: Path) -> NDArray[np.float64]:
    """Return whole numbers for a name like "Census age" or "Normal(350, 50)"."""
    if match := re.fullmatch(r"Normal\((\d+), (\d+)\)", name):
        mean, deviation = map(int, match.groups())
        return np.random.default_rng(0).normal(mean, deviation, _GENERATED).round()
    file, column = _COLUMNS[name]
    return read_column(folder / file, column).round()
