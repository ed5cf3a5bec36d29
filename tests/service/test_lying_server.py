"""A device against a service that lies, over real HTTP. It never exceeds its own policy.

Each lie is told to a device that polls and to one that visits.
"""

import base64
import copy
import json
import shutil
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import msgspec
import pytest
from msgspec.structs import replace

from bitmeter.remote import Client, RemoteDevice, ServiceError
from bitmeter.remote.connection import Connection
from bitmeter.remote.enrolling import signer
from bitmeter.remote.local_device import NAME
from bitmeter.remote.messages import Health
from bitmeter.service import enrolment_tokens
from ledger.admin.key_rotation import prepare_log_keys, rotate_log_keys
from ledger.errors import InputError, VerificationError
from ledger.formats.entries import RevokeEntry
from ledger.formats.ids import random_id
from ledger.formats.note import SignerKey
from ledger.formats.units import DAY, MINUTE
from ledger.keys.files import read_verifier_keys
from ledger.ledger import Ledger
from ledger.util.clock import system_clock
from protocol.coordinator.tickets import Issuer
from protocol.query import Query
from protocol.wire.messages import Poll
from tests.service.test_visits import collect
from tests.support.ledgers import Clock, entries, grants, make_ledger, policy, policy_text
from tests.support.service import Middleman, Served, drive, small_policy, until
from tests.support.witnesses import witnesses_in

AGE = Query(metrics=("age",), method="rounding")
ME = {"age": 40, "height": 90}
POLL, REPORT = "/v1/device/poll", "/v1/device/report"
VISIT, REPORTS = "/v1/device/visit", "/v1/device/reports"
NO_POLICY = base64.b64encode(bytes(32)).decode()


@pytest.fixture(params=["poll", "visit"])
def contact(request):
    return getattr(RemoteDevice, request.param)


def polls_in(middleman):
    return [body for path, _, body in middleman.seen if path in (POLL, VISIT)]


def reports_in(middleman):
    """Return each report that a device sent, alone or with others."""
    together = [each for body in middleman.bodies(REPORTS) for each in json.loads(body)["reports"]]
    return [*map(json.loads, middleman.bodies(REPORT)), *together]


def as_visit(reply):
    """Turn a poll's reply into a visit's."""
    visit = {"pause": 50, "come_back": 1000, "offers": reply["offers"]}
    if ticket := reply["ticket"]:
        visit |= {
            "update": {"news": ticket["news"]},
            "grants": [ticket | {"query": reply["query"]}],
        }
    return visit


def edited(text, old, new):
    data = base64.b64decode(text)
    assert old in data
    return base64.b64encode(data.replace(old, new, 1)).decode()


def flipped(text):
    data = base64.b64decode(text)
    return base64.b64encode(bytes([data[0] ^ 1]) + data[1:]).decode()


def reply_with_ticket(device, liar):
    """Poll until a ticket comes, and return that reply, having kept it from the device."""
    held = []

    def hold(path, reply):
        if reply.get("ticket"):
            held.append(copy.deepcopy(reply))
            reply["ticket"] = None
        return reply

    liar.rewrite = hold
    until(lambda: device.poll(ME) and held)
    return held[0]


def open_round(service, devices, analyst):
    """Bring a query to where four of six have answered, and the last two can have their grants."""
    query_id = analyst.start(AGE, clients=6, round_seconds=3600).id
    for device in devices:
        until(partial(lambda each: each.poll(ME).waiting, device))
    drive(devices[:4], analyst, query_id, stop=lambda s: s.stage and s.stage.reports == 4)
    return query_id


@pytest.fixture(scope="module")
def granted(tmp_path_factory):
    """Two devices with real, unanswered tickets, and the middleman that they talk through."""
    folder = tmp_path_factory.mktemp("liar")
    with (
        make_ledger(folder / "ledger", small_policy()) as ledger,
        Served(ledger) as service,
        Middleman(service.port) as liar,
    ):
        victims = [service.device(name, url=liar.url) for name in ("victim", "other")]
        open_round(service, [*service.devices(4), *victims], service.client())
        replies = [reply_with_ticket(device, liar) for device in victims]
        victims[0].close()
        yield victims[0].folder, liar, *replies


