"""What analysts call."""

import asyncio
import re
from functools import partial
from itertools import chain

from starlette.responses import Response, StreamingResponse

from bitmeter.remote import messages as wire
from bitmeter.remote.listing import (
    MAX_PAGE,
    STATUSES,
    QueryPage,
    as_csv,
    follow,
    page_size,
    selection_of,
)
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.queries.listing import page_of
from bitmeter.service.routes.table import parameters_of, purposes_of, require_purpose, route
from ledger.formats.ids import is_id
from ledger.stores.result_tables import Selection
from protocol.coordinator.state import DamagedQueryError

_DEFAULT_PAGE = 100
_NUMBER = re.compile(r"[0-9]{1,18}")
_FILTERS = {
    "name": "Only queries of this name.",
    "status": f"Only those of this status: {', '.join(STATUSES)}.",
    "since": "Only periods that began at this time or later: Unix milliseconds, or ISO 8601.",
    "until": "Only periods that began before this time. A date alone takes in that whole day.",
}
_PAGING = _FILTERS | {
    "limit": f"The most queries on the page: {_DEFAULT_PAGE} unless given, and up to {MAX_PAGE}.",
    "after": "The `next` of the page before.",
}
_CSV_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Disposition": 'attachment; filename="results.csv"',
    "X-Content-Type-Options": "nosniff",
}


@route("POST", "/v1/queries", Role.ANALYST, wire.QueryStatus, wire.Submission)
async def start_query(call: Call, token: Token, submission: wire.Submission) -> wire.QueryStatus:
    """Start a collection, or start gathering devices for a query."""
    require_purpose(token, submission.query.purpose)
    status = await asyncio.to_thread(call.service.queries.submit, submission, token.name)
    call.service.telemetry.event("query submitted", query=status.id, status=status.status)
    call.service.runner.wake()
    return status


@route("GET", "/v1/queries", Role.ANALYST, QueryPage, parameters=_PAGING)
async def list_queries(call: Call, token: Token, _: None) -> QueryPage:
    """List a page of the queries for this token's purposes, newest first."""
    given = parameters_of(call, _PAGING)
    limit = page_size(_number_or_text(given.get("limit", str(_DEFAULT_PAGE))))
    return await asyncio.to_thread(page_of, call.service.queries, _selection(token, given), limit)


@route("GET", "/v1/queries.csv", Role.ANALYST, "text/csv", parameters=_FILTERS)
async def queries_as_csv(call: Call, token: Token, _: None) -> Response:
    """Download all the queries for this token's purposes, a row for each segment and part."""
    selection = _selection(token, parameters_of(call, _FILTERS))
    pieces = as_csv(follow(partial(page_of, call.service.queries), selection))
    first = await asyncio.to_thread(next, pieces)  # While a failure can still set the status.
    return StreamingResponse(chain([first], pieces), headers=_CSV_HEADERS, media_type="text/csv")


def _selection(token: Token, given: dict[str, str]) -> Selection:
    times = {key: _number_or_text(given[key]) for key in ("since", "until") if key in given}
    selection = selection_of(
        given.get("name"), given.get("status"), **times, after=given.get("after")
    )
    return selection._replace(purposes=purposes_of(token))


def _number_or_text(text: str) -> int | str:
    return int(text) if _NUMBER.fullmatch(text) else text


@route("GET", "/v1/queries/{id}", Role.ANALYST, wire.QueryStatus)
async def query_status(call: Call, token: Token, _: None) -> wire.QueryStatus:
    """Watch a query, and fetch its result."""
    query_id = call.request.path_params["id"]
    status = None
    if is_id(query_id):
        try:
            status = await asyncio.to_thread(call.service.queries.status, query_id)
        except DamagedQueryError:  # Not 503, since asking again would not help.
            raise ProblemError(410, "this query is damaged; look for it in a backup") from None
    if status is None or not token.allows(status.query.purpose):
        raise ProblemError(404, "this token's purposes have no query with that id")
    return status


@route("DELETE", "/v1/queries/{id}", Role.ANALYST, wire.QueryStatus)
async def cancel_query(call: Call, token: Token, _: None) -> wire.QueryStatus:
    """End a query without a result. Nothing is refunded."""
    found = await query_status(call, token, None)
    status = await asyncio.to_thread(call.service.queries.cancel, found.id)
    call.service.runner.wake()
    return status
