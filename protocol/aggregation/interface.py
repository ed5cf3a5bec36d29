"""What the coordinator asks of an aggregator."""

import msgspec

from protocol.round_plan import Tally


class Minimums(msgspec.Struct, frozen=True):
    """The fewest valid reports that a round, and a cell, must have to be used."""

    cohort: int
    cell: int


class Outcome(msgspec.Struct, frozen=True):
    """A round's valid reports in each shard, and its tally if there were enough."""

    shard_reports: list[int]
    tally: Tally | None
