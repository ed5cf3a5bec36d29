"""The figures, and each form of the report."""

import csv
import io
import re
import shutil
from decimal import Decimal
from pathlib import Path

import pytest
from msgspec.structs import replace

from auditor import Check
from auditor.report import format_csv, format_html, format_text, plots
from auditor.usage import MAX_BARS
from ledger.formats.policy import Budget, Metric, Policy, Purpose
from ledger.formats.units import DAY, HOUR, MILLION
from tests.support.forgery import POLICY, POLICY_TEXT, START, Forger, audit_shards
from tests.support.needs import need

HOSTILE = [
    "<script>document.title='owned'</script>",
    '"><img src=x onerror="document.title=\'owned\'">',
    "</style></title></svg>{{ 7 * 7 }}",
    "=HYPERLINK(1);@SUM(2)",
    "age\x1b[2J\nAudit passed\u202e",
    "W" * 200,
]


@pytest.fixture(scope="module")
def week():
    """Three devices spend 1, 2 and 5 bits of steps on the first day, and less on the third."""
    log = Forger()
    light, middling, heavy = clients = [log.enrol() for _ in range(3)]
    for client, bits in zip(clients, (1, 2, 5), strict=True):
        log.spend(client, "steps", bits=bits, public_bits=10)
    log.wait(2 * DAY)
    log.spend(heavy, "age", keep=500_000, epsilon=1_098_613)
    log.spend(light, "steps")
    log.refuse(heavy, log.open("age"), "metrics.age.per_value.lifetime.private_bits")
    log.refuse(middling, log.open("income"), "unlisted_metric")
    log.enrol()
    return log


@pytest.fixture(scope="module")
def hostile():
    budgets = (Budget(DAY, private_bits=MILLION),)
    metrics = tuple(Metric(name, budgets, "0", "9", skip_missing=True) for name in sorted(HOSTILE))
    purposes = tuple(Purpose(name, (name,), budgets) for name in sorted(HOSTILE))
    log = Forger(Policy(1, HOSTILE[3], 1, 1, metrics, (), purposes), origins=("<b>x</b>",))
    client = log.enrol()
    for name in HOSTILE:
        log.spend(client, name, purpose=name)
    passed = log.audit()
    for name in HOSTILE:
        log.refuse(client, log.open(name), name)
    return passed, log.audit()


def uses(audit):
    return {use.rule: (use.worst, use.typical, use.devices) for use in audit.budgets}


def test_the_figures_are_those_of_the_history(week):
    audit = week.audit()
    assert uses(audit) == {
        "per_client.24h.private_bits": (5, 2, 3),
        "per_client.24h.fractional_bits": (5, 2, 3),
        "metrics.age.per_value.lifetime.private_bits": (1, 1, 1),
        "metrics.balance.per_value.7d.epsilon": (0, 0, 0),
        "metrics.steps.per_value.1h.private_bits": (5, 2, 3),
    }
    did = audit.activity
    assert (did.enrolled, did.grants, did.private_bits, did.public_bits) == (4, 5, 10, 30)
    assert did.devices_by_bits == [(0, 1), (2, 2), (6, 1)]
    assert (did.step_ms, did.bits_over_time) == (HOUR, [(START, 8), (START + 2 * DAY, 2)])
    assert (did.refusals, did.refusals_by_rule["unlisted_metric"]) == (2, 1)
    assert [(level.keep, level.bits, round(level.information_bound, 4)) for level in did.noise] == [
        (1, 9, 1.0),
        (Decimal("0.5"), 1, 0.1887),
    ]
    assert (
        audit.guarantees[0] == "No device was permitted to reveal more than 1 bit of age, to date."
    )
    assert (
        "No device was permitted to reveal more than 5 bits of steps in any hour."
        in audit.guarantees
    )


def test_a_period_narrows_the_figures_and_the_claims(week):
    late = week.audit(start=START + 2 * DAY)
    assert (late.activity.grants, late.activity.enrolled) == (2, 1)
    assert uses(late)["per_client.24h.private_bits"] == (1, 1, 2)
    claim = "No device was permitted to reveal more than 1 bit of steps in any hour"
    assert f"{claim} from 2026-01-03T00:00:00Z on." in late.guarantees
    assert (
        "No device was permitted to reveal more than 5 bits of steps, to date." in late.guarantees
    )
    early = week.audit(end=START + 2 * DAY)
    assert (early.activity.grants, early.activity.refusals) == (3, 0)
    assert uses(early)["metrics.age.per_value.lifetime.private_bits"] == (0, 0, 0)
    assert not any("to date" in guarantee for guarantee in early.guarantees)


def test_a_period_hides_no_finding():
    log = Forger()
    log.spend(log.enrol(), "age", bits=2)
    assert not log.audit(start=START + 1).ok
    assert not log.audit(end=START).ok


