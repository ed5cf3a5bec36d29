"""The values that accuracy is measured on: generated, or columns of public tables."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bitmeter.tables import Field, read_table

Values = NDArray[np.float64]

_GENERATED = 400_000
_COLUMNS = {
    "Census age": ("census-kdd.csv", "age"),
    "Census capital gains": ("census-kdd.csv", "capital_gains"),
    "Census hourly wage": ("census-kdd.csv", "wage_per_hour"),
    "Bank balance": ("bank.csv", "balance"),
    "RAND medical costs": ("randhie.csv", "meddol"),
}


def _mixed(rng: np.random.Generator, share: float, few: ArrayLike, rest: ArrayLike) -> Values:
    return np.where(rng.random(_GENERATED) < share, few, rest).astype(np.float64)


def _paying(rng: np.random.Generator, share: float) -> Values:
    return _mixed(rng, share, 100 * rng.lognormal(2.3, 1, _GENERATED), 0)


_LAWS: dict[str, Callable[[np.random.Generator], Values]] = {
    "3% pay Lognormal(2.3, 1), in cents": lambda rng: _paying(rng, 0.03),
    "10% pay Lognormal(2.3, 1), in cents": lambda rng: _paying(rng, 0.1),
    "Normal(100, 10), but 5% Normal(5000, 200)": lambda rng: _mixed(
        rng, 0.05, rng.normal(5000, 200, _GENERATED), rng.normal(100, 10, _GENERATED)
    ),
    "Lognormal(5, 1.2)": lambda rng: rng.lognormal(5, 1.2, _GENERATED),
    "Normal(50, 20), but 8% Normal(-3000, 500)": lambda rng: _mixed(
        rng, 0.08, rng.normal(-3000, 500, _GENERATED), rng.normal(50, 20, _GENERATED)
    ),
    "Normal(20, 5), but 10% Exponential(800)": lambda rng: _mixed(
        rng, 0.1, rng.exponential(800, _GENERATED), rng.normal(20, 5, _GENERATED)
    ),
}


@cache
def read_column(path: Path, column: str) -> Values:
    """Return a table's column, without its blanks."""
    [values] = read_table(path, [Field(column)]).columns
    return np.array([value for value in values if value is not None], dtype=np.float64)


def values_of(name: str, folder: Path) -> Values:
    """Return whole numbers for a name like "Census age" or "Normal(350, 50)"."""
    if match := re.fullmatch(r"Normal\((\d+), (\d+)\)", name):
        mean, deviation = map(int, match.groups())
        return np.random.default_rng(0).normal(mean, deviation, _GENERATED).round()
    if name in _LAWS:
        return _LAWS[name](np.random.default_rng(0)).round()
    file, column = _COLUMNS[name]
    return read_column(folder / file, column).round()
