"""What the meter shows and does, in Chromium, with the real device and the real service."""

import re
from datetime import UTC, datetime

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from ledger.formats.policy import Budget
from ledger.formats.units import DAY
from ledger.policies.reading import parse_policy
from tests.support.helpers import Pair
from tests.support.ledgers import grants
from tests.support.service import Served, small_policy, until
from tests.support.tiers import PLENTY, tiered
from tests.typescript.meter_page import Owner, Tab, catch_a_lie

MINIMUMS = "min_cohort: 4\nmin_reports_per_cell: 1"


def daily(bits):
    return small_policy(PLENTY, top=f"per_client: [{{window: 24h, private_bits: {bits}}}]")


def british(milliseconds):
    moment = datetime.fromtimestamp(milliseconds / 1000, UTC)
    return re.compile(rf"{moment.day} {moment:%b}t? {moment:%Y, %H:%M}")


def test_an_answer_appears_with_its_question_its_time_and_what_is_left(enrol):
    owner = enrol(small_policy(top="per_client: [{window: 24h, private_bits: 8}]"))
    expect(owner.part("history")).to_contain_text("Nothing yet")
    expect(owner.budget("All topics")).to_contain_text("in any 24 hours 8 of 8 answers left")

    assert owner.ask("age", method="rounding") == 1
    [answer] = owner.status()["disclosures"]
    assert re.fullmatch(r"Is age above \d+\?", answer["question"])
    expect(owner.answers).to_contain_text(answer["question"])
    expect(owner.answers).to_contain_text("Not blurred One server could read it")
    expect(owner.answers.locator("time")).to_have_text(british(answer["time"]))
    expect(owner.budget("All topics")).to_contain_text("7 of 8 answers left")
    expect(owner.budget("All topics").locator("time")).to_have_text(british(answer["time"] + DAY))
    expect(owner.budget("age")).to_contain_text("0 of 1 answer leftWhat is used does not come back")
    expect(owner.budget("height")).to_contain_text("1 of 1 answer left")
    expect(owner.spoken).to_have_text("This device sent 1 answer.")


def test_noise_and_its_budgets_are_told_without_the_word_epsilon(enrol):
    budgets = "{window: 7d, epsilon: 3}, {window: 30d, fractional_bits: 2}"
    owner = enrol(small_policy(budgets))
    assert owner.ask("age", keep="0.5") == 1  # Epsilon is ln 3, which leaves 63.4% of 3.
    expect(owner.answers).to_contain_text("about 50% chance that a coin toss was sent instead")
    expect(owner.budget("age in any 7 days")).to_contain_text("63% left")
    expect(owner.budget("age in any 30 days")).to_contain_text("1.5 of 2 answers left")
    assert not re.search(r"epsilon|\bbits?\b|noise", owner.part("meter").inner_text(), re.I)


def test_a_budget_frees_on_the_screen_with_no_visit(enrol):
    owner = enrol(small_policy("{window: 10m, private_bits: 1}"))
    owner.page.clock.install()
    owner.run("meter.device = await Device.open()")  # On the page's new clock.
    assert owner.ask("age") == 1
    expect(owner.budget("age")).to_contain_text("0 of 1")
    owner.page.clock.fast_forward("10:01")
    expect(owner.budget("age")).to_contain_text("1 of 1")


def test_pausing_and_switching_a_topic_off_stop_the_answers(enrol):
    owner = enrol(daily(8))
    owner.button("Pause").click()
    expect(owner.spoken).to_have_text("Paused: nothing is sent")
    assert owner.ask("age") == 0
    owner.button("Resume").click()
    owner.page.get_by_role("checkbox", name="age").uncheck()
    expect(owner.budget("age")).to_contain_text("Switched off")
    assert (owner.ask("age"), owner.ask("height")) == (0, 1)
    owner.page.get_by_role("checkbox", name="age").check()
    expect(owner.spoken).to_contain_text("about age again")
    assert owner.ask("age") == 1
    assert len(grants(owner.ledger)) == 2


