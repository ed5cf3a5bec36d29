"""Format, genesis, time, policy signatures, and changes of keys."""

import json

import pytest
from msgspec.structs import replace

from auditor import Check, Trust
from auditor.checks.checkpoint import CLOCK_SKEW
from ledger.formats.entries import EnrolEntry, format_entry, parse_entry
from ledger.formats.note import COSIGNATURE, SignerKey, VerifierKey
from ledger.formats.policy import Purpose
from ledger.formats.units import DAY
from tests.support.forgery import POLICY, START, Forger, faults, publish

ENROL = format_entry(EnrolEntry(START, "a" * 24, None))
UNTRUSTED = (Check.CHECKPOINT, None)


def keys(count, name="policy"):
    return [SignerKey.generate(name) for _ in range(count)]


def renamed(key, name):
    return SignerKey(VerifierKey(name, key.verifier.public), key.secret)


@pytest.mark.parametrize(
    "entry",
    [
        ENROL.replace(b",", b", "),
        ENROL + b"\n",
        json.dumps(dict(reversed(json.loads(ENROL).items())), separators=",:").encode(),
        ENROL.replace(b"aa", b"\\u0061a", 1),
        ENROL.replace(b'"key":null', b'"key":null,"key":null'),
        ENROL[:-1] + b',"value":34}',
    ],
)
def test_a_misspelt_entry_is_one_finding_and_still_takes_effect(entry):
    log = Forger()
    index = log.append(entry)
    log.spend("a" * 24, "age")
    assert faults(log.audit()) == [(Check.FORMAT, index)]


@pytest.mark.parametrize(
    "entry",
    [
        b"",
        b"\xff\xfe",
        b"[]",
        b"[" * 60_000,
        b'{"kind":' + b"[" * 30_000 + b"]" * 30_000 + b"}",
        b'{"kind":[],"time":1}',
        b'{"kind":"answer","time":1}',
        ENROL.replace(b'"key":null,', b""),
        ENROL.replace(b"}", b".0}"),
        ENROL.replace(b"}", b"9" * 5000 + b"}"),
        ENROL.replace(b"aa", b"\\ud800", 1),
    ],
    ids=range(11),
)
def test_an_unreadable_entry_is_a_finding_and_hides_no_later_one(entry):
    log = Forger()
    index = log.append(entry)
    over = log.spend(log.enrol(), "age", bits=2)
    assert faults(log.audit()) == [(Check.FORMAT, index), (Check.BUDGET, over)]


def test_a_field_hidden_deep_in_a_policy_is_found():
    log = Forger()
    index = log.apply(POLICY)
    log.entries[index] = log.entries[index].replace(b'"max":"127"', b'"max":"127","mean":"34"')
    assert faults(log.audit()) == [(Check.FORMAT, index)]


def test_an_unknown_format_version_is_not_judged_by_this_ones_rules():
    log = Forger(format=2)
    log.spend(log.enrol(), "age", bits=2)
    assert faults(audit := log.audit()) == [(Check.FORMAT, 0)]
    assert audit.checks[Check.BUDGET - 1].status == "incomplete"


@pytest.mark.parametrize(
    "genesis",
    [
        {"log_key": "nonsense"},
        {"log_key": str(SignerKey.generate("elsewhere").verifier)},
        {"log_key": str(SignerKey.generate("example.org/log", COSIGNATURE).verifier)},
        {"policy_threshold": 2},
        {"origins": ("example.org/log", "example.org/log")},
        {"shard": 1},
    ],
)
def test_an_unsound_genesis_is_found(genesis):
    log = Forger()
    log.entries[0] = format_entry(replace(parse_entry(log.entries[0]), **genesis))
    assert faults(log.audit()) == [(Check.GENESIS, 0)]


def test_the_log_key_cannot_be_a_policy_key_under_any_name():
    key = SignerKey.generate("example.org/log")
    log = Forger(policy_keys=[renamed(key, "policy")], log_key=str(key.verifier))
    log.first_key = log.log_key = key
    assert faults(log.audit()) == [(Check.GENESIS, 0)]


@pytest.mark.parametrize(
    ("order", "index"), [([], 0), ([0], 1), ([1, 0], 0), ([0, 2, 1], 1), ([0, 1, 0], 2)]
)
def test_a_log_opens_with_one_genesis_and_then_a_policy(order, index):
    log = Forger()
    log.enrol()
    log.entries = [log.entries[place] for place in order]
    assert faults(log.audit()) == [(Check.GENESIS, index)]


def test_time_running_backwards_is_found_once_and_frees_nothing():
    log = Forger()
    client = log.enrol()
    log.wait(DAY)
    log.spend(client, "steps", bits=6)
    log.wait(-1)
    over = log.spend(client, "steps")
    log.enrol()
    assert faults(log.audit()) == [(Check.TIME, over - 1), (Check.BUDGET, over)]


def test_the_first_entry_from_the_future_is_found():
    log = Forger()
    for step in (CLOCK_SKEW, 1, 0, DAY):
        log.wait(step)
        log.enrol()
    assert faults(log.audit(now=START)) == [(Check.TIME, 3)]
    assert log.audit(now=log.time - CLOCK_SKEW).ok


def test_a_long_step_in_time_is_lawful_and_remarked_on():
    log = Forger()
    for step in (90 * DAY, 91 * DAY):
        log.wait(step)
        log.enrol()
    audit = log.audit()
    assert audit.ok
    [remark] = audit.remarks
    assert "91 days at entry 3" in remark


