"""Offers and signed closes, each forged by an operator who signs the log correctly."""

import os
from functools import reduce

import pytest
from msgspec.structs import replace

from auditor import Check
from auditor.report import format_html, format_text
from ledger.formats import signing
from ledger.formats.entries import CloseEntry, ReceiptEntry, parse_entry
from ledger.formats.helper import (
    NO_RECEIPTS,
    CloseSignature,
    HelperOffer,
    OfferTerms,
    close_message,
    with_receipt,
)
from ledger.formats.note import SignerKey
from ledger.formats.units import DAY, HOUR, MILLION
from tests.support.forgery import POLICY, START, Forger, audit_shards, faults

HELPER, OTHER = SignerKey.generate("example.org/helper"), SignerKey.generate("example.org/helper")
ALONE = replace(POLICY, version=2)
HELPED = replace(ALONE, helper=str(HELPER.verifier), tally_epsilon=MILLION)


@pytest.fixture
def log():
    return Forger(HELPED)


def offered(log, signer=HELPER, id_=None, **changes):
    """Return the fields of a round with an offer."""
    id_, digest = id_ or os.urandom(12).hex(), log.policy.digest()
    terms = OfferTerms(log.origins[0], id_, digest, 1, bytes(32), bytes(32), 3, 2, log.time + DAY)
    terms = replace(terms, **{"tally_epsilon": MILLION} | changes)
    return {"id": id_, "offer": HelperOffer(terms, signing.sign(signer.secret, terms.message()))}


def signed_close(log, round_, reports, here=None, signer=HELPER, shard=None, serial=None):
    """Return the close that a helper would sign now."""
    parsed = zip(log.entries, map(parse_entry, log.entries), strict=True)
    receipts = [data for data, e in parsed if isinstance(e, ReceiptEntry) and e.round == round_]
    counts = {
        "used": True,
        "reports": reports,
        "shard_reports": here or reports,
        "smallest_cell": 2,
    }
    serial, shard = serial or log.serial, log.shard if shard is None else shard
    terms, digest = log.rounds[round_].offer.terms, reduce(with_receipt, receipts, NO_RECEIPTS)
    signature = signing.sign(signer.secret, close_message(terms, shard, serial, digest, **counts))
    return CloseEntry(log.time, round_, **counts, helper=CloseSignature(serial, signature))


def test_a_helped_round_audits_clean_across_a_saved_state_and_the_report_says_so(log):
    round_, saved = log.gather(3, **offered(log)), []
    log.audit(save=saved.append)
    log.append(signed_close(log, round_, 3))
    audit = log.audit(saved=saved[0])
    assert audit.findings == [] and audit.shards[0].resumed_at
    claim = "Every round that gathered answers ran through a second server, example.org/helper."
    assert all(claim in " ".join(page.split()) for page in (format_text(audit), format_html(audit)))


def test_the_claim_covers_only_the_rounds_that_had_a_helper():
    def claims(**period):
        return [each for each in log.audit(**period).guarantees if "second server" in each]

    log = Forger(ALONE)
    log.close(log.gather(3), 3)
    log.wait(DAY)
    log.apply(HELPED)
    assert claims() == []
    log.append(signed_close(log, log.gather(3, **offered(log)), 3))
    assert claims()[0].startswith("1 of the 2 rounds that gathered answers ran")
    assert claims(start=START + DAY)[0].startswith(
        "Every round that gathered answers in this period"
    )
    assert claims(end=START + HOUR) == []


@pytest.mark.parametrize(
    "change",
    [
        {"signer": OTHER},
        {"origin": "example.org/other"},
        {"round": "0" * 24},
        {"policy": bytes(32)},
        {"bits": 2},
        {"min_cohort": 2},
        {"min_reports_per_cell": 1},
        {"tally_epsilon": None},
        {"tally_epsilon": MILLION + 1},
        {"expires": START + HOUR - 1},
    ],
    ids=lambda change: next(iter(change)),
)
def test_an_offer_must_be_the_helpers_for_this_round_and_keep_the_policy(log, change):
    index = log.open("age", sealed=True, **offered(log, **change))
    assert faults(log.audit()) == [(Check.OFFER, index)]


def test_an_offer_for_cells_of_one_fails_whatever_the_policy_allows():
    log = Forger(replace(HELPED, min_reports_per_cell=1))
    log.open("age", sealed=True, **offered(log))
    index = log.open("age", sealed=True, **offered(log, min_reports_per_cell=1))
    assert faults(log.audit()) == [(Check.OFFER, index)]


