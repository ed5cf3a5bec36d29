"""Counts and lists in English. It imports nothing heavy, so the command line can share it."""

from collections.abc import Sequence


def counted(number: int, noun: str) -> str:
    """Write a count with its noun: "1 bit", "2,000 bits"."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def listed(items: Sequence[str], last: str = " and ") -> str:
    """Write "a, b and c"."""
    return last.join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
