"""The web pages, in a real browser."""

import os
import shutil

import pytest

from bitmeter.service.trends.plot import Scale
from bitmeter.service.trends.series import Value
from protocol.coordinator.results import Results
from protocol.query import Query
from tests.support.ledgers import run_fleet
from tests.support.needs import need
from tests.support.results import ended, segment, store
from tests.support.service import small_policy

CELLS = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent).join('\\t'))"
HOSTILE = "<img src=x><b>"


@pytest.mark.slow
def test_the_page_is_behind_a_token_and_needs_nothing_else(serve):
    from playwright.sync_api import sync_playwright

    need(chromium := shutil.which("chromium"), "chromium is not installed")
    service = serve(small_policy(top="per_client: [{window: 24h, private_bits: 8}]"), shards=2)
    run_fleet(service.ledger, list(range(60)), method="rounding")
    service.ledger.request_many(range(50, 75), "age")
    analyst = service.client()
    analyst.start(Query(metrics=(HOSTILE,)))
    analyst.start(Query(metrics=("height",)), clients=500)

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))

        def sign_in(token):
            page.get_by_label("viewer's token").fill(token)
            with page.expect_navigation():
                page.get_by_role("button").click()

        assert page.goto(service.url).status == 401
        sign_in(service.token("meter"))
        assert "role viewer" in page.get_by_role("alert").inner_text()
        sign_in(service.token("viewer"))

        def words(section):
            return " ".join(page.inner_text(section).split())

        assert words("h1") == "75 clients under test"
        assert "metrics.age.per_value.lifetime.private_bits 1 0 0 75" in words("#budgets")
        assert "the budget has no room 10" in words("#refusals")
        assert page.locator("#refusals svg rect").count() >= 2
        assert "0 present of 500 needed" in words("#queries")
        assert f"mean of {HOSTILE}" in words("#queries")
        assert "used 60" in words("#rounds")
        assert "age" in words("#policy")
        for view in service.ledger.views():
            assert view.note.decode().strip() in page.inner_text("#checkpoints")
        assert page.locator("script, img, b, link").count() == 0
        assert page.evaluate("document.cookie") == ""
        for width in (375, 1100):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            if folder := os.environ.get("BITMETER_SCREENSHOTS"):
                page.screenshot(path=f"{folder}/service-{width}.png", full_page=True)
        assert page.request.get(f"{service.url}/v1/queries").status == 401

        with page.expect_navigation():
            page.get_by_role("button", name="Sign out").click()
        assert words("h1") == "Sign in"
    assert set(requests) == {f"{service.url}/"}
    assert [text for text in complaints if "status of 40" not in text] == []


@pytest.mark.slow
def test_an_analyst_sees_the_schedules_of_its_purposes_plotted(serve):
    from playwright.sync_api import sync_playwright

    need(chromium := shutil.which("chromium"), "chromium is not installed")
    service = serve(small_policy(top="purposes: {ads: {metrics: [age]}, hr: {metrics: [age]}}"))
    ledger = service.ledger

    def by_country(day):
        segments = [segment("DE", 40.0 + day), segment("LI")]
        segments += [segment(HOSTILE, None if day == 1 else 35.0, -5.0 - day)]
        segments += [segment(f"c{n:03}", 30.0 + n / 9, n / 9 - 10 - day) for n in range(300)]
        options = {"purpose": "ads", "by": "country", "baseline": "DE"}
        if day == 4:
            return ended(ledger, day, value=None, **options)
        return ended(ledger, day, value=38.0 + day, segments=segments, **options)

    shape = {"stat": "histogram", "labels": ("0 to 63", "64 to 127"), "purpose": "ads"}
    states = [by_country(day) for day in (0, 1, 2, 4, 5)]
    states += [ended(ledger, day, HOSTILE, value=(2.0, 3.0 + day), **shape) for day in (1, 2)]
    states += [ended(ledger, 0, HOSTILE, purpose="ads"), ended(ledger, 0, "once", purpose="ads")]
    states += [ended(ledger, 6, name, value=77.0, purpose="hr") for name in ("daily", "secret")]
    store(ledger, states)
    Results(ledger.shards[0]).catch_up()

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.resource_type))
        page.on("console", lambda message: complaints.append(message.text))

        def press(role, name):
            with page.expect_navigation():
                page.get_by_role(role, name=name, exact=True).click()

        def sign_in(token):
            page.get_by_label("token").fill(token)
            press("button", "Sign in")

        def table(title):
            figure = page.locator("figure", has_text=title).first
            return [row.split("\t")[1] for row in figure.locator("tbody tr").evaluate_all(CELLS)]

        def look(name):
            assert page.locator("script, img, b, link").count() == 0
            assert "77.0" not in page.content() and "secret" not in page.content()
            assert page.locator("svg[role=img]").count() == page.locator("figure table").count()
            backgrounds = set()
            for width, scheme in ((375, "dark"), (1100, "light")):
                page.set_viewport_size({"width": width, "height": 800})
                page.emulate_media(color_scheme=scheme)
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                backgrounds.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
                if folder := os.environ.get("BITMETER_SCREENSHOTS"):
                    page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)
            assert len(backgrounds) == 2

        assert page.goto(f"{service.url}/results").status == 401
        sign_in(service.token("analyst", purposes=["ads"]))
        page.goto(service.url)
        assert page.locator("h2").all_inner_texts() == [HOSTILE, "daily", "once"]
        assert table("All clients: 64 to 127") == ["5 (4 to 6)", "4 (3 to 5)"]
        assert "which asked another question" in page.inner_text("main")
        look("results")
        for path in ("/v1/queries", "/v1/queries.csv"):
            assert page.request.get(service.url + path).status == 401

        press("link", "daily")
        history = ["unfilled", "not run", "35 (34 to 36)", "withheld", "35 (34 to 36)"]
        assert table(f"country={HOSTILE}") == ["35 (34 to 36)", *history]
        overall = page.locator("svg").first
        heights = [dot.bounding_box()["y"] for dot in overall.locator("circle").all()]
        assert len(heights) == 4 and heights == sorted(heights, reverse=True)
        assert [overall.locator(kind).count() for kind in (".trend", ".absent")] == [2, 2]
        assert "country=LI" in page.text_content(".withheld")
        assert "Page 1 of 13" in page.inner_text("main")
        look("schedule")
        page.get_by_label("Segment contains").fill("C270")
        press("button", "Show")
        assert page.locator("figcaption small").all_inner_texts() == [
            "Latest: 60 (59 to 61)",
            "Latest: 15 (14 to 16)",
        ]
        page.goto(f"{service.url}/results?name=secret")
        assert page.locator("figure").count() == 0

        press("button", "Sign out")
        sign_in(service.token("viewer"))
        assert page.goto(f"{service.url}/results").status == 403
        assert page.locator("figure").count() == 0
    assert set(requests) == {"document"}
    assert [text for text in complaints if "status of 40" not in text] == []


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (0, 0, "-1.0 -0.5 0.0 0.5 1.0"),
        (0.011, 0.039, "0.01 0.02 0.03 0.04"),
        (-2e6, 3e6, "-2M 0 2M 4M"),
        (1_000_000_001, 1_000_000_029, "1,000,000,000 1,000,000,010 1,000,000,020 1,000,000,030"),
        (1.1e-20, 3.9e-20, "1e-20 2e-20 3e-20 4e-20"),
    ],
)
def test_an_axis_holds_the_interval_under_labels_that_differ(low, high, labels):
    scale = Scale.covering([Value(low, low, high)])
    assert " ".join(map(scale.label, scale.ticks)) == labels
