"""Credentials, limits, and what errors give away."""

import re

import pytest

from bitmeter.api.audit import audit
from bitmeter.remote import RemoteDevice, ServiceError
from bitmeter.remote.credentials import sign_request
from bitmeter.service import Tokens, enrolment_tokens
from bitmeter.service.access.tokens import Role
from bitmeter.service.routes import ROUTES, Caller
from ledger.errors import InputError, VerificationError
from ledger.formats import signing
from ledger.formats.entries import EnrolEntry
from ledger.formats.note import SignerKey
from ledger.formats.units import DAY, MINUTE
from ledger.util.clock import system_clock
from protocol.query import Query
from protocol.wire.messages import Poll, encode
from tests.support.ledgers import Clock, entries
from tests.support.service import Middleman, small_policy, until

PURPOSES = "purposes: {ads: {metrics: [age]}, research: {metrics: [age]}}"
ONE = {"requests": [{"id": "a", "metrics": ["age"]}]}


def stored_bytes(ledger):
    return b"".join(path.read_bytes() for path in ledger.folder.path.rglob("*") if path.is_file())


def test_every_route_denies_all_but_its_own_kind_of_caller(serve):
    service = serve()
    callers = {None: service.http(), **{role: service.http(role) for role in Role}}
    open_to_all = {(r.method, r.path) for r in ROUTES if r.access is Caller.ANYONE}
    paths = "/checkpoint /shard-{shard}/checkpoint /v1/log /healthz /metrics /openapi.json"
    assert open_to_all == {("GET", path) for path in paths.split()} | {("POST", "/")}
    for route in ROUTES:
        for role, http in callers.items():
            if route.access is Caller.ANYONE:
                continue
            response = http.request(route.method, re.sub("{.*?}", "0", route.path), json={})
            if role is route.access:
                assert response.status_code in (200, 404, 422)
                continue
            assert response.status_code == (403 if role and route.access in callers else 401)
            assert response.headers["content-type"] == "application/problem+json"
    for method, path, status in [("GET", "/docs", 404), ("PUT", "/v1/queries", 405)]:
        response = callers[None].request(method, path)
        assert (response.status_code, response.json()["status"]) == (status, status)
    assert response.headers["allow"] == "GET, POST"


def test_a_token_is_stored_hashed_and_stops_when_revoked_or_expired(serve):
    service = serve()
    http, tokens = service.http("meter"), Tokens(service.ledger)
    assert http.post("/v1/authorise", json=ONE).status_code == 200
    assert http.headers["authorization"][-40:].encode() not in stored_bytes(service.ledger)
    tokens.revoke("meter")
    until(lambda: http.post("/v1/authorise", json=ONE).status_code == 401)
    assert service.http("meter", lifetime=0).post("/v1/authorise", json=ONE).status_code == 401


def test_a_token_keeps_to_its_purposes(serve):
    service = serve(small_policy(top=PURPOSES))
    ads, research = (service.client(purposes=[name]) for name in ("ads", "research"))
    meter = service.client("meter", purposes=["ads"])
    query_id = research.start(Query(metrics=("age",), purpose="research")).id
    for attempt, status in [
        (lambda: ads.start(Query(metrics=("age",), purpose="research")), 403),
        (lambda: ads.start(Query(metrics=("age",))), 403),
        (lambda: ads.status(query_id), 404),
        (lambda: ads.cancel(query_id), 404),
        (lambda: meter.authorise(["a"], "age", purpose="research"), 403),
    ]:
        with pytest.raises(ServiceError) as caught:
            attempt()
        assert caught.value.status == status
    assert (ads.queries(), research.status(query_id).status) == ([], "gathering")
    assert all(meter.authorise(["a"], "age", purpose="ads"))
    with pytest.raises(InputError, match="among ads, research"):
        service.token("analyst")