def test_an_owners_limit_holds_until_it_is_replaced_or_removed(enrol):
    owner = enrol(daily(8))
    owner.set_limit(20)
    expect(owner.spoken).to_contain_text("already as tight")
    owner.set_limit(3)
    expect(owner.budget("Your own limit")).to_contain_text("3 of 3 answers left")
    owner.set_limit(1, "age", "ever")
    expect(owner.budget("Your own limit")).to_have_count(2)
    assert (owner.ask("age"), owner.ask("age"), owner.ask("height")) == (1, 0, 1)

    owner.button("Remove your limit. About age: 1 answer ever").click()
    expect(owner.focused).to_have_text("What is left")
    assert owner.status()["ownerLimits"] == [{"window": DAY, "meter": "private_bits", "limit": 3}]
    assert owner.ask("age") == 1
    owner.set_limit(2)
    expect(owner.budget("Your own limit")).to_contain_text("0 of 2 answers leftMore than this")


def test_a_limit_that_is_no_whole_number_is_explained_and_not_set(enrol):
    owner = enrol(daily(8))
    field = owner.page.get_by_label("Answers, at most")
    for count in ("", "-1", "1.5", "1e99"):
        owner.set_limit(count)
        expect(field).to_be_focused()
        expect(field).to_have_attribute("aria-invalid", "true")
        expect(field).to_have_accessible_description("Enter a whole number from 0 to 1,000,000.")
    assert owner.status()["ownerLimits"] == []
    owner.button("Pause").click()
    expect(owner.button("Resume")).to_be_visible()
    expect(field).to_have_accessible_description(re.compile("whole number"))
    owner.set_limit(0)
    expect(owner.budget("Your own limit")).to_contain_text("None allowed")
    expect(field).to_have_attribute("aria-invalid", "false")


def test_a_looser_policy_holds_only_once_it_is_accepted(enrol):
    owner = enrol(daily(1))
    assert owner.ask("age") == 1
    owner.hear_of(daily(2))
    expect(owner.part("proposal")).to_contain_text(
        "All topics together: the limit goes from 1 answer in any 24 hours to 2 answers in any"
    )
    owner.button("Keep my current limits").click()
    expect(owner.button("Accept")).to_have_count(0)
    assert owner.ask("age") == 0

    owner.button("See the changes again").click()
    owner.button("Accept").click()
    expect(owner.part("proposal")).to_have_count(0)
    expect(owner.spoken).to_have_text("You accepted the changes.")
    assert owner.ask("age") == 1


def test_a_key_press_cannot_accept_an_offer_that_was_swapped_under_it(enrol):
    owner = enrol(daily(1))
    owner.hear_of(daily(2))
    owner.button("Accept").focus()
    owner.hear_of(daily(50))
    expect(owner.spoken).to_contain_text("changed what it asks")
    expect(owner.focused).to_have_text("The service asks to learn more")
    owner.page.keyboard.press("Enter")
    assert owner.status()["budgets"][0]["limit"] == 1


BEFORE = """
version: 2
name: before
min_cohort: 10
min_reports_per_cell: 1
tally_epsilon: 1
per_client: [{window: 24h, private_bits: 8}]
metrics:
  age: {min: 0, max: 100, resolution: 10, max_epsilon: 1, per_value: [{window: 7d, epsilon: 4}]}
  height: {min: 0, max: 200, per_value: [{window: 7d, private_bits: 1}]}
  sport: {categories: [none, golf], per_value: [{window: 7d, private_bits: 1}]}
purposes:
  health: {metrics: [age]}
tiers:
  minors: {metrics: [age], max_epsilon: 0.5, per_client: [{window: 7d, private_bits: 1}]}
  eu: {max_epsilon: 1}
"""
AFTER = """
version: 2
name: after
min_cohort: 5
min_reports_per_cell: 2
metrics:
  age: {min: 0, max: 120, max_epsilon: 2, per_value: [{window: 7d, epsilon: 6}]}
  income: {min: 0, max: 9, per_value: [{window: lifetime, private_bits: 2}]}
  sport: {categories: [none, golf], missing: skip, per_value: [{window: 7d, private_bits: 1}]}
purposes:
  health: {metrics: [age, sport]}
  ads: {metrics: [income]}
tiers:
  minors: {max_epsilon: 1, per_client: [{window: 7d, private_bits: 3}]}
"""


