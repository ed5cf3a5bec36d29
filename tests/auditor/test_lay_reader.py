"""What the report tells a lay reader: how much it rests on, its flags, and what was disclosed."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

import bitmeter
from auditor import Trust
from auditor.report import format_csv, format_html, format_json, format_text
from auditor.report.assurance import assess
from auditor.result import BitUse
from auditor.summary import queries
from auditor.summary.flags import share
from auditor.summary.loosening import loosenings
from ledger.formats.askers import Asker, Askers
from ledger.formats.entries import Mechanism
from ledger.formats.note import COSIGNATURE, Note, SignerKey
from ledger.formats.policy import Budget, Metric, Purpose, Tier
from ledger.formats.units import DAY, HOUR, MILLION
from ledger.policies.diff import loosens
from tests.auditor.test_meter_agreement import policies, tiers
from tests.released.make import PASSPHRASE
from tests.support.forgery import POLICY, POLICY_TEXT, START, Forger, audit_shards

NOISY = {"keep": 500_000, "epsilon": 1_098_613}
ONCE = (Budget(None, private_bits=MILLION),)
TIERED = replace(
    POLICY,
    version=2,
    purposes=(Purpose("idle", ("age",)), Purpose("study", ("age", "balance", "steps"))),
    tiers=(Tier("minors", ("age",), None, ONCE),),
)


def flagged(audit, kind):
    return [flag.text for flag in audit.flags if flag.kind == kind]


def forms(audit):
    page = format_html(audit).replace("&#39;", "'")
    return format_text(audit, full=True), page, format_json(audit), format_csv(audit)


@pytest.mark.parametrize("lacking", [None, "key", "history", "witnesses", "promise"])
def test_the_verdict_is_green_only_with_all_outside_evidence(lacking):
    log, witness = Forger(), SignerKey.generate("witness", COSIGNATURE)
    kept = Note.parse(log.files()["checkpoint"])
    log.spend(log.enrol(), "age")
    files = log.files()
    text = Note.parse(files["checkpoint"]).text
    files["checkpoint"] += witness.signature_line(text, START // 1000).encode()
    given = {"key": [log.first_key.verifier], "history": [kept], "witnesses": [witness.verifier]}
    given = {name: each for name, each in (given | {"promise": POLICY}).items() if name != lacking}
    trust = Trust(given.get("key"), given.get("history", ()), given.get("witnesses", ()))
    audit = log.audit(files, trust, against=given.get("promise"))
    report = json.loads(format_json(audit))["assurance"]
    unchecked = [each["name"] for each in report["basis"] if each["status"] != "checked"]
    assert (audit.ok, unchecked) == (True, [lacking] if lacking else [])
    assert report["level"] == ("limited" if lacking else "corroborated")
    assert ('class="verdict passed"' in format_html(audit)) == (lacking is None)
    assert report["summary"] in format_text(audit).splitlines()[1:3]


def test_auditing_twice_or_keeping_one_shards_checkpoint_does_not_vouch_for_the_past():
    pair, states = Forger.shards(2), []
    audit_shards(pair, save=states.append)
    assert assess(audit_shards(pair, saved=states[0])).basis[1].status == "partly checked"
    pair[0].enrol()
    assert assess(audit_shards(pair, saved=states[0])).basis[1].status == "checked"
    audit = audit_shards(pair)
    audit.shards[0].extends.append(2)
    assert assess(audit).basis[1].status == "partly checked"


def test_the_period_covered_is_what_the_log_reaches():
    log = Forger()
    log.wait(2 * DAY)
    log.enrol()
    audit = log.audit(start=START - DAY, end=START + 9 * DAY, now=START + 20 * DAY)
    assert (audit.covers_from, audit.covers_to) == ("2026-01-01T00:00:00Z", "2026-01-03T00:00:00Z")
    assert "2026-01-03" in flagged(audit, "log_stops")[0]
    assert log.audit(end=START + DAY).covers_to == "2026-01-01T23:59:59Z"
    assert log.audit(start=START + 3 * DAY).covers_from is None
    assert log.audit().flags == []


def test_a_loosening_is_flagged_even_if_it_was_taken_back():
    log = Forger()
    log.apply(POLICY_TEXT.replace("lifetime, private_bits: 1", "lifetime, private_bits: 7"))
    log.apply(POLICY)
    audit = log.audit()
    [flag] = flagged(audit, "loosened")
    assert "(policy 2): a device's limit on age rises from 1 bit ever to 7 bits ever" in flag
    assert [(bool(each.loosened), each.tightens) for each in audit.policies[1:]] == [
        (True, False),
        (False, True),
    ]
    assert all(flag in form for form in forms(audit))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"min_cohort": 2}, "from 3 to 2"),
        ({"min_reports_per_cell": 1}, "from 2 to 1"),
        ({"metrics": (replace(POLICY.metrics[0], resolution="0.5"),)}, "age can tell more"),
        ({"metrics": (Metric("new", ONCE, "0", "9"),)}, "new may now be asked"),
        ({"tally_epsilon": None}, "no noise is added"),
        ({"helper": None}, "no helper"),
        ({"tiers": ()}, "minors is dropped"),
    ],
)
def test_each_kind_of_loosening_is_named(change, words):
    old = replace(TIERED, helper=str(SignerKey.generate("h").verifier), tally_epsilon=MILLION)
    new = replace(old, **change)
    assert [words in way for way in loosenings(old, new)] == [True]


@settings(settings.get_profile("seeded"), max_examples=30)
@given(policies(), policies(), tiers(), tiers(), st.booleans())
def test_the_auditor_and_the_ledger_agree_on_what_is_looser(old, other, before, after, upgraded):
    if upgraded:
        old = replace(old, version=2, tiers=before)
    parts = {"metrics": other.metrics, "per_client": other.per_client, "purposes": other.purposes}
    changes = [{name: part} for name, part in parts.items()] + [{"version": 2, "tiers": after}]
    for new in (replace(old, **change) for change in changes):
        assert any(loosenings(old, new)) == loosens(old, new)


@pytest.mark.parametrize("shape", [{"min": "0", "max": "1"}, {"categories": ("no", "yes")}])
def test_a_guarantee_of_one_bit_of_a_one_bit_value_is_called_empty(shape):
    log = Forger(replace(POLICY, metrics=(Metric("smoker", ONCE, **shape),)))
    assert log.audit().flags == []
    log.spend(log.enrol(), "smoker", **NOISY)
    assert "only the noise protects" in flagged(log.audit(), "whole_value")[0]
    log.spend(log.enrol(), "smoker")
    audit = log.audit()
    assert "empty guarantee" in flagged(audit, "whole_value")[0]
    assert audit.guarantees[0].endswith("But one bit is the whole value.")


def test_bits_that_add_up_to_a_whole_value_are_flagged():
    log = Forger(replace(POLICY, per_client=()))
    log.spend(client := log.enrol(), "steps", bits=9)
    assert flagged(log.audit(), "whole_value") == []
    log.spend(client, "steps")
    assert "fits in 10 bits" in flagged(log.audit(), "whole_value")[0]


def test_noise_in_name_only_does_not_quieten_the_flags():
    smoker = Metric("smoker", ONCE, min="0", max="1")
    log = Forger(replace(POLICY, per_client=(), metrics=(smoker, POLICY.metric("steps"))))
    token_noise = {"keep": 999_999, "epsilon": 15 * MILLION}
    log.spend(log.enrol(), "steps", bits=9, **NOISY)
    assert flagged(log.audit(), "no_noise") == []
    log.spend(log.enrol(), "smoker", **token_noise)
    log.spend(log.enrol(), "steps", bits=10, **token_noise)
    audit = log.audit()
    of_smoker, of_steps = flagged(audit, "whole_value")
    assert audit.ok and "may be an empty guarantee" in of_smoker and "fits in 10 bits" in of_steps
    assert "55% (11 of 20) had almost no noise" in flagged(audit, "no_noise")[0]


def test_many_noisy_answers_about_a_one_bit_value_are_not_said_to_protect_it():
    often = (Budget(None, private_bits=100 * MILLION),)
    smoker = Metric("smoker", often, min="0", max="1")
    log = Forger(replace(POLICY, per_client=(), metrics=(smoker,)))
    log.spend(log.enrol(), "smoker", bits=100, **NOISY)
    assert "may be an empty guarantee" in flagged(log.audit(), "whole_value")[0]


def test_asking_first_and_joining_a_tier_afterwards_is_flagged():
    log = Forger(TIERED)
    log.tier(log.enrol(), "minors")
    assert flagged(log.audit(), "tier") == []
    log.spend(child := log.enrol(), "steps", purpose="study")
    log.wait(10)
    log.tier(child, "minors")
    audit = log.audit(against=TIERED)
    assert audit.ok and audit.disclosures.by_tier[0].bits == BitUse("minors")
    assert "In 1 of 2 cases, a device was put in the tier minors only" in flagged(audit, "tier")[0]
    assert "tier minors, while a member" in format_text(audit)
    assert flagged(log.audit(start=log.time), "tier") == []


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [share(part, 1000) for part in (1, 250, 999, 1000)]
    assert shares == ["under 1%", "25%", "over 99%", "100%"]


@pytest.fixture
def mixed():
    """Four answers, one of them noisy and a minor's; two bare grants; one Laplace release."""
    log = Forger(TIERED)
    log.gather(3, purpose="study")
    minor, round_ = log.enrol(), log.open("age", sealed=True, purpose="study", **NOISY)
    log.tier(minor, "minors")
    log.grant(minor, round_)
    log.refuse(minor, log.open("steps", purpose="study"), "tiers.minors.metrics")
    log.tier(minor, "minors", "leave")
    log.wait(1)
    log.receipt(minor, round_)
    log.spend(log.enrol(), "steps", purpose="study", bits=2)
    laplace = Mechanism("laplace", MILLION)
    log.spend(client := log.enrol(), "balance", purpose="study", mechanism=laplace)
    log.revoke(client)
    return log


