"""Several logs that must tell one story, though none is written or read at the same moment."""

import itertools

import pytest
from msgspec.structs import replace

from auditor import Check, Trust, audit_log
from auditor.checks.checkpoint import CLOCK_SKEW
from ledger.formats.note import Note, SignerKey
from ledger.formats.units import DAY, HOUR
from tests.support.forgery import POLICY, Files, Forger, audit_shards, publish

ID = "c" * 24


@pytest.fixture
def pair():
    return Forger.shards(2)


def faults(audit):
    return [(finding.check, finding.shard, finding.index) for finding in audit.findings]


def test_minimums_hold_over_the_whole_round(pair):
    for log, here in zip(pair, (1, 2), strict=True):
        log.close(log.gather(here, id=ID), 3, here=here)
    audit = audit_shards(pair)
    assert (audit.ok, audit.unverified) == (True, [])
    assert (audit.activity.rounds_used, audit.activity.grants) == (1, 3)
    assert "No round is recorded as used with fewer than 3 reports." in audit.guarantees


def test_an_honest_ledger_passes_however_far_one_shard_lags(pair):
    for log in pair:
        log.apply(replace(POLICY, name="second"))
        round_ = log.gather(2, id=ID)
        log.wait(2 * HOUR)
        log.close(round_, 4, here=2)
    ends = range(2, len(pair[0].entries) + 1)
    for sizes in itertools.product(ends, ends):
        cut = [publish(log.entries[:n], [log.log_key]) for log, n in zip(pair, sizes, strict=True)]
        audit = audit_shards(pair, cut)
        assert audit.ok, sizes
        assert bool(audit.unverified) == (sizes.count(ends[-1]) == 1)


def test_shards_cannot_each_credit_the_other_with_reports(pair):
    closes = [log.close(log.gather(1, id=ID), 3, here=1) for log in pair]
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 0, closes[0])]


def test_a_round_cannot_claim_fewer_reports_than_its_shards_count(pair):
    closes = [log.close(log.gather(2, id=ID), 3, here=2) for log in pair]
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 0, closes[0])]


@pytest.mark.parametrize("opened", [False, True])
def test_a_lie_that_leans_on_a_silent_shard_is_unverified_and_then_found(pair, opened):
    liar, silent = pair
    close = liar.close(liar.gather(1, id=ID), 3, here=1)
    if opened:
        silent.gather(1, id=ID)
    audit = audit_shards(pair)
    assert audit.ok
    assert ID in audit.unverified[0]
    assert audit.checks[Check.SHARDS - 1].status == "incomplete"
    assert not any("round" in guarantee for guarantee in audit.guarantees)
    silent.wait(DAY)
    silent.enrol()
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 0, close)]


def test_a_close_lost_in_a_crash_is_no_finding_however_long_ago(pair):
    pair[0].close(pair[0].gather(1, id=ID), 3, here=1)
    pair[1].gather(2, id=ID)
    pair[1].wait(DAY)
    pair[1].enrol()
    assert audit_shards(pair).ok


def test_shards_agree_on_a_rounds_terms_and_ending(pair):
    first, second = pair
    first.close(first.gather(2, "steps", id=ID), 4, here=2)
    round_ = second.gather(2, "steps", id=ID, bits=2)
    close = second.close(round_, 4, here=2, used=False)
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 1, round_), (Check.SHARDS, 1, close)]


def test_shards_agree_on_policies_and_policy_keys(pair):
    for log, cohort in zip(pair, (5, 2), strict=True):
        log.apply(replace(POLICY, min_cohort=cohort))
        log.hand_over("policy", [SignerKey.generate("policy")], log.policy_keys)
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 1, 2), (Check.SHARDS, 1, 3)]


def test_no_shards_log_key_is_a_policy_key(pair):
    pair[0].hand_over("policy", [pair[1].log_key], pair[0].policy_keys)
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 1, 0)]


def test_a_client_has_no_second_budget_in_another_shard(pair):
    client = pair[0].enrol()
    pair[1].enrol(client)
    for log in pair:
        log.spend(client, "age")
    assert faults(audit_shards(pair)) == [(Check.SHARDS, 1, 2)]


def test_a_missing_doubled_or_foreign_shard_is_found(pair):
    first, second = (log.files() for log in pair)
    assert faults(audit_shards(pair, [first])) == [(Check.SHARDS, 1, None)]
    assert faults(audit_shards(pair, [Files(), second])) == [(Check.SHARDS, 0, None)]
    assert faults(audit_shards(pair, [first, first])) == [(Check.SHARDS, 1, 0)]
    other = Forger(origins=("other", pair[1].origin), shard=1, policy_keys=pair[0].policy_keys)
    assert faults(audit_shards([pair[0], other])) == [(Check.SHARDS, 1, 0)]


