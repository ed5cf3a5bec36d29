"""An app's settings page with a real device and its meter, beside a real service on another origin."""

import base64
import shutil
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from bitmeter import Query
from bitmeter.service import enrolment_tokens
from tests.support.needs import need
from tests.support.service import until

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "clients/typescript"
PATIENCE = 60_000  # Milliseconds, for a loaded machine.
CROWD = 100  # Invited, so that a collection dares to begin. They never come.

_PAGE = b"""<!doctype html>
<html lang="en-GB"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Settings</title><link rel="stylesheet" href="/page.css">
<script type="module" src="/page.js"></script>
<main><h1>Settings</h1><bitmeter-meter></bitmeter-meter><a href="/">After</a></main></html>"""
_STYLE = b":root { color-scheme: light dark; background: Canvas; font-family: sans-serif }"
_SCRIPT = b"""
import { Device } from "bitmeter-device";
import { english } from "bitmeter-device/meter";
Object.assign(window, { Device, english, meter: document.querySelector("bitmeter-meter") });
"""
_STRICT = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src http://127.0.0.1:*; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)


@pytest.fixture(scope="module")
def context_of():
    """Makes a browser profile with Playwright's options."""
    need(chromium := shutil.which("chromium"), "chromium is not installed")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield lambda **options: browser.new_context(timezone_id="UTC", **options)


@pytest.fixture
def context(context_of):
    with context_of() as made:
        yield made


@pytest.fixture
def enrol(context, settings_site, serve):
    """Serves a policy and enrols the page. Afterwards the page must have had no complaint."""
    owners = []

    def start(rules, *, tiers=(), **options):
        service = serve(rules, allow_origins=[settings_site], **options)
        owners.append(Owner(context, settings_site, service, tiers))
        return owners[-1]

    yield start
    assert [complaint for owner in owners for complaint in owner.complaints] == []


@pytest.fixture(scope="module")
def settings_site(app):
    """Serve the page under a strict Content Security Policy. Gives its origin."""
    bundler = [PACKAGE / "node_modules/.bin/esbuild", "--bundle", "--format=esm"]
    script = subprocess.check_output(bundler, input=_SCRIPT, cwd=app)
    files = {"/page.js": (script, "text/javascript"), "/page.css": (_STYLE, "text/css")}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body, kind = files.get(self.path, (_PAGE, "text/html"))
            self.send_response(200)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Security-Policy", _STRICT)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


class Tab:
    """One tab of the page. `complaints` has its exceptions, and its breaches of the policy."""

    def __init__(self, context, site):
        self.page, self.complaints = context.new_page(), []
        self.page.on("pageerror", lambda error: self.complaints.append(str(error)))
        self.page.on("console", self._hear)
        self.page.goto(site)

    def _hear(self, message):
        if "Content Security Policy" in message.text or "Trusted" in message.text:
            self.complaints.append(message.text)

    def run(self, script, argument=None):
        """Run statements in the page, where `given` is the argument."""
        return self.page.evaluate(f"async (given) => {{ {script} }}", argument)

    def part(self, name):
        return self.page.locator(f"[part={name}]")

    def button(self, name):
        return self.page.get_by_role("button", name=name)

    def budget(self, words):
        return self.part("budgets").get_by_role("listitem").filter(has_text=words)

    @property
    def answers(self):
        return self.page.locator("[data-index]")

    @property
    def spoken(self):
        return self.page.get_by_role("status")

    @property
    def focused(self):
        return self.page.locator(":focus").last

    def status(self):
        return self.run("return meter.device.status()")

    def set_limit(self, count, about="All topics together", period="in any 24 hours"):
        self.page.get_by_label("Answers, at most").fill(str(count))
        self.page.get_by_label("About", exact=True).select_option(label=about)
        self.page.get_by_label("Period").select_option(label=period)
        self.button("Set limit").click()

    def axe_findings(self):
        """What axe-core finds against WCAG and its best practices, or cannot tell to be right."""
        self.page.evaluate((PACKAGE / "node_modules/axe-core/axe.min.js").read_text())
        found = self.run(
            "return axe.run({ preload: false, rules: { 'target-size': { enabled: true } } })"
        )
        assert any(rule["id"] == "color-contrast" for rule in found["passes"])
        rules = found["violations"] + found["incomplete"]
        return [(rule["id"], node["html"]) for rule in rules for node in rule["nodes"]]

    def is_too_wide(self):
        return self.run("return document.documentElement.scrollWidth > innerWidth")


class Owner(Tab):
    """A tab whose device has enrolled."""

    def __init__(self, context, site, service, tiers=()):
        super().__init__(context, site)
        self.service, self.ledger, self._site = service, service.ledger, site
        self.analyst = service.client(
            purposes=[use.name for use in self.ledger.policy.purposes or ()]
        )
        enrolment_tokens(self.ledger, range(CROWD))
        [token] = enrolment_tokens(self.ledger, ["owner"], tiers=tiers)
        key = self.ledger.folder.public_key_file.read_text()
        self.run(
            "meter.device = await Device.enrol(given)",
            {"url": service.url, "token": token, "key": key, "patience": 0},
        )

    def other_tab(self):
        tab = Tab(self.page.context, self._site)
        tab.run("meter.device = await Device.open()")
        return tab

    def visit(self):
        return self.run("return meter.device.visit(given)", {"age": 34})

    def ask(self, *metrics, times=1, **options):
        """Put a collection to the device, and return how many of them it answered."""
        query = Query(metrics=metrics, **options)
        ids = [self.analyst.start(query, collect_seconds=3600).id for _ in range(times)]
        sent, declined = [], []

        def has_decided():
            visit = self.visit()
            sent.extend(visit["sent"])
            declined.extend(visit["declined"])
            return visit["paused"] or len(sent) + len(declined) >= times

        until(has_decided, pause=0.1)
        for query_id in ids:
            self.analyst.cancel(query_id)
        return len(sent)

    def hear_of(self, policy):
        """Put a policy in force, and visit until the device has seen it."""
        before = self.status()["proposal"]
        self.ledger.apply_policy(policy, allow_looser=True)
        until(lambda: self.visit() and self.status()["proposal"] != before, pause=0.1)


def catch_a_lie(owner):
    """Have the device catch a lie: a checkpoint that is not the one that was signed."""

    def forge(route):
        real = route.fetch()
        reply = real.json()
        news = reply["update"]["news"]
        note = base64.b64decode(news["checkpoint"]).replace(b"\n", b"\n9", 1)
        news["checkpoint"] = base64.b64encode(note).decode()
        route.fulfill(response=real, json=reply)

    owner.page.route("**/v1/device/visit", forge, times=1)
    with pytest.raises(Exception, match="VerificationError"):
        owner.visit()
