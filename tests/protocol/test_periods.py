"""Collections that follow one another, start late or are interrupted."""

import pytest

from bitmeter import Query, audit
from ledger.formats.units import DAY, HOUR, MINUTE, format_time
from protocol.coordinator.coordinator import Coordinator
from tests.protocol.test_collections import Visited
from tests.support.ledgers import Clock, grants, make_ledger, policy

AGE = Query(metrics="age")


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def ledger(tmp_path, clock):
    rules = policy("{window: 1h, private_bits: 9}")
    with make_ledger(tmp_path / "L", rules, clock=clock) as ledger:
        yield ledger
        assert audit(ledger).findings == []


def begin(fleet, start, end, previous=None):
    fleet.state = fleet.coordinator.collect(AGE, start, end, previous=previous and previous.id)
    fleet.audience = fleet.coordinator.audience(AGE, fleet.state.id)
    return fleet.state


def stored(fleet, state):
    return fleet.coordinator.queries.get(state.id).collection


def test_nobody_is_charged_before_the_period_begins(ledger, clock):
    fleet = Visited(ledger, 30)
    begin(fleet, clock.time + MINUTE, clock.time + HOUR)
    assert fleet.charge(range(30)) == {}


@pytest.mark.slow
def test_a_late_start_is_said_and_is_not_taken_for_slow_visits(ledger, clock):
    fleet = Visited(ledger, 150)
    begin(fleet, clock.time - 27 * DAY, clock.time + 3 * DAY)
    result = fleet.stream(clock, 3 * DAY, group=2)
    assert (result.status, result.granted) == ("done", 150)
    assert any("Asking began late" in note for note in result.notes)


@pytest.mark.parametrize(("down", "is_said"), [(10 * MINUTE, True), (HOUR, True), (1000, False)])
def test_an_outage_in_mid_period_is_said(ledger, clock, down, is_said):
    fleet = Visited(ledger, 60)
    end = begin(fleet, clock.time, clock.time + HOUR).collection.end
    clock.move(10 * MINUTE)
    fleet.visit(range(40))
    last_grant = grants(ledger)[-1].time
    clock.move(down)
    fleet.coordinator = Coordinator(ledger)
    fleet.coordinator.advance(fleet.state.id)
    stretch = f"from {format_time(last_grant)} to {format_time(min(clock.time, end))}"
    said = [note for note in fleet.result(clock).notes if "restarted" in note]
    assert [stretch in note for note in said] == [True] * is_said


def test_an_outage_is_not_taken_for_slow_visits(ledger, clock):
    fleet = Visited(ledger, 90)
    begin(fleet, clock.time, clock.time + 7 * DAY)
    fleet.visit(range(45))
    clock.move(5 * DAY)
    fleet.coordinator.advance(fleet.state.id)
    assert fleet.visit(range(45, 90)) == 45


def test_a_short_first_period_does_not_lower_the_next_one_s_forecast(ledger, clock):
    fleet = Visited(ledger, 200)
    first = begin(fleet, clock.time, clock.time + 3 * HOUR)
    fleet.visit(range(25))
    assert fleet.result(clock).status == "done"
    second = begin(fleet, clock.time, clock.time + DAY, first)
    fleet.visit([0])
    assert stored(fleet, second).turnout == 1


@pytest.mark.parametrize("is_cancelled", [True, False])
def test_the_last_result_is_handed_on_through_a_period_that_asked_nobody(
    ledger, clock, is_cancelled
):
    fleet = Visited(ledger, 100)
    first = begin(fleet, clock.time, clock.time + HOUR)
    fleet.visit(range(100))
    idle = begin(fleet, clock.time + HOUR, clock.time + 2 * HOUR, first)
    clock.move(2 * HOUR)  # An outage.
    fleet.coordinator.advance(first.id)
    if is_cancelled:
        fleet.coordinator.cancel(idle.id)
    third = begin(fleet, clock.time, clock.time + HOUR, idle)
    fleet.visit(range(10))
    assert stored(fleet, third).prior == stored(fleet, first).prior is not None
