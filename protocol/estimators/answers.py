"""How estimators ask and what they get back, apart from how blocks are packed into rounds.

A task is a generator that yields blocks, is sent each block's answers, and returns its result.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.estimators.setting import Setting, apportion
from protocol.round_plan import Block, Cell, Integers, RoundPlan, Tally

Floats = NDArray[np.float64]
T = TypeVar("T")


@dataclass(frozen=True, repr=False)
class Answers:
    """Counts for a list of cells. A cell with no reports is unknown."""

    reports: Floats
    ones: Floats
    offsets: Floats  # The sum of each cell's threshold offsets.
    pairs: Integers  # Two rows of cell numbers, for the pairs that share clients.
    comoments: Floats  # For each pair, its covariance times its reports.
    unpaired: Floats  # For each cell, the pairings whose covariance is unknown.
    tally_noise: (
        Floats  # The variance of the tally noise in each cell's ones, from all of its rounds.
    )

    @classmethod
    def none(cls, cells: int) -> "Answers":
        """Return what is known before anyone is asked."""
        zeros = np.zeros(cells)
        return cls(zeros, zeros, zeros, np.zeros((2, 0), dtype=np.int64), np.zeros(0), zeros, zeros)

    def __add__(self, other: "Answers") -> "Answers":
        return Answers(
            self.reports + other.reports,
            self.ones + other.ones,
            self.offsets + other.offsets,
            np.concatenate([self.pairs, other.pairs], axis=1),
            np.concatenate([self.comoments, other.comoments]),
            self.unpaired + other.unpaired,
            self.tally_noise + other.tally_noise,
        )

    def moved(self, places: Integers, cells: int) -> "Answers":
        """Renumber the cells: i is added to places[i], or dropped if that is negative."""
        kept = places >= 0
        pairs = places[self.pairs]
        whole = (pairs >= 0).all(axis=0)

        def gather(values: Floats) -> Floats:
            return np.bincount(places[kept], values[kept], cells).astype(np.float64)

        counts = gather(self.reports), gather(self.ones), gather(self.offsets)
        joint = pairs[:, whole], self.comoments[whole], gather(self.unpaired)
        return Answers(*counts, *joint, gather(self.tally_noise))

    def means(self, signal: float) -> Floats:
        """Return each cell's unbiased share of true ones, or a half where it is unknown."""
        rates = np.where(self.reports > 0, self.ones / np.maximum(self.reports, 1), 0.5)
        return 0.5 + (rates - 0.5) / signal


Task = Generator[list[Block], list[Answers], T]


def ask(
    size: int,
    cells: Sequence[Cell],
    counts: ArrayLike,
    *,
    device_chosen: bool = False,
    evenly: bool = True,
) -> Task[Answers]:
    """Put cells to `size` clients. A count may be zero, or above `size` if clients give more."""
    wanted = np.asarray(counts, dtype=np.int64)
    copies = -(-wanted // size)
    places = np.repeat(np.arange(len(cells)), copies)
    turn = np.arange(len(places)) - np.repeat(copies.cumsum() - copies, copies)
    parts = np.minimum(wanted[places] - turn * size, size)
    asked = tuple(cells[place] for place in places.tolist())
    [answers] = yield [Block(size, asked, tuple(parts.tolist()), device_chosen, evenly)]
    return answers.moved(places, len(cells))


def allocate(setting: Setting, size: int, weights: Floats, least: ArrayLike) -> Integers:
    """Share the bits of `size` clients among cells, asking no client the same cell if possible."""
    distinct = len(weights) >= setting.bits
    floors = np.minimum(least, size)
    return apportion(size * setting.bits, weights, floors, size if distinct else 0)


def together(tasks: Sequence[Task[T]]) -> Task[list[T]]:
    """Run tasks that take the same number of rounds side by side, on disjoint clients."""
    results: list[T] = []
    replies: list[list[Answers] | None] = [None] * len(tasks)
    while True:
        requests = []
        for task, reply in zip(tasks, replies, strict=True):
            try:
                requests.append(next(task) if reply is None else task.send(reply))
            except StopIteration as stop:
                results.append(stop.value)
        if results and requests:
            raise RuntimeError("tasks that share rounds must end together")
        if not requests:
            return results
        answers = iter((yield [block for blocks in requests for block in blocks]))
        replies = [[next(answers) for _ in blocks] for blocks in requests]


def in_rounds(task: Task[T], setting: Setting) -> Generator[RoundPlan, Tally | None, T]:
    """Turn a task into rounds."""
    try:
        blocks = next(task)
        while True:
            tally = (yield RoundPlan(tuple(blocks), setting.bits)) or Tally(0, ())
            blocks = task.send(_unpack(blocks, tally, setting))
    except StopIteration as stop:
        result: T = stop.value
        return result


def _unpack(blocks: list[Block], tally: Tally, setting: Setting) -> list[Answers]:
    ends = np.cumsum([len(block.cells) for block in blocks]).tolist()
    counts = np.zeros((3, ends[-1]))
    for cell in tally.cells:
        counts[:, cell.cell] = cell.reports, cell.ones, cell.mean_offset * cell.reports
    pairs = np.array([(p.first, p.second) for p in tally.pairs], dtype=np.int64).reshape(-1, 2).T
    shared = np.array([pair.reports for pair in tally.pairs], dtype=np.float64)
    comoments = shared * [pair.covariance for pair in tally.pairs]
    unpaired = counts[0] * (setting.bits - 1)
    unpaired -= np.bincount(pairs.ravel(), np.tile(shared, 2), ends[-1])
    tally_noise = (counts[0] > 0) * setting.tally_variance
    unpacked = []
    for start, end in zip([0, *ends], ends, strict=False):
        inside = (pairs[0] >= start) & (pairs[0] < end)
        reports, ones, offsets = counts[:, start:end]
        joint = pairs[:, inside] - start, comoments[inside], unpaired[start:end]
        unpacked.append(Answers(reports, ones, offsets, *joint, tally_noise[start:end]))
    return unpacked
