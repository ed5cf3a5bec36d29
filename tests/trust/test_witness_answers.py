"""Every answer that a witness of any version of the protocol may give, and which raise an alarm."""

import shutil
from http import HTTPStatus

import pytest

from bitmeter.witness.cosigner import Response
from ledger.formats.witness_protocol import SIZE_TYPE, AddCheckpoint
from ledger.ledger import Ledger
from ledger.witnesses import cosigning
from ledger.witnesses.client import Reply, Verdict
from ledger.witnesses.cosigning import WitnessError, submit
from tests.support.ledgers import make_ledger


def verdict(ledger):
    return submit(ledger.shards)[0].statuses[0].verdict


def always(served, status, body=b""):
    served.server.witness.add_checkpoint = lambda _: Response(HTTPStatus(status), body)


def as_version_1(served, body):
    """Have a witness answer another root for the same size with a 409 and this body."""
    answer = served.server.witness.add_checkpoint

    def add_checkpoint(request):
        response = answer(request)
        if response.status == 422 and not AddCheckpoint.parse(request).proof:
            return Response(HTTPStatus.CONFLICT, body)
        return response

    served.server.witness.add_checkpoint = add_checkpoint


@pytest.fixture
def forked(tmp_path, new_witness):
    """A ledger, and a witness that has cosigned a copy of it: as long, with another ending."""
    with make_ledger(tmp_path / "L") as ledger:
        served = new_witness().watch(ledger)
    shutil.copytree(tmp_path / "L", tmp_path / "copy")
    with Ledger.open(tmp_path / "copy") as copy, Ledger.open(tmp_path / "L") as ledger:
        assert copy.request("a", "age") and ledger.request("b", "age")
        assert verdict(copy) == "cosigned"
        yield ledger, served


@pytest.mark.parametrize(
    "body",
    [b"", b"roots differ\n", b"0\n", b"SIZE\n", b"409\n", b"\xff" * 200_000],
    ids=["empty", "words", "zero", "the size", "the status", "long"],
)
def test_a_same_size_fork_is_an_alarm_whatever_the_409_says(forked, tmp_path, body):
    ledger, served = forked
    as_version_1(served, body.replace(b"SIZE", b"%d" % ledger.views()[0].size))
    with pytest.raises(WitnessError, match="FORK"):
        ledger.export(tmp_path / "E")


def test_export_exits_1_on_an_empty_409(forked, cli, tmp_path):
    ledger, served = forked
    as_version_1(served, b"")
    done = cli("export", ledger.folder.path, tmp_path / "E")
    assert (done.returncode, "FORK" in done.stderr) == (1, True)


def test_a_failed_proof_is_an_alarm_whatever_the_422_says(ledger, new_witness):
    served = new_witness().watch(ledger)
    for client, body in enumerate([b"", b"7\n", b"x" * 200_000]):
        assert verdict(ledger) == "cosigned"
        ledger.request(str(client), "age")
        always(served, 422, body)
        assert verdict(ledger) == "fork"
        del served.server.witness.add_checkpoint


def test_a_witness_that_has_cosigned_nothing_cannot_see_a_fork(ledger, new_witness, tmp_path):
    served = new_witness().watch(ledger)
    for status, body in [(422, b""), (409, b""), (409, b"0\n")]:
        always(served, status, body)
        assert verdict(ledger) == "refused"
        ledger.export(tmp_path / "E")


def test_no_other_answer_is_an_alarm(ledger, new_witness):
    served = new_witness().watch(ledger)
    assert verdict(ledger) == "cosigned"
    ledger.request("a", "age")
    for expected, statuses in {
        "refused": (200, 202, 308, 400, 403, 404, 405, 409, 413),
        "unreachable": (408, 429, 500, 502, 503, 504),
    }.items():
        for status in statuses:
            always(served, status)
            assert verdict(ledger) == expected, status


@pytest.mark.parametrize("content_type", [SIZE_TYPE, "text/plain"])
def test_a_witness_that_is_behind_is_brought_up_to_date(ledger, new_witness, content_type):
    served = new_witness().watch(ledger)
    assert verdict(ledger) == "cosigned"
    [memory] = (served.witness.path / "logs").glob("*.json")
    earlier, answer = memory.read_bytes(), served.server.witness.add_checkpoint
    ledger.request("a", "age")
    assert verdict(ledger) == "cosigned"
    memory.write_bytes(earlier)

    def add_checkpoint(request):
        response = answer(request)
        return Response(response.status, response.body, content_type)

    served.server.witness.add_checkpoint = add_checkpoint
    assert verdict(ledger) == "cosigned"


@pytest.mark.parametrize("status", [200, 400, 403, 404, 503])
def test_a_later_refusal_does_not_take_back_an_alarm(forked, tmp_path, status):
    ledger, served = forked
    assert verdict(ledger) == "fork"
    always(served, status)
    with pytest.raises(WitnessError, match="FORK"):
        ledger.export(tmp_path / "E")


def test_a_stored_alarm_at_size_0_is_dropped(ledger, new_witness, monkeypatch):
    served = new_witness().watch(ledger)
    with monkeypatch.context() as patch:
        patch.setattr(cosigning, "ask", lambda *_: Reply(Verdict.FORK, 0))  # As 0.1.0 read a 422.
        assert verdict(ledger) == "fork"
    always(served, 503)
    assert verdict(ledger) == "unreachable"