def test_each_change_of_policy_is_told_in_plain_words(enrol):
    owner = enrol(parse_policy(BEFORE), tiers=["minors"])
    owner.ledger.remove_from_tier("minors", ["owner"])
    owner.hear_of(parse_policy(AFTER))
    looser, tighter = (owner.part("proposal").locator("h4 + ul").nth(place) for place in (0, 1))
    expect(looser.get_by_role("listitem")).to_have_text(
        [
            "Your answers can be counted in a smaller crowd: 5 devices, not 10.",
            "Totals can be less blurred, so one person\u2019s answer can show more in them.",
            "Questions about age can tell apart more than before.",
            "Answers about age can be less blurred, or not blurred at all.",
            "You can be asked about something new: income. At most 2 answers ever.",
            "The service can see whether this device has a value for sport.",
            "Your answers can be used for something new: ads.",
            "Questions for health can also be about sport.",
            "All topics together: the limit of 8 answers in any 24 hours is removed.",
            "About age: the limit goes from an allowance of 4 for blurred answers in any 7 days "
            "to an allowance of 6 for blurred answers in any 7 days.",
            "The group eu ends, and so does its extra protection.",
            "People in the group minors can be asked about more topics.",
            "Answers from the group minors can be less blurred, or not at all.",
            "All topics together, in the group minors: the limit goes from 1 answer in any 7 days "
            "to 3 answers in any 7 days.",
            "This device leaves the group minors, and loses its extra protection.",
        ]
    )
    expect(tighter.get_by_role("listitem")).to_have_text(
        [
            "More devices need to answer the same question as you: 2, not 1.",
            "You can no longer be asked about height.",
        ]
    )


def test_a_lie_raises_the_alarm(enrol):
    owner = enrol(daily(8))
    expect(owner.page.get_by_role("alert")).to_be_empty()
    catch_a_lie(owner)
    expect(owner.page.get_by_role("alert")).to_contain_text("could not trust")
    owner.part("alarm").get_by_text("Technical details").click()
    expect(owner.part("alarm").get_by_text(owner.status()["alarm"])).to_be_visible()
    owner.visit()
    expect(owner.part("alarm")).to_have_count(0)
    expect(owner.page.get_by_role("alert")).to_be_empty()
    expect(owner.part("meter")).to_contain_text("could not trust. The device refused it.")


def test_a_time_past_the_calendar_does_not_take_the_controls_away(enrol):
    owner = enrol(daily(8))
    assert owner.ask("age") == 1
    endless = Budget(window=2**53 - 1, private_bits=2_000_000)  # No policy file can say this.
    rules = owner.ledger.policy
    owner.ledger.apply_policy(replace(rules, per_client=(*rules.per_client, endless)))
    until(lambda: owner.visit() and owner.run("return meter.device.policy()")["per_client"][1:])
    expect(owner.budget("1 of 2 answers left")).to_contain_text("ms after 1970")
    owner.button("Pause").click()
    expect(owner.button("Resume")).to_be_visible()


def test_a_revoked_device_is_not_said_to_take_part(enrol):
    owner = enrol(daily(8))
    owner.ledger.revoke("owner")
    with pytest.raises(Exception, match="403"):
        owner.visit()
    expect(owner.part("meter")).to_contain_text("No longer taking partThe service ended")


def test_a_tier_is_named_with_its_limit(enrol):
    owner = enrol(tiered(top=MINIMUMS), tiers=["minors"])
    owner.run("meter.names = given", {"tiers": {"minors": "under 18"}})
    expect(owner.part("protection")).to_contain_text("a group with extra protection: under 18.")
    expect(owner.budget("Group: under 18")).to_contain_text("1 of 1 answer left")


