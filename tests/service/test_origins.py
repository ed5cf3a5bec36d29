"""`--allow-origin` opens the device routes to the sites named, and opens nothing else."""

import re

import pytest

from bitmeter.service import Settings
from bitmeter.service.routes import ROUTES
from ledger.errors import InputError
from tests.support.ledgers import make_ledger
from tests.support.service import Middleman, Served, ServiceProcess, small_policy, until

SITE, OTHER_SITE = "https://app.example.org", "http://localhost:5173"
OPENED = [r for r in ROUTES if r.path.startswith("/v1/device/") or r.path == "/v1/log"]


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with (
        make_ledger(tmp_path_factory.mktemp("origins") / "ledger", small_policy()) as ledger,
        Served(ledger, allow_origins=(SITE, OTHER_SITE), public_log=True) as served,
    ):
        yield served


def preflight(http, method, path, origin=SITE):
    asking = {
        "Access-Control-Request-Method": method,
        "Access-Control-Request-Headers": "authorization,bitmeter-format,content-type",
    }
    return http.options(path, headers={"Origin": origin, **asking})


def cors(reply):
    return {
        name.removeprefix("access-control-"): value
        for name, value in reply.headers.items()
        if name.startswith("access-control-")
    }


def readable_by(origin):
    return {"allow-origin": origin, "expose-headers": "Retry-After"}


@pytest.mark.parametrize("origin", [SITE, OTHER_SITE])
def test_a_named_site_passes_the_preflight_of_every_device_route(service, origin):
    http = service.http()
    for route in OPENED:
        reply = preflight(http, route.method, route.path, origin)
        assert (reply.status_code, reply.headers["Vary"]) == (204, "Origin")
        assert cors(reply) == readable_by(origin) | {
            "allow-methods": route.method,
            "allow-headers": "Authorization, Content-Type, Bitmeter-Format",
            "max-age": "86400",
        }


def test_a_page_can_read_all_that_a_device_asks_for(service):
    with Middleman(service.port) as proxy:
        device = service.device("in a page", url=proxy.url)
        device.visit({})
        device.compare()
    assert {"/v1/log", "/v1/device/enrol", "/v1/device/visit"} < {path for path, *_ in proxy.seen}
    for path, headers, body in proxy.seen:
        method = "POST" if body else "GET"
        reply = service.http().request(
            method, path, headers=headers | {"Origin": SITE}, content=body
        )
        assert (reply.status_code, cors(reply)) == (200, readable_by(SITE))
        assert reply.headers["Vary"] == "Origin"


def test_a_page_can_read_errors_and_how_long_to_wait(serve):
    http = serve(allow_origins=(SITE,), address_rate=1).http()
    http.headers["Origin"] = SITE
    unsigned = http.post("/v1/device/visit", content=b"{}")
    too_large = http.post("/v1/device/visit", content=b" " * 20_000)
    too_many = until(lambda: (reply := http.get("/v1/log")).is_error and reply)
    for reply, status in (unsigned, 401), (too_large, 413), (too_many, 429):
        assert (reply.json()["status"], cors(reply)) == (status, readable_by(SITE))
    assert too_many.headers["Retry-After"] == "1"
    assert preflight(http, "GET", "/v1/log").status_code == 204


@pytest.mark.parametrize(
    "origin",
    ["null", "http://app.example.org", f"{SITE}:8443", f"{SITE}.test", "https://a.app.example.org"],
)
def test_any_other_site_gets_no_header(service, origin):
    http = service.http()
    refused = preflight(http, "POST", "/v1/device/visit", origin)
    assert (refused.status_code, cors(refused)) == (403, {})
    assert "--allow-origin" in refused.json()["detail"]
    reply = http.get("/v1/log", headers={"Origin": origin})
    assert (reply.status_code, cors(reply), reply.headers["Vary"]) == (200, {}, "Origin")


def test_no_other_route_is_opened_even_with_a_good_token(service):
    http = service.http("analyst")
    for route in ROUTES:
        if route not in OPENED:
            path = re.sub(r"\{.*?\}", "0", route.path)
            refused = preflight(http, route.method, path)
            assert (refused.status_code, cors(refused)) == (405, {})
            assert cors(http.request(route.method, path, headers={"Origin": SITE})) == {}


def test_nothing_is_opened_without_the_flag(shared_service):
    http = shared_service.http()
    assert preflight(http, "POST", "/v1/device/visit").status_code == 405
    assert cors(http.get("/v1/log", headers={"Origin": SITE})) == {}


def test_the_flag_can_be_repeated(tmp_path):
    flags = ("--allow-origin", f"{SITE}/", "--allow-origin", OTHER_SITE)
    with (
        make_ledger(tmp_path / "ledger", small_policy()) as ledger,
        ServiceProcess(ledger, *flags) as service,
    ):
        for origin in SITE, OTHER_SITE:
            reply = service.http().get("/v1/log", headers={"Origin": origin})
            assert cors(reply) == readable_by(origin)


@pytest.mark.parametrize(
    ("given", "sent"),
    [
        (" HTTPS://App.Example.org:443/\n", SITE),
        ("http://localhost:80", "http://localhost"),
        ("http://localhost:443", "http://localhost:443"),
        ("http://[0:0:0:0:0:0:0:1]:8080", "http://[::1]:8080"),
        ("capacitor://localhost", "capacitor://localhost"),
    ],
)
def test_an_origin_is_kept_as_a_browser_spells_it(given, sent):
    assert Settings(allow_origins=[given, sent]).allow_origins == (sent,)
    assert Settings(allow_origins=given).allow_origins == (sent,)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("*", "wildcard"),
        ("https://*.example.org", "wildcard"),
        ("https://.example.org", "stray dot"),
        ("null", "sandboxed"),
        ("file:///index.html", "any file"),
        ("app.example.org", "no scheme"),
        ("localhost:5173", "no scheme"),
        (f"{SITE}/settings", "path"),
        (f"{SITE}?key=secret", "query"),
        (f"{SITE},{OTHER_SITE}", "by itself"),
        ("https://ada:secret@example.org", "user name"),
        ("https://bücher.example", "xn--"),
        ("http://127.1", "IP address"),
        (f"{SITE}:70000", "port"),
        ("https://", "a host"),
        ("", "a host"),
    ],
)
def test_what_no_browser_sends_is_refused_at_the_start(given, cause):
    with pytest.raises(InputError, match=f"allowed origin 2 [^.]*{cause}") as refusal:
        Settings(allow_origins=(SITE, given))
    assert "secret" not in str(refusal.value)
