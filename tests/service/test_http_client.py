"""The HTTP client and its three callers, against servers and proxies on loopback."""

import gzip
import os
import select
import socket
import ssl
import subprocess
import sys
import threading
import time
import tomllib
import tracemalloc
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from bitmeter.api.audit_sources import url_shards
from bitmeter.remote.connection import Connection, ServiceError
from ledger.errors import InputError, VerificationError
from ledger.formats.note import COSIGNATURE, SignerKey
from ledger.util import http
from ledger.util.proxies import proxy_for
from ledger.witnesses.client import ask
from tests.support.ledgers import make_ledger

ROOT = Path(__file__).parents[2]
FAR = "far.test"  # Stands for another machine, and resolves to this one.
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}"


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    resolve = socket.getaddrinfo

    def to_loopback(host, *rest):
        assert host in (FAR, "localhost", "127.0.0.1")
        return resolve("127.0.0.1", *rest)

    monkeypatch.setattr(socket, "getaddrinfo", to_loopback)


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """A server's TLS settings, under a certificate that SSL_CERT_FILE trusts."""
    key, now, day = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), timedelta(days=1)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    hosts = x509.SubjectAlternativeName([x509.DNSName(FAR)])
    certificate = builder.add_extension(hosts, False).sign(key, hashes.SHA256())
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    secret = key.private_bytes(pem, pkcs8, serialization.NoEncryption())
    (file := tmp_path / "cert.pem").write_bytes(certificate.public_bytes(pem) + secret)
    monkeypatch.setenv("SSL_CERT_FILE", str(file))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(file)
    return context


class Handler(BaseHTTPRequestHandler):
    """Sends its server's `answer`, then drips its `drip`. It is a proxy too."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append((self.path, self.headers, self.client_address))
        self.wfile.write(self.server.answer)
        for _ in range(3000 if self.server.drip else 0):
            self.wfile.write(self.server.drip)
            time.sleep(0.01)

    def do_POST(self):
        self.do_GET()

    def do_CONNECT(self):
        if self.server.answer != OK:
            return self.do_GET()
        self.server.seen.append((self.path, self.headers, self.client_address))
        self.close_connection = True
        with socket.create_connection(("127.0.0.1", int(self.path.split(":")[1]))) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while ready := select.select(list(other), [], [], 30)[0]:
                if not (data := ready[0].recv(1 << 16)):
                    break
                self.server.relayed += data
                other[ready[0]].sendall(data)
        return None

    def log_message(self, *_):
        pass


@pytest.fixture
def listen():
    with ExitStack() as stack:

        def start(answer=OK, drip=b"", tls=None):
            server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
            server.answer, server.drip, server.seen, server.relayed = answer, drip, [], b""
            server.handle_error = lambda *_: None  # Clients hang up on it.
            if tls:
                server.socket = tls.wrap_socket(server.socket, server_side=True)
            server.far = f"{'https' if tls else 'http'}://{FAR}:{server.server_port}"
            server.near = server.far.replace(FAR, "127.0.0.1")
            threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
            stack.callback(server.shutdown)
            return server

        yield start


def call_service(url, **options):
    with closing(Connection(url, patience=0, **options)) as connection:
        return connection.call("GET", "/healthz", None, dict, lambda *_: "Bearer s3cret")


@pytest.fixture
def call_all(tmp_path):
    """Make one request as a service's client, one as an auditor, and one as a ledger."""
    key = SignerKey.generate("witness", COSIGNATURE).verifier
    with make_ledger(tmp_path / "L") as ledger:

        def call(url):
            call_service(url, unsafe_http=True)
            url_shards(url, None, 1)
            ask(url, key, ledger.views()[0], 0, 60)

        yield call


def get(url, seconds=60, limit=1000):
    with closing(http.HttpClient()) as client:
        return client.request("GET", url, {}, limit=limit, seconds=seconds)


