"""When a collection cuts a round. It reads times and numbers of arrivals, which are public."""

import math
from collections.abc import Sequence

from ledger.formats.units import DAY, MINUTE, SECOND
from protocol.coordinator.phases import RoundState
from protocol.coordinator.state import Collection, QueryState

# A round waits this share of the period for its last reports, within these bounds.
_DRAIN_SHARE = 0.05
_SHORTEST_DRAIN, _LONGEST_DRAIN = 2 * SECOND, 2 * MINUTE
# A further round opens only if it would fill at this share of the forecast.
_CAUTION = 0.5
# Under this many arrivals, their rate says little.
_ENOUGH_FOR_A_RATE = 30


def drain_time(collection: Collection) -> int:
    """Return how long a round that gives no more grants waits for a report."""
    share = round((collection.end - collection.start) * _DRAIN_SHARE)
    return min(max(share, _SHORTEST_DRAIN), _LONGEST_DRAIN)


def deadline_from(collection: Collection, now: int) -> int:
    """Return the deadline of a round that opens now. The log allows a round one day."""
    return min(collection.end + drain_time(collection), now + DAY)


def first_round_time(collection: Collection) -> int:
    """Return when to open a first round that no visitor has called for.

    Opened at the very start of a period of a day, it could take no report after the period's end.
    """
    is_a_day = DAY - drain_time(collection) < collection.end - collection.start <= DAY
    return collection.start + (drain_time(collection) if is_a_day else 0)


def last_grant_time(collection: Collection, round_: RoundState) -> int:
    """Return when a round stops granting, so that its last grant can still be answered."""
    if _lasts(collection, round_.deadline):
        return min(collection.end, round_.deadline - _SHORTEST_DRAIN)
    return round_.deadline - drain_time(collection)


def asking_began(state: QueryState, collection: Collection) -> int:
    """Return when a visitor could first be asked, which after an outage is in mid-period."""
    return max(collection.start, state.started)


def forecast(collection: Collection, arrived: Sequence[int], began: int, now: int) -> list[int]:
    """Guess how many more grants each segment will have by the end of the period."""
    waiting = [
        max(known - count, 0) for known, count in zip(collection.known, arrived, strict=True)
    ]
    if collection.has_cohort:
        return waiting
    ahead = max(collection.end - now, 0) / max(now - began, SECOND)
    newcomers = max(sum(collection.known) - collection.known_at_start, 0) * ahead
    everyone = max(sum(collection.known), 1)
    likely = [
        (count + newcomers * known / everyone) * collection.turnout
        for count, known in zip(waiting, collection.known, strict=True)
    ]
    scale, total = 1.0, math.fsum(likely)
    if sum(arrived) >= _ENOUGH_FOR_A_RATE and total:
        scale = min(sum(arrived) * ahead / total, 1.0)
    return [math.floor(count * scale) for count in likely]


def is_due_to_be_cut(
    collection: Collection, round_: RoundState, granted: int, expected: int, now: int
) -> bool:
    """Say whether a round that has `granted` should give way, with `expected` grants to come."""
    if granted < _wanted(collection, round_, now):
        return False
    if collection.has_cohort:
        return expected >= round_.least_next
    # Visits come in tides, so the round's own rate counts as well as the whole period's.
    at_this_rate = (
        granted
        * min(collection.end - now, DAY)
        / max(now - max(round_.planned, collection.start), 1)
    )
    return _CAUTION * min(expected, at_this_rate) >= round_.least_next


def is_running_out(collection: Collection, round_: RoundState, now: int) -> bool:
    """Say whether a round is about to reach its deadline before the period is over."""
    if _lasts(collection, round_.deadline):
        return False
    return now >= round_.deadline - 2 * drain_time(collection)


def rate(round_: RoundState, grants: int, since: int, now: int) -> float:
    """Return grants a millisecond. Time past the round's deadline was an outage, not a lull."""
    return grants / max(min(now, round_.deadline) - since, SECOND)


def would_fill(collection: Collection, visit_rate: float, least: int, now: int) -> bool:
    """Say whether a round that opened now would get `least` grants. No visit yet says nothing."""
    return visit_rate == 0 or visit_rate * min(collection.end - now, DAY) >= least


def turnout_after(earlier: QueryState, before: Collection, length: int) -> float:
    """Guess what share of the devices will visit in so long, from a period that may have been short."""
    asked_for = max(before.end - asking_began(earlier, before), SECOND)
    share = earlier.granted / max(sum(before.known), 1)
    return min(share * max(length / asked_for, 1.0), 1.0)


def _wanted(collection: Collection, round_: RoundState, now: int) -> int:
    """A round that cannot last to the end gives way early to one that can, not to a stub."""
    if round_.segments < len(collection.segments):  # It has no questions for the newest.
        return min(round_.size, round_.least_next)
    if not _lasts(collection, round_.deadline) and _lasts(
        collection, deadline_from(collection, now)
    ):
        return min(round_.size, round_.least_next)
    return round_.size


def _lasts(collection: Collection, deadline: int) -> bool:
    """Say whether a round with this deadline sees the period out, or all but its last moments."""
    return deadline >= collection.end - drain_time(collection)