@pytest.fixture
def victim(granted, tmp_path):
    """A copy of the granted device, to which the middleman hands whatever ticket a test gives."""
    folder, liar, reply, _ = granted
    liar.seen.clear()
    liar.rewrite = lambda path, reply: reply
    opened = []

    def facing(ticket, **options):
        def instead(handler):
            if handler.path == REPORT:
                return handler.reply(200, b'{"receipt": "accepted"}')
            if handler.path == REPORTS:
                return handler.reply(200, b'{"receipts": ["accepted"]}')
            checks_in = json.loads(handler.body)["check_in"]
            lie = reply | {"ticket": ticket if checks_in else None}
            lie = as_visit(lie) if handler.path == VISIT else lie
            return handler.reply(200, json.dumps(lie).encode())

        liar.instead = instead
        if not (tmp_path / "copy").exists():
            shutil.copytree(folder, tmp_path / "copy")
        opened.append(RemoteDevice(tmp_path / "copy", patience=0, **options))
        return opened[-1]

    yield facing
    for device in opened:
        device.close()


def forged_grant(ticket, _):
    grant = json.loads(base64.b64decode(ticket["grant"]["entry"]))
    time = str(grant["time"]).encode()
    ticket["grant"]["entry"] = edited(ticket["grant"]["entry"], time, b"%d" % (int(time) + 1))


def forged_checkpoint(ticket, _):
    note = base64.b64decode(ticket["news"]["checkpoint"])
    root = note.split(b"\n")[2]
    ticket["news"]["checkpoint"] = edited(
        ticket["news"]["checkpoint"], root, flipped(root).encode()
    )


def other_devices_grant(ticket, other):
    ticket.update(other)


def swapped_question(ticket, _):
    question = b'["q1",[["above",["value",0,0],1000]],[],0]'
    ticket["opening"]["question"] = base64.b64encode(question).decode()


def swapped_metric(ticket, _):
    ticket["opening"]["metrics"] = ["height"]


def swapped_sealing_key(ticket, _):
    key = json.loads(base64.b64decode(ticket["round"]["entry"]))["key"]
    ticket["round"]["entry"] = edited(ticket["round"]["entry"], key.encode(), flipped(key).encode())


@pytest.mark.parametrize(
    ("lie", "words"),
    [
        (forged_grant, "proof"),
        (forged_checkpoint, "signature"),
        (other_devices_grant, "another client"),
        (swapped_question, "commits to"),
        (swapped_metric, "commits to"),
        (swapped_sealing_key, "proof"),
    ],
)
def test_a_false_ticket_gets_nothing_and_the_owner_is_told(contact, granted, victim, lie, words):
    _, liar, reply, other = granted
    ticket, looked_at = copy.deepcopy(reply["ticket"]), []
    lie(ticket, other["ticket"])
    device = victim(ticket)
    with pytest.raises(VerificationError, match=words):
        contact(device, looked_at.append)
    status = device.status()
    assert (reports_in(liar), looked_at, status.spent.private_bits) == ([], [], 0)
    assert words in status.alarm


def test_one_false_ticket_in_a_visit_withholds_every_answer(serve):
    def spoil_the_last(path, reply):
        if reply.get("grants"):
            swapped_question(reply["grants"][-1], None)
        return reply

    service = serve()
    service.devices(5)
    with Middleman(service.port) as liar:
        device = service.device("victim", url=liar.url)
        for metric in ME:
            collect(service, metric)
        liar.rewrite = spoil_the_last
        with pytest.raises(VerificationError, match="commits to"):
            device.visit(ME)
        assert (reports_in(liar), device.status().disclosures) == ([], [])


@pytest.mark.parametrize(
    ("lie", "words"),
    [
        (lambda reply: reply | {"update": None}, "without a checkpoint"),
        (lambda reply: reply | {"grants": [reply["grants"][0] | {"query": random_id()}]}, "accept"),
    ],
)
def test_a_visit_takes_no_grant_unproved_or_unasked(granted, victim, lie, words):
    _, liar, reply, _ = granted
    device = victim(reply["ticket"])
    honest, false = liar.instead, json.dumps(lie(as_visit(reply))).encode()
    liar.instead = lambda handler: (
        handler.reply(200, false) if json.loads(handler.body)["check_in"] else honest(handler)
    )
    with pytest.raises(VerificationError, match=words):
        device.visit(ME)
    assert not reports_in(liar)


