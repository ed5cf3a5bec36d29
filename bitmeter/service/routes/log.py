"""The log as tlog-tiles, and the keys that it claims."""

import asyncio
import gzip

from starlette.responses import Response

from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import Caller, route
from bitmeter.service.shards.worker import ShardWorker
from ledger.formats.tiles import shard_prefix
from protocol.wire.messages import (
    LogKeys,
)

_TEXT, _BYTES = "text/plain", "application/octet-stream"


@route("GET", "/v1/log", Caller.ANYONE, LogKeys)
async def log_keys(call: Call, *_: None) -> LogKeys:
    """Name each shard's log and the key that it claims."""
    return LogKeys(await asyncio.to_thread(call.service.claimed_keys))


@route("GET", "/shard-{shard}/checkpoint", Caller.ANYONE, _TEXT)
@route("GET", "/checkpoint", Caller.ANYONE, _TEXT)
async def checkpoint(call: Call, *_: None) -> Response:
    """The latest signed checkpoint, with its cosignatures (tlog-tiles)."""
    worker = _worker_in_path(call)
    note = await worker.read(lambda: worker.checkpoints.latest().view.note)
    return Response(note, media_type=_TEXT, headers={"Cache-Control": "no-cache"})


@route("GET", "/shard-{shard}/tile/{tile:path}", Role.AUDITOR, _BYTES)
@route("GET", "/tile/{tile:path}", Role.AUDITOR, _BYTES)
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


def _worker_in_path(call: Call) -> ShardWorker:
    workers, named = call.service.workers, call.request.path_params.get("shard")
    prefix = "" if named is None else f"shard-{named}/"
    for number, worker in enumerate(workers):
        if shard_prefix(number, len(workers)) == prefix:
            return worker
    where = f"under /shard-0/ to /shard-{len(workers) - 1}/" if workers[1:] else "at /checkpoint"
    raise ProblemError(404, f"this ledger's log is {where}")
