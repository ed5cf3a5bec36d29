"""Listing a ledger's queries a page at a time: those in flight, and those that have ended."""

from collections.abc import Iterator
from functools import partial

from bitmeter.remote.listing import Moment, QueryPage, cursor_of, follow, selection_of
from bitmeter.service.queries.orders import Order
from bitmeter.service.queries.query_service import QueryService, standing_of
from bitmeter.service.settings import Settings
from ledger.ledger import Ledger
from ledger.stores.result_tables import Position, Selection
from protocol.coordinator.state import DamagedQueryError, QueryState, readable

# A result may have hundreds of segments, so a page also ends once it holds this much as stored.
_PAGE_BYTES = 4 << 20
_READ_AT_ONCE = 32


def query_pages(
    ledger: Ledger,
    *,
    name: str | None = None,
    status: str | None = None,
    since: Moment | None = None,
    until: Moment | None = None,
    after: str | None = None,
    limit: int | None = None,
) -> Iterator[QueryPage]:
    """List a ledger's queries of every purpose, as `Client.query_pages` does through a service."""
    selection = selection_of(name, status, since, until, after)
    queries = QueryService(ledger, Settings())
    if not ledger.folder.settings.backup:
        queries.coordinator.results.keep_up()
    return follow(partial(page_of, queries), selection, limit)


def page_of(queries: QueryService, selection: Selection, limit: int) -> QueryPage:
    """Return the first queries of a selection. Nothing is written."""
    # Read in the order in which a query moves on, so that none slips through.
    in_flight = _in_flight(queries)
    entered, not_entered = queries.coordinator.results.select(selection, limit + 1)
    positions = {
        query_id: position
        for query_id, found in in_flight.items()
        if (position := _position_in(selection, found))
    }
    for query_id, state, _ in _ended(queries, not_entered):
        if state and (position := _position_in(selection, state)):
            positions[query_id] = position
    positions |= {position.id: position for position in entered}
    ordered = sorted(positions.values(), reverse=True)
    listed, damaged, size = [], [], 0
    for query_id, state, stored_size in _ended(queries, [each.id for each in ordered[:limit]]):
        if found := in_flight.get(query_id) or state:
            listed.append(queries.describe(found))
        else:
            damaged.append(query_id)
        if (size := size + stored_size) >= _PAGE_BYTES:
            break
    count = len(listed) + len(damaged)
    following = cursor_of(ordered[count - 1]) if count < len(ordered) else None
    return QueryPage(listed, following, tuple(damaged))


def _in_flight(queries: QueryService) -> dict[str, Order | QueryState]:
    found: dict[str, Order | QueryState] = {}
    for order in queries.orders.all():
        try:
            found[order.id] = queries.state(order.id) or order
        except DamagedQueryError:
            continue
    return found | {state.id: state for state in queries.coordinator.queries.running()}


def _ended(queries: QueryService, ids: list[str]) -> Iterator[tuple[str, QueryState | None, int]]:
    """Yield each id with its state, if it has ended and can be read, and its size as stored."""
    for start in range(0, len(ids), _READ_AT_ONCE):
        some = ids[start : start + _READ_AT_ONCE]
        records = queries.coordinator.queries.ended_records(some)
        for query_id in some:
            state = readable(records.get(query_id, b""), query_id)
            yield query_id, state, len(records[query_id]) if state else 0


def _position_in(selection: Selection, found: Order | QueryState) -> Position | None:
    """Do for a query that the tables do not have what `Results.select` does for the rest."""
    status, period = standing_of(found)
    position = Position(period.start, found.id)
    is_selected = (
        (selection.purposes is None or found.terms.query.purpose in selection.purposes)
        and selection.name in (None, found.attribution.name)
        and selection.asked_by in (None, found.attribution.asked_by)
        and selection.status in (None, status)
        and (selection.since is None or selection.since <= period.start)
        and (selection.until is None or period.start < selection.until)
        and (selection.after is None or position < selection.after)
    )
    return position if is_selected else None