def test_a_replayed_grant_gets_the_same_bytes_across_a_restart(contact, granted, victim):
    _, liar, reply, _ = granted
    for age in (0, 127):
        device = victim(reply["ticket"])
        assert len(contact(device, {"age": age}).sent) == 1
    first, second = reports_in(liar)
    assert first == second
    assert device.status().spent.private_bits == 1


def test_an_expired_grant_is_declined(contact, granted, victim):
    _, liar, reply, _ = granted
    device = victim(reply["ticket"], clock=Clock(system_clock() + 11 * MINUTE))
    assert [each.rule for each in contact(device, ME).declined] == ["expired"]
    assert not reports_in(liar)


def test_a_grant_from_a_fast_clock_is_rejected(contact, granted, victim):
    _, liar, reply, _ = granted
    device = victim(reply["ticket"], clock=Clock(system_clock() - DAY))
    with pytest.raises(VerificationError, match="dated after"):
        contact(device, ME)
    assert not reports_in(liar)


def test_a_fast_ledger_clock_frees_nothing_on_the_device(contact, serve):
    clock = Clock(system_clock())
    service = serve(small_policy("{window: 24h, private_bits: 1}"), ledger_options={"clock": clock})
    devices, analyst = service.devices(6), service.client()
    drive(devices, analyst, analyst.start(AGE, clients=6).id)
    clock.move(2 * DAY)
    analyst.start(AGE, clients=6)
    [declined] = until(lambda: contact(devices[0], ME).declined)
    assert declined.rule == "metrics.age.per_value.24h.private_bits"


def test_a_cheap_offer_does_not_let_a_dear_grant_past_the_devices_meter(contact, serve):
    service = serve(small_policy("{window: lifetime, private_bits: 5}"))
    with Middleman(service.port) as liar:
        device, analyst = service.device("victim", url=liar.url), service.client()
        device.tighten(small_policy("{window: lifetime, fractional_bits: 0.5}"))

        def understate(path, reply):
            for offer in reply.get("offers", ()):
                offer["cost"]["noise"] = {"keep": 1000, "epsilon": 10_000}
            return reply

        liar.rewrite = understate
        open_round(service, [*service.devices(5), device], analyst)
        [declined] = until(lambda: contact(device, ME).declined)
        assert declined.rule == "metrics.age.per_value.lifetime.fractional_bits"
        assert service.ledger.budget("victim").spent.private_bits == 1
        assert not reports_in(liar)


def test_a_looser_policy_waits_for_the_owner_and_a_tighter_one_does_not(contact, serve):
    service = serve()
    devices, analyst, ledger = service.devices(6), service.client(), service.ledger
    device = devices[0]
    drive(devices, analyst, analyst.start(AGE, clients=6).id)
    [asked] = device.status().disclosures
    ledger.apply_policy(small_policy("{window: lifetime, private_bits: 9}"), allow_looser=True)
    analyst.start(AGE, clients=6)

    assert until(lambda: contact(device, ME).declined)[0].rule.endswith("lifetime.private_bits")
    shown = device.status().proposal
    assert {change.effect for change in shown.changes} == {"looser"}
    ledger.apply_policy(small_policy("{window: lifetime, private_bits: 99}"), allow_looser=True)
    contact(device, ME)
    with pytest.raises(InputError, match="not the code"):
        device.consent(shown.code)
    device.consent(device.status().proposal.code)
    assert contact(device, ME).waiting
    assert len(grants(ledger)) == 6

    narrower = replace(ledger.policy.metrics[0], min="100")
    ledger.apply_policy(replace(ledger.policy, metrics=(narrower,)))
    assert [each.rule for each in contact(device, ME).declined] == ["other_range"]
    assert (device.policy, device.status().disclosures) == (ledger.policy, [asked])


