import hashlib
import os

import pytest
from msgspec.structs import replace

from bitmeter import audit
from ledger.formats import signing
from ledger.formats.entries import (
    GRANT_LIFETIME,
    CloseEntry,
    ReceiptEntry,
    RefusalEntry,
    RoundEntry,
    report_header,
)
from ledger.formats.units import HOUR
from ledger.policies.reading import parse_policy
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import result_of
from tests.support.devices import Bench
from tests.support.ledgers import (
    Clock,
    entries,
    grants,
    make_ledger,
    policy,
    policy_text,
    run_fleet,
)


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def ledger(tmp_path, clock):
    with make_ledger(tmp_path / "L", clock=clock) as ledger:
        yield ledger
        assert audit(ledger).findings == []


def resealed(bench, report, sealed):
    header = report_header(bench.ledger.shards[0].origin, report.round, report.client)
    secret = bench.devices[report.client].secret
    signature = signing.sign(secret, header + hashlib.sha256(sealed).digest())
    return replace(report, sealed=sealed, signature=signature)


def test_too_few_eligible_clients_charge_nobody(ledger):
    bench = Bench(ledger, 25)
    ledger.request_many(range(6), "age")
    result = result_of(bench.start())
    assert (result.status, result.eligible, result.refused, result.granted) == ("refused", 19, 6, 0)
    assert (len(grants(ledger)), len(entries(ledger, RefusalEntry)), bench.tickets()) == (6, 6, {})


def test_only_a_device_that_turns_up_is_charged_and_only_once(ledger):
    bench = Bench(ledger, 20)
    state, client = bench.start(), next(iter(bench.devices))
    first, again = (bench.coordinator.tickets(state.id, {client: 0, "f" * 24: 0}) for _ in range(2))
    assert (list(first), first, len(grants(ledger))) == ([client], again, 1)


@pytest.mark.parametrize(("invalid", "used"), [(0, True), (1, False)])
def test_an_invalid_report_cannot_pad_a_cohort(ledger, invalid, used):
    bench = Bench(ledger, 20)
    bench.start()
    reports = bench.reports()
    reports[:invalid] = [resealed(bench, report, os.urandom(64)) for report in reports[:invalid]]
    assert set(bench.coordinator.submit(reports)) == {"accepted"}
    result = result_of(bench.coordinator.advance(bench.state.id))
    [close] = entries(ledger, CloseEntry)
    assert (close.used, close.reports, close.smallest_cell) == (used, 20 - invalid, 2 * used)
    assert (result.estimate is not None, result.reason is None) == (used, used)


def test_each_report_counts_once_and_only_from_its_own_device(ledger):
    bench = Bench(ledger, 20)
    bench.start()
    first, second, *_ = bench.reports()
    submit = bench.coordinator.submit
    assert submit([first, first]) == ["accepted", "repeated"]
    assert submit(
        [
            first,
            resealed(bench, first, second.sealed),
            replace(second, signature=first.signature),
            replace(second, client="f" * 24),
            replace(second, round="f" * 24),
            replace(second, client="not an id"),
            resealed(bench, second, second.sealed + b"\1"),
        ]
    ) == ["repeated", "conflicting", *["bad_signature"] * 2, "late", *["malformed"] * 2]
    assert len(entries(ledger, ReceiptEntry)) == 1
    assert first.client not in bench.tickets()


def test_a_report_needs_a_live_grant(ledger, clock):
    bench = Bench(ledger, 20)
    state, (client, *others) = bench.start(), bench.devices
    ticket = bench.coordinator.tickets(state.id, {client: 0})[client]
    report = bench.devices[client].answer(ticket, lambda _: 34, clock())
    ungranted = resealed(bench, replace(report, client=others[0]), report.sealed)
    clock.move(GRANT_LIFETIME + 1)
    assert bench.coordinator.submit([ungranted, report]) == ["no_grant", "late"]


def test_a_client_revoked_or_spent_midway_is_refused_at_its_grant(ledger):
    bench = Bench(ledger, 20)
    bench.start()
    ledger.revoke("0")
    ledger.request("1", "age")
    assert len(bench.tickets()) == len(bench.tickets()) == 18
    assert len(entries(ledger, RefusalEntry)) == 2


def test_a_round_ends_at_its_deadline_and_takes_its_key_and_payloads_with_it(ledger, clock):
    bench = Bench(ledger, 30)
    state = bench.start(round_time=HOUR)
    reports = bench.reports()
    bench.coordinator.submit(reports[:24])
    assert Coordinator(ledger).advance(state.id).status == "running"
    clock.move(HOUR + 1)
    result = result_of(Coordinator(ledger).advance(state.id))
    assert (result.status, result.granted, result.reports) == ("done", 30, 24)
    assert bench.coordinator.submit(reports[24:25]) == ["late"]
    assert list(ledger.folder.round_keys.iterdir()) == []
    ledger.shards[0].store.scrub()
    stored = b"".join(path.read_bytes() for path in ledger.folder.path.glob("ledger.db*"))
    assert not any(report.sealed in stored for report in reports)


