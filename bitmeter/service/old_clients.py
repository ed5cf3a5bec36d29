"""Replies for the Python clients of 0.1.0, which refuse a query that has fields they do not know."""

from collections.abc import Iterable

from msgspec.structs import asdict

from bitmeter.remote.messages import QueryList, QueryStatus

_LATER_FIELDS = ("trim", "where", "by", "baseline", "sample")


def as_understood(reply: object, headers: Iterable[tuple[bytes, bytes]]) -> object:
    """Return a reply that its caller can read. Only those clients send no User-Agent.

    A proxy may add one, so a later field that a query does not use is left out for everyone.
    """
    if not isinstance(reply, QueryStatus | QueryList):
        return reply
    is_old = all(name != b"user-agent" for name, _ in headers)
    if isinstance(reply, QueryList):
        return asdict(reply) | {"queries": [_as_sent(each, is_old) for each in reply.queries]}
    return _as_sent(reply, is_old)


def _as_sent(status: QueryStatus, is_old: bool) -> dict[str, object]:
    query = asdict(status.query)
    for name in _LATER_FIELDS:
        if is_old or query[name] in (None, ()):
            del query[name]
    return asdict(status) | {"query": query}