def test_a_policy_that_is_not_in_the_log_is_not_pinned(shared_service):
    def loosen(path, reply):
        if reply.get("policy"):
            reply["policy"]["entry"] = edited(reply["policy"]["entry"], b":1000000", b":9000000")
        return reply

    with Middleman(shared_service.port) as liar:
        liar.rewrite = loosen
        with pytest.raises(VerificationError, match="proof"):
            shared_service.device("enrolling_device", url=liar.url)


def pinned_to_the_first_policy(service, liar, **options):
    """Enrol a device through a middleman who shows it the first policy as the one in force."""

    def stale(path, reply):
        update = reply.get("update") or reply
        if update.get("policy"):
            first = Issuer(service.ledger.shards[0]).included(1)
            update["policy"] = msgspec.to_builtins(first)
        return reply

    def as_if_informed(handler):
        if handler.path not in (POLL, VISIT) or json.loads(handler.body)["policy"] == NO_POLICY:
            return False
        poll = replace(
            msgspec.json.decode(handler.body, type=Poll), policy=service.ledger.policy.digest()
        )
        state, handler.body = device._device(), msgspec.json.encode(poll)
        sign = signer(state.secret, state.trust.origin, state.client, system_clock)
        handler.headers.replace_header("Authorization", sign("POST", handler.path, handler.body))
        return False

    liar.rewrite = stale
    device = service.device("victim", url=liar.url, **options)
    liar.instead = as_if_informed  # The honest service then acts as one that skips that check.
    return device


def test_a_device_pinned_to_an_old_policy_answers_no_round_of_the_new(contact, serve):
    service = serve(small_policy("{window: lifetime, private_bits: 9}"))
    service.ledger.apply_policy(small_policy())
    with Middleman(service.port) as liar:
        device = pinned_to_the_first_policy(service, liar)
        open_round(service, [*service.devices(5), device], service.client())
        with pytest.raises(VerificationError, match="names another policy"):
            until(lambda: contact(device, ME).sent)
        assert not reports_in(liar)
        assert "names another policy" in device.status().alarm


def test_a_policy_pinned_from_outside_is_not_loosened_by_the_service(serve, cli, tmp_path):
    service, phone, promise = serve(), tmp_path / "phone", tmp_path / "promise.yaml"
    promise.write_text(policy_text())  # Its minimums are higher than the service's.
    [token] = enrolment_tokens(service.ledger, ["phone"])
    key = service.ledger.folder.public_key_file
    done = cli(
        "device", "enrol", phone, service.url, "--token", token, "--key", key, "--policy", promise
    )
    assert (done.returncode, "looser policy" in done.stderr) == (0, True)
    with RemoteDevice(phone) as device:
        device.poll(ME)
        assert (device.policy, bool(device.status().proposal)) == (policy(), True)
    with pytest.raises(InputError, match="looser than the one"):
        service.device("phone", folder=phone, policy=small_policy())
    roomier = small_policy("{window: lifetime, private_bits: 9}")
    assert service.device("other", policy=roomier).policy == service.ledger.policy


def test_enrolling_again_checks_the_key_that_is_given(serve):
    service = serve()
    [first] = read_verifier_keys(service.ledger.folder.public_key_file)
    service.device("phone", key=None, trust_server_key=True)
    with pytest.raises(VerificationError, match="another log key"):
        service.device("phone", key=SignerKey.generate(first.name).verifier)
    [new] = rotate_log_keys(service.ledger)
    assert service.device("phone", key=first).status().log_key == str(new)


def test_policy_changes_around_an_open_round_waste_no_grant(contact, serve):
    service = serve()
    ledger, devices, analyst = service.ledger, service.devices(6), service.client()
    first = ledger.policy
    unaware, state = devices[5], devices[5]._device()
    ledger.apply_policy(replace(first, name="second"))
    query_id = open_round(service, devices, analyst)
    ledger.apply_policy(first)
    # As if it had been shown neither change: the digest that it last saw is in force again.
    with unaware._store.edit(NAME) as stored:
        stored.seen_policy, stored.pinned_policy = state.seen_policy, state.pinned_policy
    until(lambda: contact(unaware, ME).sent)
    result = drive(devices[4:], analyst, query_id).result
    assert (result.granted, result.reports, unaware.status().alarm) == (6, 6, None)


