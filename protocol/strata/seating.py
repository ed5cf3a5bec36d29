"""Dealing a design's cells to devices one at a time, without knowing how many will come.

A segment's cells lie end to end on the unit interval, each as long as its share, and each seat
draws a point on it: that gives the cell, and the threshold within a band. A block of consecutive
seats takes evenly spaced points in a shuffled order, and each block's points fall in the gaps that
earlier ones left. So every seat has the same chances, and any prefix of a round is balanced.
"""

import hashlib
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from protocol.round_plan import Assignment, Cell, Integers, RoundPlan
from protocol.strata.design import Design, Layout
from protocol.wire.questions import Above, Question, Value

_BLOCK = 16  # Seats. A short block stays balanced even while values drift quickly.
_AMPLE_ROOM = 2  # Times the room of a cell, since a round may get half of its forecast.
_GOLDEN = 0x9E3779B97F4A7C15  # Multiples of this, modulo 2^64, are spread most evenly.


@dataclass(frozen=True, eq=False, repr=False)
class Seating(Assignment):
    """An assignment of seats. It is never stored: the design, seed and seats give it again."""

    asked: list[Cell]  # The cells of every layout, each led by the shared ones.
    kinds: Integers  # Which of those is at each row and column,
    numbers: Integers  # and its number in the tally.
    draws: Integers  # For each row, what picks the coordinate where a cell spans a vector.

    @property
    def table(self) -> Integers:
        """The number of the cell at each row and column."""
        return self.numbers

    def cell_at(self, row: int, column: int) -> Cell:
        """Return a cell whole, before any threshold or coordinate is dealt in it."""
        return self.asked[int(self.kinds[row, column])]

    def question(self, slot: int) -> Question:
        """Return what the device in this slot is asked."""
        row = int(self.rows[slot])
        probes = []
        for kind, offset in zip(self.kinds[row].tolist(), self.offsets[row].tolist(), strict=True):
            cell = self.asked[kind]
            probe = cell.probe
            if isinstance(probe, Above):
                expression = probe.expression
                if cell.coordinates and isinstance(expression, Value):
                    coordinate = int(self.draws[row]) % cell.coordinates
                    expression = replace(expression, coordinate=coordinate)
                probe = Above(expression, probe.threshold + offset)
            probes.append(probe)
        return Question(tuple(probes))

    def choice_ranges(self, slots: Integers) -> tuple[Integers, Integers]:
        """Return each slot's row, and 1: a device has no choice."""
        rows = self.rows[slots]
        return rows, np.ones_like(rows)

    def to_bytes(self) -> bytes:
        """Refuse, rather than store something that would not read back."""
        raise TypeError("store the design and the seed, and assign the seats again")


def assign(
    design: Design,
    seed: bytes,
    seats: Sequence[tuple[int, int, int]] | Integers,
    groups: Sequence[int] = (),
) -> Seating:
    """Deal cells to seats: (lane, segment, position). Slot i is seats[i].

    A seat's question depends on the design, the seed and that seat alone. Under a helper, give
    the round's `group_counts`, so that no whole question is rare.
    """
    lanes, segments, positions = np.asarray(seats, dtype=np.int64).reshape(-1, 3).T
    points, draws = _points(seed, lanes, segments, positions)
    if groups:
        points = _in_groups(seed, segments, points, groups)
    # `tally` counts joint answers over runs of rows that hold the same cells.
    order = np.lexsort((points, segments)) if design.bits > 1 else np.arange(len(points))
    rows = np.empty_like(order)
    rows[order] = np.arange(len(order))
    segments = segments[order]
    points = (points[order, None] + np.arange(design.bits)) / design.bits

    listed = np.frombuffer(design.layout_numbers + b"\0", np.uint8)
    chosen = listed[np.minimum(segments, len(listed) - 1)]
    asked, rulers, shared, stride = _rulers(design)
    places, kinds, offsets = np.zeros((3, *points.shape), dtype=np.int64)
    for number in set(chosen.tolist()):
        first, edges, widths = rulers[number]
        own = chosen == number
        place = np.minimum(edges.searchsorted(points[own], "right"), len(widths)) - 1
        along = (points[own] - edges[place]) / (edges[place + 1] - edges[place])
        offsets[own] = np.minimum((along * widths[place]).astype(np.int64), widths[place] - 1)
        places[own], kinds[own] = place, first + place
    numbers = places + (places >= shared) * segments[:, None] * stride
    return Seating(RoundPlan((), design.bits), rows, offsets, asked, kinds, numbers, draws[order])


