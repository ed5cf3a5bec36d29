"""Start everything on loopback, in a temporary folder, and stop it all at Ctrl-C."""

import argparse
import json
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bitmeter import Ledger
from bitmeter.service import Schedules, Tokens, enrolment_tokens
from examples.browser.backend import HERE, App, Backend
from examples.browser.fleet import run_fleet

PACKAGE = HERE.parent.parent / "clients/typescript"
FLEET_SIZE = 150
VISIT_SECONDS = 3
WATCH_SECONDS = 0.2


def main() -> None:
    """Run the example until it is interrupted."""
    parser = argparse.ArgumentParser(prog="python -m examples.browser", description=__doc__)
    parser.add_argument("--port", type=int, default=0, help="the page's; by default any free one")
    port = parser.parse_args().port
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: signals.append(number))
    try:
        run(port, is_interrupted=lambda: bool(signals))
    except SystemExit:
        if not signals:  # Otherwise the same Ctrl-C stopped a child, which is no failure.
            raise
    print("\nStopped. Nothing was kept.")


def run(port: int, is_interrupted: Callable[[], bool]) -> None:
    """Start each part, and at the end stop them in the opposite order."""
    script = bundled_script()
    with ExitStack() as stack:
        try:
            backend = stack.enter_context(Backend(port))
        except (OSError, OverflowError) as error:
            sys.exit(f"cannot listen on port {port}: {error}; choose another --port")
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="bitmeter-example-")))
        ledger = stack.enter_context(Ledger.create(folder / "ledger", HERE / "policy.yaml"))
        ids = [f"person-{number}" for number in range(FLEET_SIZE)]
        tokens = [token for token in enrolment_tokens(ledger, ids) if token]
        analyst_token, _ = Tokens(ledger).create("analyst", "example")
        Schedules(ledger).apply(HERE / "schedules.yaml")
        service, url = stack.enter_context(serving(folder, backend.origins))
        backend.app = App(ledger, url, analyst_token, script)

        threads, stop = stack.enter_context(ThreadPoolExecutor()), threading.Event()
        threads.submit(backend.serve_forever)
        stack.callback(backend.shutdown)
        key = ledger.folder.public_key_file
        fleet = threads.submit(run_fleet, folder / "fleet", url, key, tokens, stop)
        stack.callback(stop.set)

        print(f"Open {backend.origins[0]} in a browser.\n")
        print(f"The page is a device, and {FLEET_SIZE} made-up ones answer beside it.")
        print(f"The service is at {url}, and its ledger is {folder / 'ledger'}.")
        print("Ctrl-C stops everything and deletes the ledger.", flush=True)
        while not is_interrupted():
            if service.poll() is not None:
                sys.exit(f"the service stopped:\n{(folder / 'service.log').read_text()}")
            if fleet.done():
                fleet.result()
            stop.wait(WATCH_SECONDS)


def bundled_script() -> bytes:
    """Bundle the page's script with the package, as an app's own build would."""
    esbuild = PACKAGE / "node_modules/.bin/esbuild"
    if not esbuild.exists() or not (PACKAGE / "dist/meter/index.js").exists():
        sys.exit("the package bitmeter-device is not built; start the example with `make example`")
    flags = ["--bundle", "--format=esm", "--log-level=error", "--alias:bitmeter-device=./dist"]
    built = subprocess.run(
        [esbuild, HERE / "page/app.js", *flags], cwd=PACKAGE, capture_output=True
    )
    if built.returncode:
        sys.exit(f"the page's script does not build:\n{built.stderr.decode()}")
    return built.stdout


@contextmanager
def serving(folder: Path, origins: list[str]) -> Iterator[tuple["subprocess.Popen[bytes]", str]]:
    """Run `bitmeter serve`, open to the page's origins. Gives the process and its URL."""
    command = [sys.executable, "-m", "bitmeter", "serve", str(folder / "ledger"), "--json"]
    command += ["--port=0", f"--visit-interval={VISIT_SECONDS}"]
    command += [f"--allow-origin={origin}" for origin in origins]
    log = folder / "service.log"
    with (
        log.open("wb") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as service,
    ):
        try:
            said = b""
            for line in service.stdout or ():
                said += line
                if line.startswith(b"}"):
                    break
            else:
                sys.exit(f"the service did not start:\n{log.read_text()}")
            yield service, json.loads(said)["url"]
        finally:
            service.terminate()


if __name__ == "__main__":
    main()
