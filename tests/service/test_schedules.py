"""Schedules at work: each period runs once, whatever happens to the service or the file."""

import logging
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise

import msgspec
import pytest

from bitmeter import InputError, Ledger, Query, audit, backup, restore
from bitmeter.remote.messages import Submission
from bitmeter.service import Schedules, Settings
from bitmeter.service.core import Service
from bitmeter.service.queries.query_service import QueryService
from ledger.formats.units import DAY, HOUR, MINUTE, SECOND, format_time
from ledger.policies import parse_policy
from ledger.shard.attributes import ATTRIBUTES
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import result_of
from tests.protocol.test_collections import holds
from tests.support.ledgers import Clock, grants, make_ledger, policy, policy_text
from tests.support.schedules import MONDAY, Platform, write_schedules
from tests.support.service import ServiceProcess, small_policy, until

DAILY = "daily: {every: 24h, metric: age}"
ROOMY = "{window: 24h, private_bits: 9}"
NOON = 12 * HOUR
EVE = MONDAY + DAY - 30 * SECOND  # Tuesday's collection is ready, and has not begun.

long = pytest.mark.skipif(os.environ.get("BITMETER_LONG") != "1", reason="set BITMETER_LONG=1")


class Killed(BaseException):
    pass


@pytest.fixture
def platform(tmp_path, caplog):
    caplog.set_level(logging.INFO, "bitmeter.service")
    clock = Clock(MONDAY + NOON)
    with make_ledger(tmp_path / "L", policy(ROOMY), clock=clock, shards=2) as ledger:
        yield Platform(ledger, clock, attributes=lambda _: {"country": "DE"})
        assert audit(ledger).findings == []


def troubles(caplog):
    return [record.fields["detail"] for record in caplog.records if record.msg == "trouble"]


def test_the_first_period_begins_at_once_and_no_visitor_falls_between_two(platform, caplog):
    platform.apply(DAILY)
    assert platform.status().state == "due"
    platform.step()
    assert (platform.status().state, platform.service.runner.next_start) == (
        "running",
        MONDAY + DAY,
    )
    assert platform.visit(range(29)) == 29
    platform.step(EVE)
    assert platform.service.runner.next_start == platform.status().next_period.start == MONDAY + DAY
    platform.clock.time = MONDAY + DAY - 1
    assert platform.visit([29]) == 1
    platform.clock.time = MONDAY + DAY  # The runner has not looked since.
    assert platform.visit() == 30
    platform.step(MONDAY + DAY + HOUR)
    result = platform.status().last_result
    assert (result.status, result.reports) == ("done", 30)
    assert (result.name, result.asked_by) == ("daily", "schedule")
    assert platform.periods() == [(NOON, DAY), (DAY, 2 * DAY)]
    assert troubles(caplog) == []


def test_a_whole_day_in_one_round_still_takes_a_visitor_in_its_last_second(platform):
    platform.apply(DAILY)
    for moment in (MONDAY + NOON, EVE, MONDAY + DAY, MONDAY + DAY + HOUR):
        platform.step(moment)
    assert platform.visit(range(29)) == 29
    platform.step(MONDAY + 2 * DAY - SECOND)
    assert platform.visit([29]) == 1


def test_the_last_scrap_of_a_period_is_not_asked_and_not_missed(platform):
    platform.clock.time = MONDAY + 23 * HOUR
    [change] = platform.apply(DAILY).changes
    platform.step()
    assert (change.takes_effect, platform.status().state) == (MONDAY + DAY, "waiting")
    platform.step(EVE)
    assert (platform.periods(), platform.status().missed) == ([(DAY, 2 * DAY)], 0)


def test_after_an_outage_the_period_starts_late_and_those_before_it_are_missed(platform):
    platform.apply(DAILY)
    platform.step()
    platform.visit()
    platform.clock.time = MONDAY + 3 * DAY + 6 * HOUR
    assert platform.status().missed == 2  # Even while the service is down.
    platform.restart()
    platform.step()
    status = platform.status()
    assert (status.missed, status.last_result.status) == (2, "done")
    assert [(gap.start, gap.end) for gap in status.gaps] == [(MONDAY + DAY, MONDAY + 3 * DAY)]
    assert platform.periods() == [(NOON, DAY), (3 * DAY, 4 * DAY)]
    assert platform.visit() == 30
    first, late = platform.states()
    assert late.collection.prior == first.collection.prior is not None


