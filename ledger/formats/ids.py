"""The random ids by which the log names clients, rounds and queries."""

import os
from typing import Annotated

from msgspec import Meta

ID_LENGTH = 24  # Lower-case hexadecimal digits.
RandomId = Annotated[str, Meta(pattern=r"^[0-9a-f]{24}\Z")]


def random_id() -> str:
    """Return a fresh id for a client, round or query."""
    return os.urandom(ID_LENGTH // 2).hex()


def is_id(text: str) -> bool:
    """Say whether `text` has the form of a client's, round's or query's id."""
    return len(text) == ID_LENGTH and not text.strip("0123456789abcdef")