@pytest.mark.parametrize("public", [False, True])
def test_entries_need_an_auditors_token_unless_the_log_is_public(serve, public):
    service = serve(public_log=public)
    http, key = service.http(), service.ledger.folder.public_key_file
    checkpoint = http.get("/checkpoint")
    assert checkpoint.content == service.ledger.views()[0].note
    assert checkpoint.headers["content-type"] == "text/plain; charset=utf-8"
    tile = service.http("auditor").get("/tile/entries/000.p/2")
    assert tile.headers["cache-control"].startswith("public" if public else "private")
    if public:
        assert audit(service.url, key).ok
    else:
        with pytest.raises(InputError, match="auditor's token"):
            audit(service.url, key)


def test_bodies_past_the_limit_get_413_however_they_come(serve):
    service = serve()
    http = service.http("meter")
    assert http.post("/v1/authorise", content=b" " * (2**20 + 1)).status_code == 413
    assert http.post("/v1/authorise", content=iter([b" " * 2**16] * 17)).status_code == 413
    assert http.post("/v1/device/poll", content=b" " * 17_000).status_code == 413
    assert http.post("/v1/authorise", json={"requests": ONE["requests"] * 1001}).status_code == 422
    assert http.post("/v1/authorise", json=ONE).status_code == 200


def test_each_caller_has_its_own_rate(serve):
    service = serve(token_rate=1, address_rate=1, device_rate=1)
    greedy, modest, anonymous = service.http("analyst"), service.http("analyst"), service.http()
    noisy, quiet = service.devices(2)
    for http, path, first in [(greedy, "/v1/queries", 200), (anonymous, "/v1/queries", 401)]:
        replies = [http.get(path) for _ in range(20)]
        limited = next(reply for reply in replies if reply.status_code == 429)
        assert (replies[0].status_code, limited.headers["retry-after"]) == (first, "1")
        if http is greedy:
            assert modest.get(path).status_code == 200
            with pytest.raises(ServiceError, match="429"):
                [noisy.poll({}) for _ in range(20)]
            assert not quiet.poll({}).waiting
    assert modest.get("/v1/queries").status_code == 200


@pytest.mark.parametrize(
    "body",
    [
        b'{"requests": [{"id": "a", "metrics": ["age"], "s3cret": 1}]}',
        b'{"requests": [{"id": "a", "metrics": ["age"], "epsilon": "s3cret"}]}',
        b'{"requests": [{"id": ["s3cret"], "metrics": ["age"]}]}',
        b'{"requests": [{"id": "s3cret\xff", "metrics": ["age"]}]}',
        b'{"requests": [{"id": "a", "metrics": ["age"], "x - at `$.s3cret": 1}], s3cret',
        b'{"x - at `$.s3cret": 1}',
        b"[" * 100_000,
    ],
    ids=range(7),
)
def test_a_bad_body_is_placed_but_never_repeated(shared_service, body):
    response = shared_service.http("meter").post("/v1/authorise", content=body)
    assert response.status_code in (400, 422)
    assert "s3cret" not in response.text


def test_a_signature_covers_all_of_its_request(shared_service):
    state = shared_service.device("signer")._device()
    http, now = shared_service.http(), system_clock()
    body = encode(Poll(0, bytes(32)))
    honest = {
        "secret": state.secret,
        "origin": state.trust.origin,
        "client": state.client,
        "time": now,
        "method": "POST",
        "path": "/v1/device/poll",
        "body": body,
    }

    def status(edit=str, **changed):
        header = edit(sign_request(**honest | changed))
        return http.post(
            honest["path"], content=body, headers={"Authorization": header}
        ).status_code

    assert status() == 200
    assert status(lambda header: header.replace(f".{now}.", f".{now + 1}.")) == 401
    for name, value in [
        ("secret", signing.new_secret()),
        ("origin", "example.org/other"),
        ("client", shared_service.device("neighbour").status().client),
        ("client", "0" * 24),
        ("time", now - 6 * MINUTE),
        ("time", now + 7 * MINUTE),
        ("method", "GET"),
        ("path", "/v1/device/grants"),
        ("body", body + b" "),
    ]:
        assert status(**{name: value}) == 401, name


