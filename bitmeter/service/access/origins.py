"""Which sites' pages may call the device routes, and the CORS headers that tell a browser so.

A browser enforces this and nothing else does, so it is no credential: devices still sign.
"""

import ipaddress
import re
from collections.abc import Collection

from ledger.errors import InputError
from protocol.wire.messages import FORMAT_HEADER

PREFLIGHT_SECONDS = 86_400  # The longest that any browser keeps one.

_DEFAULT_PORTS = {"http": 80, "https": 443}
_MAX_PORT = 65_535
_ORIGIN = re.compile(
    r"(?P<scheme>[a-z][a-z0-9+.-]{0,63})://"
    r"(?P<host>[a-z0-9_.-]{1,253}|\[[0-9a-f:]{2,39}\])"
    r"(?::(?P<port>[0-9]{1,5}))?/?"
)
# The first that matches names the cause. None of them repeats the text, which may hold a password.
_MISTAKES = (
    (r"\*", "has a wildcard; name each site"),
    (r"[,\s]", "has a comma or a space; give each site by itself"),
    (r"\Anull\Z|\Afile:", "is one that any file or sandboxed page can claim; serve the page"),
    (r"\A(?!.*://)", "has no scheme; begin it with https://"),
    (r"@", "has a user name; leave it out"),
    (r"://[^/?#]*(/.|[?#])", "has a path or a query; a browser sends neither, so leave it out"),
    (r"[^\x00-\x7f]", "is not ASCII; give the host in its xn-- form"),
)


def exact_origins(given: Collection[str]) -> tuple[str, ...]:
    """Return each origin as a browser spells it, or raise for one that no browser would send."""
    texts = [given] if isinstance(given, str) else given
    origins = []
    for number, text in enumerate(texts, 1):
        try:
            origins.append(_exact(str(text).strip().lower()))
        except ValueError as mistake:
            which = f"allowed origin {number}" if len(texts) > 1 else "the allowed origin"
            raise InputError(
                f"{which} {mistake}. An origin is what `location.origin` gives in the page, "
                "such as https://app.example.org or http://localhost:5173"
            ) from None
    return tuple(dict.fromkeys(origins))


def _exact(text: str) -> str:
    for pattern, cause in _MISTAKES:
        if text and re.search(pattern, text):
            raise ValueError(cause)
    if not (parts := _ORIGIN.fullmatch(text)):
        raise ValueError("is not a scheme, a host and perhaps a port")
    origin = f"{parts['scheme']}://{_exact_host(parts['host'])}"
    if parts["port"] is None:
        return origin
    if not 0 < (port := int(parts["port"])) <= _MAX_PORT:
        raise ValueError(f"has a port outside 1 to {_MAX_PORT}")
    return origin if port == _DEFAULT_PORTS.get(parts["scheme"]) else f"{origin}:{port}"


def _exact_host(host: str) -> str:
    labels = host.removesuffix(".").split(".")
    try:
        if host.startswith("["):
            return f"[{ipaddress.IPv6Address(host[1:-1])}]"
        if labels[-1].isdigit():
            return str(ipaddress.IPv4Address(host))
    except ValueError:
        raise ValueError("has an IP address that is not valid") from None
    if not all(labels):
        raise ValueError("has a host with a stray dot; each subdomain is an origin of its own")
    return host


def reply_headers(origin: str | None, allowed: Collection[str]) -> dict[str, str]:
    """Return what every reply of a device route carries, errors too. None allows cookies."""
    headers = {"Vary": "Origin"}
    if origin is not None and origin in allowed:
        headers["Access-Control-Allow-Origin"] = origin
        headers["Access-Control-Expose-Headers"] = "Retry-After"
    return headers


def preflight_headers(method: str) -> dict[str, str]:
    """Return what an allowed site may send to a device route."""
    return {
        "Access-Control-Allow-Methods": method,
        "Access-Control-Allow-Headers": f"Authorization, Content-Type, {FORMAT_HEADER}",
        "Access-Control-Max-Age": str(PREFLIGHT_SECONDS),
    }