def test_processes_that_race_start_each_period_once(platform, caplog):
    platform.apply(DAILY)
    ledgers = [Ledger.open(platform.ledger.folder.path, clock=platform.clock) for _ in range(3)]
    runners = [Service(ledger, Settings()).runner for ledger in ledgers]
    with ThreadPoolExecutor(3) as pool:
        for moment in (MONDAY + NOON, EVE, MONDAY + DAY, EVE + DAY, MONDAY + 2 * DAY):
            platform.clock.time = moment
            list(pool.map(lambda runner: (runner.step(), runner.step()), runners))
            platform.visit()
    for ledger in ledgers:
        ledger.close()
    assert platform.periods() == [(NOON, DAY), (DAY, 2 * DAY), (2 * DAY, 3 * DAY)]
    assert len(grants(platform.ledger)) == 90
    assert [record.msg for record in caplog.records].count("period started") == 3
    assert troubles(caplog) == []


@pytest.mark.parametrize(
    ("part", "step"),
    [(QueryService, "collect"), (Coordinator, "collect"), (Coordinator, "advance")],
)
def test_a_kill_at_any_step_of_a_start_leaves_one_period(platform, monkeypatch, part, step):
    def die(*_, **__):
        raise Killed

    platform.apply(DAILY)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(part, step, die)
        platform.step()
    platform.restart()
    platform.step(MONDAY + NOON + 11 * SECOND)
    assert (platform.visit(), platform.visit()) == (30, 0)
    assert (platform.periods(), platform.status().state) == ([(NOON, DAY)], "running")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files", "name", "then"),
    [
        ([[DAILY]], "daily", (DAY, 2 * DAY)),
        ([["daily: {every: 24h, metric: age, epsilon: 2}"]], "daily", (DAY, 2 * DAY)),
        ([["daily: {every: 1h, metric: age}"]], "daily", (DAY, DAY + HOUR)),
        ([["daily: {every: 24h, anchor: 06:00, metric: age}"]], "daily", (DAY, DAY + 6 * HOUR)),
        ([[], [DAILY]], "daily", (DAY, 2 * DAY)),
        ([["renamed: {every: 24h, metric: age, stat: median}"]], "renamed", (DAY, 2 * DAY)),
        ([[], ["renamed: {every: 24h, metric: age}"]], "renamed", (DAY, 2 * DAY)),
    ],
)
def test_a_change_never_charges_twice_for_the_period_under_way(platform, files, name, then):
    platform.apply(DAILY)
    platform.step()
    assert platform.visit() == 30
    for lines in files:
        platform.clock.move(HOUR)
        platform.apply(*lines, force=True)
        platform.step()
        assert platform.visit() == 0
    platform.step(EVE)
    platform.step(MONDAY + DAY)
    assert (platform.visit(), platform.periods()) == (30, [(NOON, DAY), then])
    assert platform.states()[0].status == "done"
    assert [each.name for each in platform.schedules.all()] == [name]


def test_apply_says_what_changes_and_a_repeat_changes_nothing(platform):
    platform.apply(DAILY, "old: {every: 24h, metric: height}")
    platform.step()
    lines = "daily: {every: 7d, metric: age, by: country}", "new: {every: 24h, metric: height}"
    preview, done = platform.apply(*lines, dry_run=True), platform.apply(*lines)
    assert (preview.applied, done.applied, preview.changes) == (False, True, done.changes)
    assert list(map(msgspec.structs.astuple, done.changes)) == [
        ("daily", "changed", MONDAY + DAY, ("every: 24h -> 7d", "by: none -> country")),
        ("new", "added", MONDAY + DAY, ()),
        ("old", "removed", MONDAY + DAY, ()),
    ]
    assert {change.change for change in platform.apply(*lines).changes} == {"unchanged"}


def test_a_file_that_fails_the_check_changes_nothing_unless_forced(platform):
    hourly = "daily: {every: 1h, metric: age}"
    assert (platform.apply(hourly).applied, platform.schedules.all()) == (False, [])
    assert platform.apply(hourly, force=True).applied and platform.status().every == "1h"


def test_a_change_in_the_last_minute_reaches_the_period_that_was_made_ready(platform):
    platform.apply(DAILY)
    platform.step()
    platform.step(EVE)
    platform.apply("daily: {every: 24h, metric: age, epsilon: 2}")
    platform.step()
    platform.step(MONDAY + DAY)
    assert platform.visit() == 30
    [running] = [state for state in platform.states() if state.status == "running"]
    assert (running.terms.query.epsilon, running.collection.start) == ("2", MONDAY + DAY)


