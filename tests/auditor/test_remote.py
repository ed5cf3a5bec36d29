"""Audits by URL, and on other processes."""

import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from auditor import Check
from auditor.checks import device_signatures as signatures
from bitmeter.api import audit as auditing
from bitmeter.api import audit_sources
from bitmeter.api.audit import audit
from bitmeter.api.workers import dask_executor
from ledger.errors import InputError
from ledger.formats import signing
from ledger.formats.entries import EnrolEntry, format_entry
from ledger.ledger import Ledger
from tests.support.forgery import POLICY, Files, Forger, faults

TOKEN = "s3cret-token"
BUNDLE = "tile/entries/000.p/2"


@pytest.fixture
def serve(monkeypatch):
    """Serve `answer(path, authorization) -> (status, headers, body)` on loopback."""
    monkeypatch.setattr(audit_sources, "_RETRY_PAUSES", (0, 0))
    servers = []

    def start(answer):
        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                status, headers, body = answer(self.path[1:], self.headers["Authorization"])
                self.send_response(status)
                for header in {"Content-Length": len(body), **headers}.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        servers.append(server := ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        server.handle_error = lambda *_: None  # The auditor hangs up on answers that are too long.
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def static(files, token=None):
    def answer(path, authorization):
        if token and authorization != f"Bearer {token}":
            return 401, {}, b""
        if path not in files:
            return 404, {}, b""
        return 200, {"Content-Encoding": "gzip"}, gzip.compress(files[path])

    return answer


def test_a_url_is_read_with_the_token_from_a_flag_or_the_environment(
    serve, cli, tmp_path, monkeypatch
):
    log = Forger()
    log.gather(200)
    url = serve(static({f"log/{path}": data for path, data in log.files().items()}, TOKEN)) + "/log"
    _, key = log.export(tmp_path / "E")
    monkeypatch.delenv("BITMETER_TOKEN", raising=False)
    assert "needs an auditor's token" in cli("audit", url, "--key", key).stderr
    refused = cli("audit", url, "--key", key, "--token", "wr0ng")
    assert (refused.returncode, "wr0ng" in refused.stderr) == (2, False)
    assert cli("audit", url, "--key", key, "--token", TOKEN).returncode == 0
    monkeypatch.setenv("BITMETER_TOKEN", TOKEN + "\n")
    done = cli("audit", url + "/checkpoint", "--key", key)
    assert (done.returncode, "603 entries" in done.stdout, TOKEN in done.stdout) == (0, True, False)


def test_the_token_never_follows_a_redirect(serve):
    log, seen = Forger(), []

    def mirror(path, authorization):
        seen.append(authorization)
        return static(log.files())(path, None)

    def redirecting_to(target):
        return serve(lambda path, _: (302, {"Location": f"{target}/{path}"}, b""))

    assert audit(redirecting_to(serve(mirror)), log.log_key.verifier, token=TOKEN).ok
    assert set(seen) == {None}
    with pytest.raises(InputError, match="never sent across a redirect"):
        audit(redirecting_to(serve(static(log.files(), TOKEN))), log.log_key.verifier, token=TOKEN)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((404, {}, b""), "is missing"),
        ((500, {}, b""), "answered 500"),
        ((503, {}, b""), "answered 503"),
        ((200, {"Content-Length": 999}, b"short"), "cut short"),
        ((200, {}, bytes(1 << 20)), "over its limit"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(1 << 22))), "over its limit"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(64))[:-4]), "encoding"),
        ((200, {"Content-Encoding": "br"}, b"?"), "encoding"),
        ((302, {"Location": "/tile/0/000.p/2"}, b""), "answered 302"),
        ((302, {"Location": "file:///nonexistent"}, b""), "answered 302"),
        ((302, {"Location": "http://[::1"}, b""), "answered 302"),
        ((404, {}, bytes(1 << 20)), "is missing"),
    ],
    ids=range(12),
)
def test_a_bad_answer_for_a_tile_is_a_finding(serve, answer, cause):
    log = Forger()
    honest = static(log.files())
    url = serve(lambda path, _: answer if path == "tile/0/000.p/2" else honest(path, None))
    [finding] = audit(url, log.log_key.verifier).findings
    assert finding.check == Check.TILES
    assert cause in finding.message


