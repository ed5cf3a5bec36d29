"""The OpenAPI description, made from the table of routes and the types that they decode."""

import re
from importlib.metadata import version
from typing import Any

import msgspec

from bitmeter.remote.credentials import SCHEME
from bitmeter.service.access.tokens import Role
from bitmeter.service.problems import MEDIA_TYPE
from bitmeter.service.routes import ROUTES, Caller, Route
from protocol.wire.messages import Problem

Schema = dict[str, Any]

_SECURITY = {
    "token": {"type": "http", "scheme": "bearer", "description": "From `bitmeter token create`."},
    "device": {
        "type": "apiKey",
        "in": "header",
        "name": "Authorization",
        "description": f"{SCHEME} PSEUDONYM.TIME.SIGNATURE, as docs/reference/devices.md defines it.",
    },
}
_FORM = {"type": "object", "properties": {"token": {"type": "string"}}}


def describe_api() -> Schema:
    """Return the OpenAPI 3.1 document."""
    kinds = [kind for route in ROUTES for kind in (route.body, route.reply)]
    types = [Problem, *(kind for kind in kinds if isinstance(kind, type))]
    schemas, components = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    schema_of = dict(zip(types, schemas, strict=True))
    paths: dict[str, Schema] = {}
    for route in ROUTES:
        path = route.path.replace(":path", "")
        paths.setdefault(path, {})[route.method.lower()] = _operation(route, path, schema_of)
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "bitmeter",
            "version": version("bitmeter"),
            "description": "Times are Unix milliseconds, and durations are milliseconds.",
        },
        "paths": paths,
        "components": {"schemas": _as_sent(components), "securitySchemes": _SECURITY},
    }


def _operation(route: Route, path: str, schema_of: dict[type, Schema]) -> Schema:
    names = re.findall(r"{(\w+)}", path)
    reply, access = route.reply, route.access
    content = {reply: {}} if isinstance(reply, str) else _json(schema_of[reply])
    caller = f"a token of role {access}" if isinstance(access, Role) else access.value
    scheme = "token" if isinstance(access, Role) else "device"
    operation: Schema = {
        "operationId": route.handler.__name__ + "_of_shard" * ("shard" in names),
        "summary": route.handler.__doc__,
        "description": f"For {caller}.",
        "security": [] if access is Caller.ANYONE else [{scheme: []}],
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            for name in names
        ]
        + [
            {"name": name, "in": "query", "description": text, "schema": {"type": "string"}}
            for name, text in route.parameters.items()
        ],
        "responses": {
            "200": {"description": "Done.", "content": content},
            "default": {
                "description": "What went wrong. After 408, 429 or 503, send the request again.",
                "content": {MEDIA_TYPE: {"schema": schema_of[Problem]}},
            },
        },
    }
    if route.body is bytes:
        operation["requestBody"] = {
            "content": {"application/x-www-form-urlencoded": {"schema": _FORM}}
        }
        operation["responses"]["303"] = {"description": "Back to the page."}
    elif route.body:
        operation["requestBody"] = {
            "description": f"At most {route.limit:,} bytes.",
            "required": True,
            "content": _json(schema_of[route.body]),
        }
    return operation


def _json(schema: Schema) -> Schema:
    return {"application/json": {"schema": schema}}


def _as_sent(part: Any) -> Any:
    """Amounts travel as numbers, and JSON Schema's patterns end in $."""
    if isinstance(part, list):
        return list(map(_as_sent, part))
    if not isinstance(part, dict):
        return part
    if part.get("format") == "decimal":
        return {"type": "number"}
    if isinstance(part.get("pattern"), str):
        return part | {"pattern": part["pattern"].replace(r"\Z", "$")}
    return {name: _as_sent(value) for name, value in part.items()}
