"""`serve`, `token`, `query` and `device` as people run them."""

import ipaddress
import json
import socket
import threading
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bitmeter.remote.values import read_values
from ledger.errors import InputError, VerificationError
from protocol.query import Query
from tests.support.ledgers import grants, make_ledger
from tests.support.service import ServiceProcess, drive, small_policy, until
from tests.support.witnesses import Served as Witness


def ok(done):
    assert done.returncode == 0, done.stderr
    return done.stdout


def enrol(cli, service, folder, *flags):
    ledger = service.ledger.folder
    token = ok(cli("token", "enrol", ledger.path, folder.name)).strip()
    flags = flags or ("--key", ledger.public_key_file)
    return cli("device", "enrol", folder, service.url, "--token", token, *flags)


def test_an_analyst_asks_and_an_owner_sees_what_left(serve, cli, tmp_path, monkeypatch):
    service = serve()
    url, phone, values = service.url, tmp_path / "phone", tmp_path / "me.json"
    values.write_text('{"age": 34, "Height": 90}')
    token = ok(cli("token", "create", tmp_path / "ledger", "--role", "analyst", "--name", "ada"))
    assert "BITMETER_TOKEN" in cli("query", "list", url).stderr
    monkeypatch.setenv("BITMETER_TOKEN", token)
    assert "It keeps to the policy test" in ok(enrol(cli, service, phone))
    assert "no query wants it" in ok(cli("device", "answer", phone, "--values", values))
    assert "Nothing private has left" in ok(cli("device", "status", phone))

    ask = ("query", "start", url, "--metric", "age", "--method", "rounding", "--clients", 6)
    query_id = json.loads(ok(cli(*ask, "--no-wait", "--json")))["id"]
    assert "0 present of 6 needed" in ok(cli("query", "status", url, query_id))
    others = threading.Thread(target=drive, args=(service.devices(5), service.client(), query_id))
    others.start()
    answered = cli("device", "answer", phone, "--values", values, "--wait", "30s")
    others.join()

    assert ok(answered).startswith("Sent 1 bit of age, without noise: Is age above ")
    assert "no metric Height" in answered.stderr
    result = json.loads(ok(cli("query", "result", url, query_id, "--json")))
    assert (result["granted"], result["reports"], result["spent"]["private_bits"]) == (6, 6, 6)
    status = " ".join(ok(cli("device", "status", phone)).split())
    assert "private bits of age, ever 0 of 1" in status
    assert "private bits of height, ever 1 of 1" in status
    assert "has 1 of its 1 answers" in ok(cli("device", "compare", phone))

    unfilled = cli(*ask, "--gather", "1s", "--json")
    assert (unfilled.returncode, json.loads(unfilled.stdout)["status"]) == (3, "unfilled")
    ok(cli("token", "revoke", tmp_path / "ledger", "ada"))
    assert "revoked" in ok(cli("token", "list", tmp_path / "ledger"))
    until(lambda: cli("query", "list", url).returncode == 2, pause=0.4)


def test_an_owners_controls_each_stop_a_check_in(serve, cli, tmp_path):
    service = serve()
    phone, values, mine = tmp_path / "phone", tmp_path / "me.yaml", tmp_path / "mine.yaml"
    values.write_text("age: 34")
    assert "on the service's word" in enrol(cli, service, phone, "--trust-server-key").stderr
    mine.write_text(
        ok(cli("device", "policy", phone)).replace("private_bits: 1", "private_bits: 0")
    )
    analyst = service.client()
    query_id = analyst.start(Query(metrics=("age",))).id
    witness = service.device("witness")
    until(lambda: witness.poll({}).waiting)
    answer = ("device", "answer", phone, "--values", values, "--json", "--timeout", 1)
    for do, undo, code in [
        (("pause", phone), ("resume", phone), 0),
        (("opt-out", phone, "age"), ("opt-in", phone, "age"), 3),
        (("tighten", phone, mine), ("tighten", phone, "--clear"), 3),
    ]:
        ok(cli("device", *do))
        assert (cli(*answer).returncode, analyst.status(query_id).stage.present) == (code, 1)
        ok(cli("device", *undo))
    assert json.loads(ok(cli(*answer)))["waiting"]
    assert analyst.status(query_id).stage.present == 2
    assert "the policy has age, height" in cli("device", "opt-out", phone, "Age").stderr

    looser = small_policy("{window: lifetime, private_bits: 2}")
    service.ledger.apply_policy(looser, allow_looser=True)
    ok(cli("query", "cancel", service.url, query_id, "--token", service.token("analyst")))
    assert "looser policy" in cli(*answer).stderr
    ok(cli("device", "consent", phone, "--accept", ok(cli("device", "consent", phone)).split()[-1]))
    assert "private_bits: 2" in ok(cli("device", "policy", phone))