def test_reading_ahead_asks_for_each_tile_once_and_for_none_past_the_end(serve):
    log, asked = Forger(), []
    log.entries += [format_entry(EnrolEntry(log.time, f"{n:024x}", None)) for n in range(2100)]
    honest = static(files := log.files())
    url = serve(lambda path, _: asked.append(path) or honest(path, None))
    assert audit(url, log.log_key.verifier).activity.enrolled == 2100
    assert sorted(path for path in asked if path != "checkpoint") == sorted(files)[1:]


def test_shards_are_found_on_a_server_that_denies_what_it_lacks(serve):
    pair = Forger.shards(2)
    files = {
        f"shard-{log.shard}/{path}": data for log in pair for path, data in log.files().items()
    }
    url = serve(lambda path, _: (200, {}, files[path]) if path in files else (403, {}, b""))
    assert audit(url, [log.log_key.verifier for log in pair]).ok


def test_a_busy_server_is_asked_again(serve):
    log, troubles = Forger(), [(429, {"Retry-After": "0"}, b""), (503, {}, b"")]
    honest = static(log.files())
    url = serve(
        lambda path, _: troubles.pop() if path == BUNDLE and troubles else honest(path, None)
    )
    assert audit(url, log.log_key.verifier).ok
    assert troubles == []


def test_a_url_that_is_malformed_or_has_no_log_is_bad_input(serve):
    key, url = Forger().log_key.verifier, serve(static({}))
    for source, token, cause in [
        (url, None, "serves no checkpoint"),
        (url, "two\r\nlines", "copy it again"),
        (url + "/?token=hunter2", None, "looks like"),
        (url.replace("//", "//me:hunter2@"), None, "looks like"),
        (url.replace("http", "ftp"), None, "looks like"),
        (url + "999999", None, "looks like"),
    ]:
        with pytest.raises(InputError, match=cause) as raised:
            audit(source, key, token=token)
        assert "hunter2" not in str(raised.value)


@pytest.fixture
def forged(monkeypatch):
    """Four shards of many batches of receipts, some falsely signed. Returns files, keys, faults."""
    monkeypatch.setattr(signatures, "BATCH", 2)
    files, keys, expected = Files(), [], []
    for log in Forger.shards(4):
        round_ = log.open("age", sealed=True, id="d" * 24)
        for number in range(41):
            log.grant(client := log.enrol(), round_)
            false = number in (0, 21, 40)
            index = log.receipt(client, round_, secret=signing.new_secret() if false else None)
            expected += [(Check.DEVICE_SIGNATURE, index)] * false
        files |= {f"shard-{log.shard}/{path}": data for path, data in log.files().items()}
        keys.append(log.log_key.verifier)
    return files, keys, expected


def test_a_shard_that_is_down_is_missing(serve, forged):
    files, keys, _ = forged
    honest = static(files)
    url = serve(lambda path, _: (503, {}, b"") if "shard-1" in path else honest(path, None))
    assert [f.shard for f in audit(url, keys).findings if f.check == Check.SHARDS] == [1]


def test_threads_and_local_processes_find_what_one_process_does(forged, tmp_path, monkeypatch):
    files, keys, expected = forged
    folder = files.write(tmp_path / "E")
    assert faults(audit(folder, keys)) == expected
    with ThreadPoolExecutor(2) as threads:
        assert faults(audit(folder, keys, executor=threads)) == expected
    monkeypatch.setattr(auditing, "_WORTH_PROCESSES", 0)
    monkeypatch.setattr(signatures, "signing", None)  # Only other processes can verify now.
    log = Forger()
    log.gather(4)
    assert audit(*log.export(tmp_path / "F"), workers=2).ok
    Ledger.create(tmp_path / "L", POLICY).close()
    assert audit(tmp_path / "L", workers=2).checks[Check.METER_TABLES - 1].status == "passed"


def test_a_dask_cluster_takes_signatures_or_whole_shards(serve, forged, cli, tmp_path):
    from distributed import LocalCluster

    files, keys, expected = forged
    (key_file := tmp_path / "log.vkey").write_text("".join(f"{key}\n" for key in keys))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as cluster:
        scheduler = cluster.scheduler
        with dask_executor(cluster.scheduler_address) as executor:
            url = serve(static(files, TOKEN))
            assert faults(audit(url, keys, token=TOKEN, executor=executor)) == expected
        assert scheduler.n_tasks == 4
        folder = files.write(tmp_path / "E")
        done = cli("audit", folder, "--key", key_file, "--scheduler", cluster.scheduler_address)
        assert (done.returncode, done.stdout.count("device_signature)")) == (1, len(expected))
        assert scheduler.n_tasks == 4 + 4 * 20
