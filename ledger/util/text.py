"""Counts and lists in English. It imports nothing heavy, so the command line can share it."""

from collections.abc import Sequence


def counted(number: int, noun: str, plural: str = "") -> str:
    """Write "1 entry" or "2,000 entries"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(items: Sequence[str], last: str = " and ") -> str:
    """Write "a, b and c"."""
    return last.join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
