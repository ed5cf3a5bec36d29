"""Health, metrics and the API's description."""

import asyncio

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.responses import Response

from bitmeter.remote import messages as wire
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import Caller, route

_TEXT = "text/plain"
_HEALTH_SECONDS = 5.0


@route("GET", "/healthz", Caller.ANYONE, wire.Health)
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


@route("GET", "/metrics", Caller.ANYONE, _TEXT)
async def metrics(call: Call, *_: None) -> Response:
    """This process's metrics, for Prometheus."""
    text = generate_latest(call.service.telemetry.registry)
    return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)


@route("GET", "/openapi.json", Caller.ANYONE, "application/json")
async def openapi(call: Call, *_: None) -> object:
    """This description."""
    return call.request.app.openapi()
