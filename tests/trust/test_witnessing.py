"""The ledger's side of witnessing, against real witnesses."""

import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http import HTTPStatus

import pytest

from bitmeter.api.audit import audit
from bitmeter.witness.cosigner import Response
from ledger.errors import InputError, VerificationError
from ledger.formats.entries import ReceiptEntry
from ledger.formats.note import COSIGNATURE, Note, SignerKey, VerifierKey
from ledger.ledger import Ledger
from ledger.witnesses import cosigning as witnessing
from ledger.witnesses.cosigning import WitnessError, cosign, submit
from ledger.witnesses.roster import add_witness, remove_witness, set_quorum
from protocol import fleet_asking
from protocol.coordinator.tickets import Issuer
from protocol.fleet import Fleet
from protocol.query import Query
from protocol.wire.ticket import LogNews
from tests.support.ledgers import entries, grants, run_fleet

VALUES = list(range(100))


def verdicts(ledger):
    return [status.verdict for each in submit(ledger.shards) for status in each.statuses]


def test_an_export_carries_cosignatures_that_the_auditor_counts(sharded, new_witness, tmp_path):
    served = [new_witness().watch(sharded) for _ in range(2)]
    keys, out = [each.key for each in served], tmp_path / "E"
    sharded.request_many(range(9), "age")
    sharded.export(out)
    assert audit(out, sharded.folder.public_key_file, witnesses=keys).ok
    served[1].stop()
    sharded.export(out)  # Nothing is new, so the silent witness's cosignature still stands.
    assert audit(out, sharded.folder.public_key_file, witnesses=keys).ok
    sharded.request_many(range(40), "age")
    sharded.export(out)
    assert not audit(out, sharded.folder.public_key_file, witnesses=keys).ok
    assert audit(out, sharded.folder.public_key_file, witnesses=keys, quorum=1).ok


def test_the_fleet_wants_the_quorum_and_outlives_a_minority(ledger, new_witness):
    served = [new_witness().watch(ledger) for _ in range(3)]
    served[0].stop()
    assert run_fleet(ledger, VALUES).reports == 100
    device = Fleet(ledger).device("7")
    assert (len(device.trust.witnesses), device.trust.quorum) == (3, 2)
    bare = LogNews(
        ledger.views()[0].note, Issuer(ledger.shards[0]).news(device.trust.size).consistency
    )
    with pytest.raises(VerificationError, match="0 known witnesses cosigned"):
        device.observe(bare)


def test_nobody_is_charged_while_the_quorum_is_down(ledger, new_witness):
    served = new_witness().watch(ledger)
    run_fleet(ledger, VALUES)
    assert verdicts(ledger) == ["cosigned"]
    served.stop()
    with pytest.raises(WitnessError, match="example/0 did not cosign"):
        run_fleet(ledger, VALUES)
    assert len(grants(ledger)) == 100
    assert ledger.request("0", "height")  # The meter alone needs no witness.
    remove_witness(ledger.shards, "witness.example/0")
    assert run_fleet(ledger, VALUES).reports == 100


def test_a_run_that_loses_its_quorum_midway_wastes_no_charge(ledger, new_witness, monkeypatch):
    served, answer_all = new_witness().watch(ledger), fleet_asking._answer_all
    monkeypatch.setattr(fleet_asking, "BATCH", 8)
    with monkeypatch.context() as patch, pytest.raises(WitnessError):
        patch.setattr(
            fleet_asking, "_answer_all", lambda *errands: served.stop() or answer_all(*errands)
        )
        run_fleet(ledger, VALUES)
    assert len(grants(ledger)) == len(entries(ledger, ReceiptEntry)) == 8
    served.start()
    monkeypatch.setattr(fleet_asking, "BATCH", 100)
    ids = list(map(str, VALUES))
    assert Fleet(ledger).run(Query(metrics=("age",)), ids, [VALUES], resume=True).reports == 100


def test_a_checkpoint_is_submitted_once_whichever_process_asks(ledger, new_witness, monkeypatch):
    served, asked = new_witness().watch(ledger), []
    answer = served.server.witness.add_checkpoint
    monkeypatch.setattr(
        served.server.witness, "add_checkpoint", lambda body: asked.append(body) or answer(body)
    )
    with Ledger.open(ledger.folder.path) as other:
        for expected in (1, 2):
            notes = {Issuer(each.shards[0]).view.note for each in (ledger, other, ledger)}
            assert (len(notes), len(asked)) == (1, expected)
            ledger.request("a", "age")


