"""One round: its plan, the dealing of cells to clients, and the tally of what comes back.

A block of `size` clients who give k bits each is a table of `size` rows and k columns. Its cells
fill that table column by column, and none is longer than a column, so a row holds k different
cells. Dealing gives each slot a row at random.

`tally` is the only way from answers to an estimator, and it lets nothing small through.
"""

from dataclasses import dataclass
from functools import cached_property

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ledger.errors import StoreError
from protocol.wire.questions import Above, Probe, Question, Value

Integers = NDArray[np.int64]
Words = NDArray[np.uint64]

_SCATTER = 2_654_435_761  # A prime, so consecutive slots visit every coordinate.


class Cell(msgspec.Struct, frozen=True, array_like=True):
    """A probe. In a band, each client's threshold is raised by its own draw below `width`."""

    probe: Probe
    width: int = 1
    coordinates: int = 0  # If set, each client answers for one of this many, whichever it is dealt.


class Block(msgspec.Struct, frozen=True, array_like=True):
    """Cells shared among `size` clients: counts[i] of them answer cell i."""

    size: int
    cells: tuple[Cell, ...]
    counts: tuple[int, ...]
    device_chosen: bool = False
    evenly: bool = True  # A band's thresholds are spread evenly, not drawn independently.


class RoundPlan(msgspec.Struct, frozen=True, array_like=True):
    """Blocks of disjoint clients, who each give `bits` bits. Cells are numbered across blocks."""

    blocks: tuple[Block, ...]
    bits: int = 1

    @property
    def size(self) -> int:
        """How many clients the round needs."""
        return sum(block.size for block in self.blocks)


class _StoredAssignment(msgspec.Struct, frozen=True, tag="deal1", forbid_unknown_fields=True):
    plan: RoundPlan
    rows: bytes
    offsets: bytes


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """Who is asked what: slot s has row rows[s], whose thresholds rise by offsets[row]."""

    plan: RoundPlan
    rows: Integers
    offsets: Integers

    @cached_property
    def cells(self) -> list[Cell]:
        """The cells of every block, in order."""
        return [cell for block in self.plan.blocks for cell in block.cells]

    @cached_property
    def table(self) -> Integers:
        """The number of the cell at each row and column."""
        parts, first = [], 0
        for block in self.plan.blocks:
            numbers = np.repeat(np.arange(first, first + len(block.cells)), block.counts)
            parts.append(numbers.reshape(self.plan.bits, block.size).T)
            first += len(block.cells)
        return np.concatenate(parts)

    @cached_property
    def _ends(self) -> Integers:
        return np.cumsum([block.size for block in self.plan.blocks])

    def cell_at(self, row: int, column: int) -> Cell:
        """Return a cell whole, before any threshold or coordinate is dealt in it."""
        return self.cells[int(self.table[row, column])]

    def question(self, slot: int) -> Question:
        """Return what the client in this slot is asked."""
        row = int(self.rows[slot])
        block = self.plan.blocks[self._ends.searchsorted(row, "right")]
        if block.device_chosen:
            return Question(tuple(cell.probe for cell in block.cells), block.counts, self.plan.bits)
        probes = []
        for number, offset in zip(
            self.table[row].tolist(), self.offsets[row].tolist(), strict=True
        ):
            cell = self.cells[number]
            probe = cell.probe
            if isinstance(probe, Above):
                expression = probe.expression
                if cell.coordinates and isinstance(expression, Value):
                    coordinate = int(coordinate_of(np.int64(slot), cell.coordinates))
                    expression = replace(expression, coordinate=coordinate)
                probe = Above(expression, probe.threshold + offset)
            probes.append(probe)
        return Question(tuple(probes))

    def choice_ranges(self, slots: Integers) -> tuple[Integers, Integers]:
        """Return, for each slot, the first row it may answer and how many it may choose from."""
        rows = self.rows[slots]
        free = np.array([block.size * block.device_chosen for block in self.plan.blocks])
        if not free.any():
            return rows, np.ones_like(rows)
        blocks = self._ends.searchsorted(rows, "right")
        span = free[blocks]
        return np.where(span, self._ends[blocks] - span, rows), np.maximum(span, 1)

    def to_bytes(self) -> bytes:
        """Return the stored form. It holds thresholds learnt from answers: keep it off the log."""
        rows, offsets = (array.astype("<i8").tobytes() for array in (self.rows, self.offsets))
        return msgspec.msgpack.encode(_StoredAssignment(self.plan, rows, offsets))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Assignment":
        """Read what `to_bytes` wrote."""
        try:
            stored = msgspec.msgpack.decode(data, type=_StoredAssignment)
            plan = stored.plan
            rows = np.frombuffer(stored.rows, "<i8").reshape(plan.size)
            offsets = np.frombuffer(stored.offsets, "<i8").reshape(plan.size, plan.bits)
        except (msgspec.DecodeError, ValueError):
            raise StoreError("a stored round is damaged, or is from another version") from None
        return cls(plan, rows, offsets)


def coordinate_of(slots: Integers | np.int64, coordinates: Integers | int) -> Integers:
    """Return the coordinate that each slot answers for, in a cell that spans a whole vector."""
    return np.asarray(slots * _SCATTER % coordinates)


