"""What a round of a collection asks, and what is kept of it once it has closed."""

import math
from typing import NamedTuple

import msgspec

from protocol.round_plan import Cell, Tally


class Outlook(NamedTuple):
    """For each segment, the grants so far and a forecast of those to come; and the shards."""

    arrived: tuple[int, ...]
    expected: tuple[int, ...]
    lanes: int = 1


class Layout(msgspec.Struct, frozen=True, array_like=True):
    """Cells, and the share of a segment's bits that each is dealt."""

    cells: tuple[Cell, ...] = ()
    shares: tuple[float, ...] = ()

    def copies(self, bits: int) -> list[int]:
        """Return how many times each cell is tallied apart, so that no count has a device twice."""
        return [max(math.ceil(share * bits - 1e-9), 1) for share in self.shares]


class Design(msgspec.Struct, frozen=True, kw_only=True, tag="design1"):
    """One round's questions. They were placed by earlier answers: keep them off the log.

    Only `size`, `least_next` and `awaited` may show, as they follow from public facts. A tally
    numbers the copies of the `shared` cells first, and then `stride` for each segment in turn.
    """

    size: int  # Cut the round after about this many grants,
    least_next: int  # unless fewer than this many are still to come.
    awaited: bool  # The next round is placed much better for having this one's tally.
    bits: int = 1
    shared: Layout = Layout()  # Cells in which all segments are counted together.
    layouts: tuple[Layout, ...] = (Layout(),)  # A segment has cells of its own, in one of these.
    layout_numbers: bytes = b""  # Each segment's layout. One that is not listed has the first.
    windows: tuple[tuple[int, int], ...] = ()  # For each metric, the stretch that is measured.
    locating: bool = False  # The round only finds where values lie.
    blind: bool = False  # Nothing was known of where they lie.
    stage: int = 0  # The longest chain of tallies, each placed by the last, that placed this one.

    @property
    def stride(self) -> int:
        """How many cell numbers each segment takes."""
        return max(sum(layout.copies(self.bits)) for layout in self.layouts)

    def layout_number(self, segment: int) -> int:
        """Return which of the layouts a segment has."""
        return self.layout_numbers[segment] if segment < len(self.layout_numbers) else 0

    def __repr__(self) -> str:
        return f"Design(size={self.size}, least_next={self.least_next}, awaited={self.awaited})"


class Stratum(msgspec.Struct, frozen=True):
    """A closed round: the grants in each segment, and the tally unless it was under min_cohort."""

    design: Design
    granted: tuple[int, ...]
    tally: Tally | None
