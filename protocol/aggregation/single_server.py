"""Opens a round's payloads and tallies them, using nothing below the policy's minimums."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import chain

import numpy as np

from ledger.formats.entries import report_header, shard_of
from protocol.aggregation import noise
from protocol.aggregation.interface import CHUNK, Batch, Minimums, Outcome
from protocol.round_plan import Assignment, CellTally, Tally, tally, valid_choices
from protocol.wire.questions import format_question
from protocol.wire.sealing import open_all


class SingleServer:
    """An `Aggregator` that can open every payload. `executor` shares out that work."""

    def __init__(self, round_id: str, origins: Sequence[str], executor: Executor | None) -> None:
        self._round_id = round_id
        self._origins = origins
        self._executor = executor

    def require_ready(self) -> None:
        """It depends on nobody."""

    def questions(self, secret: bytes, assignment: Assignment, slots: Sequence[int]) -> list[bytes]:
        """Give each client the threshold that it was dealt."""
        return [format_question(assignment.question(slot)) for slot in slots]

    def freeze(self) -> None:
        """A report that comes after the count is simply left out of it."""

    def aggregate(self, secret: bytes, batch: Batch, minimums: Minimums) -> Outcome:
        """Tally a batch."""
        origins, assignment, payloads = self._origins, batch.assignment, batch.payloads
        shards = [shard_of(client, len(origins)) for client, _ in payloads]
        bound = [
            (report_header(origins[shard], self._round_id, client), sealed)
            for shard, (client, sealed) in zip(shards, payloads, strict=True)
        ]
        chunks = [bound[start : start + CHUNK] for start in range(0, len(bound), CHUNK)]
        run = map if self._executor is None else self._executor.map
        opened = list(chain.from_iterable(run(partial(open_all, secret), chunks)))

        places = [place for place, pair in enumerate(opened) if pair is not None]
        dealt = np.array([batch.slots[payloads[place][0]] for place in places], dtype=np.int64)
        answers, choices = np.array([opened[p] for p in places], dtype=np.uint64).reshape(-1, 2).T
        valid = valid_choices(assignment, dealt, choices)
        counts = np.bincount(np.array(shards)[places][valid], minlength=len(origins))
        result = tally(
            assignment, dealt, answers, choices, min_cohort=minimums.cohort, min_cell=minimums.cell
        )
        if result and minimums.tally_epsilon:
            result = with_noise(result, minimums.tally_epsilon, assignment.plan.bits)
        return Outcome(counts.tolist(), result)

    def abandon(self) -> Outcome:
        """Count nothing."""
        return Outcome([0] * len(self._origins), None)


def with_noise(exact: Tally, tally_epsilon: int, bits: int) -> Tally:
    """Add noise to each count, and drop the joint counts and offsets, which would have none."""
    cells = tuple(
        CellTally(cell.cell, cell.reports, cell.ones + noise.draw(tally_epsilon, bits), 0.0)
        for cell in exact.cells
    )
    return Tally(exact.reports, cells)