def deal(plan: RoundPlan, rng: np.random.Generator) -> Assignment:
    """Give each slot its cells, and its own threshold in each band, at random."""
    parts = []
    for block in plan.blocks:
        counts = np.array(block.counts)
        if counts.sum() != block.size * plan.bits or counts.max() > block.size:
            raise RuntimeError("a block's counts do not fill its table")
        widths = np.repeat([cell.width for cell in block.cells], counts)
        where = rng.random(len(widths))
        if block.evenly:
            rank = np.arange(len(widths)) - np.repeat(counts.cumsum() - counts, counts)
            where = (rank + where) / np.repeat(counts, counts)
        offsets = np.minimum((where * widths).astype(np.int64), widths - 1)
        parts.append(offsets.reshape(plan.bits, block.size).T)
    return Assignment(plan, rng.permutation(plan.size), np.concatenate(parts))


class CellTally(msgspec.Struct, frozen=True, array_like=True):
    """What one cell's reports add up to."""

    cell: int
    reports: int
    ones: int
    mean_offset: float

    def __repr__(self) -> str:
        return f"CellTally(cell={self.cell}, reports={self.reports})"


class PairTally(msgspec.Struct, frozen=True, array_like=True):
    """How two cells' bits move together among the clients who answered both."""

    first: int
    second: int
    reports: int
    covariance: float

    def __repr__(self) -> str:
        return f"PairTally(first={self.first}, second={self.second}, reports={self.reports})"


class Tally(msgspec.Struct, frozen=True, tag="tally1"):
    """All that an estimator learns from a round. A cell or pair that is absent is unknown."""

    reports: int
    cells: tuple[CellTally, ...]
    pairs: tuple[PairTally, ...] = ()

    @property
    def smallest_cell(self) -> int | None:
        """The fewest reports behind any count that is used."""
        sizes = [cell.reports for cell in self.cells] + [pair.reports for pair in self.pairs]
        return min(sizes, default=None)

    def __repr__(self) -> str:
        return f"Tally(reports={self.reports}, smallest_cell={self.smallest_cell})"


def valid_choices(deal: Assignment, slots: Integers, choices: Words) -> NDArray[np.bool_]:
    """Mark the reports whose choice is one that their question offered."""
    _, spans = deal.choice_ranges(np.asarray(slots, dtype=np.int64))
    return np.asarray(choices, dtype=np.uint64) < spans.astype(np.uint64)


def tally(
    deal: Assignment,
    slots: Integers,
    answers: Words,
    choices: Words,
    *,
    min_cohort: int,
    min_cell: int,
) -> Tally | None:
    """Count the valid reports, each slot once. Return None if there are under `min_cohort`."""
    slots = np.asarray(slots, dtype=np.int64)
    answers, choices = np.asarray(answers, dtype=np.uint64), np.asarray(choices, dtype=np.uint64)
    counted = np.flatnonzero(valid_choices(deal, slots, choices))
    if np.bincount(slots, minlength=1).max() > 1:
        counted = counted[np.unique(slots[counted], return_index=True)[1]]
    if len(counted) < max(min_cohort, 1):
        return None
    rows = deal.choice_ranges(slots[counted])[0] + choices[counted].astype(np.int64)
    table = deal.table[rows]
    bits = answers[counted, None] >> np.arange(deal.plan.bits, dtype=np.uint64) & np.uint64(1)
    ones = bits.astype(np.float64)

    numbers = table.ravel()
    reports = np.bincount(numbers)
    used = np.flatnonzero(reports >= max(min_cell, 1))
    cells = map(
        CellTally,
        used.tolist(),
        reports[used].tolist(),
        np.bincount(numbers, ones.ravel())[used].astype(np.int64).tolist(),
        (np.bincount(numbers, deal.offsets[rows].ravel())[used] / reports[used]).tolist(),
    )
    return Tally(len(counted), tuple(cells), _pairs(table, ones, rows, max(min_cell, 2)))


def _pairs(
    table: Integers, ones: NDArray[np.float64], rows: Integers, min_cell: int
) -> tuple[PairTally, ...]:
    columns = table.shape[1]
    if columns == 1:
        return ()
    # Neighbouring rows hold the same cells, so a few runs of rows carry every joint count.
    order = np.argsort(rows, kind="stable")
    table, ones = table[order], ones[order]
    starts = np.flatnonzero((table[1:] != table[:-1]).any(axis=1)) + 1
    runs = np.split(ones, starts)
    both = np.array([run.T @ run for run in runs])
    left, right = np.triu_indices(columns, 1)
    cells, span = table[np.r_[0, starts]], int(table.max()) + 1
    keys, places = np.unique((cells[:, left] * span + cells[:, right]).ravel(), return_inverse=True)
    sizes = np.repeat([len(run) for run in runs], len(left))
    n, a, b, joint = (
        np.bincount(places, counts.ravel())
        for counts in (sizes, both[:, left, left], both[:, right, right], both[:, left, right])
    )
    used = n >= min_cell
    covariances = (joint - a * b / n)[used] / (n[used] - 1)
    fields = *np.divmod(keys[used], span), n[used].astype(np.int64), covariances
    return tuple(map(PairTally, *(field.tolist() for field in fields)))