def test_a_guarantee_is_what_happened_and_not_what_the_latest_policy_says():
    log = Forger(replace(POLICY, per_client=()))
    client = log.enrol()
    log.spend(client, "steps", bits=50)
    log.wait(2 * DAY)
    log.apply(POLICY_TEXT.replace("1h, private_bits: 100", "lifetime, private_bits: 1"))
    log.spend(client, "age")
    audit = log.audit()
    assert (
        "No device was permitted to reveal more than 50 bits of steps, to date." in audit.guarantees
    )
    daily = [line for line in audit.guarantees if "24 hours" in line]
    assert len(daily) == 2
    assert all("from 2026-01-03T00:00:00Z on" in line for line in daily)
    assert "over its present limit" in audit.remarks[0]
    assert "metrics.steps.per_value.1h.private_bits: removed (was 100)" in audit.policies[1].changes


def test_the_timeline_of_shards_keeps_every_bit_in_few_bars():
    pair = Forger.shards(2)
    for log, step in zip(pair, (7, 3 * DAY), strict=True):
        for _ in range(100):
            log.spend(log.enrol(), "age")
            log.wait(step)
    did = audit_shards(pair).activity
    times, bits = zip(*did.bits_over_time, strict=True)
    assert sum(bits) == 200
    assert (times[-1] - times[0]) // did.step_ms < MAX_BARS


def test_a_histogram_puts_each_value_in_the_range_that_it_names():
    drawn = re.findall("<title>(.*?)</title>", plots.histogram({0: 7, 1: 1, 5: 2, 96: 4}, "t", "a"))
    assert drawn == ["0: 7", "1\u20135: 3", "96\u2013100: 4"]


def test_names_stay_text_in_a_terminal(hostile):
    for audit in hostile:
        lines = format_text(audit, full=True).split("\n")
        assert all(line.isprintable() for line in lines)
        assert sum(line.startswith("Audit ") for line in lines) == 1


def test_names_stay_text_in_a_spreadsheet(hostile):
    text = format_csv(hostile[1])
    rows = list(csv.DictReader(io.StringIO(text)))
    assert (rows[0]["record"], rows[0]["name"]) == ("verdict", "failed")
    assert [row["check"] for row in rows if row["record"] == "finding"] == ["16"] * len(HOSTILE)
    assert "'=HYPERLINK(1);'@SUM(2)" in [row["name"] for row in rows]
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not any(cell.startswith(("=", "+", "-", "@", "\t")) for cell in cells)


def test_the_manual_numbers_the_checks_as_the_code_does():
    manual = (Path(__file__).parents[2] / "docs/reference/audit.md").read_text()
    listed = re.findall(r"^\| (\d+) \| `(\w+)` \|", manual, re.MULTILINE)
    assert listed == [(str(check.value), check.label) for check in Check]


@pytest.mark.slow
def test_the_page_in_a_real_browser(week, hostile, tmp_path):
    from playwright.sync_api import sync_playwright

    need(chromium := shutil.which("chromium"), "chromium is not installed")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))

        def show(audit):
            (path := tmp_path / f"{len(requests)}.html").write_text(format_html(audit), "utf-8")
            page.goto(path.as_uri())
            for width in (375, 1100):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("script, img, b, a, link").count() == 0
            return page.inner_text("body")

        text = show(week.audit())
        assert text.index("Audit passed") < text.index("1 bit of age") < text.index("each budget")
        first, last = (
            bar.bounding_box() for bar in page.locator(".plot").first.locator(".bar").all()
        )
        assert first["height"] == pytest.approx(4 * last["height"], rel=0.02)
        assert page.inner_text("#evidence pre").encode() == week.files()["checkpoint"]
        assert page.pdf().startswith(b"%PDF")
        for audit, headline in zip(
            hostile, ("Audit passed", "Audit failed: 6 findings"), strict=True
        ):
            text = show(audit)
            assert (page.inner_text("h1"), page.title()) == (headline, f"{headline}: <b>x</b>")
            assert all(name in text for name in HOSTILE if name.isprintable())
            assert "\u202e" not in text
        assert "No device" not in text
        assert (len(requests), complaints) == (3, [])


def test_later_entries_leave_a_past_periods_figures_alone():
    log = Forger()
    client = log.enrol()
    for _ in range(3):
        log.spend(client, "steps")
        log.wait(DAY)
    claim = (
        "No device was permitted to reveal more than 1 bit of steps before 2026-01-02T00:00:00Z."
    )
    assert claim in log.audit(end=START + DAY).guarantees


def test_the_auditors_own_windows_are_measured_over_the_whole_history(week):
    own = replace(POLICY, per_client=(Budget(30 * DAY, private_bits=9 * MILLION),))
    assert uses(week.audit(against=own))["per_client.30d.private_bits"] == (6, 2, 3)


def test_a_window_that_a_new_policy_keeps_goes_on_being_measured():
    log = Forger()
    log.spend(log.enrol(), "steps", bits=3)
    log.apply(replace(POLICY, name="renamed"))
    assert {use.measured_since for use in log.audit().budgets} == {None}