def test_a_device_stored_without_a_proved_policy_accepts_nothing_until_it_has_one(contact, serve):
    service = serve()
    with Middleman(service.port) as liar:
        device = service.device("old", url=liar.url)
        with device._store.edit(NAME) as stored:
            stored.seen_policy = None
        service.client().start(AGE)
        liar.rewrite = lambda path, reply: reply | {"update": None}
        until(lambda: contact(device, ME).waiting)
        assert not any(json.loads(body)["check_in"] for body in polls_in(liar))
        liar.rewrite = lambda path, reply: reply
        contact(device, ME)
        assert json.loads(polls_in(liar)[-1])["check_in"]


def test_a_witnessed_device_follows_a_rotation_only_with_its_proof(contact, serve, tmp_path):
    service = serve()
    ledger, analyst = service.ledger, service.client()
    with witnesses_in(tmp_path) as new_witness, Middleman(service.port) as liar:
        witness = new_witness().watch(ledger)
        idle = service.device("idle", witnesses=witness.key)
        fooled = service.device("fooled", witnesses=witness.key, url=liar.url)
        asked = service.device("asked", witnesses=witness.key)
        query_id = open_round(service, [*service.devices(5), asked], analyst)
        witness.witness.follow(prepare_log_keys(ledger))
        [new_key] = rotate_log_keys(ledger)

        until(lambda: contact(asked, ME).sent)  # Its proof comes beside the ticket.
        assert asked.status().log_key == str(new_key)
        assert idle.compare().ok
        liar.rewrite = lambda path, reply: (
            reply | {"update": reply["update"] | {"key_proofs": []}}
            if path in (POLL, VISIT)
            else reply
        )
        with pytest.raises(VerificationError, match="no proof that it is in the witnessed log"):
            contact(fooled, ME)
        assert [each.kind for each in fooled.compare().differences] == ["checkpoint"]
        liar.rewrite = lambda path, reply: reply
        contact(fooled, ME)
        assert fooled.status().log_key == str(new_key)
        analyst.cancel(query_id)


def test_a_fork_is_caught_before_the_device_checks_in(contact, serve, tmp_path):
    honest = serve()
    device = honest.device("victim")
    honest.stop()
    honest.ledger.close()
    shutil.copytree(tmp_path / "ledger", tmp_path / "fork")
    with Served(honest.ledger, honest.port):
        honest.ledger.request("somebody", "age")
        contact(device, ME)
    with Ledger.open(tmp_path / "fork") as ledger, Served(ledger, honest.port) as fork:
        ledger.request_many(["x", "y", "z"], "age")
        analyst = fork.client()
        query_id = analyst.start(AGE).id
        for _ in range(3):
            with pytest.raises(VerificationError, match="forked"):
                contact(device, ME)
        assert analyst.status(query_id).stage.present == 0
        assert not device.compare().ok


def test_a_report_that_was_lost_is_sent_again_and_charged_once(contact, serve):
    service = serve()
    with Middleman(service.port) as lossy:
        device, analyst = service.device("unlucky", url=lossy.url), service.client()
        others = service.devices(5)
        query_id = open_round(service, [*others, device], analyst)
        lossy.instead = lambda handler: handler.path in (REPORT, REPORTS)
        with pytest.raises(ServiceError):
            until(lambda: contact(device, ME).sent)
        lossy.instead = lambda handler: False
        with RemoteDevice(device.folder) as restarted:
            assert [each.receipt for each in contact(restarted, ME).sent] == ["accepted"]
        assert drive(others, analyst, query_id).result.reports == 6
        assert all(each == reports_in(lossy)[0] for each in reports_in(lossy))
    assert service.ledger.budget("unlucky").spent.private_bits == 1


def test_a_token_never_follows_a_redirect():
    with Middleman() as elsewhere, Middleman() as liar, Client(liar.url, "secret") as client:
        liar.instead = lambda handler: handler.reply(307, Location=elsewhere.url + handler.path)
        with pytest.raises(ServiceError, match="redirect"):
            client.queries()
        assert elsewhere.seen == []