def test_the_claim_gives_the_smallest_group_and_says_who_chooses_it(log):
    log.gather(3, **offered(log, min_reports_per_cell=7))
    log.gather(3, **offered(log, min_reports_per_cell=5))
    [claim] = [each for each in log.audit().guarantees if "second server" in each]
    assert "at least 5 answers" in claim and "the operator chooses who is counted" in claim


def test_the_helpers_checks_do_not_read_as_passed_until_a_round_has_a_helper():
    def statuses():
        checks = log.audit().checks
        return {checks[check - 1].status for check in (Check.OFFER, Check.SIGNED_CLOSE)}

    log = Forger(ALONE)
    log.close(log.gather(3), 3)
    assert statuses() == {"not run"}
    log.apply(HELPED)
    assert statuses() == {"not run"}
    log.append(signed_close(log, log.gather(3, **offered(log)), 3))
    assert statuses() == {"passed"}


def test_a_round_has_an_offer_if_and_only_if_it_gathers_answers_under_a_helper(log):
    log.open("age")
    wrong = [log.open("age", sealed=True), log.open("age", **offered(log))]
    log.apply(ALONE)
    wrong.append(log.open("age", sealed=True, **offered(log)))
    assert faults(log.audit()) == [(Check.OFFER, index) for index in wrong]


def test_a_round_from_before_the_helper_grants_no_more():
    log = Forger(ALONE)
    early, late, round_ = log.enrol(), log.enrol(), log.open("age", sealed=True)
    log.grant(early, round_)
    log.apply(HELPED)
    log.receipt(early, round_)
    index = log.grant(late, round_)
    assert faults(log.audit()) == [(Check.OFFER, index)]


@pytest.mark.parametrize(
    "change",
    [
        {"helper": None},
        {"reports": 3, "shard_reports": 3},
        {"smallest_cell": 3},
        {"used": False, "smallest_cell": 0},
    ],
    ids=str,
)
def test_a_close_must_say_what_the_helper_signed(log, change):
    round_ = log.gather(4, **offered(log))
    index = log.append(replace(signed_close(log, round_, 4), **change))
    assert faults(log.audit()) == [(Check.SIGNED_CLOSE, index)]


@pytest.mark.parametrize("forgery", ["signer", "receipt", "round", "serial", "minimum", "no offer"])
def test_a_signature_serves_for_one_close_alone(log, forgery):
    if forgery == "serial":
        log.apply(HELPED)
    round_ = log.gather(3, **offered(log, min_cohort=4 if forgery == "minimum" else 3))
    signer, serial = OTHER if forgery == "signer" else HELPER, 1
    close = signed_close(log, round_, 3, signer=signer, serial=serial)
    if forgery == "receipt":
        log.grant(client := log.enrol(), round_)
        log.receipt(client, round_)
    elif forgery == "round":
        close = replace(close, round=log.gather(3, **offered(log)))
    elif forgery == "no offer":
        log.apply(ALONE)
        close = replace(close, round=log.gather(3))
    index = log.append(close)
    assert faults(log.audit()) == [(Check.SIGNED_CLOSE, index)]


def test_each_shard_has_a_signature_of_its_own():
    for signs_for, found in ((1, []), (0, [Check.SIGNED_CLOSE])):
        home, other = shards = Forger.shards(2, HELPED)
        terms = offered(home)
        rounds = [shard.gather(2, **terms) for shard in shards]
        home.append(signed_close(home, rounds[0], 4, 2))
        other.append(signed_close(other, rounds[1], 4, 2, shard=signs_for))
        assert [finding.check for finding in audit_shards(shards).findings] == found


@pytest.mark.parametrize("helper_saw_it", [False, True])
def test_a_minimum_that_is_raised_after_the_release_is_a_remark(log, helper_saw_it):
    round_ = log.gather(3, **offered(log))
    log.apply(replace(HELPED, min_cohort=4))
    index = log.append(signed_close(log, round_, 3, serial=2 if helper_saw_it else 1))
    audit = log.audit()
    assert faults(audit) == ([(Check.MINIMUM, index)] if helper_saw_it else [])
    assert any("before it saw a policy" in each for each in audit.remarks) != helper_saw_it


def test_a_round_may_close_unused_without_the_helper_which_can_say_that_it_released_it(log):
    lost = offered(log)
    log.close(log.gather(3, **lost), 0, used=False)
    log.open("age", sealed=True, **offered(log, unlogged=(lost["id"],)))
    audit = log.audit()
    assert audit.ok and any(f"sums of round {lost['id']}" in each for each in audit.remarks)
