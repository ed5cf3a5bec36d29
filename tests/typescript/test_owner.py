"""The owner's controls, values that must not steer the device, and the ends of a device."""

import base64
import os

import msgspec
import pytest

from bitmeter import forget
from bitmeter.remote import DeviceReplacedError, ServiceError
from bitmeter.service import enrolment_tokens
from ledger.errors import InputError, VerificationError
from ledger.formats.entries import EnrolEntry
from ledger.formats.units import DAY
from protocol.coordinator.tickets import Issuer
from tests.service.test_lying_server import ME, VISIT
from tests.service.test_visits import ROOMY, collect
from tests.support.ledgers import entries, grants
from tests.support.service import Middleman, small_policy


@pytest.fixture
def start(serve, in_node, tmp_path):
    """Serve a policy, and return the service, a middleman, and a device that talks through him."""
    with Middleman() as middleman:

        def start(rules=None):
            service = serve(rules or small_policy(ROOMY))
            enrolment_tokens(service.ledger, range(9))
            middleman.upstream_port = service.port
            device = in_node.of(service, "ann", tmp_path / "ann", url=middleman.url)
            middleman.seen.clear()
            return service, middleman, device

        yield start


def test_the_owners_controls_hold_before_any_charge(start):
    service, middleman, device = start()
    collect(service)
    device.call("pause")
    assert (device.visit(ME).paused, middleman.seen) == (True, [])
    device.call("resume")
    device.opt_out("age")
    assert [each.rule for each in device.visit(ME).declined] == ["opted_out"]
    device.call("optIn", "age")
    limit = {"metric": "age", "window": DAY, "meter": "private_bits", "limit": 0.5}
    device.call("tighten", [limit])
    assert device.visit(ME).declined[0].rule == "metrics.age.per_value.24h.private_bits"
    assert (device.call("status")["ownerLimits"], grants(service.ledger)) == ([limit], [])

    device.call("tighten", [limit | {"limit": 1}])
    middleman.seen.clear()
    [sent] = device.visit(ME).sent
    [budget] = device.status().owner_budgets
    assert (budget.used, budget.left, budget.frees) == (1, 0, sent.disclosure.time + DAY)
    assert (len(middleman.seen), sent.disclosure.asked[0].subject.metric) == (3, "age")
    for wrong in ({"metric": "pay"}, {"limit": -1}, {"window": 0}, {"meter": "bits"}):
        with pytest.raises(InputError):
            device.call("tighten", [limit | wrong])


@pytest.mark.parametrize(("value", "is_public"), [(None, True), ("n/a", True), ({}, False)])
def test_only_an_absent_value_under_skip_changes_what_the_service_sees(
    start, caplog, value, is_public
):
    service, _, device = start(small_policy(ROOMY, metric="missing: skip"))
    for metric in ME:
        collect(service, metric)
    visit = device.visit(dict.fromkeys(ME, value))
    assert [each.rule for each in visit.declined] == ["no_value"] * is_public
    assert len(visit.sent) == len(grants(service.ledger)) == 2 - is_public
    assert ("not of the kind" in caplog.text) != is_public


def test_a_service_without_visits_is_polled(start):
    service, middleman, device = start()
    middleman.instead = lambda handler: handler.path == VISIT and handler.reply(404)
    collect(service)
    assert len(device.visit(ME).sent) == 1
    collect(service)
    assert len(device.answer(ME, wait=30_000).sent) == 1


def test_a_replaced_device_is_told_when_and_its_successor_is_warned(start, tmp_path, caplog):
    service, _, phone = start()
    tablet = type(phone).of(service, "ann", tmp_path / "tablet")
    when = entries(service.ledger, EnrolEntry)[-1].time
    assert tablet.status().took_over == when and "took another's place" in caplog.text
    with pytest.raises(DeviceReplacedError) as caught:
        phone.call("follow", {})
    assert caught.value.time == phone.status().replaced == when
    with pytest.raises(InputError, match="taken this one's place"):
        phone.erase()


def test_a_forgotten_clients_device_erases_its_key_questions_and_answers(start, tmp_path):
    service, _, device = start()
    collect(service)
    device.visit(ME)
    state, [path] = device.stored(), device.folder.iterdir()
    traces = [state["seed"], state["client"], state["answers"][0]["question"]]
    os.link(path, kept := tmp_path / "kept")  # Shows what removing the file leaves on the disk.
    with pytest.raises(InputError, match="no revocation"):
        device.erase()
    assert all(trace in kept.read_text() for trace in traces)

    forget(service.ledger, "ann")
    with pytest.raises(ServiceError, match="403"):
        device.call("follow", {})
    device.erase()
    left = "".join(each.read_text() for each in (kept, *device.folder.iterdir()))
    assert not any(trace in left for trace in traces)
    with pytest.raises(InputError, match="was erased"):
        device.visit(ME)
    with pytest.raises(InputError, match="only if the owner asks"):
        type(device).of(service, "a new id", device.folder)
    device.erase()


def test_a_claimed_revocation_erases_nothing_and_the_owners_word_needs_no_service(start):
    service, liar, device = start()
    neighbour = service.device("bob").status().client
    service.ledger.revoke("bob")
    issuer = Issuer(service.ledger.shards[0])
    revocation = issuer.included(issuer.view.size - 1)
    forged = revocation.entry.replace(neighbour.encode(), device.status().client.encode())
    for entry in (revocation.entry, forged):
        shown = msgspec.to_builtins(revocation) | {"entry": base64.b64encode(entry).decode()}
        liar.rewrite = lambda _, reply, shown=shown: reply | {"entry": shown}
        with pytest.raises(VerificationError, match="Nothing was erased"):
            device.erase()
    for status in (401, 403, 404):
        liar.instead = lambda handler, status=status: handler.reply(status)
        for attempt in (device.erase, lambda: device.visit({})):
            with pytest.raises(ServiceError):
                attempt()
    assert device.status().replaced is None
    liar.seen.clear()
    device.erase(force=True)
    with pytest.raises(InputError, match="was erased"):
        device.status()
    assert liar.seen == []


def test_a_python_devices_folder_is_not_taken_for_an_empty_one(start):
    service, _, device = start()
    with pytest.raises(InputError, match="holds a Python device"):
        type(device).of(service, "bob", service.device("bob").folder)