@pytest.mark.parametrize(
    ("status", "body", "error", "words"),
    [
        (200, b" " * (2**20 + 1), VerificationError, "over the limit"),
        (200, b"<html>", VerificationError, "not answer as a bitmeter service"),
        (200, b'{"x":' + b"[" * 500_000, VerificationError, "not answer as a bitmeter service"),
        (400, b'{"type":"","title":"","status":1,"detail":"a\\u001b\\nb"}', ServiceError, "a  b$"),
    ],
    ids=["endless", "foreign", "deep", "escapes"],
)
def test_a_reply_is_bounded_and_stays_text(status, body, error, words):
    with Middleman() as liar:
        liar.instead = lambda handler: handler.reply(status, body)
        with pytest.raises(error, match=words):
            Connection(liar.url).call("GET", "/healthz", None, Health)


def test_trouble_is_retried_with_growing_pauses_and_other_urls(shared_service, monkeypatch):
    with Middleman(shared_service.port) as flaky:
        pauses, statuses = [], [503, 502, 503, 429]
        flaky.instead = lambda h: (
            statuses and h.reply(statuses.pop(0), Retry_After=7 * (not statuses))
        )
        fake_time = SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses))
        monkeypatch.setattr("bitmeter.remote.connection.time", fake_time)
        assert Connection(flaky.url).call("GET", "/healthz", None, Health).status == "ok"
        assert pauses == sorted(pauses)
        assert 0.05 <= pauses[0] <= 0.1 and pauses[3] > 7

        flaky.instead = lambda handler: handler.reply(503)
        with closing(Connection([flaky.url, shared_service.url], patience=0)) as either:
            assert either.call("GET", "/healthz", None, Health).status == "ok"
        with pytest.raises(ServiceError, match="503"):
            Connection(flaky.url, patience=60).call("GET", "/healthz", None, Health)


@pytest.mark.parametrize(
    "url", ["http://ledger.invalid", "ftp://127.0.0.1", "http://u:pw@127.0.0.1", "127.0.0.1:80", ""]
)
def test_an_unsafe_or_malformed_url_is_refused_before_connecting(url):
    with pytest.raises(InputError, match="https") as caught:
        Client(url, "secret")
    assert ":pw" not in str(caught.value)


def test_a_lie_stays_on_record_after_the_service_proves_itself(contact, serve):
    service = serve()
    with Middleman(service.port) as liar:
        device = service.device("phone", url=liar.url)
        assert device.status().last_alarm is None
        before = system_clock()
        liar.instead = lambda handler: handler.reply(200, b"[]")
        with pytest.raises(VerificationError) as caught:
            contact(device, ME)
        liar.instead = lambda handler: False
        contact(device, ME)
    status = device.status()
    assert (status.alarm, status.last_alarm.message) == (None, str(caught.value))
    assert before <= status.last_alarm.time <= system_clock()


def test_a_device_says_that_it_was_revoked_only_on_proof(contact, serve):
    service = serve()
    with Middleman(service.port) as liar:
        device = service.device("phone", url=liar.url)
        liar.instead = lambda handler: handler.path in (POLL, VISIT) and handler.reply(403)
        with pytest.raises(ServiceError, match="403"):
            contact(device, ME)
        assert device.status().revoked is None
        liar.instead = lambda handler: False
        service.ledger.revoke("phone")
        with pytest.raises(ServiceError, match="403"):
            contact(device, ME)
    [revocation] = entries(service.ledger, RevokeEntry)
    assert (device.status().revoked, device.status().replaced) == (revocation.time, None)


@pytest.mark.parametrize("end", ["replaced", "revoked"])
def test_a_device_that_answers_never_says_that_it_takes_no_part(serve, tmp_path, end):
    service = serve()
    enrolment_tokens(service.ledger, range(9))
    with Middleman(service.port) as liar:
        device = service.device("phone", url=liar.url)
        collect(service)
        held = json.dumps(reply_with_ticket(device, liar)).encode()
        if end == "revoked":
            service.ledger.revoke("phone")
        else:
            service.device("phone", folder=tmp_path / "tablet")
        with pytest.raises(ServiceError):
            device.poll(ME)
        assert getattr(device.status(), end) is not None
        replies = {POLL: held, REPORT: b'{"receipt": "accepted"}'}
        liar.instead = lambda handler: handler.reply(200, replies[handler.path])
        assert len(device.poll(ME).sent) == 1
    assert getattr(device.status(), end) is None