def test_every_caller_names_its_version_and_keeps_loopback_from_the_proxy(
    listen, call_all, monkeypatch
):
    server, proxy = listen(), listen()
    monkeypatch.setenv("http_proxy", proxy.near)
    call_all(server.near)
    url_shards(server.near.replace("127.0.0.1", "localhost"), "s3cret", 1)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert [headers["User-Agent"] for _, headers, _ in server.seen] == [f"bitmeter/{version}"] * 4
    assert proxy.seen == []


def test_every_caller_uses_the_proxy_unless_no_proxy_lists_the_host(listen, call_all, monkeypatch):
    server, proxy = listen(), listen()
    monkeypatch.setenv("HTTP_PROXY", proxy.near)
    call_all(server.far)
    paths = ["/healthz", "/checkpoint", "/add-checkpoint"]
    assert [seen[0] for seen in proxy.seen] == [server.far + path for path in paths]
    monkeypatch.setenv("no_proxy", f"other.test, {FAR}")
    call_all(server.far)
    assert ([seen[0] for seen in server.seen], len(proxy.seen)) == (paths, 3)


def test_a_proxy_is_never_shown_a_token_unasked(listen, monkeypatch):
    server, proxy = listen(), listen()
    monkeypatch.setenv("http_proxy", proxy.near)
    with pytest.raises(InputError, match="proxy in http_proxy could take the token"):
        url_shards(server.far, "s3cret", 1)
    with pytest.raises(InputError, match="unsafe_http=True"):
        call_service(server.far)
    assert proxy.seen == server.seen == []


@pytest.mark.parametrize("proxy_speaks_tls", [False, True])
def test_https_is_tunnelled_and_each_secret_goes_to_its_owner(
    listen, tls, monkeypatch, proxy_speaks_tls
):
    server, proxy = listen(tls=tls), listen(tls=tls if proxy_speaks_tls else None)
    monkeypatch.setenv("https_proxy", proxy.far.replace("//", "//me:p%40ss@"))
    assert call_service(server.far) == {}
    [(target, to_proxy, _)], [(_, to_server, _)] = proxy.seen, server.seen
    assert target == f"{FAR}:{server.server_port}"
    assert to_proxy["Proxy-Authorization"] == "Basic bWU6cEBzcw=="
    assert (to_proxy["Authorization"], to_server["Proxy-Authorization"]) == (None, None)
    assert to_server["Authorization"] == "Bearer s3cret" and b"s3cret" not in proxy.relayed


def test_a_certificate_must_be_trusted_and_for_that_host(listen, tls, monkeypatch):
    server = listen(tls=tls)
    with pytest.raises(VerificationError, match=r"not trusted \(IP address mismatch"):
        call_service(server.near)
    monkeypatch.delenv("SSL_CERT_FILE")
    with pytest.raises(InputError, match="set SSL_CERT_FILE"):
        url_shards(server.far, "s3cret", 1)
    assert server.seen == []


def test_trouble_with_a_proxy_names_its_variable_and_not_its_password(listen, monkeypatch):
    proxy = listen(b"HTTP/1.1 407 Who\x1b[2J\r\n\r\n")
    url = proxy.far.replace("http", "https")
    monkeypatch.setenv("https_proxy", proxy.near.replace("//", "//me:hunter2@"))
    with pytest.raises(ServiceError, match=r"407 Who \[2J, through the proxy in https_proxy"):
        call_service(url)
    for value in (
        "socks5://me:hunter2@localhost",
        "me:hunter2@localhost:x",
        "me:1/hunter2@localhost",
    ):
        monkeypatch.setenv("https_proxy", value)
        with pytest.raises(InputError, match="https_proxy is not an HTTP proxy") as raised:
            call_service(url)
        assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    ("no_proxy", "host", "is_direct"),
    [
        *[("", host, True) for host in ("127.9.9.9", "127.1", "[::1]", "[::ffff:127.0.0.1]")],
        *[("", host, True) for host in ("LOCALHOST.", "app.localhost", "0.0.0.0")],
        *[(entry, "a.far.test", True) for entry in ("*", "far.test", ".FAR.test", "*.far.test")],
        ("", "localhost.far.test", False),
        ("far.test", "afar.test", False),
        ("far.test:443", "far.test", True),
        ("far.test:80", "far.test", False),
        ("192.0.2.0/24", "192.0.2.7:8443", True),
        ("192.0.2.0/30,2.7", "192.0.2.7", False),
        ("2001:db8::443", "[2001:db8::443]", True),
        ("[2001:db8::1]:443", "[2001:db8::1]", True),
    ],
)
def test_which_hosts_are_reached_directly(monkeypatch, no_proxy, host, is_direct):
    monkeypatch.setenv("ALL_PROXY", "localhost:3128")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert (proxy_for(urlsplit(f"https://{host}/")) is None) == is_direct


