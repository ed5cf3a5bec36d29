"""One period of a collection, with its devices as arrays, cut into rounds as the service cuts it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.formats.units import MILLION
from protocol.estimators import Setting
from protocol.round_plan import Integers, Tally
from protocol.simulation.release import released
from protocol.simulation.vectorised import answer_all
from protocol.strata import Conclusion, Outlook, Stratum, assign, conclude, plan_round
from protocol.strata.conclusion import Baseline
from protocol.strata.seating import Seating, group_counts
from protocol.wire.domain import Domain


@dataclass(frozen=True)
class Traffic:
    """What may go wrong in a period, apart from the order of arrival."""

    dropouts: float = 0.0  # Each device's chance of being granted and never answering.
    liars: int = 0  # Devices that always answer, and always say 1.
    forecast: float = 1.0  # The arrivals that are expected, for each one that comes.
    late: bool = False  # A tally is known only when the round after it closes.
    longest: int | None = None  # The clock ends a round after so many arrivals.
    lanes: int = 1


class Period(NamedTuple):
    """A period's result and rounds, and which devices answered."""

    conclusion: Conclusion
    strata: list[Stratum]
    answered: np.typing.NDArray[np.bool_]


def collect_once(
    setting: Setting,
    grids: Sequence[Integers],
    rng: np.random.Generator,
    *,
    segments: Integers | None = None,
    baseline: Baseline = None,
    traffic: Traffic | None = None,
    prior: bytes | None = None,
) -> Period:
    """Collect from devices that arrive in the order of their rows. `segments` numbers each row."""
    traffic, count = traffic or Traffic(), len(grids[0])
    segments = np.zeros(count, dtype=np.int64) if segments is None else segments
    totals = np.bincount(segments)
    lanes = rng.integers(traffic.lanes, size=count)
    lying = np.zeros(count, dtype=bool)
    lying[rng.choice(count, traffic.liars, replace=False)] = True
    answered = lying | (rng.random(count) >= traffic.dropouts)

    def outlook(arrivals: int) -> Outlook:
        arrived = np.bincount(segments[:arrivals], minlength=len(totals))
        # A forecast that is too high waits for the missing; one that is too low stays too low.
        rest = np.maximum(
            traffic.forecast * totals - arrived, traffic.forecast * (totals - arrived)
        )
        expected = np.rint(rest).astype(np.int64)
        return Outlook(tuple(arrived.tolist()), tuple(expected.tolist()), traffic.lanes)

    strata: list[Stratum] = []
    start = 0
    while start < count:
        known = max(len(strata) - traffic.late, 0)
        pending = [stratum.design for stratum in strata[known:]]
        design = plan_round(setting, strata[:known], pending, outlook(start), prior)
        end = start + design.size
        if end >= count or sum(outlook(end).expected) < design.least_next:
            end = count
        rows = slice(start, min(end, start + (traffic.longest or count)))
        seats = _seats(lanes[rows], segments[rows], traffic.lanes)
        values = [grid[rows] for grid in grids]
        groups = (
            group_counts(design, outlook(start).expected, setting.cell_room)
            if setting.helper
            else ()
        )
        seating = assign(design, rng.bytes(32), seats, groups)
        counted = _tally(setting, seating, values, answered[rows], lying[rows], rng)
        granted = np.bincount(segments[rows], minlength=len(totals))
        strata.append(Stratum(design, tuple(granted.tolist()), counted))
        start = rows.stop
    result = conclude(setting, strata, segments=len(totals), baseline=baseline, prior=prior)
    return Period(result, strata, answered)


def _seats(lanes: Integers, segments: Integers, lane_count: int) -> Integers:
    queues = segments * lane_count + lanes
    order = np.argsort(queues, kind="stable")
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order)) - np.searchsorted(queues[order], queues[order])
    return np.column_stack([lanes, segments, positions])


def _tally(
    setting: Setting,
    seating: Seating,
    values: Sequence[Integers],
    answered: np.typing.NDArray[np.bool_],
    lying: np.typing.NDArray[np.bool_],
    rng: np.random.Generator,
) -> Tally | None:
    bits = seated_bits(seating, setting.domains, values, rng if setting.helper else None)
    if setting.keep < MILLION:
        bits ^= rng.random(bits.shape) < (1 - setting.signal) / 2
    bits[lying] = True
    slots = np.flatnonzero(answered)
    return released(setting, seating, slots, bits[slots], np.zeros_like(slots), rng)


def seated_bits(
    seating: Seating,
    domains: Sequence[Domain],
    values: Sequence[Integers],
    own_draws: np.random.Generator | None = None,
) -> np.typing.NDArray[np.bool_]:
    """Return the true bits, one row a slot, of the devices that hold `values`.

    With `own_draws` they draw their own thresholds and coordinates, as under a helper.
    """
    kinds, offsets = (table[seating.rows].ravel() for table in (seating.kinds, seating.offsets))
    order = np.argsort(kinds, kind="stable")
    ends = np.bincount(kinds, minlength=len(seating.asked)).cumsum().tolist()
    bits = np.zeros(len(kinds), dtype=bool)
    for cell, start, end in zip(seating.asked, [0, *ends], ends, strict=False):
        if start == end:
            continue
        places = order[start:end]
        slots = places // seating.plan.bits
        if own_draws:
            offsets[places] = own_draws.integers(cell.width, size=len(places))
        if cell.coordinates:
            coordinates = seating.draws[seating.rows[slots]] % cell.coordinates
            if own_draws:
                coordinates = own_draws.integers(cell.coordinates, size=len(places))
            own = [values[0][slots, coordinates]]
        else:
            own = [value[slots] for value in values]
        bits[places] = answer_all(cell.probe, domains, own, offsets[places])
    return bits.reshape(-1, seating.plan.bits)
