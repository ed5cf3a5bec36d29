"""The package, packed and installed outside the checkout. `make test-typescript` runs these."""

import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from tests.service.conftest import serve, shared_service  # noqa: F401
from tests.support.needs import need
from tests.typescript.bridge import Node, Tab, devices_in
from tests.typescript.meter_page import context, context_of, enrol, settings_site  # noqa: F401

HERE = Path(__file__).parent
PACKAGE = HERE.parents[1] / "clients" / "typescript"


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def app(tmp_path_factory):
    """An app's folder, which has nothing of the package but what `npm pack` gave."""
    need((PACKAGE / "node_modules").is_dir(), "run `npm ci` in clients/typescript")
    folder = tmp_path_factory.mktemp("app")
    run("npm", "pack", "--pack-destination", folder, cwd=PACKAGE)
    (folder / "package.json").write_text('{"type": "module", "private": true}')
    [packed] = folder.glob("*.tgz")
    run("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", packed, cwd=folder)
    for script in HERE.glob("*.js"):
        shutil.copy(script, folder)
    return folder


@pytest.fixture(scope="session")
def in_node(app):
    """The class of devices that run in Node."""
    node = Node(app)
    yield devices_in(node)
    node.close()


@pytest.fixture(scope="session")
def site(app):
    """The origin of a page that has the package, bundled as an app would."""
    esbuild = PACKAGE / "node_modules" / ".bin" / "esbuild"
    run(esbuild, "calls.js", "--bundle", "--format=esm", "--outdir=site", cwd=app)
    (app / "site" / "index.html").write_text("<!doctype html><title>An app</title>")
    handler = partial(SimpleHTTPRequestHandler, directory=app / "site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def new_tab(site, tmp_path):
    """Opens tabs of one browser profile, which is on disk as a user's is."""
    from playwright.sync_api import sync_playwright

    need(chromium := shutil.which("chromium"), "chromium is not installed")
    with sync_playwright() as playwright:
        context = playwright.chromium.launch_persistent_context(
            tmp_path / "profile", executable_path=chromium
        )
        yield partial(Tab, context, site)
        context.close()