def test_what_was_signed_for_is_kept_apart_from_what_was_permitted_or_declared(mixed):
    audit = mixed.audit()
    use = audit.disclosures
    assert use.total == BitUse("", 4, 3, 2, 2, 1, 0)
    assert use.by_purpose == [BitUse("idle"), replace(use.total, name="study")]
    assert [(each.signed, each.permitted, each.declared) for each in use.by_metric] == [
        (4, 0, 0),
        (0, 0, 1),
        (0, 2, 0),
    ]
    [tier] = use.by_tier
    assert (tier.members, tier.joined, tier.left, tier.refusals) == (0, 1, 1, 1)
    assert tier.bits == BitUse("minors", signed=1)
    assert (audit.activity.private_bits, sum(each.bits for each in audit.activity.noise)) == (7, 6)
    assert "75% of the signed answers (3 of 4)" in flagged(audit, "no_noise")[0]
    assert "1 declared release of balance, by laplace" in flagged(audit, "declared")[0]
    assert "out of the tier minors" in flagged(audit, "tier")[0]
    assert all("1 revocation" in form for form in forms(audit)[:2])


def test_only_what_devices_signed_for_is_said_to_be_revealed(mixed):
    for audit in mixed.audit(), mixed.audit(start=START + 2):
        claims = " ".join(audit.guarantees)
        assert "No device revealed more than 1 bit of age," in claims
        assert "No device was permitted to reveal more than 2 bits of steps," in claims
        assert "was charged for more than 1 bit of balance," in claims
        assert "Declared releases count on the asker's word." in claims
        assert claims.count("revealed") == 1


