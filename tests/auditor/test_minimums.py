"""Check 19 when the policy changes during a round, and on the logs that 0.1.0 closed wrongly."""

import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

from auditor import Check
from bitmeter import audit
from tests.support.forgery import POLICY as FORMAT_1
from tests.support.forgery import Files, Forger, audit_shards, faults

RELEASED = Path(__file__).with_name("released")
ID = "c" * 24
POLICY = replace(FORMAT_1, version=2)
STRICTER = [replace(POLICY, min_cohort=5), replace(POLICY, min_reports_per_cell=3)]


@pytest.mark.parametrize("from_state", [False, True])
@pytest.mark.parametrize(
    ("name", "fault", "explanation"),
    [
        ("cohort-below-cell", "8 reports, too few to fill", "had withheld every cell"),
        ("cell-raised", "8 reports, too few to fill", "had withheld every cell"),
    ],
)
def test_a_round_that_0_1_0_closed_wrongly_is_explained(
    tmp_path, name, fault, explanation, from_state
):
    old = shutil.copytree(RELEASED / name, tmp_path / name)
    state = old / "audit.state" if from_state else None
    [finding] = audit(old / "export", old / "log.vkey", state=state).findings
    assert finding.check == Check.MINIMUM
    assert all(part in finding.message for part in (fault, "bitmeter 0.1.0", explanation))
    if from_state:
        again = audit(old / "export", old / "log.vkey", state=state)
        assert (again.findings, again.shards[0].resumed_at) == ([finding], again.entries)


@pytest.mark.parametrize("from_state", [False, True])
def test_a_log_that_passed_0_1_0s_audit_still_passes_and_says_what_it_missed(tmp_path, from_state):
    old = shutil.copytree(RELEASED / "raised-and-lowered", tmp_path / "old")
    state = old / "audit.state" if from_state else None
    result = audit(old / "export", old / "log.vkey", state=state)
    assert (result.ok, result.shards[0].resumed_at > 0) == (True, from_state)
    assert "min_cohort is 9 in policy 2" in result.remarks[0]
    assert "raised and lowered again" in result.remarks[0]
    assert "Not every one" in result.checks[Check.MINIMUM - 1].promise


def test_the_format_at_the_close_decides_whether_a_raised_minimum_is_a_finding():
    log = Forger(FORMAT_1)
    before, after = log.gather(4), log.gather(4)
    log.apply(replace(FORMAT_1, min_cohort=5))
    excused = log.close(before, 4)
    log.apply(POLICY)
    close = log.close(after, 4)
    result = log.audit()
    assert faults(result) == [(Check.MINIMUM, close)]
    [remark] = [remark for remark in result.remarks if "min_cohort" in remark]
    assert f"entry {excused} " in remark


def test_in_format_1_a_round_that_shard_0_has_not_closed_is_a_remark():
    home, other = pair = Forger.shards(2, FORMAT_1)
    home.gather(0, id=ID)
    close = other.close(other.gather(4, id=ID), 4)
    home.apply(replace(FORMAT_1, min_cohort=5))
    result = audit_shards(pair)
    assert (result.ok, result.unverified) == (True, [])
    assert f"entry {close} of shard 1 was used with 4" in result.remarks[0]
    home.apply(STRICTER[0])
    assert faults(audit_shards(pair)) == [(Check.MINIMUM, close)]


@pytest.mark.parametrize(("reports", "cell"), [(3, 4), (1, 2)])
def test_a_close_that_0_1_0_could_not_have_written_is_not_put_down_to_it(reports, cell):
    log = Forger(POLICY)
    log.close(log.gather(reports), reports, cell=cell)
    finding = log.audit().findings[0]
    assert "too few" in finding.message
    assert "0.1.0" not in finding.message


