"""Devices that are online for a moment, against the real service."""

import json
import sqlite3
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import msgspec
import pytest
from msgspec.structs import replace

from bitmeter.remote import RemoteDevice, ServiceError
from bitmeter.remote.calling_device import Visit
from bitmeter.service import Settings
from bitmeter.service.queries.query_service import QueryService
from ledger.admin.key_rotation import prepare_log_keys, rotate_log_keys
from ledger.formats.ids import random_id
from ledger.formats.units import DAY, HOUR
from ledger.shard.attributes import ATTRIBUTES
from protocol.coordinator.coordinator import Coordinator
from protocol.coordinator.result import Period
from protocol.coordinator.state import Attribution
from protocol.query import Query
from protocol.wire.messages import MAX_QUERIES_IN_FLIGHT
from tests.support.ledgers import grants
from tests.support.service import Middleman, ServiceProcess, small_policy, until
from tests.support.witnesses import witnesses_in

ME = {"age": 40, "height": 90}
VISIT, REPORTS = "/v1/device/visit", "/v1/device/reports"
ROOMY = "{window: lifetime, private_bits: 99}"


def collect(service, metric="age", *, after=0, **options):
    """Begin a collection of two hours, as another process would, and return its id."""
    query_id, start = random_id(), service.ledger.now() + after
    query = Query(metrics=(metric,), **{"method": "rounding", **options})
    queries = QueryService(service.ledger, Settings())
    queries.collect(query, query_id, Period(start, start + 2 * HOUR), Attribution())
    return query_id


def finish(service, query_id):
    Coordinator(service.ledger).end_period(query_id)
    with closing(service.client(name=random_id())) as analyst:
        return analyst.wait(query_id, timeout=60)


def label(service, device, **attributes):
    client = device.status().client
    [shard] = Coordinator(service.ledger).by_shard([client])
    with shard.records.write(ATTRIBUTES) as records:
        records.put({client: msgspec.json.encode(attributes)})


def paths(middleman):
    seen = [path for path, _, _ in middleman.seen]
    middleman.seen.clear()
    return seen


def test_three_requests_answer_the_most_queries_under_a_new_policy_and_key(serve, tmp_path):
    service = serve(small_policy(ROOMY))
    ledger = service.ledger
    with witnesses_in(tmp_path) as new_witness, Middleman(service.port) as watcher:
        witness = new_witness().watch(ledger)
        service.devices(4)
        device = service.device("busy", url=watcher.url, witnesses=witness.key)
        ledger.apply_policy(replace(ledger.policy, name="second"))
        witness.witness.follow(prepare_log_keys(ledger))
        [new_key] = rotate_log_keys(ledger)
        for _ in range(MAX_QUERIES_IN_FLIGHT):
            collect(service)
        paths(watcher)
        visit = device.visit(ME)
        assert paths(watcher) == [VISIT, VISIT, REPORTS]
        assert [each.receipt for each in visit.sent] == ["accepted"] * MAX_QUERIES_IN_FLIGHT
        assert (device.status().policy, device.status().log_key) == ("second", str(new_key))
        assert (visit.waiting, device.visit(ME).sent, paths(watcher)) == (False, [], [VISIT])
        assert device.compare().matched == len(grants(ledger)) == MAX_QUERIES_IN_FLIGHT


@pytest.mark.parametrize("way", ["visit", "answer"])
def test_the_ledger_charges_only_what_the_owners_budget_lets_out(serve, way):
    service = serve(small_policy(ROOMY))
    device = service.devices(5)[0]
    device.tighten(small_policy("{window: 24h, private_bits: 2}"))
    for metric in ["age"] * 4 + ["height"]:
        collect(service, metric)
    visit = getattr(device, way)(ME)
    assert (len(visit.sent), len(grants(service.ledger)), visit.waiting) == (3, 3, False)
    assert [each.rule for each in visit.declined] == ["metrics.age.per_value.24h.private_bits"] * 2


def test_a_visit_with_nothing_to_ask_is_one_request_and_writes_nothing(serve):
    service = serve(shards=2)
    answered, spent, left_out, *others = devices = service.devices(8)
    for device in devices:
        label(service, device, country="FR" if device is left_out else "DE")
    service.ledger.request(1, "age")
    collect(service, where=("country=DE",))
    assert answered.visit(ME).sent
    idle = answered, spent, left_out
    for device in idle * 2:  # The refusal is logged, and each takes in the checkpoint.
        device.visit(ME)
    with ExitStack() as stack, Middleman(service.port) as watcher:
        again = [stack.enter_context(RemoteDevice(each.folder, url=watcher.url)) for each in idle]
        files = [shard.store.path for shard in service.ledger.shards]
        files += [device.folder / "device.db" for device in idle]
        stores = [stack.enter_context(closing(sqlite3.connect(file))) for file in files]

        def versions():
            configs = [(device.folder / "device.json").stat().st_mtime_ns for device in idle]
            return [store.execute("PRAGMA data_version").fetchone() for store in stores], configs

        before = versions()
        for device in again:
            assert (device.visit(ME).sent, paths(watcher)) == ([], [VISIT])
        assert versions() == before
        others[0].visit(ME)
        assert versions() != before


