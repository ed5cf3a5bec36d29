"""Every route, with who may call it. A route cannot be declared without saying so.

A handler takes the call, then who is calling (a `Token`, a pseudonym, or None), then the body.
"""

import asyncio
import gzip
import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar
from urllib.parse import parse_qs

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.responses import Response

from bitmeter.remote import messages as wire
from bitmeter.remote.credentials import SCHEME, client_of_token
from bitmeter.service import page
from bitmeter.service.access.enrolment import enrolment_tokens
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError, problem_of
from bitmeter.service.settings import BATCH_BODY_BYTES, BODY_BYTES
from bitmeter.service.shards.worker import ShardWorker
from ledger.budget.decisions import Decision, Request
from ledger.errors import InputError
from ledger.formats.ids import is_id
from ledger.formats.report import Report
from ledger.formats.tiles import shard_prefix
from protocol.coordinator.tickets import list_grants_by
from protocol.wire.messages import (
    Enrolment,
    GrantsWanted,
    LogKeys,
    Poll,
    PollReply,
    ReportReply,
    Update,
)
from protocol.wire.ticket import GrantList

_QUERIES_LISTED = 100
_HEALTH_SECONDS = 5.0
_TEXT, _BYTES, _HTML = "text/plain", "application/octet-stream", "text/html"


class Caller(Enum):
    """Who may call a route, where that is not the holder of a token."""

    ANYONE = "anyone"
    DEVICE = "an enrolled device"
    NEW_DEVICE = "a device with an enrolment token"


Handler = TypeVar("Handler", bound=Callable[..., Awaitable[object]])


@dataclass(frozen=True)
class Route:
    """`reply` is the type of a JSON reply, or the media type of another."""

    method: str
    path: str
    access: Role | Caller
    handler: Callable[[Call, Any, Any], Awaitable[object]]
    body: type | None
    reply: type | str
    limit: int


ROUTES: list[Route] = []


def _route(
    method: str,
    path: str,
    access: Role | Caller,
    reply: type | str,
    body: type | None = None,
    limit: int = BODY_BYTES,
) -> Callable[[Handler], Handler]:
    def add(handler: Handler) -> Handler:
        ROUTES.append(Route(method, path, access, handler, body, reply, limit))
        return handler

    return add


@_route("POST", "/v1/authorise", Role.METER, wire.Decisions, wire.Asks, BATCH_BODY_BYTES)
async def authorise(call: Call, token: Token, asks: wire.Asks) -> wire.Decisions:
    """Decide disclosures. Each grant is charged and durable before it is returned."""
    service = call.service
    cost_of, workers = service.authenticator.directory.cost, service.workers
    ledger, requests, numbers = service.ledger, [], []
    for place, ask in enumerate(asks.requests):
        _require_purpose(token, ask.purpose)
        epsilon, keep, key = ask.epsilon, ask.keep, ask.idempotency_key
        noise = None if epsilon is None else str(epsilon), None if keep is None else str(keep)
        try:
            cost = cost_of(ask.metrics, ask.purpose, ask.bits, noise, ask.public_bits)
            numbers.append(ledger.shard_of_id(ask.id))
        except InputError as error:
            raise InputError(f"requests[{place}]: {error}") from None
        if key is not None:
            # By name, or two services that chose one key would share one charge for two bits.
            key = hashlib.sha256(f"{token.name}\n{key}".encode()).hexdigest()
        requests.append(Request(ask.id, cost, key))
    if len(workers) > 1 and not ledger.directory.is_known_plain:
        # A worker's batch must stay in its shard, and 0.1.0 may have linked an id in another.
        tags = await asyncio.to_thread(ledger.link_tags, [request.id for request in requests])
        numbers = list(map(ledger.directory.number_of, tags))
    places: dict[int, list[int]] = {}
    for place, number in enumerate(numbers):
        places.setdefault(number, []).append(place)
    if len(places) == 1:
        return wire.Decisions(await workers[next(iter(places))].authorise(requests))
    parts = [workers[n].authorise([requests[place] for place in own]) for n, own in places.items()]
    made: dict[int, Decision] = {}
    fault = None
    outcomes = await asyncio.gather(*parts, return_exceptions=True)
    for own, outcome in zip(places.values(), outcomes, strict=True):
        if isinstance(outcome, BaseException):
            fault = outcome
        else:
            made.update(zip(own, outcome, strict=True))
    if fault is None:
        return wire.Decisions([made[place] for place in range(len(requests))])
    problem = problem_of(fault)
    problem.decisions = [made.get(place) for place in range(len(requests))]
    raise problem from fault


