"""The one check of a URL that a user gives for a witness, a log or a service."""

import ipaddress
import re
from urllib.parse import SplitResult, urlsplit

from ledger.errors import InputError

_PLAIN = re.compile(r"[!\"$->@-~]{1,2000}")  # Printable ASCII, without a space, ? or #.


def split_http_url(url: str, what: str, advice: str = "") -> SplitResult:
    """Take an HTTP URL apart. The error does not repeat it, since it may hold a password."""
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or "@" in parts.netloc or not _PLAIN.fullmatch(url):
        raise InputError(
            f"{what}'s URL looks like https://example.org/path, "
            f"with no password, query or spaces{advice}"
        )
    return parts


def is_loopback(host: str) -> bool:
    """Say whether traffic to a host stays on this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