def test_with_a_helper_no_single_server_could_read_an_answer(context, settings_site, tmp_path):
    pair = Pair(tmp_path, small_policy(PLENTY))
    with pair.ledger, Served(pair.ledger, allow_origins=[settings_site]) as service:
        owner = Owner(context, settings_site, service)
        assert owner.ask("age") == 1
        expect(owner.answers).to_contain_text("No single server could read it")
        expect(owner.part("protection")).to_contain_text("split between two servers")
        owner.hear_of(tiered(top=MINIMUMS, tiers=""))
        expect(owner.part("proposal")).to_contain_text("so one server can read them")


KINDS = f"""
version: 1
name: kinds
{MINIMUMS}
metrics:
  age: {{min: 0, max: 127, per_value: [{PLENTY}]}}
  height: {{min: 1, max: 200, per_value: [{PLENTY}]}}
  sport: {{categories: [none, golf, polo], per_value: [{PLENTY}]}}
  steps: {{min: 0, max: 9, length: 3, per_value: [{PLENTY}]}}
"""


def test_each_kind_of_question_is_put_in_words(enrol):
    owner = enrol(parse_policy(KINDS))
    for metrics, options, words in [
        ("age", {"method": "weighted"}, r"Counting from \d+ towards \d+.*, is age an odd number"),
        ("sport", {}, r"Is sport .*(none|golf|polo).*\?"),
        ("steps", {}, r"item \d of steps"),
        ("age", {"bits_per_client": 3}, r"3 questions about age"),
        ("age height", {"stat": "kendall"}, "Counts for age and height"),
    ]:
        assert owner.ask(*metrics.split(), **options) == 1
        expect(owner.answers.first).to_contain_text(re.compile(words))


def test_the_questions_of_later_rounds_are_put_in_words(enrol):
    """One device never fills a first round, so these take the place of a real answer's question."""
    owner = enrol(parse_policy(KINDS))
    assert owner.ask("age") == 1

    def amount(text, is_rounded=False):
        return {"text": text, "isRounded": is_rounded}

    def above(subject, threshold):
        return {"kind": "above", "subject": subject, "threshold": threshold}

    age = {"kind": "value", "metric": "age", "item": None}
    log = {"kind": "logarithm", "metric": "height"}
    factors = [
        {"metric": "age", "within": {"low": "0", "high": "90"}, "centre": "40", "power": 2},
        {"metric": "height", "within": None, "centre": "-1.5", "power": 1},
    ]
    asked = [
        above({"kind": "product", "factors": factors}, amount("12345678901234567890.5")),
        {
            "kind": "differ",
            "first": above(age, amount("7")),
            "second": above(log, amount("9", True)),
        },
        {
            "kind": "above_drawn",
            "subject": {"kind": "value", "metric": "steps", "item": "random"},
            "low": amount("2"),
            "high": amount("4"),
        },
        {"kind": "category", "metric": "sport", "categories": [None, *"abcdefghi"]},
    ]
    owner.run(
        """
        const status = await meter.device.status();
        Object.assign(status.disclosures[0], { asked: given, draws: 1 });
        meter.device = Object.assign(new EventTarget(), { status: async () => status });
        """,
        asked,
    )
    expect(owner.answers).to_contain_text("1 of 4 questions about age, picked at random")
    expect(owner.answers.locator("li")).to_have_text(
        [
            "Is the result of (age (kept between 0 and 90) \u2212 40)² \u00d7 (height + 1.5) "
            "above 12,345,678,901,234,567,890.5?",
            "Is the answer yes to just one of these two? Is age above 7? Is height above about 9?",
            "Is a randomly picked item of steps above a number from 2 to 4 that this device picked "
            "in secret?",
            "Is sport something not on the list, a, b, c, d, e, f, g or one of 2 others?",
        ]
    )


