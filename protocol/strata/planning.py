"""Planning a collection's next round."""

from collections.abc import Sequence

from ledger.errors import InputError
from protocol.estimators import Setting, check_query
from protocol.query import Query
from protocol.round_plan import Cell
from protocol.strata.design import Design, Layout, Outlook, Stratum
from protocol.wire.domain import Domain
from protocol.wire.questions import Above, Value


def check_collectable(query: Query, domains: Sequence[Domain]) -> None:
    """Raise InputError, naming the fix, unless the query can be answered in strata."""
    check_query(query, domains)
    if query.stat != "mean" or domains[0].categories or domains[0].length:
        raise InputError("a collection gives only the mean of a number; use --stat mean")


def fewest_arrivals(setting: Setting) -> int:
    """Return the fewest devices with which a segment can be released."""
    return max(setting.min_cohort, setting.min_cell)


def plan_round(
    setting: Setting,
    strata: Sequence[Stratum],
    pending: Sequence[Design],
    outlook: Outlook,
    prior: bytes | None,
) -> Design:
    """Design the next round from the closed ones, those still draining, and the forecast."""
    steps = setting.domains[0].steps
    return Design(
        size=max(2 * setting.round_room, 2 * sum(outlook.arrived), sum(outlook.expected) // 10),
        least_next=2 * setting.round_room,
        awaited=not strata and not pending,
        bits=setting.bits,
        layouts=(Layout((Cell(Above(Value(), 0), steps),), (1.0,)),),
    )
