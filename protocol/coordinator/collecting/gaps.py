"""The stretches of a period in which visitors may have found no service, and the notes on them."""

from ledger.formats.units import format_time
from ledger.util.text import counted
from protocol.coordinator.collecting import pacing
from protocol.coordinator.state import Collection, QueryState

_SHARE_THAT_MATTERS = 0.01  # Of the period.
_MOST_NAMED = 3


def record_gap(collection: Collection, since: int, now: int) -> bool:
    """Keep a stretch without grants that ended in a restart, if it is long. Say whether it was."""
    until = min(now, collection.end)
    if until - since <= _slack(collection):
        return False
    collection.gaps = [gap for gap in collection.gaps if gap[0] != since] + [(since, until)]
    return True


def gap_notes(state: QueryState, collection: Collection) -> list[str]:
    """Say when asking began late, and when it was interrupted."""
    notes, began = [], pacing.asking_began(state, collection)
    if began - collection.start > _slack(collection):
        notes.append(
            f"Asking began late, at {format_time(began)}. Devices that visited only before then "
            "are not covered, and may differ."
        )
    if collection.gaps:
        named = [
            f"from {format_time(start)} to {format_time(end)}" for start, end in collection.gaps
        ]
        if others := named[_MOST_NAMED:]:
            named[_MOST_NAMED:] = [
                f"for {counted(len(others), 'other stretch', 'other stretches')}"
            ]
        notes.append(
            f"The service was restarted, and nobody was asked {' or '.join(named)}. If it was down, "
            "devices that visited only then are not covered, and may differ."
        )
    return notes


def _slack(collection: Collection) -> float:
    length = collection.end - collection.start
    return max(_SHARE_THAT_MATTERS * length, pacing.drain_time(collection))
