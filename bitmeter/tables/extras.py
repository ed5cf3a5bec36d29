"""Calling the libraries that read Parquet and xlsx, each of which is an optional extra."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from bitmeter.tables.request import Request
from ledger.errors import InputError


def library(module: str, extra: str, request: Request) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError:
        raise request.error(
            f"reading this file needs the {extra} extra: pip install 'bitmeter[{extra}]'"
        ) from None


@contextmanager
def as_damage(what: str, request: Request) -> Iterator[None]:
    """These libraries raise anything on a bad file, and their messages may quote its cells."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception:
        raise request.error(f"the {what} is damaged or cut off; export it again") from None