def test_racing_writers_all_get_their_grants_cosigned(ledger, new_witness):
    keys = [new_witness().watch(ledger).key for _ in range(2)]

    def work(number):
        with Ledger.open(ledger.folder.path) as own:  # Shares only the folder, as a process does.
            for _ in range(6):
                grant = own.request(str(number), "age")
                witnessed = cosign(own.shards[0], afresh=number == 0)
                assert witnessed.view.size > grant.index and not witnessed.forked
                assert len(Note.parse(witnessed.view.note).signed_by(keys)) == 2

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


def test_a_silent_witness_holds_up_no_commit_and_is_then_left_alone(ledger, monkeypatch):
    monkeypatch.setattr(witnessing, "TIMEOUT_SECONDS", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        key = SignerKey.generate("silent", COSIGNATURE).verifier
        add_witness(ledger.shards, f"http://127.0.0.1:{silent.getsockname()[1]}", key)
        asking = threading.Thread(target=cosign, args=(ledger.shards[0],))
        asking.start()
        with silent.accept()[0]:
            assert ledger.request("a", "age")
            asking.join()
        assert verdicts(ledger) == ["unreachable"]
        silent.setblocking(False)
        with pytest.raises(BlockingIOError):
            silent.accept()


def test_only_a_true_cosignature_is_kept_from_an_answer(ledger, new_witness, monkeypatch):
    served, text = new_witness().watch(ledger), ledger.views()[0].checkpoint.text()
    own, stranger = served.witness.signer, SignerKey.generate("stranger", COSIGNATURE)
    true_line, other_line = own.signature_line(text, 5), stranger.signature_line(text, 5)
    for status, body, verdict in [
        (200, other_line, "refused"),
        (200, own.signature_line("another\n", 5), "refused"),
        (200, own.signature_line(text, 0), "refused"),
        (200, "\n" + true_line, "refused"),
        (200, "x" * 200_000, "refused"),
        (409, "many\n", "refused"),
        (302, "", "refused"),
        (503, "", "unreachable"),
        (409, "0\n", "refused"),
        (200, other_line + true_line * 2, "cosigned"),
    ]:
        reply = Response(HTTPStatus(status), body.encode())
        monkeypatch.setattr(served.server.witness, "add_checkpoint", lambda _, r=reply: r)
        [witnessed] = submit(ledger.shards)
        added = witnessed.view.note.removeprefix(ledger.views()[0].note).decode()
        assert (witnessed.statuses[0].verdict, added) == (
            verdict,
            true_line * (verdict == "cosigned"),
        )


def test_a_roster_that_could_not_work_is_refused(ledger, new_witness, cli):
    served, folder = new_witness().watch(ledger), ledger.folder.path
    renamed = VerifierKey("twin", served.key.public, COSIGNATURE)
    with pytest.raises(InputError, match="that name or key"):
        add_witness(ledger.shards, served.url, renamed)
    for url in ("witness.example", "file:///w", "http://a:secret@127.0.0.1", "http://127.0.0.1:x"):
        refused = cli("witness", "add", folder, url, "--key", served.key_file)
        assert refused.returncode == 2 and "secret" not in refused.stderr
    assert cli("witness", "add", folder, served.url, "--key", folder / "log.vkey").returncode == 2
    assert cli("witness", "quorum", folder, "2").returncode == 2
    assert cli("witness", "quorum", folder, "one").returncode == 2
    assert cli("witness", "remove", folder, "nobody").returncode == 2
    set_quorum(ledger.shards, 1)
    assert "lower it" in cli("witness", "remove", folder, "witness.example/0").stderr
    listed = json.loads(cli("witness", "list", folder, "--json").stdout)
    assert (listed["quorum"], [each["url"] for each in listed["witnesses"]]) == (1, [served.url])


def test_a_witness_that_does_not_follow_the_log_says_what_to_do(ledger, new_witness, cli):
    served = new_witness()
    add_witness(ledger.shards, served.url + "/add-checkpoint", served.key)
    result = cli("witness", "submit", ledger.folder.path)
    assert result.returncode == 1 and "have it follow log.vkey" in result.stdout
    assert cli("witness", "quorum", ledger.folder.path, "0").returncode == 0
    assert cli("witness", "submit", ledger.folder.path).returncode == 0