def test_an_answer_counts_in_the_period_of_its_grant(mixed):
    assert mixed.audit(end=START + 1).disclosures.total == BitUse("", 4, 3)
    assert mixed.audit(start=START + 1).disclosures.total == BitUse("", 0, 0, 2, 2, 1, 0)


def test_a_policy_is_given_in_words_with_the_keys_that_signed_it():
    keys = [SignerKey.generate(name) for name in ("ann", "bob", "cy")]
    log = Forger(policy_keys=keys, threshold=2)
    log.apply(TIERED, keys[1:])
    audit = log.audit()
    assert audit.policies[1].signed_by == [str(key.verifier) for key in keys[1:]]
    for form in forms(audit)[:2]:
        assert f"bob (key {keys[1].verifier.id.hex()}) and cy" in form
        assert "Of age (0 to 127), a device may reveal at most 1 bit ever." in form
        assert "They may be asked only about age. Each may reveal at most 1 bit ever." in form


def test_queries_are_listed_once_across_shards_and_omissions_are_flagged():
    pair, (told, hidden, refused, unlogged) = Forger.shards(2), [char * 24 for char in "abcd"]
    for log in pair:
        log.close(log.gather(2, id="1" * 24, query=told), 4, here=2)
        log.gather(1, id="2" * 24, query=hidden)
    pair[1].refuse(pair[1].enrol(), pair[1].open("income", query=refused), "unlisted_metric")
    said = [Asker(told, "<b>ann</b>", "ages"), Asker(unlogged, "bob", None)]
    audit = audit_shards(pair, askers=Askers("bitmeter/askers/v1", pair[0].origin, said))
    rows = [
        (q.query, q.rounds_used, q.answers, q.asked_by, q.omitted) for q in audit.queries.listed
    ]
    assert rows == [
        (refused, 0, 0, None, True),
        (hidden, 0, 2, None, True),
        (told, 1, 4, "<b>ann</b>", False),
    ]
    assert audit.queries.askers.not_in_log == 1
    assert "omits 2 of 3" in flagged(audit, "queries_omitted")[0]
    assert all("operator's word" in form for form in forms(audit))
    assert "<b>" not in format_html(audit)
    assert not any(query.omitted for query in audit_shards(pair).queries.listed)