def test_a_pause_lets_the_period_finish_survives_apply_and_misses_nothing(platform):
    platform.apply(DAILY)
    platform.step()
    platform.visit()
    platform.step(EVE)
    platform.schedules.pause("daily")
    platform.apply(DAILY)
    platform.step(MONDAY + DAY + HOUR)
    assert (platform.visit(), platform.service.runner.next_start) == (0, None)
    assert (platform.status().state, platform.status().last_result.status) == ("paused", "done")
    platform.clock.time = MONDAY + 3 * DAY + NOON
    for _ in range(2):
        platform.schedules.resume("daily")
        platform.step()
        platform.visit()
        platform.schedules.pause("daily")
    assert platform.periods() == [(NOON, DAY), (3 * DAY + NOON, 4 * DAY)]
    assert (len(grants(platform.ledger)), platform.status().missed) == (60, 0)
    with pytest.raises(InputError, match="did you mean 'daily'"):
        platform.schedules.pause("dayly")


@pytest.mark.parametrize(("visitors", "again"), [(range(5), 0), (None, 30)])
def test_a_cancelled_period_runs_again_only_if_corrected_and_uncharged(platform, visitors, again):
    platform.apply(DAILY)
    platform.step()
    if visitors:
        platform.visit(visitors)
    platform.queries.cancel(platform.status().current_query)
    platform.step(MONDAY + NOON + HOUR)
    assert (platform.visit(), platform.status().last_result.status) == (0, "cancelled")
    platform.apply("daily: {every: 24h, metric: age, epsilon: 2}")
    platform.step()
    assert platform.visit() == again


def test_a_schedule_that_the_policy_refuses_says_so_once_and_starts_when_it_may(platform, caplog):
    platform.apply(
        "daily: {every: 24h, metric: age, epsilon: 2}", "other: {every: 24h, metric: height}"
    )
    platform.ledger.apply_policy(policy(ROOMY, metric="max_epsilon: 1"))
    for minutes in range(3):
        platform.restart()
        platform.step(MONDAY + NOON + minutes * MINUTE)
    assert (platform.status().state, platform.status("other").state) == ("failing", "running")
    [said] = troubles(caplog)
    assert "daily" in said and platform.status().last_error in said and "max_epsilon" in said
    platform.ledger.apply_policy(policy(ROOMY), allow_looser=True)
    platform.step()
    assert (platform.status().state, len(platform.states())) == ("running", 2)


def test_a_missing_attribute_is_said_once_and_an_id_seen_meanwhile_is_not_used(
    platform, caplog, monkeypatch
):
    tried, collect = [], platform.queries.collect
    monkeypatch.setattr(platform.queries, "collect", lambda *a: (tried.append(a[1]), collect(*a)))
    line = "daily: {every: 24h, metric: age, by: arm}"
    [failure] = platform.apply(line, force=True).check.failures
    for minutes in range(3):
        platform.step(MONDAY + NOON + minutes * MINUTE)
    [said] = troubles(caplog)
    assert all("no client has the attribute 'arm'" in text for text in (said, failure.cause))
    assert len(tried) == 3
    same_id = Submission(Query(metrics="height"), tried[0], collect_time=HOUR, name="daily")
    assert platform.queries.submit(same_id, "schedule").asked_by == "token schedule"
    for client in platform.fleet.clients:
        with platform.ledger.shard_of_client(client).records.write(ATTRIBUTES) as records:
            records.put({client: b'{"arm": "a"}'})
    platform.step(MONDAY + NOON + 3 * MINUTE)
    status = platform.status()
    assert status.state == "running" and status.current_query != tried[0]


def test_a_schedule_waits_for_a_place_among_the_queries_in_flight(platform, caplog):
    gathering = Submission(Query(metrics="height"), gather_time=DAY)
    ids = [platform.queries.submit(gathering).id for _ in range(32)]
    platform.apply(DAILY)
    platform.step()
    assert "32 queries are in flight" in platform.status().last_error
    platform.queries.cancel(ids[0])
    platform.step()
    assert (platform.status().state, len(troubles(caplog))) == ("running", 1)


