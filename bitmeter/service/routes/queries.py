"""What analysts call."""

import asyncio

from bitmeter.remote import messages as wire
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import require_purpose, route
from ledger.formats.ids import is_id

_QUERIES_LISTED = 100


@route("POST", "/v1/queries", Role.ANALYST, wire.QueryStatus, wire.Submission)
async def start_query(call: Call, token: Token, submission: wire.Submission) -> wire.QueryStatus:
    """Start a collection, or start gathering devices for a query."""
    require_purpose(token, submission.query.purpose)
    status = await asyncio.to_thread(call.service.queries.submit, submission, token.name)
    call.service.telemetry.event("query submitted", query=status.id, status=status.status)
    call.service.runner.wake()
    return status


@route("GET", "/v1/queries", Role.ANALYST, wire.QueryList)
async def list_queries(call: Call, token: Token, _: None) -> wire.QueryList:
    """List the latest hundred queries for this token's purposes."""
    queries = call.service.queries

    def listed() -> list[wire.QueryStatus]:
        own = [found for found in queries.latest() if token.allows(found.terms.query.purpose)]
        return list(map(queries.describe, own[:_QUERIES_LISTED]))

    return wire.QueryList(await asyncio.to_thread(listed))


@route("GET", "/v1/queries/{id}", Role.ANALYST, wire.QueryStatus)
async def query_status(call: Call, token: Token, _: None) -> wire.QueryStatus:
    """Watch a query, and fetch its result."""
    query_id = call.request.path_params["id"]
    status = (
        await asyncio.to_thread(call.service.queries.status, query_id) if is_id(query_id) else None
    )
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
