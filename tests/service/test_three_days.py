"""Three days of a real fleet, on a clock that leaps. BITMETER_LONG=1 runs it with 1,600 devices."""

import os
import random
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from bitmeter import audit
from bitmeter.remote import Client, RemoteDevice
from bitmeter.service import Schedules, Tokens
from ledger.formats.units import DAY, HOUR, MINUTE
from ledger.util.clock import system_clock
from tests.service.clocked_service import FileClock
from tests.support.ledgers import grants, make_ledger, policy
from tests.support.service import until

IS_LONG = os.environ.get("BITMETER_LONG") == "1"
DEVICES = 1600 if IS_LONG else 160
MINIMUMS = "min_cohort: 100\nmin_reports_per_cell: 10" if IS_LONG else ""
SEGMENTS = [(country, arm) for country in ("DE", "FR") for arm in ("control", "new")]
SCHEDULE = """
version: 1
schedules:
  daily-age: {every: 24h, metric: age, by: [country, arm], baseline: control}
"""
PATIENCE = 120


def start_service(stack, ledger, clock, port=0):
    command = ["-m", "tests.service.clocked_service", ledger.folder.path, clock.path, port]
    process = subprocess.Popen(
        [sys.executable, *map(str, command)],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process, process.stdout.readline().strip()


def miss(estimate, interval, truth):
    """How far the truth is from an estimate, where 1 is the end of its interval."""
    return (truth - estimate) / ((interval[1] if truth > estimate else interval[0]) - estimate)


@pytest.mark.slow
def test_a_daily_schedule_by_country_and_arm_holds_the_truth_through_a_kill(tmp_path, postgres):
    draw, clock = random.Random(1), FileClock(tmp_path / "clock")
    midnight = (system_clock() // DAY - 10) * DAY
    clock.set(midnight)
    segments = [SEGMENTS[number % 4] for number in range(DEVICES)]
    ages = [
        draw.randrange(60) + 20 * (country == "FR") + 40 * (arm == "new")
        for country, arm in segments
    ]
    rules = policy("{window: 24h, private_bits: 2}", top=MINIMUMS)
    stores = [postgres.new_database(), postgres.new_database()]
    (tmp_path / "schedules.yaml").write_text(SCHEDULE)

    with ExitStack() as stack:
        ledger = stack.enter_context(make_ledger(tmp_path / "L", rules, stores=stores, clock=clock))
        process, url = start_service(stack, ledger, clock)
        platform, analyst = (
            stack.enter_context(
                Client(url, Tokens(ledger).create(role, role)[0], patience=PATIENCE)
            )
            for role in ("enroller", "analyst")
        )
        attributes = [{"country": country, "arm": arm} for country, arm in segments]
        tokens = platform.enrolment_tokens(range(DEVICES), attributes=attributes)
        threads = stack.enter_context(ThreadPoolExecutor(8))
        options = {"patience": PATIENCE, "clock": clock}

        def enrol(number):
            key = ledger.folder.public_key_file
            RemoteDevice.enrol(
                tmp_path / str(number), url, tokens[number], key=key, **options
            ).close()

        def visit(number):
            with RemoteDevice(tmp_path / str(number), **options) as device:
                return len(device.visit({"age": ages[number]}).sent)

        list(threads.map(enrol, range(DEVICES)))
        assert Schedules(ledger).apply(tmp_path / "schedules.yaml").applied
        for day in range(3):
            start = midnight + day * DAY
            clock.set(start)
            until(
                lambda start=start: any(
                    q.stage and q.period.start == start for q in analyst.queries()
                )
            )
            for hour in range(24):  # The young come at dawn, and the old at night.
                clock.set(start + hour * HOUR + 30 * MINUTE)
                visits = threads.map(visit, [n for n, age in enumerate(ages) if age // 5 == hour])
                if (day, hour) == (1, 12):
                    assert next(visits) == 1
                    process.kill()  # With the hour's other visits under way.
                    process.wait()
                    process, _ = start_service(stack, ledger, clock, url.rpartition(":")[2])
                assert set(visits) <= {1}, (day, hour, [each.stage for each in analyst.queries()])
        clock.set(midnight + 3 * DAY + 5 * MINUTE)

        days = [each for each in analyst.queries() if each.period.start < midnight + 3 * DAY]
        results = [analyst.wait(each.id, timeout=PATIENCE) for each in reversed(days)]
        assert [(r.name, r.period.start, r.status, r.reports) for r in results] == [
            ("daily-age", midnight + day * DAY, "done", DEVICES) for day in range(3)
        ]
        truths = {
            key: statistics.mean(a for a, own in zip(ages, segments, strict=True) if own == key)
            for key in SEGMENTS
        }
        misses = []
        for result in results:
            misses.append(miss(result.estimate, result.interval, statistics.mean(ages)))
            assert result.interval[1] - result.interval[0] < (8 if IS_LONG else 32)
            for key, each in zip(SEGMENTS, result.segments, strict=True):
                assert tuple(each.segment.values()) == key
                misses.append(miss(each.estimate, each.interval, truths[key]))
                if key[1] == "new":
                    effect = truths[key] - truths[key[0], "control"]
                    misses.append(miss(each.difference, each.difference_interval, effect))
        # Questions are dealt at random, and each of these 21 intervals may miss one time in twenty.
        assert max(misses) < 2.5 and sum(each > 1 for each in misses) <= 6, misses
        assert len(grants(ledger)) == 3 * DEVICES
        assert audit(ledger).findings == []
