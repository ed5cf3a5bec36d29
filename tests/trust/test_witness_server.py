"""The witness against the C2SP protocol, with requests spelt out here rather than by its own code."""

import base64
import hashlib
import http.client
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from bitmeter.witness import cosigner
from ledger.errors import InputError
from ledger.formats import merkle
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import SignerKey, sign_note

ORIGIN = "log.example/a"
KEY = SignerKey.generate(ORIGIN)
MONITORED = f"/{hashlib.sha256(ORIGIN.encode()).hexdigest()}/checkpoint"


def body(old, size, history=b"a", *, key=KEY, proof=None, root=None):
    leaves = [merkle.leaf_hash(history + bytes([n])) for n in range(size)]
    if proof is None and 0 < old <= size:
        proof = merkle.prove_consistency(
            old, size, lambda h, i: merkle.root_of(leaves[i << h : (i + 1) << h])
        )
    text = Checkpoint(key.verifier.name, size, root or merkle.root_of(leaves)).text()
    lines = b"".join(base64.b64encode(each) + b"\n" for each in proof or ())
    return b"old %d\n" % old + lines + b"\n" + sign_note(text, [key])


def call(port, data=None, path="/add-checkpoint", **options):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=20)) as link:
        link.request("GET" if data is None else "POST", path, data, **options)
        response = link.getresponse()
        return response.status, response.read(), response.getheader("Content-Type")


@pytest.fixture
def served(new_witness):
    served = new_witness()
    served.witness.follow([KEY.verifier])
    return served


def test_a_cosignature_is_the_specified_bytes_and_is_published(served):
    assert call(served.port, path=MONITORED)[0] == 404
    status, line, _ = call(served.port, body(0, 3))
    dash, name, field = line.decode().removesuffix("\n").split(" ")
    field, note = base64.b64decode(field), body(0, 3).partition(b"\n\n")[2]
    key_id = hashlib.sha256(b"witness.example/0\n\x04" + served.key.public).digest()[:4]
    assert (status, dash, name, field[:4]) == (200, "\u2014", "witness.example/0", key_id)
    signed = b"cosignature/v1\ntime %d\n" % int.from_bytes(field[4:12]) + note.split(b"\n\n")[0]
    Ed25519PublicKey.from_public_bytes(served.key.public).verify(field[12:], signed + b"\n")
    assert call(served.port, path=MONITORED)[:2] == (200, note + line)


def test_every_fault_gets_its_status_and_moves_nothing(served):
    assert call(served.port, body(0, 0, root=bytes(32)))[0] == 422
    assert call(served.port, body(0, 3, proof=[bytes(32)]))[0] == 422
    assert call(served.port, body(0, 0))[0] == 200
    assert call(served.port, body(0, 3))[0] == 200
    expected = [
        (404, body(0, 5, key=SignerKey.generate("log.example/unknown"))),
        (403, body(3, 5, key=SignerKey.generate(ORIGIN))),
        (403, body(3, 5).replace(b"\n5\n", b"\n6\n")),
        (400, body(6, 5)),
        (400, b""),
        (400, b"\xff\n\n\xff"),
        (400, body(3, 5).replace(b"old 3", b"old 03")),
        (400, body(3, 5).replace(b"\n", b"\r\n")),
        (400, body(3, 5, proof=[bytes(32)] * 64)),
        (400, body(3, 5, proof=[bytes(31)])),
        (409, body(2, 5)),
        (422, body(3, 5, proof=[])),
        (422, body(3, 5, b"b")),
        (422, body(3, 3, b"b")),
        (422, body(3, 3, proof=[bytes(32)])),
    ]
    assert [call(served.port, data)[0] for _, data in expected] == [code for code, _ in expected]
    assert call(served.port, body(0, 5)) == (409, b"3\n", "text/x.tlog.size")
    assert call(served.port, body(3, 3))[0] == call(served.port, body(3, 5))[0] == 200
    assert call(served.port)[0] == 405
    assert call(served.port, path="/../checkpoint")[0] == 404


