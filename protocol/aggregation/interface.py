"""What the coordinator asks of an aggregator."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import msgspec

from protocol.round_plan import Assignment, Tally


class Minimums(msgspec.Struct, frozen=True):
    """The fewest valid reports that a round, and a cell, must have to be used."""

    cohort: int
    cell: int


class Outcome(msgspec.Struct, frozen=True):
    """A round's valid reports in each shard, and its tally if there were enough."""

    shard_reports: list[int]
    tally: Tally | None


class Aggregator(Protocol):
    """Owns each round's secret key, from `begin` to `end`. Every call may be repeated."""

    def swept(self, in_use: Callable[[], Collection[str]]) -> AbstractContextManager[int]:
        """End and count the rounds that a crash left unsaved, and hold off other sweeps.

        A round must be begun and saved inside this block, or it would pass for one of them.
        """

    def begin(self, round_id: str) -> bytes:
        """Make a round's key durable, and return the half that devices seal to."""

    def salts(self, round_id: str, clients: Iterable[str]) -> dict[str, bytes]:
        """Return the salt of each client's commitment, or nothing if the round has ended."""

    def aggregate(
        self,
        round_id: str,
        assignment: Assignment,
        slots: Mapping[str, int],
        payloads: Sequence[tuple[str, bytes]],
        minimums: Minimums,
    ) -> Outcome:
        """Tally (client, sealed) pairs, using nothing below the minimums."""

    def end(self, round_id: str) -> None:
        """Destroy a round's key."""
