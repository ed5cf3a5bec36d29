"""The ASGI application. Every request takes the same path: credential, size, body, handler."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.routing import Route as PathRoute
from starlette.routing import compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from bitmeter.service import page, problems
from bitmeter.service.access import origins
from bitmeter.service.access.tokens import Role
from bitmeter.service.core import Call, Service
from bitmeter.service.old_clients import as_understood
from bitmeter.service.openapi import describe_api
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes import ROUTES, Caller, Route
from bitmeter.service.settings import BODY_SECONDS, Settings
from ledger.ledger import Ledger
from protocol.wire.messages import encode

_JSON_HEADERS = ((b"content-type", b"application/json"), (b"cache-control", b"no-store"))
_LOG_KEYS = "/v1/log"  # Anyone may call it, and a device does so to enrol.


def create_app(ledger: Ledger, settings: Settings | None = None) -> FastAPI:
    """Return the service for a ledger, to be run once by an ASGI server with lifespan events."""
    service = Service(ledger, settings or Settings())

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await asyncio.to_thread(service.queries.coordinator.results.keep_up)
        await asyncio.to_thread(service.runner.start)
        try:
            yield
        finally:
            await asyncio.to_thread(service.close)

    patterns = [
        (method, compile_path(route.path)[0])
        for route in ROUTES
        for method in _methods(route, service.settings)
    ]

    async def unrouted(request: Request, error: Exception) -> Response:
        status = error.status_code if isinstance(error, HTTPException) else 404
        path = request.scope["path"]
        methods = {method for method, pattern in patterns if pattern.match(path)}
        headers = {"Allow": ", ".join(sorted(methods))} if status == 405 else {}
        service.telemetry.request("none", status, 0)
        detail = "there is no such route or method; see /openapi.json"
        return _as_response(ProblemError(status, detail, headers))

    app = FastAPI(
        lifespan=lifespan,
        openapi_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: unrouted},
        # It would record paths and exceptions, which may name a client.
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.openapi = cache(describe_api)  # type: ignore[method-assign]
    for route in ROUTES:
        # Plain routes: bodies are read by msgspec, whose errors can be kept from quoting them.
        endpoint: ASGIApp = _Endpoint(service, route)
        if _is_open_to_sites(route, service.settings):
            endpoint = _CrossOrigin(service, route, endpoint)
        app.router.routes.append(
            PathRoute(route.path, endpoint, methods=_methods(route, service.settings))
        )
    return app


def _is_open_to_sites(route: Route, settings: Settings) -> bool:
    is_for_devices = route.access in (Caller.DEVICE, Caller.KEY_HOLDER) or route.path == _LOG_KEYS
    return is_for_devices and bool(settings.allow_origins)


def _methods(route: Route, settings: Settings) -> list[str]:
    return [route.method, "OPTIONS"] if _is_open_to_sites(route, settings) else [route.method]


class _CrossOrigin:
    """Answers a device route's preflights, and lets the allowed sites read its replies."""

    def __init__(self, service: Service, route: Route, endpoint: ASGIApp) -> None:
        self._service, self._route, self._endpoint = service, route, endpoint

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        origin = Headers(scope=scope).get("origin")
        added = origins.reply_headers(origin, self._service.settings.allow_origins)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(added)
            await send(message)

        answer = self._preflight(origin) if scope["method"] == "OPTIONS" else self._endpoint
        await answer(scope, receive, send_with_headers)

    def _preflight(self, origin: str | None) -> Response:
        # It reads nothing and is not counted against a rate: a page could not read that refusal.
        if origin in self._service.settings.allow_origins:
            reply = Response(None, 204, origins.preflight_headers(self._route.method))
        else:
            detail = "this site may not call the service; name it with `serve --allow-origin`"
            reply = _as_response(ProblemError(403, detail))
        self._service.telemetry.request("preflight", reply.status_code, 0)
        return reply


class _Endpoint:
    def __init__(self, service: Service, route: Route) -> None:
        self._service, self._route = service, route
        self._name = route.handler.__name__
        is_public = route.access is Role.AUDITOR and service.settings.public_log
        self._access = Caller.ANYONE if is_public else route.access
        is_json = route.body not in (None, bytes)
        self._decode = msgspec.json.Decoder(route.body).decode if is_json else bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, telemetry = time.perf_counter(), self._service.telemetry
        request = Request(scope, receive)
        try:
            reply = await self._handle(Call(self._service, request), dict(scope["headers"]))
        except Exception as error:
            problem = problems.problem_of(error)
            if problem.status >= 500:
                telemetry.trouble((problem is error and error.__cause__) or error)
            is_for_a_person = self._route.reply == page.HTML and page.is_wanted_by(request)
            reply = (
                page.sign_in_form(problem, request) if is_for_a_person else _as_response(problem)
            )
        status = reply.status_code if isinstance(reply, Response) else 200
        telemetry.request(self._name, status, time.perf_counter() - started)
        if isinstance(reply, Response):
            await reply(scope, receive, send)
            return
        body = encode(as_understood(reply, scope["headers"]))
        headers = [*_JSON_HEADERS, (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": body})

    async def _handle(self, call: Call, headers: dict[bytes, bytes]) -> object:
        route, access, authenticator = self._route, self._access, self._service.authenticator
        request, address = call.request, call.address
        credential = headers.get(b"authorization", b"").decode("latin-1")
        size = int(headers.get(b"content-length", 0))
        if isinstance(access, Role):
            secret = credential[7:].strip() if credential[:7].lower() == "bearer " else ""
            if route.reply == page.HTML:  # No other route takes the cookie.
                secret = secret or request.cookies.get(page.COOKIE, "")
            token = await authenticator.bearer(secret, access, address)
            return await route.handler(call, token, self._parse(await self._read(request, size)))
        if access is Caller.ANYONE:
            authenticator.anonymous(address)
            return await route.handler(call, None, self._parse(await self._read(request, size)))
        signed = authenticator.signed(
            credential, route.path, await self._read(request, size), address
        )
        if access is Caller.DEVICE:
            await authenticator.device(signed, address)
        message = self._parse(signed.body)
        if access is Caller.KEY_HOLDER:
            authenticator.key_holder(signed, message.key, address)
        return await route.handler(call, signed.client, message)

    async def _read(self, request: Request, declared: int) -> bytes:
        if self._route.body is None:
            return b""
        limit, size, parts = self._route.limit, 0, []
        try:
            async with asyncio.timeout(BODY_SECONDS):
                while declared <= limit:
                    event = await request.receive()
                    if event["type"] != "http.request":
                        raise TimeoutError
                    parts.append(event.get("body", b""))
                    if (size := size + len(parts[-1])) > limit:
                        break
                    if not event.get("more_body"):
                        return b"".join(parts)
        except TimeoutError:
            raise ProblemError(408, f"the body did not arrive in {BODY_SECONDS:g} s") from None
        raise ProblemError(413, f"the body is over this route's limit of {limit:,} bytes")

    def _parse(self, body: bytes) -> Any:
        try:
            return self._decode(body)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise problems.unreadable(error) from None


def _as_response(problem: ProblemError) -> Response:
    headers = {"Cache-Control": "no-store", **problem.headers}
    return Response(encode(problem.body()), problem.status, headers, problems.MEDIA_TYPE)