def test_of_racing_histories_one_is_cosigned_and_a_restart_forgets_nothing(served):
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda n: call(served.port, body(0, 4 + n, bytes([n]))), range(8))
        statuses = [reply[0] for reply in replies]
    assert sorted(statuses) == [200] + [409] * 7
    served.stop()
    served.start()
    assert call(served.port, body(0, 20))[:2] == (409, b"%d\n" % (4 + statuses.index(200)))


def test_damaged_state_cosigns_nothing(served):
    call(served.port, body(0, 3))
    [file] = (served.witness.path / "logs").glob("*.json")
    file.write_bytes(file.read_bytes()[:40])
    assert call(served.port, body(0, 3, b"b"))[0] == 500


def test_evidence_is_kept_once_and_junk_cannot_crowd_out_a_fork(served, cli, monkeypatch):
    monkeypatch.setattr(cosigner, "MAX_EVIDENCE", 2)
    call(served.port, body(0, 3))
    call(served.port, body(0, 2))
    call(served.port, body(3, 3, b"b", key=SignerKey.generate(ORIGIN)))
    assert cli("witness", "status", served.witness.path).returncode == 0
    for size in (4, 4, 5, 6):
        call(served.port, body(3, size, proof=[]))
    call(served.port, body(0, 3, b"b"))
    shown = cli("witness", "status", served.witness.path, "--json")
    assert (shown.returncode, len(json.loads(shown.stdout)["logs"][0]["evidence"])) == (1, 3)
    fork = json.loads(served.witness.evidence(ORIGIN)[0].read_text())
    assert (fork["kind"], fork["request"]) == ("fork", body(0, 3, b"b").decode())
    assert fork["held"].encode() == call(served.port, path=MONITORED)[1]


def test_a_new_log_key_inherits_the_history_and_ends_the_old_key(served):
    heir = SignerKey.generate(ORIGIN)
    served.witness.follow([heir.verifier])
    assert call(served.port, body(0, 3))[0] == 200
    assert call(served.port, body(3, 5, b"b", key=heir))[0] == 422
    assert call(served.port, body(3, 5, key=heir))[0] == 200
    assert call(served.port, body(5, 6))[0] == 403
    with pytest.raises(InputError, match="retired"):
        served.witness.follow([KEY.verifier])
    served.witness.follow([SignerKey.generate(ORIGIN).verifier], distrust_others=True)
    assert call(served.port, body(5, 6, key=heir))[0] == 403


def test_requests_are_bounded_in_size_and_time(served, monkeypatch):
    assert call(served.port, b"", headers={"Content-Length": "999999999"})[0] == 413
    assert call(served.port, b"", headers={"Content-Length": "-1"})[0] == 411
    monkeypatch.setattr("bitmeter.serving.SECONDS_A_REQUEST", 0.05)
    with socket.create_connection(("127.0.0.1", served.port), timeout=20) as stalled:
        stalled.sendall(b"POST /add-checkpoint HTTP/1.1\r\nContent-Length: 10\r\n\r\nold")
        assert stalled.recv(100) == b""


def test_an_auditor_runs_a_witness_from_the_command_line(cli, ledger, tmp_path):
    home, folder = tmp_path / "W", ledger.folder.path
    assert cli("witness", "init", home, "--name", "two words").returncode == 2
    assert cli("witness", "init", home, "--name", "w.example").returncode == 0
    assert "never overwritten" in cli("witness", "init", home, "--name", "w.example").stderr
    assert cli("witness", "follow", home, home / "witness.vkey").returncode == 2
    assert cli("witness", "follow", home, folder / "log.vkey").returncode == 0
    command = [sys.executable, "-m", "bitmeter", "witness", "serve", home, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[-1]
            assert url.startswith("http://127.0.0.1:")
            assert (
                cli("witness", "add", folder, url, "--key", home / "witness.vkey").returncode == 0
            )
            assert "cosigned" in cli("witness", "submit", folder).stdout
        finally:
            process.terminate()
    assert process.returncode == 0
    assert json.loads(cli("witness", "status", home, "--json").stdout)["logs"][0]["size"] == 2