@_route("POST", "/v1/device/poll", Caller.DEVICE, PollReply, Poll)
async def poll(call: Call, client: str, asked: Poll) -> PollReply:
    """Hear of queries, check in for them uncharged, and fetch a grant when it is due."""
    return await call.service.authenticator.worker_of(client).poll((client, asked))


@_route("POST", "/v1/device/report", Caller.DEVICE, ReportReply, Report)
async def report(call: Call, client: str, sent: Report) -> ReportReply:
    """Hand in a sealed answer. Sending it again is harmless."""
    if sent.client != client:
        raise ProblemError(403, "a device sends only its own reports")
    return ReportReply(await call.service.authenticator.worker_of(client).report(sent))


@_route("POST", "/v1/device/enrol", Caller.NEW_DEVICE, Update, Enrolment)
async def enrol(call: Call, client: str, enrolment: Enrolment) -> Update:
    """Exchange an enrolment token for a place in the log, and the policy in force."""
    authenticator = call.service.authenticator
    if client_of_token(enrolment.token) == client and (
        update := await authenticator.worker_of(client).enrol(enrolment)
    ):
        return update
    detail = "the enrolment token is unknown, expired, replaced or used; ask for a new one"
    raise authenticator.denied(call.address, detail, SCHEME)


@_route("POST", "/v1/device/grants", Caller.DEVICE, GrantList, GrantsWanted)
async def grants(call: Call, client: str, wanted: GrantsWanted) -> GrantList:
    """List all of this device's grants, each with its proof."""
    worker = call.service.authenticator.worker_of(client)
    return await worker.read(
        lambda: list_grants_by(worker.checkpoints.latest(), client, wanted.size)
    )


@_route("GET", "/v1/log", Caller.ANYONE, LogKeys)
async def log_keys(call: Call, *_: None) -> LogKeys:
    """Name each shard's log and the key that it claims."""
    return LogKeys(await asyncio.to_thread(call.service.claimed_keys))


@_route("POST", "/v1/enrolments", Role.ENROLLER, wire.Invitations, wire.Invite, BATCH_BODY_BYTES)
async def invite(call: Call, _: Token, asked: wire.Invite) -> wire.Invitations:
    """Issue enrolment tokens for outside ids."""
    ledger = call.service.ledger
    return wire.Invitations(
        await asyncio.to_thread(enrolment_tokens, ledger, asked.ids, asked.lifetime)
    )


@_route("POST", "/v1/queries", Role.ANALYST, wire.QueryStatus, wire.Submission)
async def start_query(call: Call, token: Token, submission: wire.Submission) -> wire.QueryStatus:
    """Start a collection, or start gathering devices for a query."""
    _require_purpose(token, submission.query.purpose)
    status = await asyncio.to_thread(call.service.queries.submit, submission, token.name)
    call.service.telemetry.event("query submitted", query=status.id, status=status.status)
    call.service.runner.wake()
    return status


@_route("GET", "/v1/queries", Role.ANALYST, wire.QueryList)
async def list_queries(call: Call, token: Token, _: None) -> wire.QueryList:
    """List the latest hundred queries for this token's purposes."""
    queries = call.service.queries

    def listed() -> list[wire.QueryStatus]:
        own = [found for found in queries.latest() if token.allows(found.terms.query.purpose)]
        return list(map(queries.describe, own[:_QUERIES_LISTED]))

    return wire.QueryList(await asyncio.to_thread(listed))


@_route("GET", "/v1/queries/{id}", Role.ANALYST, wire.QueryStatus)
async def query_status(call: Call, token: Token, _: None) -> wire.QueryStatus:
    """Watch a query, and fetch its result."""
    query_id = call.request.path_params["id"]
    status = (
        await asyncio.to_thread(call.service.queries.status, query_id) if is_id(query_id) else None
    )
    if status is None or not token.allows(status.query.purpose):
        raise ProblemError(404, "this token's purposes have no query with that id")
    return status