@pytest.mark.parametrize("lost", ["grant", "report"])
def test_what_was_lost_is_made_good_at_the_next_visit_before_any_new_query(serve, lost):
    service = serve(small_policy(ROOMY))
    service.devices(4)
    with Middleman(service.port) as lossy:
        device = service.device("unlucky", url=lossy.url)
        device.tighten(small_policy())
        first = collect(service)

        def lose(handler):
            if lost == "report":
                return handler.path == REPORTS
            return json.loads(handler.body)["check_in"] and handler.forward()

        lossy.instead = lose
        with pytest.raises(ServiceError):
            device.visit(ME)
        lossy.instead = lambda handler: False
        for _ in range(7):
            collect(service)
        with RemoteDevice(device.folder, url=lossy.url) as restarted:
            assert [each.receipt for each in restarted.visit(ME).sent] == ["accepted"]
        assert len(set(lossy.bodies(REPORTS))) == len(grants(service.ledger)) == 1
    assert finish(service, first).reports == 1


@pytest.mark.slow
def test_two_collections_that_compete_for_one_budget_are_won_about_evenly(serve):
    service = serve()
    devices = service.devices(30)
    rivals = collect(service), collect(service)
    assert {len(device.visit(ME).sent) for device in devices} == {1}
    results = [finish(service, query_id) for query_id in rivals]
    assert sum(result.reports for result in results) == len(grants(service.ledger)) == 30
    for result in results:
        assert result.reports >= 3  # A fair draw fails this once in a million.
        assert result.refused == 30 - result.reports


def test_a_filter_or_a_sample_tells_the_others_nothing(serve):
    service = serve()
    replies = []
    with Middleman(service.port) as watcher:
        devices = [service.device(number, url=watcher.url) for number in range(9)]
        for number, device in enumerate(devices):
            label(service, device, country="DE" if number else "FR")
        collect(service, where=("country=DE",))
        collect(service, "height", where=("country=DE",), after=60_000)
        collect(service, "height", sample=1e-9)
        service.client().start(Query(metrics=("height",), where=("country=DE",)))
        until(lambda: devices[1].visit(ME).waiting)
        watcher.rewrite = lambda path, reply: replies.append(reply) or reply
        visit = devices[0].visit(ME)
        devices[0].poll(ME)
    assert [reply["offers"] for reply in replies] == [[], []]
    assert visit.pause >= 0.75 * Settings().visit_interval


def test_devices_are_called_back_for_a_period_ahead_and_not_all_at_once(serve):
    service = serve(visit_interval=DAY / 1000)
    devices = service.devices(6)
    pauses = {device.visit(ME).pause for device in devices}
    assert len(pauses) > 1 and min(pauses) >= 0.75 * 86_400 and max(pauses) <= 86_400
    collect(service, after=HOUR)
    pauses = [device.visit(ME).pause for device in devices]
    assert min(pauses) > 3500 and max(pauses) <= 3600 + 1800 and max(pauses) - min(pauses) > 10


def test_nobody_is_charged_or_kept_waiting_while_the_witnesses_are_away(serve, tmp_path):
    service = serve()
    with witnesses_in(tmp_path) as new_witness:
        new_witness().watch(service.ledger)
        device = service.devices(5)[0]
        collect(service)
    visit = device.visit(ME)
    assert (visit.sent, visit.waiting, visit.pause <= 1801) == ([], False, True)
    assert (device.answer(ME, timeout=30).waiting, grants(service.ledger)) == (False, [])


def test_a_visit_between_two_rounds_is_served(serve):
    service = serve()
    devices = service.devices(5)
    query_id, queries = collect(service), Coordinator(service.ledger).queries
    for device in devices[:4]:
        device.visit(ME)
    with (
        Middleman(service.port) as watcher,
        RemoteDevice(devices[4].folder, url=watcher.url) as late,
    ):

        def cut_the_round(handler):
            while handler.path == VISIT and json.loads(handler.body)["check_in"]:
                state = queries.get(query_id)
                state.collection.granting.cut()
                if queries.save(state):
                    break

        watcher.instead = cut_the_round
        assert [each.receipt for each in late.visit(ME).sent] == ["accepted"]
    result = finish(service, query_id)
    assert (result.rounds, result.reports) == (2, 5)


