"""Collections through a real ledger and real devices, with the clock in the test's hands."""

from itertools import pairwise

import msgspec
import pytest

import bitmeter
from bitmeter import InputError, Query, audit
from ledger.formats.entries import CloseEntry, RefusalEntry, RoundEntry
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND
from ledger.policies.reading import parse_policy
from ledger.shard.attributes import ATTRIBUTES
from protocol.coordinator.collecting import visits
from protocol.coordinator.collecting.seats import Seats
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import result_of
from protocol.fleet import Fleet
from protocol.forgetting import forget
from tests.support.devices import Bench
from tests.support.ledgers import Clock, entries, grants, make_ledger, policy, policy_text


class Visited(Bench):
    """Devices that come one group at a time. Device n is `self.clients[n]`."""

    def __init__(self, ledger, count, attributes=None):
        super().__init__(ledger, count)
        self.clients = list(self.devices)
        for number, client in enumerate(self.clients if attributes else ()):
            with ledger.shard_of_client(client).records.write(ATTRIBUTES) as records:
                records.put({client: msgspec.json.encode(attributes(number))})

    def collect(self, period=HOUR, previous=None, **options):
        now, query = self.ledger.now(), Query(metrics="age", **options)
        self.state = self.coordinator.collect(query, now, now + period, previous=previous)
        self.audience = self.coordinator.audience(query, self.state.id)
        return self.state

    def standings(self, numbers):
        state, found = self.coordinator.queries.get(self.state.id), {}
        for shard, own in self.coordinator.by_shard(self.clients[n] for n in numbers).items():
            with shard.snapshot() as now:
                found |= visits.standings(state, self.audience, now, own)
        return found

    def charge(self, numbers):
        due = {c: each.segment for c, each in self.standings(numbers).items() if not each.refusal}
        sizes = {client: self.devices[client].trust.size for client in due}
        return self.coordinator.tickets(self.state.id, sizes, due)

    def visit(self, numbers, value=lambda number: 40):
        tickets, now = self.charge(numbers), self.ledger.now()
        values = {self.clients[number]: {"age": value(number)} for number in numbers}
        reports = [self.devices[c].answer(t, values[c].get, now) for c, t in tickets.items()]
        assert set(self.coordinator.submit(reports)) <= {"accepted"}
        self.coordinator.advance(self.state.id)
        return len(reports)

    def stream(self, clock, period, value=lambda number: 40, group=10):
        """Have everyone visit once, evenly over the period, and return the result."""
        starts = range(0, len(self.clients), group)
        for start in starts:
            self.visit(range(start, min(start + group, len(self.clients))), value)
            clock.move(period // len(starts))
        return self.result(clock)

    def result(self, clock):
        clock.time = max(clock.time, self.state.collection.end + 3 * MINUTE)
        return result_of(self.coordinator.advance(self.state.id))


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(params=[1, 2], ids=["one shard", "two shards"])
def ledger(request, tmp_path, clock):
    with make_ledger(tmp_path / "L", clock=clock, shards=request.param) as ledger:
        yield ledger
        assert audit(ledger).findings == []


def holds(result, truth, slack=2):
    """Twice the interval, since these runs are not seeded."""
    low, high = result.interval
    return abs(result.estimate - truth) <= slack * (high - low) / 2


def test_every_visitor_is_asked_once_and_sorted_arrival_does_not_skew_the_mean(ledger, clock):
    fleet = Visited(ledger, 600)
    fleet.collect()
    result = fleet.stream(clock, HOUR, lambda number: number // 6)
    assert (result.status, result.granted, result.reports) == ("done", 600, 600)
    assert sorted(grant.client for grant in grants(ledger)) == sorted(fleet.clients)
    assert all(close.used for close in entries(ledger, CloseEntry))
    assert holds(result, 49.5)
    assert result.period.end - result.period.start == HOUR
    assert any("600 devices that visited" in note for note in result.notes)


def test_a_second_visit_gets_the_same_grant_until_it_is_answered_and_then_nothing(ledger):
    fleet = Visited(ledger, 60)
    fleet.collect()
    [first], [again] = fleet.charge([0]).values(), fleet.charge([0]).values()
    assert (first.grant.entry, first.opening) == (again.grant.entry, again.opening)
    assert (fleet.visit([0]), fleet.visit([0]), len(grants(ledger))) == (1, 0, 1)


def test_nobody_is_charged_while_too_few_are_enrolled(ledger, clock):
    fleet = Visited(ledger, 10)
    fleet.collect()
    result = fleet.stream(clock, HOUR)
    assert (result.status, grants(ledger), entries(ledger, RoundEntry)) == ("unfilled", [], [])
    assert "10 devices could be asked" in result.reason


def test_reports_that_were_too_few_to_use_are_counted(ledger, clock):
    fleet = Visited(ledger, 100)
    fleet.collect()
    fleet.visit(range(12))
    result = fleet.result(clock)
    assert (result.status, result.reports, result.unused) == ("unfilled", 12, 12)


def test_a_sample_is_drawn_by_hash_and_not_by_who_came_first(ledger, clock):
    fleet = Visited(ledger, 400)
    fleet.collect(sample=0.25)
    result = fleet.stream(clock, HOUR, group=50)
    asked = {grant.client for grant in grants(ledger)}
    assert 55 < result.granted < 150
    assert asked & set(fleet.clients[:100]) and asked & set(fleet.clients[300:])


def test_a_period_of_days_rolls_its_rounds_over_and_loses_no_visitor(ledger, clock):
    fleet = Visited(ledger, 280)
    fleet.collect(period=3 * DAY + 12 * HOUR)
    result = fleet.stream(clock, 3 * DAY + 12 * HOUR, group=5)
    assert (result.status, result.granted) == ("done", 280)
    assert result.rounds >= 4
    assert all(close.used for close in entries(ledger, CloseEntry))


def test_asking_stops_when_a_day_cannot_fill_a_round(ledger, clock):
    fleet = Visited(ledger, 60)
    fleet.collect(period=10 * DAY)
    result = fleet.stream(clock, 10 * DAY, group=2)
    assert result.status == "unfilled" and result.granted <= 8


def test_a_segment_without_a_baseline_says_why_it_has_no_difference(ledger, clock):
    fleet = Visited(ledger, 45, lambda number: {"arm": "new" if number < 40 else "control"})
    fleet.collect(by="arm", baseline="control")
    control, new = fleet.stream(clock, HOUR, group=45).segments
    assert (control.withheld, new.withheld, new.difference) == (True, False, None)
    assert any("no baseline" in note for note in new.notes)


def test_segments_are_released_withheld_and_compared(ledger, clock):
    arms = ["control"] * 150 + ["new"] * 150 + ["tiny"] * 5
    fleet = Visited(ledger, len(arms), lambda number: {"arm": arms[number]})
    fleet.collect(by="arm", baseline="control")
    result = fleet.stream(clock, HOUR, lambda number: 20 if arms[number] == "control" else 100)
    control, new, tiny = result.segments
    assert [each.segment for each in result.segments] == [{"arm": arm} for arm in sorted(set(arms))]
    assert (tiny.withheld, tiny.estimate, result.granted) == (True, None, 300)
    assert holds(control, 20) and holds(new, 100)
    assert not any("no baseline" in note for note in control.notes + new.notes)
    assert control.difference is None and new.difference_interval[0] > 0
    assert b"control" not in b"".join(b for v in ledger.views() for b in v.raw_entries(0, v.size))


def test_a_filter_asks_only_its_clients(ledger, clock):
    fleet = Visited(ledger, 120, lambda number: {"country": ["DE", "FR", "IT"][number % 3]})
    fleet.collect(where={"country": ["DE", "IT"]})
    fleet.stream(clock, HOUR)
    assert {grant.client for grant in grants(ledger)} == set(fleet.clients) - set(
        fleet.clients[1::3]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "contry"}, "no client has the attribute 'contry' .they have country"),
        ({"by": "Height"}, "one of the policy's metrics"),
        ({"where": "age=3"}, "one of the policy's metrics"),
        ({"where": "country"}, "like country=DE"),
        ({"by": "country", "baseline": "FR"}, "no segment has the value 'FR'"),
        ({"baseline": "DE"}, "needs `by`"),
        ({"sample": 0}, "share above 0"),
    ],
)
def test_a_bad_audience_is_refused_before_anything_is_logged(ledger, options, cause):
    fleet = Visited(ledger, 40, lambda _: {"country": "DE"})
    with pytest.raises(InputError, match=cause):
        fleet.collect(**options)
    assert entries(ledger, RoundEntry) == []


