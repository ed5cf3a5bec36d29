"""Ended queries as rows, for listings, the SQL view `results` and CSV."""

import math
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import msgspec

from ledger.errors import StoreError
from ledger.shard.shard import Shard
from ledger.stores import Row
from ledger.stores.result_tables import DAMAGED, ResultTables
from ledger.stores.schema import RESULT_TABLES
from protocol.coordinator.result import Period, Result, result_of
from protocol.coordinator.state import ENDED, Interval, Segment, readable
from protocol.estimators.result import Numbers, interval_pairs
from protocol.query import Query

_Bounded = tuple[float | None, float | None, float | None]
_NOTHING: _Bounded = (None, None, None)


class Heading(NamedTuple):
    """What all rows of one query share. The fields are the columns of `result_queries`."""

    id: str
    name: str | None = None
    start_ms: int = 0
    end_ms: int | None = None
    asked_by: str | None = None
    purpose: str | None = None
    status: str = DAMAGED
    statistic: str | None = None
    metrics: str | None = None
    filter: str | None = None
    baseline: str | None = None
    granted: int | None = None
    cost_private_bits: float | None = None
    cost_fractional_bits: float | None = None
    cost_epsilon: float | None = None
    spent_private_bits: float | None = None
    reason: str | None = None


class Part(NamedTuple):
    """One number of a result. The fields are the columns of `result_parts` after its key.

    `segment` is None for all clients together, and `part` for a statistic that is one number.
    """

    segment: str | None = None
    attributes: str | None = None
    part: str | None = None
    withheld: int = 0
    estimate: float | None = None
    interval_low: float | None = None
    interval_high: float | None = None
    unclipped_low: float | None = None
    unclipped_high: float | None = None
    difference: float | None = None
    difference_low: float | None = None
    difference_high: float | None = None
    reports: int | None = None
    notes: str | None = None


class Results(ResultTables):
    """The rows of a ledger's ended queries, kept in shard 0."""

    def __init__(self, home: Shard) -> None:
        super().__init__(home, ENDED, _tabulate)

    def keep_up(self, just_ended: str | None = None) -> None:
        """Catch up if the store allows it. Listings do not depend on it, and no query must."""
        with suppress(StoreError):
            self.catch_up(just_ended)


def heading_of(query_id: str, query: Query, result: Result) -> Heading:
    """Return what the rows of an ended query share."""
    has_cost = result.granted > 0
    return heading_without_result(query_id, query, result.status, result.period)._replace(
        name=result.name,
        asked_by=result.asked_by,
        granted=result.granted,
        cost_private_bits=float(result.cost.private_bits) if has_cost else 0.0,
        cost_fractional_bits=float(result.cost.fractional_bits) if has_cost else 0.0,
        cost_epsilon=_amount(result.cost.epsilon) if has_cost else 0.0,
        spent_private_bits=float(result.spent.private_bits),
        reason=result.reason,
    )


def heading_without_result(
    query_id: str, query: Query, status: str, period: Period | None
) -> Heading:
    """Return what is known of a query before it ends."""
    return Heading(
        query_id,
        start_ms=period.start if period else 0,
        end_ms=period.end if period else None,
        purpose=query.purpose,
        status=status,
        statistic=statistic_of(query),
        metrics=", ".join(query.metrics),
        filter=", ".join(query.where) or None,
        baseline=query.baseline,
    )


def statistic_of(query: Query) -> str:
    """Name a statistic with the options that change what it means, like "quantile q=0.9"."""
    options = {"q": query.q, "order": query.order, "trim": query.trim}
    given = [f"{name}={value}" for name, value in options.items() if value is not None]
    return " ".join([query.stat, *given])


def parts_of(result: Result) -> Iterator[Part]:
    """Yield the parts for all clients, then each segment's. One without an estimate has one row."""
    details = result.details
    everyone = Segment(
        segment={},
        estimate=details.estimate,
        interval=details.interval,
        interval_unclipped=details.interval_unclipped,
        reports=result.reports,
        notes=result.notes,
    )
    for each in (everyone, *result.segments):
        name = attributes = None
        if each.segment:
            name, attributes = segment_name(each), msgspec.json.encode(each.segment).decode()
        if each.withheld:
            yield Part(name, attributes, withheld=1)
            continue
        estimates = _bounded(each.estimate, each.interval) or [_NOTHING]
        unclipped = dict(enumerate(_bounded(each.estimate, each.interval_unclipped)))
        differences = dict(enumerate(_bounded(each.difference, each.difference_interval)))
        labels = dict(enumerate(details.labels or ())) if each.estimate is not None else {}
        for place, estimate in enumerate(estimates):
            yield Part(
                name,
                attributes,
                labels.get(place),
                0,
                *estimate,
                *unclipped.get(place, _NOTHING)[1:],
                *differences.get(place, _NOTHING),
                each.reports,
                " ".join(each.notes) or None,
            )


def segment_name(segment: Segment) -> str:
    """Write a segment like "country=DE, arm=b". A missing attribute has nothing after its sign."""
    return ", ".join(f"{name}={value or ''}" for name, value in segment.segment.items())


def _bounded(numbers: Numbers, interval: Interval) -> list[_Bounded]:
    if numbers is None:
        return []
    values = numbers if isinstance(numbers, tuple) else (numbers,)
    pairs = dict(enumerate(interval_pairs(interval or ())))
    found = []
    for place, value in enumerate(values):
        low, high = pairs.get(place, (None, None))
        found.append((_amount(value), _amount(low), _amount(high)))
    return found


def _amount(number: float | Decimal | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None


def _tabulate(query_id: str, record: bytes) -> tuple[Row, list[Row]]:
    heading, parts = Heading(query_id), [Part()]
    if state := readable(record, query_id):
        with suppress(ValueError, ArithmeticError):  # It decodes, and still makes no sense.
            result = result_of(state)
            heading, parts = heading_of(query_id, state.terms.query, result), [*parts_of(result)]
    rows = [{"id": query_id, "place": place, **part._asdict()} for place, part in enumerate(parts)]
    return _row("result_queries", heading._asdict()), [_row("result_parts", row) for row in rows]


def _row(table: str, values: dict[str, object]) -> Row:
    """PostgreSQL's text cannot hold NUL."""
    cells = (values[column] for column in RESULT_TABLES[table].columns)
    return [cell.replace("\0", "\ufffd") if isinstance(cell, str) else cell for cell in cells]