@pytest.mark.slow
def test_a_device_that_wants_a_witness_is_not_charged_without_it(serve, cli, tmp_path):
    service, witness = serve(), Witness(tmp_path / "witness", "witness.example")
    key, vkey = service.ledger.folder.public_key_file, tmp_path / "witness" / "witness.vkey"
    flags = ("--key", key, "--witness", vkey, "--quorum", 1)
    try:
        assert "0 known witnesses" in enrol(cli, service, tmp_path / "phone", *flags).stderr
        witness.watch(service.ledger)
        devices = [service.device(number, witnesses=vkey) for number in range(6)]
        assert "\u2014 witness.example " in service.http().get("/checkpoint").text
        analyst, query = service.client(), Query(metrics=("age",), method="rounding")
        witness.stop()
        query_id = analyst.start(query, clients=6, round_seconds=600).id

        def poll_all():
            for device in devices:
                try:
                    device.poll({"age": 40})
                except VerificationError as error:  # Right, until the witness has seen that log.
                    assert "0 known witnesses" in str(error)
            return analyst.status(query_id)

        until(lambda: (stage := poll_all().stage) and stage.round and stage.present >= 4, pause=0.1)
        for _ in range(4):
            threading.Event().wait(0.1)
            poll_all()
        assert not grants(service.ledger)
        witness.start()
        assert until(lambda: poll_all().result, pause=0.1).reports == 6
    finally:
        witness.stop()


def self_signed(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return folder / "cert.pem", folder / "key.pem"


@pytest.mark.slow
def test_serve_speaks_tls_and_finishes_its_requests_when_stopped(tmp_path, monkeypatch):
    cert, key = self_signed(tmp_path)
    with (
        make_ledger(tmp_path / "ledger") as ledger,
        ServiceProcess(ledger, "--tls-cert", cert, "--tls-key", key) as service,
    ):
        assert service.url.startswith("https://127.0.0.1:")
        meter, decisions = service.client("meter"), []
        with pytest.raises(VerificationError, match="SSL_CERT_FILE"):
            meter.authorise(["a"], "age")
        monkeypatch.setenv("SSL_CERT_FILE", str(cert))
        assert all(meter.authorise(["a"], "age"))

        late = threading.Thread(target=lambda: decisions.extend(meter.authorise(["b"], "age")))
        with ledger.shards[0].store.transaction():  # Holds the request in the service.
            late.start()
            batches = 'bitmeter_batch_requests_count{work="authorise"} 2'
            with service.http() as http:
                until(lambda: batches in http.get("/metrics").text)
            service.process.terminate()
            threading.Event().wait(0.5)
        late.join()
        meter.close()
        assert (service.process.wait(60), [bool(each) for each in decisions]) == (0, [True])


def test_serve_says_why_it_cannot_start(cli, tmp_path):
    make_ledger(tmp_path / "ledger").close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for flags, words in [
            (("--port", taken.getsockname()[1]), "already in use"),
            (("--tls-cert", "cert.pem"), "both --tls-cert and --tls-key"),
            (("--tls-cert", tmp_path / "no", "--tls-key", tmp_path / "no"), "No such file"),
            (("--presence", 1), "three poll intervals"),
        ]:
            done = cli("serve", tmp_path / "ledger", *flags)
            assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert "is not a ledger" in cli("serve", tmp_path).stderr
    assert "holds no device" in cli("device", "status", tmp_path).stderr


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        ('{\r\n\t"age": 34.0, "height": null\r\n}', "utf-8-sig", {"age": 34, "height": None}),
        ("age: '34'\nheight: true", "utf-16", {"age": 34, "height": 1}),
        ("height: 1\nage: 34 years", "utf-8", "me:2: cannot read age"),
        ("age: [34]", "utf-8", "me:1: cannot read age"),
        ("age: 34\nage: 35", "utf-8", "me:2: "),
        ("[34]", "utf-8", "each metric and its value"),
    ],
)
def test_a_values_file_is_read_as_people_save_it(tmp_path, text, encoding, expected):
    (tmp_path / "me").write_bytes(text.encode(encoding))
    if isinstance(expected, dict):
        assert read_values(tmp_path / "me", small_policy()) == expected
    else:
        with pytest.raises(InputError, match=expected):
            read_values(tmp_path / "me", small_policy())