def test_a_visitor_forgotten_during_its_visit_gets_no_refusal_mark(tmp_path, clock):
    with make_ledger(
        tmp_path / "L", policy("{window: 30m, private_bits: 1}"), clock=clock
    ) as ledger:
        fleet = Visited(ledger, 60)
        ledger.request_many([0, 1], "age")
        state, [shard] = fleet.collect(), ledger.shards
        visits.count_refusals(shard, state, fleet.clients[:2])
        forget(ledger, 0)
        visits.count_refusals(shard, state, fleet.clients[:2])
        with shard.records.read("") as records:
            assert Seats(records, state.id).refused_among(fleet.clients) == {fleet.clients[1]}


def test_a_visitor_without_budget_is_refused_once_and_asked_when_it_frees(tmp_path, clock):
    with make_ledger(
        tmp_path / "L", policy("{window: 30m, private_bits: 1}"), clock=clock
    ) as ledger:
        fleet = Visited(ledger, 60)
        ledger.request_many([0, 1], "age")
        state, [shard] = fleet.collect(), ledger.shards
        for _ in range(2):
            visits.count_refusals(shard, state, fleet.clients[:2])
        assert len(entries(ledger, RefusalEntry)) == 2
        assert fleet.standings([0])[fleet.clients[0]].not_before == clock.time + 30 * MINUTE
        clock.move(30 * MINUTE)
        assert fleet.visit(range(1, 60)) == 59
        assert fleet.result(clock).refused == 1