def test_a_cancelled_query_opens_nothing(ledger):
    bench = Bench(ledger, 20)
    state = bench.start()
    bench.coordinator.submit(bench.reports())
    result = result_of(bench.coordinator.cancel(state.id))
    assert (result.status, result.estimate, result.granted) == ("cancelled", None, 20)
    assert [close.used for close in entries(ledger, CloseEntry)] == [False]


def test_a_minimum_raised_midway_holds_at_the_close(ledger):
    bench = Bench(ledger, 20)
    bench.start()
    bench.coordinator.submit(bench.reports())
    ledger.apply_policy(policy(top="min_cohort: 21"))
    assert result_of(bench.close()).estimate is None


def test_a_range_changed_midway_ends_the_query_before_more_are_charged(ledger):
    bench = Bench(ledger, 300)
    first = bench.start(method="adaptive").round.size
    bench.coordinator.submit(bench.reports())
    ledger.apply_policy(parse_policy(policy_text().replace("127", "100")), allow_looser=True)
    assert (bench.close().status, len(grants(ledger))) == ("cancelled", first)


def test_each_client_is_asked_once_and_rounds_are_dealt_at_random(ledger):
    result = run_fleet(ledger, [20] * 150 + [100] * 150, method="adaptive")
    clients, granted = ledger.pseudonyms(list(map(str, range(300)))), grants(ledger)
    assert sorted(grant.client for grant in granted) == sorted(clients)
    first_round = {grant.client for grant in granted if grant.round == granted[0].round}
    assert result.rounds > 1
    assert first_round & set(clients[:100])
    assert first_round & set(clients[200:])


def test_a_round_is_logged_with_the_deadline_that_it_was_given(ledger, clock):
    Bench(ledger, 40).start(round_time=HOUR)
    assert [entry.deadline for entry in entries(ledger, RoundEntry)] == [clock.time + HOUR]


def narrower():
    return parse_policy(policy_text().replace("127", "100"))


def test_a_range_changed_during_a_round_stops_its_grants(ledger):
    bench = Bench(ledger, 300)
    state = bench.start(method="weighted")
    ledger.apply_policy(narrower(), allow_looser=True)
    assert (bench.tickets(), grants(ledger)) == ({}, [])
    ended = bench.coordinator.advance(state.id)
    assert (ended.status, ended.granted) == ("cancelled", 0)
    assert "changed or removed" in ended.reason


@pytest.mark.parametrize("top", ["min_cohort: 301", "min_reports_per_cell: 200"])
def test_minimums_that_a_round_cannot_meet_any_more_stop_its_grants(ledger, top):
    bench = Bench(ledger, 300)
    state = bench.start(method="weighted")
    ledger.apply_policy(policy(top=top))
    assert (bench.tickets(), grants(ledger)) == ({}, [])
    assert "raised the minimums" in bench.coordinator.advance(state.id).reason


def test_a_policy_change_that_leaves_the_query_alone_costs_it_nothing(ledger):
    bench = Bench(ledger, 300)
    bench.start(method="weighted")
    ledger.apply_policy(policy(top="min_cohort: 25"))
    assert len(bench.tickets()) == 300


def test_a_round_with_no_full_cell_is_closed_as_unused_and_the_result_says_why(tmp_path):
    rules = policy(top="min_cohort: 5\nmin_reports_per_cell: 10")
    with make_ledger(tmp_path / "L", rules) as ledger:
        bench = Bench(ledger, 20)
        bench.start()
        bench.coordinator.submit(bench.reports()[:8])
        result = result_of(bench.close())
        assert [(c.used, c.smallest_cell) for c in entries(ledger, CloseEntry)] == [(False, 0)]
        assert (result.status, result.reports, result.unused) == ("unfilled", 8, 8)
        assert audit(ledger).findings == []


def test_reports_in_rounds_under_the_minimum_are_counted_and_explained(ledger):
    bench = Bench(ledger, 20)
    bench.start()
    bench.coordinator.submit(bench.reports()[:17])
    result = result_of(bench.close())
    assert (result.status, result.reports, result.unused) == ("unfilled", 17, 17)
    assert "17 reports came in 1 round" in result.reason
    assert "20 in a round (min_cohort)" in result.reason


@pytest.mark.parametrize(("cell", "used"), [(3, True), (30, False)])
def test_a_cell_minimum_that_comes_and_goes_during_a_round_holds_at_its_close(ledger, cell, used):
    bench = Bench(ledger, 20)
    bench.start()
    bench.coordinator.submit(bench.reports())
    ledger.apply_policy(policy(top=f"min_reports_per_cell: {cell}"))
    ledger.apply_policy(policy(), allow_looser=True)
    bench.close()
    [close] = entries(ledger, CloseEntry)
    assert (close.used, close.smallest_cell) == (used, cell if used else 0)


def test_a_query_that_this_estimator_would_plan_otherwise_charges_nobody_further(ledger):
    bench = Bench(ledger, 300)
    state = bench.start(method="weighted")
    state.terms = replace(state.terms, query=replace(state.terms.query, method="uniform"))
    bench.coordinator.queries.save(state)
    bench.coordinator = Coordinator(ledger)
    assert bench.tickets() == {}
    assert "another version" in bench.coordinator.advance(state.id).reason
