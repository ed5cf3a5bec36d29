"""The meter for everyone: by keyboard and screen reader, in any colours, width and language."""

import json
import re
import subprocess

import pytest
from playwright.sync_api import expect

from ledger.policies.reading import parse_policy
from tests.typescript.meter_page import ROOT, Tab, catch_a_lie

GERMAN = json.loads((ROOT / "examples/browser/page/de.json").read_text("utf-8"))


def policy(first="age", second="sport", *, daily=8, purpose="health", tier="minors", label="golf"):
    budgets = [{"window": "7d", "epsilon": 9}, {"window": "lifetime", "fractional_bits": 30}]
    document = {
        "version": 2,
        "name": "busy",
        "min_cohort": 4,
        "min_reports_per_cell": 1,
        "per_client": [{"window": "24h", "private_bits": daily}],
        "metrics": {
            first: {"min": 0, "max": 127, "per_value": [{"window": "30d", "private_bits": daily}]},
            second: {"categories": [label, f"{label}2"], "per_value": budgets},
        },
        "purposes": {purpose: {"metrics": [first, second]}},
        "tiers": {tier: {"per_client": [{"window": "7d", "private_bits": 40}]}},
    }
    return parse_policy(json.dumps(document))


def busy(enrol, first="age", second="sport", *, purpose="health", tier="minors", **names):
    """An owner whose meter has something in every section."""
    names |= {"purpose": purpose, "tier": tier}
    owner = enrol(policy(first, second, **names), tiers=[tier])
    assert owner.ask(first, times=2, purpose=purpose) == 2
    assert owner.ask(second, purpose=purpose, epsilon="1") == 1
    assert owner.ask(first, purpose=purpose, bits_per_client=2) == 1
    owner.set_limit(6)
    owner.page.get_by_role("checkbox").last.uncheck()
    owner.hear_of(policy(first, second, daily=12, **names))
    catch_a_lie(owner)
    expect(owner.part("alarm")).to_be_visible()
    return owner


def open_everything(owner):
    owner.page.locator("#more").click()
    owner.page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")


def test_axe_finds_nothing_in_any_colours_or_width(enrol):
    owner = busy(enrol)
    open_everything(owner)
    owner.set_limit("")
    for width, colours in (320, "light"), (320, "dark"), (1100, "light"), (1100, "dark"):
        owner.page.set_viewport_size({"width": width, "height": 800})
        owner.page.emulate_media(color_scheme=colours)
        assert owner.axe_findings() == []
        assert not owner.is_too_wide()
    owner.run("await meter.device.erase({ force: true })")
    expect(owner.part("meter")).to_contain_text("erased")
    assert owner.axe_findings() == []


def test_the_colours_follow_the_system_and_a_bar_shows_in_all_of_them(enrol):
    owner = enrol(policy())
    colour = "(node, part) => getComputedStyle(node, part).backgroundColor"
    grounds = set()
    for scheme in "light", "dark":
        for forced in "none", "active":
            owner.page.emulate_media(color_scheme=scheme, forced_colors=forced)
            ground = owner.part("meter").evaluate(colour)
            assert owner.page.locator(".bar span").first.evaluate(colour, "::before") != ground
            grounds.add(ground)
    assert grounds == {"rgb(255, 255, 255)", "rgb(23, 28, 34)", "rgb(0, 0, 0)"}


def test_tab_reaches_every_control_in_order_and_each_works_from_the_keyboard(enrol):
    owner = busy(enrol)
    keys = owner.page.keyboard
    owner.page.get_by_role("heading", name="Your privacy meter").focus()

    def tab_to(name, *presses):
        keys.press("Tab")
        assert name in owner.focused.aria_snapshot().splitlines()[0]
        outline = owner.focused.evaluate("node => getComputedStyle(node).outlineStyle")
        assert outline != "none"
        for key in presses:
            keys.press(key)

    tab_to('button "Pause"', "Enter")
    expect(owner.focused).to_have_text("Resume")
    tab_to("Technical details", "Enter")
    expect(owner.part("alarm").get_by_role("listitem")).to_be_visible()
    tab_to("Technical details")
    tab_to('button "Keep my current limits"')
    tab_to('button "Accept the changes"', "Space")
    expect(owner.focused).to_have_text("Your privacy meter")
    tab_to('button "Resume"')
    tab_to("Technical details")
    tab_to("Remove your limit. All topics together: 6 answers in any 24 hours", "Enter")
    expect(owner.focused).to_have_text("What is left")
    tab_to("2 questions about age", "Enter")
    tab_to('button "Show 1 earlier question"', "Enter")
    tab_to('checkbox "age" [checked]', "Space")
    tab_to('checkbox "sport"', "Space")
    tab_to('spinbutton "Answers, at most"', "4")
    tab_to('combobox "About"', "ArrowDown")
    tab_to('combobox "Period"', "ArrowDown")
    tab_to('button "Set limit"', "Enter")
    expect(owner.spoken).to_have_text("Your limit is set.")
    tab_to('link "After"')

    status = owner.status()
    assert (status["paused"], status["proposal"], status["optedOut"]) == (True, None, ["age"])
    [limit] = status["ownerLimits"]
    assert (limit["metric"], limit["limit"], limit["window"]) == ("age", 4, 7 * 86_400_000)


