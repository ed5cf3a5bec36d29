"""Real services on loopback, in a thread or a process, and a proxy that makes one lie."""

import json
import socket
import subprocess
import sys
import threading
import time
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import uvicorn

from bitmeter.remote import Client, RemoteDevice
from bitmeter.service import Settings, Tokens, create_app, enrolment_tokens
from tests.support.ledgers import policy

QUICK = {"poll_interval": 0.05, "device_rate": 1e6, "address_rate": 1e6}


def small_policy(*arguments, top="", **options):
    """The test policy, with minimums that six devices meet."""
    return policy(*arguments, top=f"min_cohort: 4\nmin_reports_per_cell: 1\n{top}", **options)


def until(condition, seconds=60, pause=0.02):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause)
    return found


class _Service:
    """What a test wants of any running service. It needs `ledger`, `url` and `_opened`."""

    def token(self, role, name=None, **options):
        return Tokens(self.ledger).create(role, name or role, **options)[0]

    def client(self, role="analyst", *, patience=0, **options):
        return self._keep(Client(self.url, self.token(role, **options), patience=patience))

    def http(self, role=None, **options):
        headers = {"Authorization": f"Bearer {self.token(role, **options)}"} if role else {}
        return self._keep(
            httpx.Client(base_url=self.url, headers=headers, verify=False, timeout=60)
        )

    def device(self, id_, *, url=None, folder=None, **options):
        [token] = enrolment_tokens(self.ledger, [id_])
        home = folder or self.ledger.folder.path.parent / "devices" / str(id_)
        options = {"key": self.ledger.folder.public_key_file, "patience": 0, **options}
        return self._keep(RemoteDevice.enrol(home, url or self.url, token, **options))

    def devices(self, count):
        return [self.device(number) for number in range(count)]

    def _keep(self, opened):
        self._opened.append(opened)
        return opened

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for opened in self._opened:
            opened.close()
        self.stop()


class Served(_Service):
    """The service in a thread of this process."""

    def __init__(self, ledger, port=0, **settings):
        self.ledger, self._opened = ledger, []
        listener = socket.create_server(("127.0.0.1", port))
        self.port = listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        app = create_app(ledger, Settings(**QUICK | settings))
        self._server = uvicorn.Server(
            uvicorn.Config(app, log_config=None, access_log=False, ws="none")
        )
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        until(lambda: self._server.started)

    def stop(self):
        self._server.should_exit = True
        self._thread.join()


class ServiceProcess(_Service):
    """`bitmeter serve` as a user runs it. `log` is the file of its standard error."""

    def __init__(self, ledger, *flags, port=0, **settings):
        self.ledger, self._opened = ledger, []
        self.log = ledger.folder.path.parent / f"service-{time.monotonic_ns()}.log"
        flags += tuple(f"--{k.replace('_', '-')}={v}" for k, v in (QUICK | settings).items())
        command = ["-m", "bitmeter", "serve", ledger.folder.path, "--port", port, "--json", *flags]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *map(str, command)], stdout=subprocess.PIPE, stderr=log, text=True
            )
        said = "".join(self.process.stdout.readline() for _ in range(3))
        assert '"url"' in said, self.log.read_text()
        self.url = json.loads(said)["url"]
        self.port = int(self.url.rpartition(":")[2])

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        self.process.stdout.close()
        return self.process.wait(60)


def drive(devices, analyst, query_id, values=None, *, stop=None):
    """Poll each device in turn until the query ends or `stop(status)`. Returns its status."""

    def step():
        for device in devices:
            device.poll(values or {"age": 40, "height": 90})
        status = analyst.status(query_id)
        return status if status.result or (stop and stop(status)) else None

    return until(step, pause=0.15)


class Middleman:
    """Stands where a service should be. `rewrite(path, reply)` may change any JSON reply, and
    `instead(handler)` may answer alone, returning True. `seen` has each (path, headers, body).
    """

    def __init__(self, upstream_port=None):
        self.upstream_port, self.seen = upstream_port, []
        self.rewrite, self.instead = lambda path, reply: reply, lambda handler: False
        middleman = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                middleman.seen.append((self.path, dict(self.headers), self.body))
                if not middleman.instead(self):
                    status, data = self.forward()
                    if status == 200:
                        data = json.dumps(middleman.rewrite(self.path, json.loads(data))).encode()
                    self.reply(status, data)

            do_POST = do_GET

            def forward(self):
                upstream = HTTPConnection("127.0.0.1", middleman.upstream_port)
                upstream.request(self.command, self.path, self.body, dict(self.headers))
                response = upstream.getresponse()
                answer = response.status, response.read()
                upstream.close()
                return answer

            def reply(self, status, data=b"", **headers):
                self.send_response(status)
                for name, value in {"Content-Length": len(data), **headers}.items():
                    self.send_header(name.replace("_", "-"), str(value))
                self.end_headers()
                self.wfile.write(data)
                return True

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # A client may hang up on a lie.
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def bodies(self, path):
        return [body for seen, _, body in self.seen if seen == path]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
