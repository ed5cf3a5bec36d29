"""The whole deployment under faults. BITMETER_LONG=1 runs it with 2,000 devices."""

import csv
import json
import os
import re
import statistics
import subprocess
import sys
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

import pytest

from bitmeter.remote import Client
from protocol.coordinator.coordinator import Coordinator
from protocol.query import Query
from tests.support.ledgers import grants, make_ledger, policy
from tests.support.service import ServiceProcess, until

IS_LONG = os.environ.get("BITMETER_LONG") == "1"
DEVICES = 2000 if IS_LONG else 100
FATES = ["answers"] * 8 + ["leaves after checking in", "dies holding its grant"]
PATIENCE = 600 if IS_LONG else 120


def start_devices(stack, folder, owners, urls, key):
    folder.mkdir()
    plan = {"folder": str(folder), "devices": owners, "urls": urls, "key": str(key)}
    (folder / "plan.json").write_text(json.dumps(plan))
    process = subprocess.Popen(
        [sys.executable, "-m", "tests.service.devices_process", folder / "plan.json"],
        cwd=Path(__file__).parents[2],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


@pytest.mark.slow
def test_a_query_outlives_dropouts_a_killed_service_and_a_database_restart(
    tmp_path, postgres, shared, cli, record_property
):
    with (shared / "data" / "census-kdd.csv").open(newline="") as file:
        ages = [int(row["age"]) for row in islice(csv.DictReader(file), DEVICES)]
    rules = policy(top="min_cohort: 100\nmin_reports_per_cell: 10" if IS_LONG else "")
    stores = [postgres.new_database(), postgres.new_database()]
    with ExitStack() as stack:
        ledger = stack.enter_context(make_ledger(tmp_path / "ledger", rules, stores=stores))
        key, coordinator = ledger.folder.public_key_file, Coordinator(ledger)
        doomed, survivor = (
            stack.enter_context(
                ServiceProcess(ledger, "--access-log", poll_interval=1, presence=900)
            )
            for _ in range(2)
        )
        urls = [doomed.url, survivor.url]
        tokens = doomed.client("enroller").enrolment_tokens(range(DEVICES))
        fates = [FATES[number % len(FATES)] for number in range(DEVICES)]
        fate_of = dict(zip(ledger.pseudonyms(range(DEVICES)), fates, strict=True))
        owners = [
            {"token": token, "age": age, "fate": fate}
            for token, age, fate in zip(tokens, ages, fates, strict=True)
        ]
        halves = owners[: DEVICES // 2], owners[DEVICES // 2 :]
        fleets = [
            start_devices(stack, tmp_path / f"fleet-{number}", half, urls, key)
            for number, half in enumerate(halves)
        ]
        assert [fleet.stdout.readline() for fleet in fleets] == ["enrolled\n"] * 2

        analyst = stack.enter_context(Client(urls, doomed.token("analyst"), patience=PATIENCE))
        query = Query(metrics=("age",), method="adaptive")
        query_id = analyst.start(query, clients=DEVICES, gather_seconds=900, round_seconds=900).id

        def stage():
            return analyst.status(query_id).stage

        def wait_for(condition):
            until(lambda: (now := stage()) and condition(now), PATIENCE, pause=0.1)

        def close_when_only_dropouts_are_left():
            """Stands in for the deadline, which would have to suit the slowest machine."""
            state = coordinator.queries.get(query_id)
            left = [fate_of[client] for client in coordinator.members(state)]
            expected = len(left) - left.count("leaves after checking in"), left.count("answers")
            wait_for(lambda now: (now.granted, now.reports) == expected)
            return coordinator.advance(query_id, close=state.round.id)

        wait_for(lambda now: now.granted)
        doomed.kill()
        postgres.restart(crash=True)
        rounds = 1
        while close_when_only_dropouts_are_left().round:
            rounds += 1
        result = analyst.wait(query_id, timeout=PATIENCE)

        assert result.rounds == rounds >= 2
        assert (result.granted, result.reports) == (DEVICES * 9 // 10, DEVICES * 8 // 10)
        truth = statistics.mean(a for a, fate in zip(ages, fates, strict=True) if fate == "answers")
        low, high = result.interval
        record_property("estimate, interval, truth", (result.estimate, result.interval, truth))
        # Dealing is not seeded, so allow three half-widths: about six standard errors.
        assert abs(result.estimate - truth) < 1.5 * (high - low)
        assert high - low < (10 if IS_LONG else 80)

        charged = [grant.client for grant in grants(ledger)]
        assert sorted(charged) == sorted(c for c, fate in fate_of.items() if fate != FATES[8])
        for fleet in fleets:
            print("compare", file=fleet.stdin, flush=True)
        accounts = [each for fleet in fleets for each in json.loads(fleet.stdout.readline())]
        expected = {FATES[0]: [1, True, []], FATES[8]: [0, True, []]}
        expected[FATES[9]] = [0, True, ["unanswered"]]
        assert {a[0]: a[1:] for a in accounts} == {c: expected[fate] for c, fate in fate_of.items()}

        done = cli(
            "audit", survivor.url, "--key", key, "--token", survivor.token("auditor"), "--json"
        )
        report = json.loads(done.stdout)
        assert (done.returncode, report["ok"], report["findings"]) == (0, True, [])
        assert report["entries"] == sum(view.size for view in ledger.views())
        coordinator.sweep_keys()  # The kill may have left the key of a round that never opened.
        assert not list(ledger.folder.round_keys.iterdir())

        told = survivor.http().get("/metrics").text
        assert 'status="500"' not in told
        assert survivor.stop() == 0
        lines = [line for each in (doomed, survivor) for line in each.log.read_text().splitlines()]
        assert {json.loads(line)["event"] for line in lines} >= {"listening", "request", "stopped"}
        words = set(re.findall(r"\w+", told + " ".join(lines)))
        assert words.isdisjoint([*fate_of, *tokens, postgres.password.partition("-")[2]])
