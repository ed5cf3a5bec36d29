"""Either server dies around every call, or stays away: nothing is released twice, or hangs.

BITMETER_LONG=1 also cuts the line, and kills the helper, at every point and not every fifth.
"""

import hashlib
import itertools
import os
from contextlib import contextmanager, suppress

import pytest
from msgspec.structs import replace

import bitmeter
from bitmeter.api.helper import attach_helper
from bitmeter.api.local_helper import open_local
from bitmeter.helper.folder import HelperFolder
from bitmeter.helper.helper import COUNTING_TIME
from ledger.formats import signing
from ledger.formats.entries import CloseEntry, RoundEntry, report_header
from ledger.formats.units import HOUR
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable, ReadyRequest
from protocol.coordinator.result import result_of
from protocol.query import Query
from protocol.wire.sealing import SEALED_BYTES
from tests.support.ledgers import Clock, entries, grants

SMALL = {"min_cohort": 4, "min_reports_per_cell": 1}
ONE_CELL = {"method": "rounding", "find_range": False}
DEVICES = 10
IS_LONG = os.environ.get("BITMETER_LONG") == "1"


class Killed(BaseException):
    """Nothing that the product catches."""


class Line:
    """Stands between the two. `cut(call, side)` may raise. Each call meets a restarted helper."""

    def __init__(self, cut=lambda call, side: None):
        self.cut, self.released = cut, {}

    def open(self, path, ledger, executor):
        self.path, self.ledger = path, ledger
        return self

    def __getattr__(self, call):
        def through(request):
            self.cut(call, "before")
            try:
                reply = getattr(open_local(self.path, self.ledger), call)(request)
            except Killed:
                raise HelperUnavailable("it died") from None
            if call == "collect":
                self.released.setdefault(request.round, set()).add(reply)
            self.cut(call, "after")
            return reply

        return through

    def go_down(self, at=None, side="before"):
        def cut(call, now):
            if at in (None, call) and (at is None or now == side):
                self.go_down()
                raise HelperUnavailable("it is down")

        self.cut = cut

    def come_back(self):
        self.cut = lambda call, side: None


def nth_time(number, error):
    """Return something that raises at its nth call alone, and a list that says if it did."""
    counter, fired = itertools.count(), []

    def step(*_):
        if next(counter) == number:
            fired.append(True)
            raise error

    return step, fired


def run_with_restarts(made, bench, line):
    for _ in range(4):
        bench.coordinator = coordinator = made.coordinator(line.open)
        with suppress(Killed, HelperUnavailable):
            running = coordinator.queries.running()
            bench.state = coordinator.advance(running[0].id) if running else bench.start(**ONE_CELL)
            while bench.state.round:
                coordinator.submit(bench.reports())
                bench.close()
            if bench.state.status != "refused":
                return bench.state
    pytest.fail("the query hangs")


