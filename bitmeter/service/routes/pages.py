"""The web pages."""

from urllib.parse import parse_qs

from starlette.responses import Response

from bitmeter.service import page
from bitmeter.service.access.tokens import Role
from bitmeter.service.core import Call
from bitmeter.service.routes.table import Caller, route

_HTML = "text/html"


@route("GET", "/", Role.VIEWER, _HTML)
async def status_page(call: Call, *_: object) -> Response:
    """The read-only page for the platform team."""
    return await call.service.page.response()


@route("POST", "/", Caller.ANYONE, _HTML, bytes)
async def sign_in(call: Call, _: None, form: bytes) -> Response:
    """Keep a viewer's token in a cookie for the page. A form without one signs out."""
    secret = parse_qs(form.decode(errors="replace")).get("token", [""])[0].strip()
    if secret:
        await call.service.authenticator.bearer(secret, Role.VIEWER, call.address)
    return page.with_cookie(secret, secure=call.request.scope["scheme"] == "https")
