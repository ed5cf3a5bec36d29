"""From check-in to result, with real devices over HTTP."""

from contextlib import ExitStack
from functools import partial

import pytest
from msgspec.structs import replace

from bitmeter.api.audit import audit
from bitmeter.remote import ServiceError
from bitmeter.service.telemetry import JsonLines
from ledger.admin.key_rotation import rotate_log_keys
from ledger.formats.entries import CloseEntry, RefusalEntry, RoundEntry
from ledger.formats.note import VerifierKey
from protocol.query import Query
from tests.support.ledgers import entries, grants
from tests.support.service import Served, drive, small_policy, until

AGE = Query(metrics=("age",), method="rounding")
ME = {"age": 40, "height": 90}


def is_waiting(device):
    return device.poll(ME).waiting


def check_in(devices, query_id):
    for device in devices:
        until(partial(is_waiting, device))
    return query_id


def start_round(devices, analyst, **options):
    """Leave a query in its first round, with no device having polled since it opened."""
    options = {"clients": len(devices), "round_seconds": 600, **options}
    query_id = analyst.start(AGE, **options).id
    check_in(devices, query_id)
    until(lambda: (stage := analyst.status(query_id).stage) and stage.round == 1)
    return query_id


def rows(ledger, table, where="1 = 1"):
    found = 0
    for shard in ledger.shards:
        with shard.store.snapshot() as transaction:
            found += transaction.query(f"SELECT count(*) FROM {table} WHERE {where}")[0][0]
    return found


@pytest.mark.parametrize("shards", [1, 2])
def test_devices_answer_a_query_and_only_those_present_pay(serve, shards):
    service = serve(shards=shards)
    *devices, offline = service.devices(7)
    analyst, ledger = service.client(), service.ledger
    query_id = analyst.start(AGE, clients=6, round_seconds=600).id

    result = drive(devices, analyst, query_id, {"age": 127}).result

    assert (result.status, result.granted, result.reports) == ("done", 6, 6)
    assert result.estimate == 127
    assert {grant.client for grant in grants(ledger)} == {d.status().client for d in devices}
    assert offline.status().spent.private_bits == ledger.budget(6).spent.private_bits == 0
    assert all(device.compare().matched == 1 for device in devices)
    assert [each.id for each in analyst.queries()] == [query_id]
    assert not list(ledger.folder.round_keys.iterdir())
    assert rows(ledger, "payloads") == 0
    until(lambda: rows(ledger, "records", "space LIKE 'service/roll%'") == 0)
    assert audit(service.url, ledger.folder.public_key_file, token=service.token("auditor")).ok


def test_a_query_that_never_fills_costs_nothing(serve):
    service = serve()
    devices, analyst = service.devices(3), service.client()
    query_id = analyst.start(AGE, clients=6, gather_seconds=1).id

    result = drive(devices, analyst, query_id).result

    assert (result.status, result.estimate, result.granted) == ("unfilled", None, 0)
    assert "needed 6" in result.reason
    assert not entries(service.ledger, RoundEntry)
    until(lambda: not is_waiting(devices[0]))


def test_without_a_number_it_takes_all_who_come_in_time(serve):
    service = serve()
    devices, analyst = service.devices(8), service.client()
    query_id = analyst.start(AGE, gather_seconds=2, round_seconds=600).id
    check_in(devices, query_id)
    until(lambda: analyst.status(query_id).status != "gathering")
    assert drive(devices, analyst, query_id).result.reports == 8


def test_a_check_in_lapses(serve):
    service = serve(presence=0.3)
    *early, late = service.devices(6)
    analyst = service.client()
    query_id = check_in(early, analyst.start(AGE, clients=6).id)
    until(lambda: analyst.status(query_id).stage.present == 0)
    status = drive([late], analyst, query_id, stop=lambda status: status.stage.present)
    assert (status.status, status.stage.present) == ("gathering", 1)


def test_only_devices_that_both_meters_allow_count_as_present(serve):
    service = serve()
    spent, paused, opted_out, changed_mind, *willing = service.devices(10)
    service.ledger.request(0, "age")
    paused.pause()
    opted_out.opt_out("age")
    analyst = service.client()
    query_id = analyst.start(AGE, clients=6, round_seconds=600).id
    check_in([changed_mind, *willing[:2]], query_id)
    changed_mind.opt_out("age")
    visits = [device.poll(ME) for device in (spent, paused, opted_out, changed_mind)]

    assert not any(visit.waiting for visit in visits)
    assert [each.rule for visit in visits for each in visit.declined] == ["opted_out"] * 2
    assert analyst.status(query_id).stage.present == 2
    result = drive(willing, analyst, query_id).result
    assert result.granted == 6
    assert result.refusals == {"metrics.age.per_value.lifetime.private_bits": 1}
    assert [each.client for each in entries(service.ledger, RefusalEntry)] == [
        spent.status().client
    ]


def test_a_device_without_a_value_is_not_charged_where_absence_is_public(serve):
    service = serve(small_policy(metric="missing: skip"))
    device, analyst = service.device(0), service.client()
    query_id = analyst.start(AGE).id
    [declined] = until(lambda: device.poll({}).declined)
    assert (declined.rule, analyst.status(query_id).stage.present) == ("no_value", 0)


def test_the_few_left_of_a_round_are_not_charged(serve):
    service = serve()
    devices, analyst = service.devices(12), service.client()
    query_id = start_round(devices, analyst, round_seconds=1)

    # Five meet the policy's minimum, but they are not half of the round.
    result = drive(devices[:5], analyst, query_id).result

    assert (result.granted, result.estimate, grants(service.ledger)) == (0, None, [])
    assert [close.used for close in entries(service.ledger, CloseEntry)] == [False]