@pytest.mark.parametrize("stricter", STRICTER)
@pytest.mark.parametrize("lowered_again", [False, True])
def test_a_close_keeps_every_minimum_since_its_round_opened(stricter, lowered_again):
    log = Forger(stricter)
    log.apply(POLICY)
    before, during, unused = (log.gather(4) for _ in range(3))
    log.close(before, 4, cell=2)
    log.apply(stricter)
    if lowered_again:
        log.apply(POLICY)
    close = log.close(during, 4, cell=2)
    log.close(unused, 4, used=False)
    assert faults(log.audit()) == [(Check.MINIMUM, close)]


@pytest.mark.parametrize("stricter", STRICTER)
def test_a_policy_may_reach_another_shard_before_its_copy_of_the_close(stricter):
    home, other = pair = Forger.shards(2, POLICY)
    rounds = [log.gather(2, id=ID) for log in pair]
    home.close(rounds[0], 4, here=2)
    for log in pair:
        log.apply(stricter)
    other.close(rounds[1], 4, here=2, cell=2)
    result = audit_shards(pair)
    assert (result.findings, result.unverified) == ([], [])

    unread = audit_shards(pair, [Files(), other.files()])
    assert (unread.ok, unread.checks[Check.MINIMUM - 1].status) == (False, "incomplete")


def test_shards_agree_on_the_smallest_cell():
    pair = Forger.shards(2, POLICY)
    closes = [
        log.close(log.gather(2, id=ID), 4, here=2, cell=cell)
        for log, cell in zip(pair, (3, 2), strict=True)
    ]
    assert faults(audit_shards(pair)) == [(Check.SHARDS, closes[1])]


@pytest.mark.parametrize("opened_at_home", [False, True])
def test_a_round_cannot_escape_a_raised_minimum_by_having_no_close_in_shard_0(opened_at_home):
    home, other = pair = Forger.shards(2, POLICY)
    if opened_at_home:
        home.gather(0, id=ID)
    round_ = other.gather(4, id=ID)
    other.apply(STRICTER[0])
    close = other.close(round_, 4)
    early = audit_shards(pair)
    assert (early.ok, len(early.unverified)) == (True, 1)
    assert early.checks[Check.MINIMUM - 1].status == "incomplete"
    home.apply(STRICTER[0])
    late = audit_shards(pair)
    if opened_at_home:
        assert (faults(late), late.unverified) == ([(Check.MINIMUM, close)], [])
    else:
        assert late.unverified == early.unverified


def test_a_close_that_keeps_every_later_minimum_needs_none_in_shard_0():
    home, other = pair = Forger.shards(2, STRICTER[0])
    for log in pair:
        log.apply(POLICY)
    home.gather(0, id=ID)
    other.close(other.gather(4, id=ID), 4)
    result = audit_shards(pair)
    assert (result.findings, result.unverified) == ([], [])


def test_a_round_that_was_not_used_needs_no_close_in_shard_0():
    _, other = pair = Forger.shards(2, POLICY)
    round_ = other.gather(1, id=ID)
    other.apply(STRICTER[0])
    other.close(round_, 1, used=False)
    assert audit_shards(pair).unverified == []


def test_a_round_below_its_own_policy_is_a_finding_and_in_no_doubt():
    _, other = pair = Forger.shards(2, POLICY)
    close = other.close(other.gather(2, id=ID), 2)
    result = audit_shards(pair)
    assert (faults(result), result.unverified) == ([(Check.MINIMUM, close)], [])


def test_a_round_of_exactly_min_cohort_may_be_one_that_0_1_0_closed():
    log = Forger(replace(POLICY, min_reports_per_cell=10))
    log.close(log.gather(3), 3)
    assert "0.1.0" in log.audit().findings[0].message


def test_a_close_below_two_policies_is_one_finding():
    log = Forger(POLICY)
    round_ = log.gather(2)
    log.apply(STRICTER[0])
    close = log.close(round_, 2)
    assert faults(log.audit()) == [(Check.MINIMUM, close)]