def test_a_restored_ledger_keeps_its_schedules_and_gives_up_the_period_in_flight(tmp_path):
    clock = Clock()
    clock.move(400 * DAY - HOUR)  # `restore` reads the real clock.
    with make_ledger(tmp_path / "L", policy(ROOMY), clock=clock) as ledger:
        platform = Platform(ledger, clock)
        anchor = format_time(clock.time)
        platform.apply(f"daily: {{every: 24h, metric: age, anchor: {anchor}}}")
        platform.step()
        platform.visit(range(10))
        end = platform.status().current_period.end
        backup(ledger, tmp_path / "B")
    with restore(tmp_path / "B", tmp_path / "R", accept_lost_spending=True) as ledger:
        runner = Service(ledger, Settings()).runner
        runner.step()
        [status] = Schedules(ledger).all()
        assert (status.state, status.next_period.start, runner.current()) == ("waiting", end, [])
        assert "restored from a backup" in status.last_result.reason


def test_a_running_service_takes_up_a_schedule_and_no_token_passes_for_it(serve, tmp_path):
    service = serve()
    Schedules(service.ledger).apply(
        write_schedules(tmp_path, "often: {every: 1s, metric: age}"), force=True
    )
    analyst = service.http("analyst", name="schedule")
    listed = until(lambda: analyst.get("/v1/queries").json()["queries"])
    assert (listed[0]["name"], listed[0]["asked_by"]) == ("often", "schedule")
    body = {"query": {"metrics": ["age"]}, "collect_time": 1000, "name": "often"}
    assert analyst.post("/v1/queries", json=body).json()["asked_by"] == "token schedule"


@long
def test_real_processes_that_are_killed_charge_each_device_once_a_period(tmp_path):
    rules, draw = small_policy("{window: 1s, private_bits: 99}"), random.Random(13)
    with make_ledger(tmp_path / "L", rules, shards=2) as ledger, ExitStack() as stack:
        services = [stack.enter_context(ServiceProcess(ledger)) for _ in range(2)]
        devices = [services[number % 2].device(number) for number in range(12)]
        lines = "a: {every: 6s, metric: age}", "b: {every: 10s, metric: height, stat: median}"
        assert Schedules(ledger).apply(write_schedules(tmp_path, *lines)).applied
        for _ in range(8):
            pause = time.monotonic() + draw.uniform(2, 5)
            while time.monotonic() < pause:
                for device in devices:
                    device.visit({"age": 40, "height": 90})
                time.sleep(0.1)
            (victim := services.pop(draw.randrange(2))).kill()
            services.append(stack.enter_context(ServiceProcess(ledger, port=victim.port)))
        for name in "ab":
            Schedules(ledger).pause(name)
        queries = Coordinator(ledger).queries
        until(lambda: not queries.running())
        states = [state for state in queries.ended() if state.status != "cancelled"]
        for name in "ab":
            own = [state.collection for state in states if state.attribution.name == name]
            assert len(own) > 2 and all(one.end == then.start for one, then in pairwise(own))
        assert all(state.granted <= len(devices) for state in states)
        assert sum(state.granted for state in states) == len(grants(ledger))
        assert sum(state.status == "done" for state in states) > len(states) / 2
        assert audit(ledger).findings == []


@long
def test_a_wide_range_is_found_once_and_a_tenfold_jump_is_followed_and_said(tmp_path):
    clock, devices, scales = Clock(MONDAY), 3000, (1, 1, 10, 10)
    rules = parse_policy(policy_text(ROOMY).replace("127", str(2**32 - 1)))
    with make_ledger(tmp_path / "L", rules, clock=clock) as ledger:
        platform = Platform(ledger, clock, devices)
        platform.apply(DAILY)
        for day, scale in enumerate(scales):
            for first in range(0, devices, 50):
                platform.step(MONDAY + day * DAY + first * DAY // devices)
                platform.visit(range(first, first + 50), lambda n, by=scale: (20 + n % 50) * by)
            platform.step(EVE + day * DAY)
        platform.step(clock.time + HOUR)
        results = list(map(result_of, platform.states()[: len(scales)]))
    notes = [" ".join(result.notes) for result in results]
    assert ["find the range" in text for text in notes] == [True, False, False, False]
    assert ["moved far" in text for text in notes] == [False, False, True, False]
    assert all(holds(result, 44.5 * scale) for result, scale in zip(results, scales, strict=True))


def test_a_visitor_is_told_to_come_back_for_the_next_period(serve, tmp_path):
    service, file = serve(visit_interval=604_800), tmp_path / "schedules.yaml"
    file.write_text("version: 1\nschedules: {hourly: {every: 1h, metric: age}}")
    device = service.device("alice")
    assert device.visit({"age": 40}).pause > 86_400
    assert Schedules(service.ledger).apply(file).applied
    until(lambda: device.visit({"age": 40}).pause <= 2 * 3600)
