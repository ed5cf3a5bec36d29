"""The table of routes, with who may call each. A route cannot be declared without saying so.

A handler takes the call, then who is calling (a `Token`, a pseudonym, or None), then the body.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, TypeVar

from bitmeter.service.access.tokens import Role, Token
from bitmeter.service.core import Call
from bitmeter.service.problems import ProblemError
from bitmeter.service.settings import BODY_BYTES


class Caller(Enum):
    """Who may call a route, where that is not the holder of a token."""

    ANYONE = "anyone"
    DEVICE = "an enrolled device"
    KEY_HOLDER = "a device that signs with the key in the body"


Handler = TypeVar("Handler", bound=Callable[..., Awaitable[object]])


@dataclass(frozen=True)
class Route:
    """`reply` is the type of a JSON reply, or the media type of another.

    `parameters` describes those that may follow the path, by name.
    """

    method: str
    path: str
    access: Role | Caller
    handler: Callable[[Call, Any, Any], Awaitable[object]]
    body: type | None
    reply: type | str
    limit: int
    parameters: Mapping[str, str]


ROUTES: list[Route] = []


def route(
    method: str,
    path: str,
    access: Role | Caller,
    reply: type | str,
    body: type | None = None,
    limit: int = BODY_BYTES,
    parameters: Mapping[str, str] | None = None,
) -> Callable[[Handler], Handler]:
    """Add the decorated handler to the table."""

    def add(handler: Handler) -> Handler:
        ROUTES.append(Route(method, path, access, handler, body, reply, limit, parameters or {}))
        return handler

    return add


def parameters_of(call: Call, known: Mapping[str, str]) -> dict[str, str]:
    """Return what follows the path. A misspelt filter is refused, or it would select everything."""
    given = call.request.query_params.multi_items()
    if len(dict(given)) < len(given) or not dict(given).keys() <= known.keys():
        raise ProblemError(
            422, f"this route's parameters are {', '.join(known)}, each at most once"
        )
    return dict(given)


def purposes_of(token: Token) -> tuple[str | None, ...]:
    """Return the purposes whose queries a token may see. None is for those that name none."""
    return token.purposes or (None,)


def require_purpose(token: Token, purpose: str | None) -> None:
    """Refuse a token that is not for this purpose."""
    if not token.allows(purpose):
        allowed = f"must name {' or '.join(token.purposes)}" if token.purposes else "may name none"
        raise ProblemError(403, f"this token is not for that purpose; it {allowed}")
