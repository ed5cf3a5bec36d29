"""The platform team's page, in a real browser."""

import os
import shutil

from protocol.query import Query
from tests.support.ledgers import run_fleet
from tests.support.needs import need
from tests.support.service import small_policy

HOSTILE = "<img src=x><b>"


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
            page.get_by_label("Viewer's token").fill(token)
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
