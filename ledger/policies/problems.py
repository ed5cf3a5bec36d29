"""What is wrong with a policy or scenario file, and where."""

from collections.abc import Iterable
from difflib import get_close_matches

import msgspec

from ledger.errors import InputError


class Problem(msgspec.Struct, frozen=True):
    """One fault or warning: its place, its cause and what to do. Lines count from 1."""

    file: str
    line: int | None
    cause: str
    suggestion: str

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        return f"{place}: {self.cause}; {self.suggestion}"


class PolicyError(InputError):
    """A policy or scenario file cannot be used. `problems` holds every fault found, by line."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(dict.fromkeys(problems), key=lambda found: found.line or 0))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


def quote(text: str) -> str:
    """Show a user's text in a message: short, on one line, and harmless to a terminal."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def closest(word: str, choices: Iterable[str]) -> str | None:
    """Return the choice that `word` most likely misspells, if any."""
    # Bounded, so that a file of many long wrong names is still refused quickly.
    by_folded = {choice.casefold()[:40]: choice for choice in list(choices)[:100]}
    matches = get_close_matches(word.casefold()[:40], by_folded, n=1, cutoff=0.66)
    return by_folded[matches[0]] if matches else None