def test_a_long_list_is_cut_and_still_shows_the_omitted_query(monkeypatch):
    monkeypatch.setattr(queries, "MAX_QUERIES_LISTED", 150)
    log, ids = Forger(), [f"{number:024x}" for number in range(400)]
    for id_ in ids:
        log.open("age", sealed=True, query=id_)
        log.wait(HOUR)
    said = [Asker(id_, f"analyst {id_}", None) for id_ in ids[1:]]
    audit = log.audit(askers=Askers("bitmeter/askers/v1", log.origin, said))
    assert [query.query for query in audit.queries.listed] == [ids[0], *ids[:-150:-1]]
    page = format_html(audit)
    assert page.count("<tr>") < 220
    assert all(part in page for part in (ids[0], "400 queries", "audit a shorter period"))


def test_state_that_0_1_0_saved_gives_the_whole_report_across_the_upgrade(tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "released/0.1.0", tmp_path / "old")
    facts = json.loads((old / "facts.json").read_text())
    later = facts["time"] + HOUR
    with bitmeter.Ledger.open(old / "ledger", clock=lambda: later, passphrase=PASSPHRASE) as ledger:
        tier = Tier("minors", per_client=(Budget(30 * DAY, private_bits=MILLION),))
        ledger.apply_policy(replace(ledger.policy, version=2, tiers=(tier,)))
        ledger.add_to_tier("minors", ["alice"])
        assert ledger.request("alice", "age", purpose="research").rule.startswith("tiers.minors")
        assert ledger.request("bob", "balance", purpose="research", mechanism="laplace", epsilon=1)
    full, resumed = (
        bitmeter.audit(old / "ledger", old / "first.vkey", state=state, now="2200-01-01")
        for state in (None, old / "audit.state")
    )
    assert (resumed.ok, resumed.shards[0].resumed_at) == (True, facts["entries"])
    assert replace(resumed, shards=[], checks=[]) == replace(full, shards=[], checks=[])
    assert full.disclosures.total.signed == 9
    assert sorted(query.answers for query in full.queries.listed) == [0, 0, 4, 5]
