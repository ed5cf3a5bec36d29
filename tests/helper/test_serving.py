"""The helper over HTTP, and its commands. BITMETER_LONG=1 sends 10,000 Census ages through it."""

import csv
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice

import httpx
import msgspec
import pytest

import bitmeter
from bitmeter.api.helper import attach_helper, open_helper
from bitmeter.remote import RemoteDevice
from bitmeter.service import enrolment_tokens
from ledger.errors import InputError
from ledger.ledger import Ledger
from protocol.aggregation import helper_calls as calls
from protocol.aggregation.helper_calls import HelperRefused, HelperUnavailable
from protocol.aggregation.helper_link import RemoteHelper
from protocol.coordinator.coordinator import Coordinator
from protocol.query import Query
from tests.support.helpers import helper_process, served
from tests.support.ledgers import grants, policy_text
from tests.support.service import ServiceProcess, until

IS_LONG = os.environ.get("BITMETER_LONG") == "1"
DEVICES = 10_000 if IS_LONG else 48
READY = calls.ReadyRequest()


@pytest.fixture
def remote(pair):
    made = pair(attach=False, min_cohort=4, min_reports_per_cell=1)
    with served(open_helper(made.home.path, made.ledger.folder.path)) as server:
        attach_helper(made.ledger, server.url)
        yield made, server


def test_a_round_over_http_and_what_the_monitoring_shows(remote):
    made, server = remote
    bench = made.bench(12)
    bench.start(method="rounding", find_range=False)
    bench.coordinator.submit(bench.reports(127))
    assert bench.close().estimate.estimate == 127
    with httpx.Client(base_url=server.url) as http:
        until(lambda: http.get("/readyz").status_code == 200)
        assert (http.get("/healthz").text, http.get("/v1/offer").status_code) == ("ok\n", 405)
        assert http.get("/other").status_code == 404
        metrics = http.get("/metrics").text
    assert 'bitmeter_helper_calls_total{call="collect",status="200"} 1\n' in metrics
    assert "bitmeter_helper_open_rounds 0\n" in metrics
    with pytest.raises(HelperRefused, match="has no round"):
        RemoteHelper(server.url, made.key, made.ledger).ready(calls.ReadyRequest("0" * 24))


def test_only_the_log_key_in_force_may_call(remote, pair, cli):
    made, server = remote
    link, body = RemoteHelper(server.url, made.key, made.ledger), msgspec.msgpack.encode(READY)
    stranger = pair()
    with Ledger.open(made.ledger.folder.path, clock=lambda: made.ledger.now() + 10**6) as fast:
        for helper, ledger in (
            (made.key, stranger.ledger),
            (stranger.key, made.ledger),
            (made.key, fast),
        ):
            with pytest.raises(HelperUnavailable, match="answered 401"):
                RemoteHelper(server.url, helper, ledger).ready(READY)

    def post(call="ready", sent=body, signed=None, **headers):
        headers["Authorization"] = link._authorization("ready", signed or sent)
        return httpx.post(f"{server.url}/v1/{call}", content=sent, headers=headers).status_code

    assert httpx.post(f"{server.url}/v1/ready", content=body).status_code == 401
    assert (post(), post("abort"), post(signed=b"other"), post(sent=b"\xc1")) == (
        200,
        401,
        401,
        400,
    )
    old = link._authorization("ready", body)
    assert cli("keys", "rotate-log", made.ledger.folder.path).returncode == 0
    server.helper.follow()
    assert link.ready(READY).helper == made.key
    replayed = httpx.post(f"{server.url}/v1/ready", content=body, headers={"Authorization": old})
    assert replayed.status_code == 401


def test_a_body_over_the_limit_is_refused_unread(remote, monkeypatch):
    made, server = remote
    monkeypatch.setattr(calls, "MAX_REQUEST_BYTES", 4)
    with pytest.raises(HelperUnavailable, match="answered 413"):
        RemoteHelper(server.url, made.key, made.ledger).ready(READY)