def test_the_auditors_keys_say_which_shards_there_are(pair):
    alone = Forger(origins=(pair[0].origin,))
    assert faults(audit_shards([alone, pair[1]], [alone.files()])) == [(Check.SHARDS, 0, None)]
    audit = audit_log([log.files() for log in pair], Trust([pair[0].log_key.verifier]))
    assert faults(audit) == [(Check.CHECKPOINT, 1, None)]


def test_a_round_is_followed_across_shards_from_one_audit_to_the_next(pair):
    close = pair[0].close(pair[0].gather(1, id=ID), 3, here=1)
    round_, states = pair[1].gather(1, id=ID), []
    assert audit_shards(pair, save=states.append).unverified
    pair[1].close(round_, 3, here=1)
    assert faults(audit_shards(pair, saved=states[0])) == [(Check.SHARDS, 0, close)]


def test_a_shard_can_gain_receipts_until_exactly_the_deadline(pair):
    pair[0].close(pair[0].gather(1, id=ID), 3, here=1)
    pair[1].gather(1, id=ID)
    for step, lawful in ((HOUR, True), (1, False)):
        pair[1].wait(step)
        pair[1].enrol()
        assert audit_shards(pair).ok == lawful


def test_a_shard_that_is_lost_or_damaged_does_not_make_the_others_liars(pair):
    for log in pair:
        round_ = log.gather(2, id=ID)
        log.wait(DAY)
        log.enrol()
        log.close(round_, 4, here=2)
    first, bundle = pair[0].files(), "tile/entries/000.p/11"
    for second, found in [
        (Files(), (Check.SHARDS, 1, None)),
        (pair[1].files().flip(bundle, 9), (Check.ENTRY_HASH, 1, 0)),
        (pair[1].files().flip(bundle, -9), (Check.ENTRY_HASH, 1, 10)),
    ]:
        audit = audit_shards(pair, [first, second])
        assert (faults(audit), audit.unverified) == ([found], [])


def test_no_shard_counts_more_reports_than_the_whole_round(pair):
    close = pair[0].close(pair[0].gather(4, id=ID), 3, here=4)
    assert (Check.MINIMUM, 0, close) in faults(audit_shards(pair))


def test_each_shard_changes_its_log_key_in_its_own_name(pair):
    pair[1].rotate()
    assert audit_shards(pair).ok


def test_shards_founded_with_other_policy_keys_are_found_at_their_genesis(pair):
    other = Forger(origins=pair[0].origins, shard=1)
    assert faults(audit_shards([pair[0], other])) == [(Check.SHARDS, 1, 0)]


def test_a_first_shard_that_lags_hides_no_disagreement_between_the_others():
    logs = Forger.shards(3)
    for log, cohort in zip(logs[1:], (5, 2), strict=True):
        log.apply(replace(POLICY, min_cohort=cohort))
        log.hand_over("policy", [SignerKey.generate("policy")], log.policy_keys)
    assert faults(audit_shards(logs)) == [(Check.SHARDS, 2, 2), (Check.SHARDS, 2, 3)]


def test_a_new_log_key_that_other_shards_take_policies_from_is_one_finding():
    *others, last = logs = Forger.shards(3)
    last.rotate()
    for log in others:
        log.hand_over("policy", [last.log_key], log.policy_keys)
    assert faults(audit_shards(logs)) == [(Check.SHARDS, 2, 2)]


@pytest.mark.parametrize(("opened", "grace"), [(True, HOUR), (False, CLOCK_SKEW)])
def test_a_silent_shard_has_until_the_last_deadline_that_it_could_have(pair, opened, grace):
    liar, silent = pair
    liar.close(liar.gather(1, id=ID), 3, here=1)
    if opened:
        silent.gather(1, id=ID, deadline=silent.time + HOUR + grace)
    for step, lawful in ((HOUR + grace, True), (1, False)):
        silent.wait(step)
        silent.enrol()
        assert audit_shards(pair).ok == lawful


def test_a_wrong_key_or_no_log_at_all_is_one_finding():
    log = Forger()
    kept = [Note.parse(log.files()["checkpoint"])]
    wrong = log.audit(trust=Trust([SignerKey.generate("elsewhere").verifier]))
    absent = log.audit(Files(), Trust([log.log_key.verifier], kept))
    assert faults(wrong) == faults(absent) == [(Check.CHECKPOINT, 0, None)]
