"""Replies for the Python clients of 0.1.0, which refuse a query that has fields they do not know."""

from collections.abc import Iterable

from msgspec.structs import asdict

from bitmeter.remote.messages import QueryList, QueryStatus

_LATER_FIELDS = ("trim", "where", "by", "baseline", "sample")


def as_understood(reply: object, headers: Iterable[tuple[bytes, bytes]]) -> object:
    """Return a reply that its caller can read. Only those clients send no User-Agent."""
    if not isinstance(reply, QueryStatus | QueryList):
        return reply
    if any(name == b"user-agent" for name, _ in headers):
        return reply
    if isinstance(reply, QueryList):
        return asdict(reply) | {"queries": list(map(_without_later_fields, reply.queries))}
    return _without_later_fields(reply)


def _without_later_fields(status: QueryStatus) -> dict[str, object]:
    query = {name: part for name, part in asdict(status.query).items() if name not in _LATER_FIELDS}
    return asdict(status) | {"query": query}
