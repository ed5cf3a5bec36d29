"""Whom a query is for, and in which segment: its filter, its sample and its breakdown."""

import hashlib
from collections.abc import Sequence

from ledger.errors import InputError, argument
from ledger.shard.attributes import Attributes, PrivateNames, check_name, check_value, plain_text
from protocol.query import Query

MAX_SEGMENTS = 1000
MAX_BREAKDOWNS = 4
MAX_CONDITIONS = 256

# One value for each of a query's `by`. None is a client without that attribute.
SegmentKey = tuple[str | None, ...]


def check_audience(query: Query, policy: PrivateNames) -> None:
    """Raise `InputError` unless a query's filter, sample and breakdown make sense."""
    if len(query.by) > MAX_BREAKDOWNS or len(set(query.by)) != len(query.by):
        raise InputError(f"{argument('by')} takes at most {MAX_BREAKDOWNS} different attributes")
    if len(query.where) > MAX_CONDITIONS:
        raise InputError(f"{argument('where')} takes at most {MAX_CONDITIONS} conditions")
    wanted = conditions(query)
    for name in (*wanted, *query.by):
        check_name(name, policy)
    for name, values in wanted.items():
        for value in values:
            check_value(name, value)
    if query.baseline is not None and not query.by:
        raise InputError(f"{argument('baseline')} names a segment, so it needs {argument('by')}")
    if query.sample is not None and not 0 < query.sample <= 1:
        raise InputError(f"{argument('sample')} is a share above 0 and at most 1, like 0.1")


def conditions(query: Query) -> dict[str, set[str]]:
    """Return the values that a query's filter allows for each attribute."""
    wanted: dict[str, set[str]] = {}
    for condition in query.where:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"{argument('where')} takes an attribute and a value, like country=DE")
        wanted.setdefault(plain_text(name), set()).add(plain_text(value))
    return wanted


def attributes_read(query: Query) -> list[str]:
    """Return the attributes that a query filters or divides by."""
    return list(dict.fromkeys([*conditions(query), *query.by]))


class Audience:
    """Decides from public facts alone. `key` is secret, so that nobody can aim a sample."""

    def __init__(self, query: Query, query_id: str = "", key: bytes = b"") -> None:
        self.reads_attributes = bool(query.where or query.by)
        self._wanted = conditions(query)
        self._by = query.by
        self._sample = query.sample or 1.0
        self._hash = hashlib.blake2s(query_id.encode(), key=key, person=b"bm-draw1", digest_size=16)

    def samples(self, client: str) -> bool:
        """Say whether the draw takes a client. It owes nothing to who comes first."""
        return self._sample == 1 or int.from_bytes(self._draw(client)[:8]) < self._sample * 2**64

    def rank(self, client: str) -> bytes:
        """Return the query's place in line, where queries compete for this client's budget."""
        return self._draw(client)[8:]

    def segment_of(self, attributes: Attributes) -> SegmentKey | None:
        """Return a client's segment, or None if the filter leaves the client out."""
        if all(attributes.get(name) in values for name, values in self._wanted.items()):
            return tuple(map(attributes.get, self._by))
        return None

    def _draw(self, client: str) -> bytes:
        draw = self._hash.copy()
        draw.update(client.encode())
        return draw.digest()


def in_order(keys: Sequence[SegmentKey]) -> list[SegmentKey]:
    """Sort segments by their values, with those that lack one last."""
    return sorted(keys, key=lambda key: [(value is None, value or "") for value in key])


def require_few(query: Query, segments: int) -> None:
    """Refuse a breakdown into more segments than a query may have."""
    if segments > MAX_SEGMENTS:
        raise InputError(
            f"{' and '.join(query.by)} would make over {MAX_SEGMENTS:,} segments; "
            f"divide by less, or choose among them with {argument('where')}"
        )


def baseline_place(query: Query, keys: Sequence[SegmentKey]) -> tuple[int, str] | None:
    """Return which of a query's `by` its baseline is a value of, and that value."""
    if query.baseline is None:
        return None
    name, equals, value = map(plain_text, query.baseline.partition("="))
    if equals and name in query.by:
        places = [query.by.index(name)]
    else:
        places, value = list(range(len(query.by))), plain_text(query.baseline)
    if keys or len(places) > 1:
        places = [place for place in places if any(key[place] == value for key in keys)]
    if len(places) != 1:
        cause = "several attributes have" if places else "no segment has"
        raise InputError(
            f"{cause} the value {value[:100]!r}; give {argument('baseline')} an attribute and "
            f"one of its values, like {query.by[-1]}=control"
        )
    return places[0], value


def baselines(keys: Sequence[SegmentKey], baseline: tuple[int, str] | None) -> list[int | None]:
    """Number each segment's baseline: the one that has that value, and is otherwise the same."""
    if baseline is None:
        return [None] * len(keys)
    place, value = baseline
    numbers = {key: number for number, key in enumerate(keys)}
    return [numbers.get((*key[:place], value, *key[place + 1 :])) for key in keys]
