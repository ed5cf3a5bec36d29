"""The web pages."""

import asyncio
from urllib.parse import parse_qs

from starlette.responses import Response

from bitmeter.service import page
from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.routes.table import Caller, purposes_of, route
from bitmeter.service.trends.view import PARAMETERS


@route("GET", "/", Role.VIEWER, page.HTML)
async def status_page(call: Call, *_: object) -> Response:
    """The read-only page for the platform team."""
    return await call.service.page.response()


@route("GET", f"/{page.RESULTS}", Role.ANALYST, page.HTML, parameters=PARAMETERS)
async def results_page(call: Call, token: Token, _: None) -> Response:
    """The page that plots the schedules of this token's purposes."""
    given = {key: call.request.query_params.get(key, "") for key in PARAMETERS}
    return await asyncio.to_thread(
        page.results_page, call.service.queries, purposes_of(token), given
    )


@route("POST", "/", Caller.ANYONE, page.HTML, bytes)
async def sign_in(call: Call, _: None, form: bytes) -> Response:
    """Keep an analyst's or viewer's token in a cookie for the pages. Without one, sign out."""
    secret = parse_qs(form.decode(errors="replace")).get("token", [""])[0].strip()
    is_secure = call.request.scope["scheme"] == "https"
    if not secret or await _has_role(call, secret, Role.VIEWER):
        return page.with_cookie(secret, secure=is_secure)
    if await _has_role(call, secret, Role.ANALYST):
        return page.with_cookie(secret, secure=is_secure, page=page.RESULTS)
    raise ProblemError(403, "this needs a token of role viewer or analyst")


async def _has_role(call: Call, secret: str, role: Role) -> bool:
    try:
        await call.service.authenticator.bearer(secret, role, call.address)
    except ProblemError as problem:
        if problem.status != 403:
            raise
        return False
    return True