def all_words(owner):
    """All that is shown or spoken, but for the policy's names and the device's own record."""
    return owner.run("""
        const copy = meter.shadowRoot.firstChild.cloneNode(true);
        copy.querySelectorAll("bdi, .technical, option[value=age], option[value=sport]")
            .forEach((node) => node.remove());
        const labels = [...copy.querySelectorAll("[aria-label]")].map((node) => node.ariaLabel);
        return [copy.textContent, ...labels].join(" ");
    """)


def test_it_speaks_german_with_german_dates_numbers_and_plurals(enrol):
    owner = busy(enrol)
    assert GERMAN.keys() - {"locale"} == set(owner.run("return Object.keys(english)"))
    names = {"metrics": {"age": "Alter"}, "purposes": {"health": "Gesundheit"}}
    owner.run("Object.assign(meter, given)", {"words": GERMAN, "names": names})
    meter = owner.part("meter")
    expect(meter).to_have_attribute("lang", "de")
    for words in (
        "Zu Alter je 30 Tage 4 von 8 Antworten übrig",
        "29,53 von 30 Antworten übrig",
        "Bisher höchstens 8 Antworten je 24 Stunden, künftig 12 Antworten je 24 Stunden.",
        "2 Fragen zu Alter",
        "Für Gesundheit",
        "1 frühere Frage zeigen",
    ):
        expect(meter).to_contain_text(words)
    expect(meter.locator("time").first).to_have_text(re.compile(r"^\d\d\.\d\d\.\d{4}, "))
    owner.page.set_viewport_size({"width": 320, "height": 800})
    assert owner.axe_findings() == [] and not owner.is_too_wide()


def test_no_word_is_left_once_all_are_replaced(enrol):
    owner = busy(enrol)
    open_everything(owner)
    owner.set_limit("")
    # Each message keeps its placeholders and loses its letters. Arabic dates have no Latin ones.
    owner.run(r"""
        const blank = (text) => text.replace(/\{\w+\}|[a-z]/gi, (it) => it[1] ? it : "ن");
        const words = Object.entries(english).map(([key, it]) => [key, blank(it.other ?? it)]);
        meter.words = { ...Object.fromEntries(words), locale: "ar" };
    """)
    assert len(words := all_words(owner)) > 1000
    assert re.findall("[A-Za-z]+", words) == []
    expect(owner.part("meter")).to_have_attribute("dir", "rtl")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({"titel": "x"}, 'no word "titel"'),
        ({"above": "{thing}"}, "may use: subject, amount"),
        ({"showMore": {"one": "x"}}, '"other"'),
        ({"title": None}, "is text"),
        ({"locale": "de_DE"}, "language tag"),
    ],
)
def test_words_that_would_show_wrongly_are_refused(context, settings_site, words, cause):
    tab = Tab(context, settings_site)
    with pytest.raises(Exception, match=cause):
        tab.run("meter.words = given", words)
    expect(tab.page.get_by_role("heading", level=2)).to_have_text("Your privacy meter")


def test_names_from_the_policy_stay_text(enrol):
    markup, long = '<img src=x onerror="alert(1)">{count}$&', "w" * 200
    names = {"purpose": "constructor", "tier": long, "label": "</q><script>"}
    owner = busy(enrol, markup, "__proto__", **names)
    owner.run("meter.names = { metrics: {}, purposes: {}, categories: {} }")
    open_everything(owner)
    for part in "proposal", "budgets", "history", "choices":
        expect(owner.part(part)).to_contain_text(markup)
    expect(owner.answers.nth(1)).to_contain_text("Is __proto__ </q><script>")
    expect(owner.answers.first).to_contain_text("For constructor")
    expect(owner.part("meter").locator("img, script")).to_have_count(0)
    assert owner.status()["optedOut"] == ["__proto__"]
    owner.page.set_viewport_size({"width": 320, "height": 800})
    assert not owner.is_too_wide()


def test_a_server_that_renders_pages_can_import_it(app):
    script = 'console.log((await import("bitmeter-device/meter")).english.pause)'
    said = subprocess.check_output(["node", "--input-type=module", "-e", script], cwd=app)
    assert said == b"Pause\n"