def test_another_tabs_changes_show_without_taking_the_focus_or_the_typing(enrol):
    owner = enrol(daily(8))
    tab = owner.other_tab()
    field = tab.page.get_by_label("Answers, at most")
    field.press_sequentially("1")
    tab.page.get_by_label("About", exact=True).evaluate("select => select.value = 'height'")

    assert owner.ask("age") == 1
    owner.hear_of(daily(9))
    owner.set_limit(5)
    owner.button("Pause").click()
    owner.page.get_by_role("checkbox", name="age").uncheck()

    expect(tab.page.get_by_role("checkbox", name="age")).not_to_be_checked()
    for shown in tab.button("Resume"), tab.button("Accept"), tab.answers, tab.button("Remove"):
        expect(shown).to_be_visible()
    tab.page.keyboard.type("2\n")
    expect(owner.budget("About height in any 24 hours")).to_contain_text("12 of 12")
    expect(owner.budget("Your own limit")).to_have_count(2)


def test_hundreds_of_answers_are_listed_a_page_at_a_time(enrol):
    owner = enrol(small_policy("{window: lifetime, private_bits: 500}"))
    assert sum(owner.ask("age", times=30) for _ in range(7)) == 210
    expect(owner.part("history")).to_contain_text("210 answers have left this device")
    for shown in (3, 53, 103, 153, 203):
        expect(owner.answers).to_have_count(shown)
        owner.button("earlier questions").press("Enter")
        expect(owner.answers.nth(shown)).to_be_focused()
    expect(owner.button("earlier")).to_have_count(0)

    assert owner.ask("height") == 1
    expect(owner.answers).to_have_count(211)
    expect(owner.answers.nth(204)).to_be_focused()
    listed = owner.answers.evaluate_all("items => items.map(item => Number(item.dataset.index))")
    assert listed == [answer["index"] for answer in reversed(owner.status()["disclosures"])]


def test_a_change_that_is_not_saved_is_not_shown_as_made(enrol):
    owner = enrol(daily(8))
    owner.run(
        "IDBObjectStore.prototype.put = function () { this.transaction.abort() }",
    )
    box = owner.page.get_by_role("checkbox", name="age")
    box.click()
    expect(owner.spoken).to_contain_text("could not be saved")
    expect(box).to_be_checked()


def test_a_device_that_is_unreadable_replaced_or_erased_is_said_to_be(enrol):
    owner = enrol(daily(8))
    owner.run("""
        window.get = IDBObjectStore.prototype.get;
        IDBObjectStore.prototype.get = () => { throw new Error("the disk is gone") };
        meter.device.dispatchEvent(new Event("change"));
    """)
    expect(owner.part("meter")).to_contain_text("could not be read")
    owner.run("IDBObjectStore.prototype.get = get")
    owner.button("Try again").click()
    expect(owner.button("Pause")).to_be_visible()

    owner.service.device("owner")
    with pytest.raises(Exception, match="DeviceReplacedError"):
        owner.visit()
    expect(owner.part("meter")).to_contain_text("No longer taking partAnother device took")
    owner.run("await meter.device.erase({ force: true })")
    expect(owner.part("meter")).to_contain_text("has been erased")
    expect(owner.page.get_by_role("button")).to_have_count(0)


def test_a_meter_can_be_set_up_before_it_is_defined_and_moved_afterwards(enrol):
    owner = enrol(daily(8))
    owner.run("""
        const early = document.implementation.createHTMLDocument().createElement("bitmeter-meter");
        Object.assign(early, { device: meter.device, words: { title: "Early" } });
        early.setAttribute("heading-level", "3");
        meter.replaceWith(early);
        document.querySelector("main").append(early);
        await early.device.pause();
    """)
    expect(owner.page.get_by_role("heading", level=3)).to_have_text("Early")
    expect(owner.button("Resume")).to_be_visible()


def test_with_no_device_it_says_so_and_a_promise_is_refused(context, settings_site):
    tab = Tab(context, settings_site)
    expect(tab.part("meter")).to_contain_text("not taking part")
    with pytest.raises(Exception, match="awaited"):
        tab.run("meter.device = new Promise(() => {})")
