"""Which proxy the environment names for a URL. docs/reference/network.md has the rules."""

import ipaddress
import os
import socket
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit

from ledger.errors import InputError

_DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Proxy:
    """A proxy's URL without its password, and the variable that named it."""

    url: str
    variable: str
    authorization: str | None = field(default=None, repr=False)


def proxy_for(target: SplitResult) -> Proxy | None:
    """Return the proxy for an HTTP URL, or None to connect directly."""
    variable, value = _setting(f"{target.scheme}_proxy")
    if not value:
        variable, value = _setting("all_proxy")
    host = (target.hostname or "").rstrip(".")
    if not value or _is_this_machine(host):
        return None
    port = target.port or _DEFAULT_PORTS[target.scheme]
    exemptions = _setting("no_proxy")[1].lower().replace(",", " ").split()
    if any(_exempts(entry, host, port) for entry in exemptions):
        return None
    return _parse(variable, value)


def _setting(name: str) -> tuple[str, str]:
    """Return the spelling in use and its value. Lower case wins, even when it is empty."""
    # Under CGI, HTTP_PROXY is whatever a visitor put in a `Proxy` header.
    is_forgeable = name == "http_proxy" and "REQUEST_METHOD" in os.environ
    if name not in os.environ and not is_forgeable:
        name = name.upper()
    return name, os.environ.get(name, "").strip()


def _is_this_machine(host: str) -> bool:
    """Wider than `is_loopback`: a proxy would take any of these to mean itself."""
    with suppress(OSError, ValueError):
        host = socket.inet_ntoa(socket.inet_aton(host))  # Spellings such as 127.1.
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _exempts(entry: str, host: str, port: int) -> bool:
    """Say whether one entry of no_proxy covers a host."""
    if entry == "*":
        return True
    is_bare_ipv6 = entry.count(":") > 1 and not entry.startswith("[")
    if not is_bare_ipv6:
        entry = entry.removesuffix(f":{port}").strip("[]")
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        domain = entry.removeprefix("*").strip(".")
        return host == domain or host.endswith(f".{domain}")
    try:
        return address in ipaddress.ip_network(entry, strict=False)
    except ValueError:
        return False


def _parse(variable: str, value: str) -> Proxy:
    try:
        parts = urlsplit(value if "://" in value else f"http://{value}")
        is_sound = parts.scheme in _DEFAULT_PORTS and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    # An @ after the host is the end of a password that has a bare /, ? or # in it.
    if not is_sound or " " in value or value.count("@") != parts.netloc.count("@"):
        raise InputError(  # Without the value, which may hold a password.
            f"{variable} is not an HTTP proxy's URL, like http://proxy.example.org:3128; "
            "correct it, or list the host in no_proxy"
        )
    authorization = None
    if parts.username:
        login = unquote_to_bytes(os.fsencode(f"{parts.username}:{parts.password or ''}"))
        authorization = f"Basic {b64encode(login).decode()}"
    return Proxy(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}", variable, authorization)