def test_a_round_ends_at_its_deadline_and_its_dropouts_pay_nothing(serve):
    service = serve()
    devices, analyst = service.devices(8), service.client()
    query_id = start_round(devices, analyst, round_seconds=2)
    result = drive(devices[:6], analyst, query_id).result
    assert (result.eligible, result.granted, result.reports) == (8, 6, 6)
    assert result.estimate is not None


def test_a_query_survives_a_restart_while_gathering_and_in_a_round(serve):
    first = serve()
    devices, analyst = first.devices(6), first.client()
    query_id = check_in(devices[:3], analyst.start(AGE, clients=6, round_seconds=600).id)
    first.stop()
    with Served(first.ledger, first.port):
        assert analyst.status(query_id).stage.present == 3
        drive(devices[2:], analyst, query_id, stop=lambda s: s.stage and s.stage.reports == 4)
    with Served(first.ledger, first.port):
        result = drive(devices, analyst, query_id).result
    assert (result.reports, len(grants(first.ledger))) == (6, 6)


def test_two_queries_at_once_are_both_answered(serve):
    service = serve()
    devices, analyst = service.devices(6), service.client()
    queries = [AGE, Query(metrics=("height",), method="rounding")]
    ids = [analyst.start(query, clients=6, round_seconds=600).id for query in queries]
    assert [drive(devices, analyst, each).result.reports for each in ids] == [6, 6]
    assert all(device.compare().matched == 2 for device in devices)


def test_cancelling_stops_charges_and_drops_the_round(serve):
    service = serve()
    devices, analyst = service.devices(6), service.client()
    assert analyst.cancel(analyst.start(AGE).id).status == "cancelled"
    query_id = start_round(devices, analyst)
    drive(devices[:4], analyst, query_id, stop=lambda status: status.stage.reports == 4)

    result = analyst.cancel(query_id).result

    assert (result.status, result.estimate, result.granted) == ("cancelled", None, 4)
    assert not any(device.poll(ME).sent for device in devices)
    assert len(grants(service.ledger)) == 4
    assert not list(service.ledger.folder.round_keys.iterdir())


def test_a_policy_that_drops_the_metric_ends_a_gathering_query(serve):
    service = serve()
    analyst = service.client()
    query_id = analyst.start(AGE, gather_seconds=1).id
    rules = service.ledger.policy
    service.ledger.apply_policy(replace(rules, metrics=rules.metrics[1:]))
    assert not service.device(0).poll(ME).waiting
    assert analyst.wait(query_id).estimate is None


def test_a_submission_sent_twice_is_one_query(serve):
    http = serve().http("analyst")
    body = {"id": "ab" * 12, "query": {"metrics": ["age"]}}
    first, second = (http.post("/v1/queries", json=body).json() for _ in range(2))
    assert first == second
    assert len(http.get("/v1/queries").json()["queries"]) == 1
    other = body | {"query": {"metrics": ["height"]}}
    assert http.post("/v1/queries", json=other).status_code == 409


def test_queries_that_cannot_run_are_turned_away_with_the_reason(serve):
    analyst = serve(poll_interval=2).client()
    refused = analyst.start(Query(metrics=("salary",))).result
    assert refused.status == "refused"
    assert "unlisted_metric" in refused.reason
    for query, options, words in [
        (AGE, {"clients": 2}, "minimums call for"),
        (AGE, {"round_seconds": 5}, "at least 6 seconds"),
        (Query(metrics=("age",), epsilon="0"), {}, "epsilon"),
        (Query(metrics=("salary",), bins=2**70), {}, "too large"),
    ]:
        with pytest.raises(ServiceError, match=words) as caught:
            analyst.start(query, **options)
        assert caught.value.status == 422
    for _ in range(32):
        analyst.start(AGE)
    with pytest.raises(ServiceError, match="32 queries are in flight"):
        analyst.start(AGE)


def test_a_query_that_breaks_the_service_is_cancelled_and_others_go_on(serve, monkeypatch, caplog):
    service = serve()
    devices, analyst = service.devices(6), service.client()

    def broken(*_):
        raise ZeroDivisionError("tally 3 of 4")

    with monkeypatch.context() as patch:
        patch.setattr("protocol.aggregation.single_server.SingleServer.aggregate", broken)
        result = drive(devices, analyst, analyst.start(AGE, clients=6).id).result
    assert (result.status, result.estimate) == ("cancelled", None)
    logged = "".join(map(JsonLines().format, caplog.records))
    assert "ZeroDivisionError" in logged
    assert "tally 3" not in logged + result.reason
    height = Query(metrics=("height",), method="rounding")
    assert drive(devices, analyst, analyst.start(height, clients=6).id).result.reports == 6


def test_devices_follow_the_log_key_through_a_rotation(serve):
    service = serve()
    devices, analyst = service.devices(5), service.client()
    first_key = devices[0].status().log_key
    rotate_log_keys(service.ledger)
    devices.append(service.device("late", key=VerifierKey.parse(first_key)))
    assert drive(devices, analyst, analyst.start(AGE, clients=6).id).result.reports == 6
    [key] = {device.status().log_key for device in devices}
    assert key != first_key


def test_a_following_device_rides_out_an_outage_and_stops_when_revoked(serve, monkeypatch):
    monkeypatch.setattr("bitmeter.remote.device._PAUSE_AFTER_TROUBLE", 0)
    service, told = serve(), []
    device = service.device("steady")
    service.stop()
    with ExitStack() as stack:

        def tell(news):
            told.append(type(news).__name__)
            if isinstance(news, Exception):
                stack.enter_context(Served(service.ledger, service.port))
            else:
                service.ledger.revoke("steady")

        with pytest.raises(ServiceError, match="revoked"):
            device.follow(ME, tell)
    assert told == ["ServiceError", "Visit"]
