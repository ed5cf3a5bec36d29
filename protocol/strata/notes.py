"""Saying in plain words whom a result covers."""

from collections.abc import Sequence

from ledger.util.text import counted
from protocol.strata.evidence import Part
from protocol.strata.group import Group
from protocol.strata.needs import TOTALS


def coverage_notes(group: Group) -> list[str]:
    """Name the devices that a group's figure leaves out, or knows only roughly."""
    setting, notes = group.setting, []
    if setting.query.stat in TOTALS:
        notes.append(
            f"This is the total over the {counted(group.answered, 'device')} that answered."
        )
    locating = _granted([part for part in group.parts if part.round.design.locating])
    if group.left_out:
        notes.append(
            f"The first {group.left_out:,} of {group.granted:,} devices only served to find the "
            "range. Their answers were like the others', so the result lets the others stand for them."
        )
    elif locating:
        notes.append(
            f"The first {locating:,} of {group.granted:,} devices only served to find the range, "
            "and may not be like the others. The interval allows for that. A tighter range in the "
            "policy, or a schedule, avoids it."
        )
    if unused := _granted([part for part in group.parts if not part.round.reports]):
        notes.append(
            f"{counted(unused, 'device')} came in rounds that had under {setting.min_cohort:,} "
            "reports and were not used. The interval allows for any values of theirs in the range "
            "that was measured."
        )
    if lost := round(sum(_lost(group, part) for part in group.parts if part.round.reports)):
        notes.append(
            f"About {counted(lost, 'report')} fell in cells of under {setting.min_cell:,} and could "
            "not be used. The interval is wider for it."
        )
    return notes


def _granted(parts: Sequence[Part]) -> int:
    return sum(part.granted for part in parts)


def _lost(group: Group, part: Part) -> float:
    """Estimate from the plan, not from any count, how many of a part's reports were withheld."""
    short = group.evidence.answers.reports[part.numbers] == 0
    return part.answered * float(part.index.shares @ short)
