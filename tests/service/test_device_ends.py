"""A device that is replaced, and one that is revoked and erases itself."""

import base64
import json
import os
from pathlib import Path

import pytest

from bitmeter import forget
from bitmeter.remote import DeviceReplacedError, RemoteDevice, ServiceError
from bitmeter.remote.credentials import sign_request
from ledger.admin.key_rotation import rotate_log_keys
from ledger.errors import InputError, VerificationError
from ledger.formats import signing
from ledger.formats.entries import EnrolEntry
from ledger.formats.units import format_time
from ledger.util.clock import system_clock
from protocol.coordinator.tickets import Issuer
from protocol.query import Query
from protocol.wire.messages import Poll, encode
from protocol.wire.standing import StandingWanted
from tests.support.ledgers import entries, make_ledger
from tests.support.service import Middleman, Served, drive, small_policy

STANDING = "/v1/device/standing"


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_replaced_device_is_told_when_and_stops_and_its_successor_is_warned(
    shared_service, tmp_path, caplog, cli
):
    service = shared_service
    phone = service.device("two devices")
    assert phone.status().took_over is None and not caplog.messages
    tablet = service.device("two devices", folder=tmp_path / "tablet")
    when = entries(service.ledger, EnrolEntry)[-1].time
    assert tablet.status().took_over == when and "took another's place" in caplog.text

    with pytest.raises(DeviceReplacedError, match=format_time(when)) as caught:
        phone.follow({}, tell=pytest.fail)
    assert caught.value.status == 401 and "enrol again" not in str(caught.value)
    assert phone.status().replaced == when
    assert (
        f"enrolled for this client at {format_time(when)}"
        in cli("device", "status", phone.folder).stdout
    )

    caplog.clear()
    assert service.device("two devices", folder=tablet.folder).status().took_over is None
    assert "took another's place" not in caplog.text
    back = service.device("two devices")
    assert back.status().replaced is None and not back.visit({}).sent
    with pytest.raises(DeviceReplacedError):
        tablet.visit({})


def test_only_the_holder_of_a_replaced_key_learns_of_it(shared_service, tmp_path):
    first = shared_service.device("private")._device()
    shared_service.device("private", folder=tmp_path / "second")
    http, stranger = shared_service.http(), signing.new_secret()

    def ask(secret, path, message):
        body = encode(message)
        header = sign_request(
            secret, first.trust.origin, first.client, system_clock(), "POST", path, body
        )
        return http.post(path, content=body, headers={"Authorization": header})

    poll, own = Poll(0, bytes(32)), StandingWanted(signing.public_key(first.secret), 0)
    assert "another device was enrolled" in ask(first.secret, "/v1/device/poll", poll).text
    assert ask(first.secret, STANDING, own).json()["entry"]
    for reply in (
        ask(stranger, "/v1/device/poll", poll),
        ask(stranger, STANDING, own),
        ask(stranger, STANDING, StandingWanted(signing.public_key(stranger), 0)),
    ):
        assert reply.status_code == 401 and "another device was enrolled" not in reply.text


def test_a_forgotten_clients_device_erases_its_key_questions_and_answers(serve, tmp_path, cli):
    service = serve()
    devices, analyst = service.devices(6), service.client()
    drive(devices, analyst, analyst.start(Query(metrics=("age",)), clients=6).id)
    device, state = devices[0], devices[0]._device()
    [answer], folder = state.answers, devices[0].folder
    traces = [state.secret, state.client.encode(), answer.question, answer.report.sealed]
    (folder / "notes.txt").write_text("the owner's own")
    with pytest.raises(InputError, match="no revocation"):
        device.erase()
    device.close()
    # A second name for each file shows what removing the first leaves on the disk.
    (kept := tmp_path / "kept").mkdir()
    for path in folder.glob("device.*"):
        os.link(path, kept / path.name)
    assert all(trace in b"".join(map(Path.read_bytes, kept.iterdir())) for trace in traces)

    forget(service.ledger, 0)
    with pytest.raises(ServiceError, match="403: this client is revoked"):
        device.poll({})
    assert not json.loads(cli("device", "erase", folder, "--json").stdout)["already"]
    assert names_in(folder) == ["erased.txt", "notes.txt"]
    left = b"".join(map(Path.read_bytes, [*kept.iterdir(), *folder.iterdir()]))
    assert not any(trace in left for trace in traces)
    with pytest.raises(InputError, match="was erased"):
        device.poll({})
    with pytest.raises(InputError, match="only if the owner asks"):
        service.device("a new id", folder=folder)
    assert json.loads(cli("device", "erase", folder, "--json").stdout)["already"]


def test_a_claimed_revocation_erases_nothing(serve):
    service = serve()
    device, neighbour = service.devices(2)
    service.ledger.revoke(1)
    issuer = Issuer(service.ledger.shards[0])
    revocation = json.loads(encode(issuer.included(issuer.view.size - 1)))
    entry = base64.b64decode(revocation["entry"])
    forged = entry.replace(neighbour.status().client.encode(), device.status().client.encode())
    with (
        Middleman(service.port) as liar,
        RemoteDevice(device.folder, url=liar.url, patience=0) as misled,
    ):
        for shown in (revocation, revocation | {"entry": base64.b64encode(forged).decode()}):
            liar.rewrite = lambda _, reply, shown=shown: reply | {"entry": shown}
            with pytest.raises(VerificationError, match="Nothing was erased"):
                misled.erase()
        for status in (401, 403, 404):
            liar.instead = lambda handler, status=status: handler.reply(status)
            for attempt in (misled.erase, lambda: misled.visit({})):
                with pytest.raises(ServiceError):
                    attempt()
    assert device.status().replaced is None and device.compare().ok
    neighbour.erase()
    assert names_in(neighbour.folder) == ["erased.txt"]


def test_the_owners_word_erases_without_a_service_and_a_cut_erasure_is_finished(
    shared_service, tmp_path, cli
):
    whole, damaged, cut = (shared_service.device(name) for name in ("whole", "damaged", "cut"))
    with Middleman() as unused, RemoteDevice(whole.folder, url=unused.url) as offline:
        offline.erase(force=True)
    assert unused.seen == []
    damaged.close()
    (damaged.folder / "device.db").write_bytes(b"not a database" * 100)
    assert cli("device", "erase", damaged.folder, "--force").returncode == 0
    (cut.folder / "erased.txt").touch()  # The first step alone.
    with pytest.raises(InputError, match="was erased"):
        RemoteDevice(cut.folder)
    assert [names_in(each.folder) for each in (whole, damaged, cut)] == [["erased.txt"]] * 3
    assert "holds no device" in cli("device", "erase", tmp_path, "--force").stderr
    assert names_in(tmp_path) == []


def test_both_proofs_hold_on_postgres_and_across_a_change_of_log_key(postgres, tmp_path):
    stores = [postgres.new_database()]
    with (
        make_ledger(tmp_path / "L", small_policy(), stores=stores) as ledger,
        Served(ledger) as service,
    ):
        first = service.device("a")
        second = service.device("a", folder=tmp_path / "second")
        rotate_log_keys(ledger)
        with pytest.raises(DeviceReplacedError):
            first.visit({})
        assert service.client("privacy").forget_many(["a", "b"]) == ["forgotten", "unknown"]
        with pytest.raises(ServiceError, match="401: this is not the key"):
            first.visit({})  # Its key was forgotten with the client.
        second.erase()
    assert names_in(second.folder) == ["erased.txt"]
