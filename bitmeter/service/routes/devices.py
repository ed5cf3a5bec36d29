"""What devices call, each request signed by the device's key."""

import asyncio

from msgspec.structs import asdict

from bitmeter.remote.credentials import SCHEME, client_of_token
from bitmeter.service.access.formats import stated_format, upgrade_required
from bitmeter.service.access.standing import standing_of, took_over
from bitmeter.service.authenticator import UNKNOWN_KEY
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import Caller, route
from ledger.formats.entries import LATEST_FORMAT
from ledger.formats.report import Report
from protocol.coordinator.tickets import list_grants_by
from protocol.wire.messages import (
    Enrolment,
    GrantsWanted,
    Poll,
    PollReply,
    Receipts,
    ReportReply,
    Reports,
    VisitReply,
)
from protocol.wire.standing import Enrolled, Standing, StandingWanted
from protocol.wire.ticket import GrantList

_REPORTS_BODY_BYTES = 64 << 10


@route("POST", "/v1/device/visit", Caller.DEVICE, VisitReply, Poll)
async def visit(call: Call, client: str, asked: Poll) -> VisitReply:
    """Hear of all that is open, and fetch every grant that is due among the queries accepted."""
    worker = call.service.authenticator.worker_of(client)
    if (reply := await worker.visit((client, asked, stated_format(call.request.headers)))) is None:
        raise upgrade_required()
    return reply


@route("POST", "/v1/device/reports", Caller.DEVICE, Receipts, Reports, _REPORTS_BODY_BYTES)
async def reports(call: Call, client: str, sent: Reports) -> Receipts:
    """Hand in a visit's sealed answers. Sending them again is harmless."""
    if any(each.client != client for each in sent.reports):
        raise ProblemError(403, "a device sends only its own reports")
    worker = call.service.authenticator.worker_of(client)
    return Receipts(tuple(await asyncio.gather(*map(worker.report, sent.reports))))


@route("POST", "/v1/device/poll", Caller.DEVICE, PollReply, Poll)
async def poll(call: Call, client: str, asked: Poll) -> PollReply:
    """Hear of queries, check in for them uncharged, and fetch a grant when it is due."""
    worker = call.service.authenticator.worker_of(client)
    if (reply := await worker.poll((client, asked, stated_format(call.request.headers)))) is None:
        raise upgrade_required()
    return reply


@route("POST", "/v1/device/report", Caller.DEVICE, ReportReply, Report)
async def report(call: Call, client: str, sent: Report) -> ReportReply:
    """Hand in a sealed answer. Sending it again is harmless."""
    if sent.client != client:
        raise ProblemError(403, "a device sends only its own reports")
    return ReportReply(await call.service.authenticator.worker_of(client).report(sent))


@route("POST", "/v1/device/enrol", Caller.KEY_HOLDER, Enrolled, Enrolment)
async def enrol(call: Call, client: str, enrolment: Enrolment) -> Enrolled:
    """Exchange an enrolment token for a place in the log, and the policy in force."""
    authenticator = call.service.authenticator
    await _require_format(call, client)  # First, so that the token stays unused.
    worker = authenticator.worker_of(client)
    if client_of_token(enrolment.token) == client and (update := await worker.enrol(enrolment)):
        when = await worker.read(lambda: took_over(worker.shard, client, enrolment.size))
        return Enrolled(**asdict(update), took_over=when)
    detail = "the enrolment token is unknown, expired, replaced or used; ask for a new one"
    raise authenticator.denied(call.address, detail, SCHEME)


@route("POST", "/v1/device/standing", Caller.KEY_HOLDER, Standing, StandingWanted)
async def standing(call: Call, client: str, wanted: StandingWanted) -> Standing:
    """Prove to a device that its client was revoked, or that another device replaced it."""
    authenticator = call.service.authenticator
    worker = authenticator.worker_of(client)
    latest = worker.checkpoints.latest
    if found := await worker.read(lambda: standing_of(worker.shard, client, wanted, latest)):
        return found
    raise authenticator.denied(call.address, UNKNOWN_KEY, SCHEME)


@route("POST", "/v1/device/grants", Caller.DEVICE, GrantList, GrantsWanted)
async def grants(call: Call, client: str, wanted: GrantsWanted) -> GrantList:
    """List all of this device's grants, each with its proof."""
    await _require_format(call, client)
    worker = call.service.authenticator.worker_of(client)
    return await worker.read(
        lambda: list_grants_by(worker.checkpoints.latest(), client, wanted.size)
    )


async def _require_format(call: Call, client: str) -> None:
    stated, worker = (
        stated_format(call.request.headers),
        call.service.authenticator.worker_of(client),
    )
    if stated < LATEST_FORMAT and stated < await worker.read(worker.log_format):
        raise upgrade_required()