def assert_settled(made):
    made.helper().follow()
    with made.home.read() as memory:
        assert not any(each.is_released for each in memory.rounds().values())
    assert not made.coordinator().sweep_keys() and not list(made.ledger.folder.round_keys.iterdir())
    assert bitmeter.audit(made.ledger).findings == []


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["leader", "line", "helper"])
def test_a_death_at_any_point_loses_no_round_and_releases_none_twice(pair, monkeypatch, victim):
    made, write = pair(shards=2, tally_epsilon=10**8, **SMALL), HelperFolder.write
    bench, stride = made.bench(DEVICES), 1 if IS_LONG or victim == "leader" else 5
    for point in itertools.count(0, stride):
        step, fired = nth_time(point, HelperUnavailable("cut") if victim == "line" else Killed())
        line = Line() if victim == "helper" else Line(step)

        @contextmanager
        def dying(folder, step=step):
            with write(folder) as memory:
                yield memory
                step()
            step()

        with monkeypatch.context() as patch:
            if victim == "helper":
                patch.setattr(HelperFolder, "write", dying)
            state = run_with_restarts(made, bench, line)
        assert (state.status, state.granted, state.reports, state.unused) == ("done", 10, 10, 0)
        assert [len(replies) for replies in line.released.values()] == [1]
        if not fired:
            break
    assert point >= 10 and len(grants(made.ledger)) == (point // stride + 1) * DEVICES
    assert all(close.used and close.helper for close in entries(made.ledger, CloseEntry))
    assert_settled(made)


@pytest.fixture
def away(pair):
    """A query whose round is open, with a line to its helper that the test can cut."""
    made, line = pair(clock=(clock := Clock()), **SMALL), Line()
    bench = made.bench(DEVICES, line.open)
    bench.start(round_time=HOUR, **ONE_CELL)
    return made, bench, line, clock


def test_with_the_helper_down_nobody_new_is_charged(away):
    made, bench, line, _ = away
    line.go_down()
    with pytest.raises(HelperUnavailable):
        bench.tickets()
    running, refused = bench.state, result_of(bench.start(**ONE_CELL))
    assert (refused.status, refused.reason, grants(made.ledger)) == ("refused", "it is down", [])
    line.come_back()
    bench.state = running
    bench.coordinator.submit(bench.reports())
    assert bench.close().status == "done"


@pytest.mark.parametrize("side", ["before", "after"])
def test_a_round_waits_for_its_helper_but_not_for_ever(away, side):
    made, bench, line, clock = away
    reports = bench.reports()
    bench.coordinator.submit(reports[1:])
    line.go_down("collect", side)
    for wait in (HOUR, 1):  # Its patience runs out long before the round's deadline.
        with pytest.raises(HelperUnavailable):
            bench.close()
        assert bench.coordinator.submit(reports[:2]) == ["late", "repeated"]
        clock.move(wait)
    lost = bench.state.round.id
    assert (bench.close().status, bench.state.estimate) == ("cancelled", None)
    assert "reports were lost: it is down" in bench.state.reason
    assert [(c.used, c.helper) for c in entries(made.ledger, CloseEntry)] == [(False, None)]

    line.come_back()
    assert run_with_restarts(made, bench, line).status == "done"
    offer = entries(made.ledger, RoundEntry)[-1].offer
    assert offer.terms.unlogged == ((lost,) if side == "after" else ())
    assert_settled(made)


def test_a_cancelled_round_that_was_released_is_logged_as_released(away):
    made, bench, line, _ = away
    bench.coordinator.submit(bench.reports())
    line.go_down("collect", "after")
    with pytest.raises(HelperUnavailable):
        bench.close()
    line.come_back()
    assert bench.coordinator.cancel(bench.state.id).estimate is None
    assert [(c.used, c.reports) for c in entries(made.ledger, CloseEntry)] == [(True, DEVICES)]
    assert_settled(made)


def test_a_payload_for_one_server_gets_no_receipt_under_a_helper(away):
    made, bench, _, _ = away
    report = replace(bench.reports()[0], sealed=bytes(SEALED_BYTES))
    header = report_header(made.ledger.shards[0].origin, report.round, report.client)
    secret, digest = bench.devices[report.client].secret, hashlib.sha256(report.sealed).digest()
    signed = replace(report, signature=signing.sign(secret, header + digest))
    assert bench.coordinator.submit([signed]) == ["malformed"]


def test_a_helper_that_lost_its_key_loses_the_round(away):
    made, bench, _, _ = away
    bench.coordinator.submit(bench.reports())
    made.home.round_keys.destroy(bench.state.round.id)
    assert "has lost the key" in bench.close().reason
    assert_settled(made)


def test_an_offer_expires_and_takes_its_key_along(away):
    made, bench, _, clock = away
    clock.move(HOUR + COUNTING_TIME + 1)
    made.helper().follow()
    assert made.home.round_keys.read(bench.state.round.id) is None
    with pytest.raises(HelperRefused):
        made.helper().ready(ReadyRequest(bench.state.round.id))


def test_a_collection_closes_its_released_round_even_when_that_holds_up_the_next(pair):
    made, line = pair(clock=(clock := Clock()), min_cohort=4, min_reports_per_cell=1), Line()
    bench = made.bench(40, line.open)
    coordinator, everyone = bench.coordinator, bench.devices
    bench.state = coordinator.collect(Query(metrics="age"), clock(), clock() + 20 * HOUR)
    bench.devices = dict(itertools.islice(everyone.items(), 20))
    coordinator.submit(bench.reports())
    state = coordinator.queries.get(bench.state.id)
    state.collection.granting.cut()  # As if it were full.
    coordinator.queries.save(state)
    line.go_down("collect", "after")
    with pytest.raises(HelperUnavailable):
        coordinator.advance(bench.state.id)
    clock.move(HOUR)
    line.come_back()
    bench.devices = everyone
    coordinator.advance(bench.state.id, hurry=True)
    coordinator.submit(bench.reports())
    result = result_of(coordinator.end_period(bench.state.id))
    assert (result.status, result.reports, result.unused) == ("done", 40, 0)
    assert_settled(made)


def test_a_restored_backup_closes_its_rounds_and_leaves_the_live_helper_alone(away, tmp_path):
    made, bench, _, _ = away
    bench.coordinator.submit(bench.reports())
    bitmeter.backup(made.ledger, tmp_path / "copy")
    options = {"accept_lost_spending": True, "accept_clock": True}
    with bitmeter.restore(tmp_path / "copy", tmp_path / "restored", **options) as restored:
        assert [close.used for close in entries(restored, CloseEntry)] == [False]
        assert bitmeter.audit(restored).ok
        assert bench.close().status == "done"
        made.helper().follow()
        with pytest.raises(HelperRefused, match="stopped for good"):
            attach_helper(restored, made.home.path)


def test_a_client_that_is_forgotten_in_an_open_round_costs_only_its_own_report(pair):
    made = pair(**SMALL)
    bench, now = made.bench(30), made.ledger.now()
    bench.state = bench.coordinator.collect(Query(metrics="age"), now, now + HOUR)
    bench.coordinator.submit(bench.reports())
    bitmeter.forget(made.ledger, "3")
    result = result_of(bench.coordinator.end_period(bench.state.id))
    assert (result.status, result.granted, result.reports) == ("done", 30, 29)
    assert_settled(made)


@pytest.mark.parametrize(
    "change", [{"helper": None}, {"min_reports_per_cell": 3}, {"tally_epsilon": 10**6}]
)
def test_nobody_is_charged_under_an_offer_that_a_new_policy_has_overtaken(away, change):
    made, bench, _, _ = away
    made.change_policy(**change)
    assert bench.tickets() == {}
    assert bench.coordinator.advance(bench.state.id).status == "cancelled"
    assert_settled(made)
