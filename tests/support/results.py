"""Stored results in shapes that would take many runs to come by."""

import msgspec

from ledger.formats.ids import random_id
from ledger.formats.units import DAY
from protocol.coordinator.state import ENDED, Attribution, Collection, QueryState, Segment, Status
from protocol.coordinator.terms import Terms
from protocol.estimators import Estimate
from protocol.query import Query

NEW_YEAR = 1_767_225_600_000  # 2026-01-01.


def ended(ledger, day=0, name="daily", *, value=40.0, labels=None, segments=(), **options):
    """A schedule's state after one day's period. With a value of None it is unfilled."""
    query, start = Query(metrics="age", **options), NEW_YEAR + day * DAY
    state = QueryState(random_id(), Terms.of(query, ledger.policy), start, DAY, 90, {})
    state.granted = state.reports = 90
    state.attribution, state.ended = Attribution(name, "schedule"), start + DAY
    state.collection, state.segments = Collection(start, start + DAY), tuple(segments)
    state.conclude(Estimate(stat=query.stat, method="auto", labels=labels, **around(value)))
    assert state.status is not Status.RUNNING
    return state


def around(value, estimate="estimate", interval="interval"):
    if value is None:
        return {}
    if isinstance(value, tuple):
        return {estimate: value, interval: tuple((each - 1, each + 1) for each in value)}
    return {estimate: value, interval: (value - 1, value + 1)}


def segment(country, value=None, difference=None):
    return Segment(
        segment={"country": country},
        withheld=value is None,
        reports=0 if value is None else 30,
        **around(value),
        **around(difference, "difference", "difference_interval"),
    )


def store(ledger, states):
    """Store states as a release without the tables of results does, and return their ids."""
    with ledger.shards[0].records.write(ENDED) as records:
        records.put({state.id: msgspec.msgpack.encode(state) for state in states})
    return [state.id for state in states]