def group_counts(design: Design, expected: Sequence[int], cell_room: int) -> tuple[int, ...]:
    """Say among how many whole questions each segment's seats may be shared, with several bits.

    A helper leaves out a rare one. So a group is no smaller than the smallest cell, which was planned
    to fill, unless the forecast leaves it ample room. Shared cells fill from all segments together,
    and count only for one that is alone.
    """
    if design.bits == 1:
        return ()
    counts = []
    for segment, arrivals in enumerate(expected):
        own = design.layouts[design.layout_number(segment)]
        layouts = [own, design.shared] if len(expected) == 1 or not own.cells else [own]
        shares = [np.divide(each.shares, each.copies(design.bits)) for each in layouts]
        fewest = math.ceil(1 / (np.concatenate(shares).min(initial=1) * design.bits) - 1e-9)
        seats = min(design.size * arrivals / max(sum(expected), 1), arrivals)
        counts.append(max(fewest, int(seats / (_AMPLE_ROOM * cell_room))))
    return tuple(counts)


def _in_groups(
    seed: bytes, segments: Integers, points: NDArray[np.float64], groups: Sequence[int]
) -> NDArray[np.float64]:
    """Move each point to its segment's grid, whose random shift gives every cell its share."""
    stream = hashlib.shake_128(b"grid" + seed).digest(4 * len(groups))
    shifts, steps = np.frombuffer(stream, "<u4")[segments] / 2**32, np.array(groups)[segments]
    return np.asarray((np.floor(points * steps) + shifts) / steps)


class _Ruler(NamedTuple):
    """A layout on the unit interval: its first cell in a list of all, and its cells' extents."""

    first: int
    edges: NDArray[np.float64]
    widths: Integers


@lru_cache(maxsize=64)
def _rulers(design: Design) -> tuple[list[Cell], list[_Ruler], int, int]:
    """Return all cells, each layout's ruler, the number of shared cells and the stride."""
    asked: list[Cell] = []
    rulers = []
    for own in design.layouts:
        layout = Layout(design.shared.cells + own.cells, design.shared.shares + own.shares)
        copies = layout.copies(design.bits)
        cells = [layout.cells[place] for place in np.repeat(np.arange(len(copies)), copies)]
        edges = np.r_[0, np.repeat(np.divide(layout.shares, copies), copies).cumsum()]
        widths = np.array([cell.width for cell in cells])
        rulers.append(_Ruler(len(asked), edges / edges[-1], widths))
        asked += cells
    return asked, rulers, sum(design.shared.copies(design.bits)), design.stride


def _points(
    seed: bytes, lanes: Integers, segments: Integers, positions: Integers
) -> tuple[NDArray[np.float64], Integers]:
    """Return each seat's point in the unit interval, and a further random number."""
    blocks, turns = np.divmod(positions, _BLOCK)
    order = np.lexsort((blocks, segments, lanes))
    keys = np.column_stack([lanes, segments, blocks])[order]
    fresh = np.ones(len(keys), dtype=bool)
    fresh[1:] = (keys[1:] != keys[:-1]).any(axis=1)
    owners = np.empty_like(order)
    owners[order] = fresh.cumsum() - 1

    shifts, shuffles = [], []
    for lane, segment, block in keys[fresh].tolist():
        queue = struct.pack("<qq", lane, segment) + seed
        start = int.from_bytes(hashlib.shake_128(b"shift" + queue).digest(8))
        shifts.append(((start + block * _GOLDEN) % 2**64 >> 11) / 2**53)
        shuffles.append(
            hashlib.shake_128(b"block" + struct.pack("<q", block) + queue).digest(8 * _BLOCK)
        )
    words = np.frombuffer(b"".join(shuffles), "<u4").reshape(-1, 2, _BLOCK)
    ranks = words[:, 0].argsort(axis=1, kind="stable")[owners, turns]
    return (ranks + np.array(shifts)[owners]) / _BLOCK, words[owners, 1, turns].astype(np.int64)