def test_a_changed_range_stops_the_asking_and_keeps_what_was_collected(ledger, clock):
    fleet = Visited(ledger, 200)
    fleet.collect()
    fleet.visit(range(100))
    ledger.apply_policy(parse_policy(policy_text().replace("127", "100")), allow_looser=True)
    assert fleet.charge(range(100, 200)) == {}
    result = fleet.result(clock)
    assert (result.status, result.granted) == ("done", 100)
    assert any("stopped early" in note for note in result.notes)


def test_a_dropout_holds_up_neither_visitors_nor_the_result(ledger, clock):
    fleet = Visited(ledger, 600)
    fleet.collect()
    fleet.charge([0])
    for start in range(1, 600, 25):
        numbers = range(start, min(start + 25, 600))
        assert fleet.visit(numbers) == len(numbers)
        clock.move(SECOND)
    assert (fleet.result(clock).reports, len(grants(ledger))) == (599, 600)


def test_another_process_carries_a_collection_on_and_nothing_of_it_stays(ledger, clock):
    fleet = Visited(ledger, 200)
    fleet.collect()
    fleet.visit(range(100))
    fleet.coordinator = Coordinator(ledger)
    fleet.visit(range(200))
    assert fleet.result(clock).reports == 200
    assert list(ledger.folder.round_keys.iterdir()) == []
    assert ledger.shards[0].records.spaces("query/", "query/~") == []
    stored = b"".join(path.read_bytes() for path in ledger.folder.path.glob("*.db*"))
    assert b"seats/" not in stored and b"tally1" not in stored and b"design1" not in stored


def test_a_table_is_broken_down_and_its_small_segments_are_not_charged(ledger):
    segments = [("a",)] * 200 + [("b",)] * 200 + [("c",)] * 4
    ids, ages = list(map(str, range(404))), [10] * 200 + [110] * 204
    query, fleet = Query(metrics="age", by="group"), Fleet(ledger)
    planned = fleet.preview(query, ids, segments=segments)
    result = fleet.run(query, ids, [ages], segments=segments)
    assert (planned.granted, result.granted, result.reports) == (400, 400, 400)
    assert [each.segment for each in planned.segments] == [{"group": "c"}]
    first, second, third = result.segments
    assert holds(first, 10) and holds(second, 110) and third.withheld
    assert fleet.run(query, ids, [ages], segments=segments).status == "refused"


def test_the_log_does_not_show_the_order_of_a_table(ledger):
    ids = list(map(str, range(300)))
    for _ in range(2):  # The second run is all refusals.
        Fleet(ledger).run(Query(metrics="age", method="weighted"), ids, [[40] * 300])
    rows = {client: row for row, client in enumerate(ledger.pseudonyms(ids))}
    for kind in ("EnrolEntry", "GrantEntry", "ReceiptEntry", "RefusalEntry"):
        order = [rows[e.client] for e in entries(ledger) if type(e).__name__ == kind]
        rises = sum(after > before for before, after in pairwise(order))
        assert len(order) == 300 and 110 < rises < 190, kind


def test_a_segment_that_grows_large_enough_during_a_period_is_asked_too(ledger, clock, monkeypatch):
    monkeypatch.setattr("protocol.coordinator.collecting.collector._CENSUS_SHARE", float("inf"))
    fleet = Visited(ledger, 400, lambda number: {"arm": "old"})
    fleet.collect(by="arm")
    bitmeter.set_attributes(ledger, {number: {"arm": "new"} for number in range(250, 400)})
    new, old = fleet.stream(clock, HOUR).segments
    assert (new.withheld, old.withheld, len(grants(ledger))) == (False, False, 400)