def test_a_helper_that_cannot_read_the_log_has_nobody_charged(remote, monkeypatch):
    made, server = remote
    bench = made.bench(12)
    bench.start(method="rounding", find_range=False)
    monkeypatch.setattr("bitmeter.helper.server.SECONDS_OF_TROUBLE", 0)
    monkeypatch.setattr(server.helper.log, "_open_log", (made.home.path / "no log").open)
    until(lambda: "cannot follow" in (server.trouble or ""))
    assert httpx.get(f"{server.url}/readyz").status_code == 503
    with pytest.raises(HelperUnavailable, match="cannot follow the log"):
        bench.tickets()


def test_attaching_checks_the_helper_first(pair, tmp_path):
    made, other = pair(attach=False), pair()
    for place, fault in [
        (other.home.path, "the policy names the helper"),
        (tmp_path, "is not a helper"),
        ("http://helper.invalid", "not encrypted"),
        ("ftp://helper.invalid", "URL looks like"),
    ]:
        with pytest.raises(InputError, match=fault):
            attach_helper(made.ledger, place)
    made.change_policy(helper=None)
    with pytest.raises(InputError, match="names no helper"):
        attach_helper(made.ledger, made.home.path)
    assert not (made.ledger.folder.path / "helper.json").exists()


@pytest.mark.slow
def test_census_ages_through_a_service_and_a_helper(tmp_path, shared, cli, record_property):
    with (shared / "data" / "census-kdd.csv").open(newline="") as file:
        ages = [int(row["age"]) for row in islice(csv.DictReader(file), DEVICES)]
    folder, home, rules = tmp_path / "ledger", tmp_path / "other" / "helper", tmp_path / "p.yaml"
    text = policy_text(top="min_cohort: 100\nmin_reports_per_cell: 10" if IS_LONG else "")
    rules.write_text(text)
    assert cli("init", folder, "--policy", rules).returncode == 0
    assert cli("helper", "init", home, "--key", folder / "log.vkey").returncode == 0
    assert "not empty" in cli("helper", "init", home, "--key", folder / "log.vkey").stderr
    vkey = (home / "helper.vkey").read_text()
    rules.write_text(text.replace("version: 1", f"version: 2\nhelper: {vkey}"))
    assert cli("policy", "apply", folder, rules).returncode == 0

    with ExitStack() as stack:
        ledger = stack.enter_context(Ledger.open(folder))
        service = stack.enter_context(ServiceProcess(ledger))
        token = "--token", service.token("auditor")
        helper = stack.enter_context(helper_process(home, service.url, *token))
        assert cli("helper", "attach", folder, helper.url).returncode == 0
        pins = {"key": folder / "log.vkey", "helper": home / "helper.vkey", "patience": 60}
        tokens = enrolment_tokens(ledger, map(str, range(DEVICES)))
        threads = stack.enter_context(ThreadPoolExecutor(16))

        def enrol(number):
            own = tmp_path / "fleet" / str(number)
            RemoteDevice.enrol(own, service.url, tokens[number], **pins).close()

        def visit(number):
            with RemoteDevice(tmp_path / "fleet" / str(number)) as device:
                return device.visit({"age": ages[number]}).sent

        def visit_all(third):
            numbers = range(third, DEVICES, 3)
            list(threads.map(lambda number: until(lambda: visit(number), seconds=300), numbers))

        list(threads.map(enrol, range(DEVICES)))
        analyst = service.client()
        query_id = analyst.start(Query(metrics="age"), collect_seconds=3600).id
        visit_all(0)
        helper.kill()
        helper.wait()
        assert not visit(1) and len(grants(ledger)) == len(range(0, DEVICES, 3))
        port = helper.url.rpartition(":")[2]
        stack.enter_context(helper_process(home, service.url, *token, port=port))
        visit_all(1)
        service.kill()
        stack.enter_context(ServiceProcess(ledger, port=service.port))
        visit_all(2)
        Coordinator(ledger).end_period(query_id)
        result = analyst.wait(query_id)
        audit = bitmeter.audit(service.url, folder / "log.vkey", token=token[1])

    truth, (low, high) = sum(ages) / DEVICES, result.interval
    record_property("estimate", (result.estimate, truth))
    assert result.granted == result.reports == DEVICES and audit.findings == []
    assert abs(result.estimate - truth) < (1.2 if IS_LONG else 1.5 * (high - low))
    status = cli("device", "status", tmp_path / "fleet" / "0").stdout
    assert "no single server could read an answer" in status and "Is age above" in status
    assert f"at least {10 if IS_LONG else 2} answers" in " ".join(status.split())