@pytest.mark.slow
def test_two_service_processes_ask_each_device_once(serve, cli, tmp_path):
    service = serve(shards=2)
    devices = service.devices(12)
    with ServiceProcess(service.ledger, visit_interval=600) as other:
        ids = collect(service), collect(service, "height")
        (tmp_path / "me.json").write_text(json.dumps(ME))
        typed = service.device("typed", url=other.url)
        command = "device", "visit", typed.folder, "--values", tmp_path / "me.json"
        said = cli(*command).stdout.splitlines()
        assert [line.split()[0] for line in said] == ["Sent", "Sent", "Come"]
        assert 450 <= json.loads(cli(*command, "--json").stdout)["pause"] <= 600

        def visit_both(device):
            with RemoteDevice(device.folder, url=other.url) as elsewhere:
                return len(elsewhere.visit(ME).sent), len(device.visit(ME).sent)

        with ThreadPoolExecutor(4) as pool:
            there = pool.map(visit_both, devices[:6])
            here = pool.map(lambda device: len(device.visit(ME).sent), devices[6:])
            assert (set(there), set(here)) == ({(2, 0)}, {2})
        assert [finish(service, query_id).reports for query_id in ids] == [13, 13]
    assert len(grants(service.ledger)) == 26


@pytest.mark.slow
@pytest.mark.parametrize("way", ["visit", "poll"])
def test_a_gathering_takes_a_filter_a_sample_and_a_breakdown(serve, way):
    service = serve()
    devices, analyst = service.devices(26), service.client()
    for number, device in enumerate(devices):
        label(service, device, country="DE" if number < 24 else "FR", arm="ab"[number % 2])
    query = Query(
        metrics=("age",), method="rounding", where=("country=DE",), by=("arm",), sample=0.9
    )
    coordinator = Coordinator(service.ledger)
    # An id whose sample leaves out a few, and keeps enough in each arm.
    clients = [device.status().client for device in devices[:24]]
    while True:
        audience = coordinator.audience(query, query_id := random_id())
        wanted = list(filter(audience.samples, clients))
        if 18 <= len(wanted) < 24:
            break
    body = {"query": query, "id": query_id, "clients": len(wanted), "gather_time": HOUR}
    http = service.http("analyst", name="other")
    http.post("/v1/queries", content=msgspec.json.encode(body)).raise_for_status()

    def go_round():
        for device in devices:
            getattr(device, way)(ME)
        return analyst.status(query_id).result

    result = until(go_round)
    assert sorted(grant.client for grant in grants(service.ledger)) == sorted(wanted)
    sizes = Counter("ab"[clients.index(client) % 2] for client in wanted)
    assert {each.segment["arm"]: each.reports for each in result.segments} == sizes


def test_a_service_without_visits_is_polled(serve):
    service = serve()
    service.devices(4)
    with Middleman(service.port) as old:
        device = service.device("new", url=old.url)
        old.instead = lambda handler: handler.path in (VISIT, REPORTS) and handler.reply(404)
        collect(service)
        assert len(device.visit(ME).sent) == 1


def test_a_paused_device_makes_no_visit(serve):
    service = serve()
    with Middleman(service.port) as watcher:
        device = service.device("quiet", url=watcher.url)
        device.pause()
        paths(watcher)
        assert (device.visit(ME).paused, paths(watcher)) == (True, [])


@pytest.mark.parametrize("way", ["visit", "answer"])
def test_two_users_of_one_folder_raise_no_false_alarm(serve, monkeypatch, way):
    service = serve(small_policy(ROOMY))
    device, other, *_ = service.devices(5)
    collect(service)
    send, overtaken = device._send, []

    def slow_reply(*request):
        reply = send(*request)
        if not overtaken and (getattr(reply, "grants", None) or getattr(reply, "ticket", None)):
            overtaken.append(other.visit(ME))  # The log grows, and the twin sees more of it.
            with RemoteDevice(device.folder) as twin:
                twin._call_in(twin._device(), (), Visit())
        return reply

    monkeypatch.setattr(device, "_send", slow_reply)
    assert [each.receipt for each in getattr(device, way)(ME).sent] == ["accepted"]
    assert overtaken
    assert (device.status().alarm, device.compare().matched) == (None, 1)