@pytest.mark.parametrize(
    ("signers", "lawful"),
    [([0, 2], True), ([], False), ([1], False), ([1, 1], False), ([0, 3], False)],
)
def test_a_policy_needs_its_threshold_of_different_policy_keys(signers, lawful):
    holders = keys(3)
    log = Forger(policy_keys=holders, threshold=2)
    index = log.apply(POLICY, signers=[[*holders, log.log_key][number] for number in signers])
    assert faults(log.audit()) == ([] if lawful else [(Check.POLICY, index)])


def test_a_signed_policy_cannot_be_replayed_altered_or_out_of_sequence():
    log = Forger()
    first = parse_entry(log.entries[1])
    log.apply(replace(POLICY, min_cohort=1000))
    forged = [log.append(first), log.append(replace(first, serial=2)), log.apply(POLICY, serial=4)]
    altered = parse_entry(log.entries[log.apply(POLICY)])
    log.entries.pop()
    forged.append(log.append(replace(altered, policy=replace(POLICY, min_cohort=1))))
    forged.append(log.apply(replace(POLICY, metrics=POLICY.metrics * 2)))
    assert faults(log.audit()) == [(Check.POLICY, index) for index in forged]


def test_new_policy_keys_take_over_from_the_old():
    old, new = keys(2), keys(2)
    log = Forger(policy_keys=old, threshold=2)
    log.hand_over("policy", new, old)
    log.apply(POLICY, signers=new[:1])
    assert log.audit().ok
    stale = log.apply(POLICY, signers=old)
    assert faults(log.audit()) == [(Check.POLICY, stale)]


@pytest.mark.parametrize(
    "change",
    [
        lambda log, old, new: log.hand_over("policy", new, old[:1]),
        lambda log, old, new: log.hand_over("policy", new, [*new, log.log_key]),
        lambda log, old, new: log.hand_over("policy", new, old, serial=2),
        lambda log, old, new: log.hand_over("policy", new, old, threshold=3),
        lambda log, old, new: log.hand_over("policy", [new[0], renamed(new[0], "twin")], old),
        lambda log, old, new: log.hand_over("policy", [log.log_key], old),
        lambda log, old, new: log.hand_over("log", keys(1, log.origin), old),
        lambda log, old, new: log.hand_over("log", keys(2, log.origin), [log.log_key]),
        lambda log, old, new: log.hand_over("log", keys(1, log.origin), [log.log_key], threshold=2),
        lambda log, old, new: log.hand_over("log", new[:1], [log.log_key]),
        lambda log, old, new: log.hand_over("log", [renamed(old[0], log.origin)], [log.log_key]),
        lambda log, old, new: log.hand_over("log", [log.log_key], [log.log_key]),
    ],
)
def test_an_improper_change_of_keys_is_found_and_not_followed(change):
    old = keys(2)
    log = Forger(policy_keys=old, threshold=2)
    index = change(log, old, keys(2))
    log.apply(POLICY)
    assert faults(log.audit()) == [(Check.KEYS, index)]


def test_any_key_of_the_chain_leads_to_the_key_in_force():
    log = Forger()
    chain = [log.rotate(1), log.rotate(2), log.log_key]
    for key in chain:
        audit = log.audit(log.files(chain[1:]), Trust([key.verifier]))
        assert audit.ok
        assert audit.shards[0].key == str(log.log_key.verifier)


def test_a_retired_key_signs_nothing_new():
    log = Forger()
    old = log.rotate()
    log.wait(1)
    log.enrol()
    assert log.audit().ok
    assert faults(log.audit(log.files([old]))) == [UNTRUSTED]
    assert faults(log.audit(log.files([old, log.log_key]))) == [UNTRUSTED]


def test_a_stolen_old_key_cannot_leave_the_rotation_out():
    log = Forger()
    old = log.rotate()
    log.entries.pop()
    log.enrol()
    for known in ([log.log_key], [old, log.log_key]):
        trust = Trust([key.verifier for key in known])
        assert faults(log.audit(log.files([old]), trust)) == [UNTRUSTED]


def test_an_impostor_cannot_splice_the_auditors_key_into_its_own_chain():
    real, fake = Forger(), Forger()
    assert faults(real.audit(fake.files())) == [UNTRUSTED]
    fake.hand_over("log", [real.log_key], [fake.log_key])
    assert faults(real.audit(fake.files())) == [UNTRUSTED]
    fake.rotate(serial=2)
    assert faults(real.audit(fake.files())) == [UNTRUSTED, (Check.KEYS, 3)]


def test_a_checkpoint_for_another_origin_is_not_trusted():
    log = Forger()
    assert faults(log.audit(publish(log.entries, [log.log_key], "elsewhere")))[0] == UNTRUSTED
    twin = renamed(log.log_key, "elsewhere")
    assert UNTRUSTED in faults(log.audit(log.files([twin, log.log_key]), Trust([twin.verifier])))


def test_a_visit_to_the_future_is_found_after_time_comes_back():
    log = Forger()
    for step in (DAY, -DAY):
        log.wait(step)
        log.enrol()
    assert faults(log.audit(now=START)) == [(Check.TIME, 2), (Check.TIME, 3)]


def test_a_policy_lists_no_purpose_twice():
    log = Forger()
    index = log.apply(replace(POLICY, purposes=(Purpose("ads", ("age",)),) * 2))
    assert faults(log.audit()) == [(Check.POLICY, index)]


def test_even_without_a_key_the_checkpoint_must_be_this_logs():
    log = Forger()
    for files in (publish(log.entries, [log.log_key], "elsewhere"), log.files(keys(1, log.origin))):
        assert faults(log.audit(files, Trust(None))) == [UNTRUSTED]


def test_damage_before_a_rotation_does_not_discredit_the_new_key():
    log = Forger()
    log.rotate()
    files = log.files().flip("tile/entries/000.p/3", -9)
    assert faults(log.audit(files, Trust([log.log_key.verifier]))) == [(Check.ENTRY_HASH, 2)]