def test_an_enrolment_token_serves_one_key_and_then_expires(serve, tmp_path):
    clock = Clock(system_clock())
    service = serve(ledger_options={"clock": clock})
    key = service.ledger.folder.public_key_file
    replaced, _ = service.client("enroller").enrolment_tokens(["a", "b"])
    token, late = enrolment_tokens(service.ledger, ["a", "c"], DAY)

    def enrol(name, token):
        RemoteDevice.enrol(tmp_path / name, service.url, token, key=key).close()

    with pytest.raises(ServiceError, match="401"):
        enrol("old", replaced)
    enrol("first", token)
    enrol("first", token)
    with pytest.raises(ServiceError, match="401"):
        enrol("thief", token)
    clock.move(DAY)
    with pytest.raises(ServiceError, match="401"):
        enrol("late", late)
    assert sum(bool(entry.key) for entry in entries(service.ledger, EnrolEntry)) == 1
    assert token[-48:].encode() not in stored_bytes(service.ledger)


def test_enrolment_whose_reply_was_lost_can_be_run_again(shared_service, tmp_path):
    [token] = enrolment_tokens(shared_service.ledger, ["unlucky"])
    options = {"key": shared_service.ledger.folder.public_key_file, "patience": 0}
    with Middleman(shared_service.port) as lossy:
        lossy.instead = lambda handler: handler.command == "POST" and handler.forward()
        with pytest.raises(ServiceError, match="cannot reach"):
            RemoteDevice.enrol(tmp_path, lossy.url, token, **options)
    with RemoteDevice.enrol(tmp_path, shared_service.url, token, **options) as device:
        assert device.compare().ok


def test_a_second_enrolment_keeps_the_budget_and_retires_the_first_key(shared_service, tmp_path):
    old = shared_service.device("upgrader")
    shared_service.ledger.request("upgrader", "age")
    new = shared_service.device("upgrader", folder=tmp_path / "new")
    assert new.status().client == old.status().client
    assert not shared_service.ledger.request("upgrader", "age")
    assert [each.kind for each in new.compare().differences] == ["unanswered"]
    with pytest.raises(ServiceError, match="has taken this one's place"):
        old.poll({})
    with pytest.raises(InputError, match="another client's device"):
        shared_service.device("somebody else", folder=tmp_path / "new")


def test_a_forgotten_id_is_nowhere_and_stays_out(serve):
    service, id_ = serve(), "ada.lovelace@example.org"
    device = service.device(id_)
    service.client("meter").authorise([id_], "height", idempotency_key=id_)
    service.client().start(Query(metrics=("age",)))
    until(lambda: device.poll({}).waiting)
    [unused] = enrolment_tokens(service.ledger, [id_])
    service.ledger.unlink(id_)

    assert b"lovelace" not in stored_bytes(service.ledger)
    assert enrolment_tokens(service.ledger, [id_]) == [None]
    with pytest.raises(ServiceError, match="revoked"):
        device.poll({})
    with pytest.raises(ServiceError, match="401"):
        RemoteDevice.enrol(device.folder, service.url, unused, trust_server_key=True)


def test_a_device_pins_the_key_it_is_given(shared_service):
    origin = shared_service.ledger.shards[0].origin
    with pytest.raises(InputError, match="trust_server_key=True"):
        shared_service.device("pin", key=None)
    for name, words in [(origin, "fails against the keys given"), ("other.example", "for another")]:
        with pytest.raises(VerificationError, match=words):
            shared_service.device("pin", key=SignerKey.generate(name).verifier)
    trusting = shared_service.device("pin", key=None, trust_server_key=True)
    assert (
        trusting.status().log_key
        == shared_service.ledger.folder.public_key_file.read_text().strip()
    )
