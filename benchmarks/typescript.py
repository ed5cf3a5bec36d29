"""Measure the TypeScript device's bundle, and a visit's processor time in Chromium, on Linux.

Run `python -m benchmarks.typescript` once `make test-typescript` has installed what it needs.
No debugger is attached to the page, since one adds work to every request.
"""

import argparse
import gzip
import json
import os
import queue
import statistics
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from bitmeter.service import enrolment_tokens
from protocol.query import Query
from tests.support.helpers import Pair
from tests.support.ledgers import make_ledger
from tests.support.service import Served, small_policy, until

PACKAGE = Path(__file__).parents[1] / "clients" / "typescript"
OTHER_CLIENTS = 2000  # So that a collection opens, and proofs have some length.
SECONDS_TO_START, SECONDS_TO_LOAD = 10, 1  # For the browser's own work to end.
QUIET_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)

# It tells what it has done, and is then told what to do next.
PAGE = b"""<!doctype html><script type="module">
import { Device, indexedDbStorage } from "/device.js";
const next = async (done) => (await fetch("/", { method: "POST", body: JSON.stringify(done) })).json();
const device = location.hash ? await Device.enrol(await next(null)) : await Device.open();
const yardstick = indexedDbStorage("yardstick");
await yardstick.read();

async function bareRequestsAndWrites(url) {
  for (let times = 0; times < 3; times++) {
    await (await fetch(`${url}/v1/log`, { headers: { "Bitmeter-Format": "2" } })).json();
    const version = ((await yardstick.read())?.version ?? 0) + 1;
    await yardstick.write({ version, text: "x".repeat(4000) });
  }
  return ["accepted"];
}

const visit = async () => (await device.visit({ age: 34 })).sent.map(({ receipt }) => receipt);
for (let done = null, order; (order = await next(done)); ) {
  done = await (order === "visit" ? visit() : bareRequestsAndWrites(order));
}
</script>"""

Times = dict[tuple[str, str], float]


def bundle() -> bytes:
    """All that `import "bitmeter-device"` brings into a page, minified."""
    command = ["node_modules/.bin/esbuild", "src/index.ts", "--bundle", "--minify", "--format=esm"]
    return subprocess.run(command, cwd=PACKAGE, check=True, capture_output=True).stdout


class Site(ThreadingHTTPServer):
    """Serves the page, and holds each of its messages until there is an order for it."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.origin, self.code = f"http://127.0.0.1:{self.server_port}", bundle()
        self.done, self.orders = queue.Queue[object](), queue.Queue[object]()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def hear(self) -> object:
        return self.done.get(timeout=120)


class Handler(BaseHTTPRequestHandler):
    server: Site

    def do_GET(self) -> None:
        if self.path == "/device.js":
            self.reply("text/javascript", self.server.code)
        else:
            self.reply("text/html", PAGE)

    def do_POST(self) -> None:
        self.server.done.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        self.reply("application/json", json.dumps(self.server.orders.get()).encode())

    def reply(self, kind: str, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", kind)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def chromium(profile: Path) -> Iterator[tuple[int, httpx.Client]]:
    """Yield the browser's process group, and a way to open and close its tabs."""
    flags = [*QUIET_FLAGS.split(), f"--user-data-dir={profile}", "--remote-debugging-port=0"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    with subprocess.Popen(
        ["chromium", *flags, "about:blank"], stderr=subprocess.DEVNULL, process_group=0
    ) as browser:
        try:
            until((port_file := profile / "DevToolsActivePort").exists)
            port = until(lambda: port_file.read_text().split())[0]
            with httpx.Client(base_url=f"http://127.0.0.1:{port}/json", timeout=60) as tabs:
                yield browser.pid, tabs
        finally:
            browser.terminate()


def thread_times(group: int) -> Times:
    """The milliseconds for which each thread has run, by its id and, if a renderer, its process's."""
    times = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(process.name)) == group:
                is_renderer = b"--type=renderer" in (process / "cmdline").read_bytes()
                for thread in process.glob("task/*"):
                    nanoseconds = int((thread / "schedstat").read_text().split()[0])
                    times[process.name if is_renderer else "", thread.name] = nanoseconds / 1e6
    return times


def timed(site: Site, group: int, order: object) -> tuple[float, float]:
    """Return the processor time of the page's process, and that of all of Chromium's."""
    time.sleep(SECONDS_TO_LOAD)
    before = thread_times(group)
    site.orders.put(order)
    assert site.hear() == ["accepted"]
    spent = defaultdict[str, float](float)
    for key, total in thread_times(group).items():
        spent[key[0]] += total - before.get(key, 0)
    return max(each for renderer, each in spent.items() if renderer), sum(spent.values())


def measure(folder: Path, has_helper: bool, visits: int) -> dict[str, list[tuple[float, float]]]:
    """Time the first visit of pages that are newly loaded in a new process, and their second."""
    rules = small_policy("{window: lifetime, private_bits: 999}")
    ledger = Pair(folder, rules).ledger if has_helper else make_ledger(folder / "ledger", rules)
    times: dict[str, list[tuple[float, float]]] = defaultdict(list)
    with (
        ledger,
        Site() as site,
        Served(ledger, allow_origins=[site.origin]) as service,
        chromium(folder / "profile") as (group, tabs),
    ):
        analyst = service.client()
        token, *_ = enrolment_tokens(ledger, range(OTHER_CLIENTS + 1))
        key = ledger.folder.public_key_file.read_text()
        tab = tabs.put(f"/new?{site.origin}/%23enrol").json()["id"]
        site.hear()
        site.orders.put({"url": service.url, "token": token, "key": key})
        site.hear()
        time.sleep(SECONDS_TO_START)
        for _ in range(visits):
            site.orders.put(False)
            earlier, tab = tab, tabs.put(f"/new?{site.origin}").json()["id"]
            site.hear()
            tabs.get(f"/close/{earlier}")
            for which in ("A page's first visit", "Its second"):
                query = analyst.start(Query(metrics=("age",)), collect_seconds=3600)
                times[which].append(timed(site, group, "visit"))
                analyst.cancel(query.id)
            times["Bare requests and writes"].append(timed(site, group, service.url))
        site.orders.put(False)
        site.shutdown()
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--visits", type=int, default=11, help="of each kind")
    visits, code = parser.parse_args().visits, bundle()
    print(f"Bundle: {len(code):,} bytes, {len(gzip.compress(code)):,} gzipped")
    for has_helper in (False, True):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for which, samples in measure(Path(folder), has_helper, visits).items():
                page, whole = (
                    f"{statistics.median(times):.0f} ms ({min(times):.0f} to {max(times):.0f})"
                    for times in zip(*samples, strict=True)
                )
                helper = "with a helper" if has_helper else "one server"
                print(f"{which}, {helper}: page {page}, all of Chromium {whole}")
    print(f"Load average: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
