"""Clocks that jump between the steps of a query, or that reached only some shards."""

import pytest

from bitmeter.api.audit import audit
from ledger.errors import InputError
from ledger.formats.entries import RoundEntry
from ledger.formats.units import DAY
from protocol.coordinator.cohort import CohortQueries
from protocol.coordinator.coordinator import Coordinator
from protocol.fleet import Fleet
from protocol.query import Query
from tests.support.devices import Bench
from tests.support.ledgers import Clock, entries, make_ledger, run_fleet


def test_a_refused_jump_does_not_end_a_round(tmp_path):
    clock = Clock()
    with make_ledger(tmp_path, clock=clock) as ledger:
        bench = Bench(ledger, 30)
        state = bench.start()
        clock.move(100 * DAY)
        with pytest.raises(InputError, match="accept_clock=True"):
            bench.coordinator.advance(state.id)
        clock.move(-100 * DAY)
        assert len(bench.tickets()) == state.round.size


def test_a_round_planned_by_a_fast_clock_is_logged_with_a_lawful_deadline(tmp_path, monkeypatch):
    clock, plan = Clock(), CohortQueries._plan_round

    def plan_in_the_future(*arguments):
        clock.move(2 * DAY)
        plan(*arguments)
        clock.move(-2 * DAY)

    monkeypatch.setattr(CohortQueries, "_plan_round", plan_in_the_future)
    with make_ledger(tmp_path, clock=clock) as ledger:
        assert run_fleet(ledger, [40] * 30).reports == 30
        assert audit(ledger).findings == []


@pytest.mark.parametrize("ahead", [0, 1])
def test_a_query_runs_when_one_shards_time_was_left_ahead(tmp_path, ahead):
    clock = Clock()
    with make_ledger(tmp_path, shards=2, clock=clock) as ledger:
        clock.move(2 * DAY)
        ledger.request(next(n for n in range(99) if ledger.shard_of_id(n) == ahead), "height")
        clock.move(-2 * DAY)
        assert run_fleet(ledger, [40] * 30).reports == 30
        assert len([entry for entry in entries(ledger, RoundEntry) if entry.key]) == 2
        assert audit(ledger).findings == []


def test_a_refused_jump_just_after_the_grants_wastes_none_of_them(tmp_path, monkeypatch):
    clock, tickets = Clock(), Coordinator.tickets
    query, ids = Query(metrics=("age",)), list(map(str, range(20)))

    def then_jump(*arguments):
        issued = tickets(*arguments)
        clock.move(100 * DAY)
        return issued

    with make_ledger(tmp_path / "L", clock=clock) as ledger:
        with monkeypatch.context() as patch, pytest.raises(InputError, match="over 90 days"):
            patch.setattr(Coordinator, "tickets", then_jump)
            Fleet(ledger).run(query, ids, [[40] * 20])
        clock.move(-100 * DAY)
        result = Fleet(ledger).run(query, ids, [[40] * 20], resume=True)
    assert (result.granted, result.reports) == (20, 20)