@pytest.mark.parametrize(
    ("start", "drip"),
    [
        (b"HTTP/1.1 200 OK\r\nSlow: ", b"x"),
        (b"", b"HTTP/1.1 100 Continue\r\n\r\n"),
        (b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n", b"x"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nTrailer: ", b"x"),
    ],
    ids=["header", "interim", "body", "trailer"],
)
def test_a_dripped_answer_ends_at_the_deadline(listen, start, drip):
    with pytest.raises(http.TimedOut, match=r"took over 0\.1 s"):
        get(listen(start, drip).near, seconds=0.1)


def test_the_deadline_holds_on_a_kept_connection_and_in_a_tunnel(listen, tls, monkeypatch):
    server = listen(tls=tls)
    with closing(http.HttpClient()) as client:
        for _ in range(2):
            assert client.request("GET", server.far, {}, limit=2, seconds=60).body == b"{}"
        assert len({address for *_, address in server.seen}) == 1
        server.answer, server.drip = b"HTTP/1.1 200 OK\r\nSlow: ", b"x"
        with pytest.raises(http.TimedOut):
            client.request("GET", server.far, {}, limit=2, seconds=0.1)
    for proxy in (listen(), listen(server.answer, server.drip)):
        monkeypatch.setenv("https_proxy", proxy.near)
        with pytest.raises(http.TimedOut):
            get(server.far, seconds=0.2)


def test_a_compression_bomb_is_not_inflated(listen):
    bomb = gzip.compress(bytes(1 << 25))
    head = b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n" % len(bomb)
    url = listen(head + bomb).near
    get(listen().near)  # Loads urllib3.
    tracemalloc.start()
    try:
        with pytest.raises(http.TooLong):
            get(url, limit=1 << 16)
        assert tracemalloc.get_traced_memory()[1] < 1 << 23
    finally:
        tracemalloc.stop()


def test_the_rest_of_an_abandoned_answer_is_not_taken_for_the_next(listen):
    server = listen(b"HTTP/1.1 200 OK\r\nContent-Length: 999999\r\n\r\n" + bytes(50))
    with closing(http.HttpClient()) as client:
        with suppress(http.TooLong):
            client.request("GET", server.near, {}, limit=2, seconds=60)
        server.answer = OK
        assert client.request("GET", server.near, {}, limit=2, seconds=60).body == b"{}"
    assert len({address for *_, address in server.seen}) == 2


def test_a_closed_port_is_reported_in_plain_words():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(ServiceError, match=f"cannot reach {url}: Connection refused; check"):
            call_service(url)
        with pytest.raises(InputError, match=f"cannot reach {url}/: Connection refused; check"):
            url_shards(url, None, 1)


def test_what_makes_no_request_does_not_load_urllib3(tmp_path):
    make_ledger(tmp_path / "L").close()
    program = """
import sys, bitmeter, bitmeter.cli, bitmeter.remote.device
bitmeter.cli.build_app()
with bitmeter.Ledger.open("L") as ledger:
    ledger.export("E")
assert bitmeter.audit("L").ok
print("urllib3" in sys.modules)
"""
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", program]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment) == b"False\n"