@_route("DELETE", "/v1/queries/{id}", Role.ANALYST, wire.QueryStatus)
async def cancel_query(call: Call, token: Token, _: None) -> wire.QueryStatus:
    """End a query without a result. Nothing is refunded."""
    found = await query_status(call, token, None)
    status = await asyncio.to_thread(call.service.queries.cancel, found.id)
    call.service.runner.wake()
    return status


@_route("GET", "/shard-{shard}/checkpoint", Caller.ANYONE, _TEXT)
@_route("GET", "/checkpoint", Caller.ANYONE, _TEXT)
async def checkpoint(call: Call, *_: None) -> Response:
    """The latest signed checkpoint, with its cosignatures (tlog-tiles)."""
    worker = _worker_in_path(call)
    note = await worker.read(lambda: worker.checkpoints.latest().view.note)
    return Response(note, media_type=_TEXT, headers={"Cache-Control": "no-cache"})


@_route("GET", "/shard-{shard}/tile/{tile:path}", Role.AUDITOR, _BYTES)
@_route("GET", "/tile/{tile:path}", Role.AUDITOR, _BYTES)
async def tile(call: Call, token: Token | None, _: None) -> Response:
    """A tile of hashes or entries (tlog-tiles). With --public-log it needs no token."""
    worker, path = _worker_in_path(call), f"tile/{call.request.path_params['tile']}"
    data = await worker.read(lambda: worker.shard.view().read(path))
    if data is None:
        raise ProblemError(404, "the log has no such tile")
    scope = "private" if token else "public"
    headers = {"Cache-Control": f"{scope}, max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    accepted = call.request.headers.get("Accept-Encoding", "").replace(" ", "").split(",")
    if path.startswith("tile/entries/") and "gzip" in accepted:
        data = await asyncio.to_thread(gzip.compress, data, 1)
        headers["Content-Encoding"] = "gzip"
    return Response(data, media_type=_BYTES, headers=headers)


@_route("GET", "/healthz", Caller.ANYONE, wire.Health)
async def health(call: Call, *_: None) -> wire.Health:
    """Say whether every shard answers."""
    workers = call.service.workers
    checks = [
        asyncio.wait_for(worker.read(worker.shard.now), _HEALTH_SECONDS) for worker in workers
    ]
    outcomes = await asyncio.gather(*checks, return_exceptions=True)
    if down := [str(n) for n, each in enumerate(outcomes) if isinstance(each, BaseException)]:
        raise ProblemError(503, f"these shards do not answer: {', '.join(down)}")
    return wire.Health("ok", len(workers))


@_route("GET", "/metrics", Caller.ANYONE, _TEXT)
async def metrics(call: Call, *_: None) -> Response:
    """This process's metrics, for Prometheus."""
    text = generate_latest(call.service.telemetry.registry)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@_route("GET", "/openapi.json", Caller.ANYONE, "application/json")
async def openapi(call: Call, *_: None) -> object:
    """This description."""
    return call.request.app.openapi()


@_route("GET", "/", Role.VIEWER, _HTML)
async def status_page(call: Call, *_: object) -> Response:
    """The read-only page for the platform team."""
    return await call.service.page.response()


@_route("POST", "/", Caller.ANYONE, _HTML, bytes)
async def sign_in(call: Call, _: None, form: bytes) -> Response:
    """Keep a viewer's token in a cookie for the page. A form without one signs out."""
    secret = parse_qs(form.decode(errors="replace")).get("token", [""])[0].strip()
    if secret:
        await call.service.authenticator.bearer(secret, Role.VIEWER, call.address)
    return page.with_cookie(secret, secure=call.request.scope["scheme"] == "https")


def _require_purpose(token: Token, purpose: str | None) -> None:
    if not token.allows(purpose):
        allowed = f"must name {' or '.join(token.purposes)}" if token.purposes else "may name none"
        raise ProblemError(403, f"this token is not for that purpose; it {allowed}")


def _worker_in_path(call: Call) -> ShardWorker:
    workers, named = call.service.workers, call.request.path_params.get("shard")
    prefix = "" if named is None else f"shard-{named}/"
    for number, worker in enumerate(workers):
        if shard_prefix(number, len(workers)) == prefix:
            return worker
    where = f"under /shard-0/ to /shard-{len(workers) - 1}/" if workers[1:] else "at /checkpoint"
    raise ProblemError(404, f"this ledger's log is {where}")
