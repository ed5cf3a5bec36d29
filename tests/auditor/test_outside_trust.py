"""Kept checkpoints, witnesses and saved state."""

import pytest
from msgspec.structs import replace

from auditor import Check, Trust
from auditor.checks.checkpoint import CLOCK_SKEW
from auditor.checks.replay_state import parse_state, split_states
from ledger.errors import InputError
from ledger.formats import signing
from ledger.formats.note import COSIGNATURE, Note, SignerKey, VerifierKey
from ledger.formats.units import DAY, HOUR
from tests.support.forgery import POLICY, POLICY_TEXT, START, Files, Forger, faults, publish

WITNESSES = [SignerKey.generate(f"witness-{number}", COSIGNATURE) for number in range(3)]
NO_QUORUM = (Check.WITNESSES, None)


@pytest.fixture
def log():
    return Forger()


def trusting(log, *kept, witnesses=(), quorum=None):
    notes = [Note.parse(files["checkpoint"]) for files in kept]
    return Trust([log.first_key.verifier], notes, [key.verifier for key in witnesses], quorum)


def cosigned(files, witnesses, time=START):
    text = Note.parse(files["checkpoint"]).text
    files["checkpoint"] += "".join(w.signature_line(text, time // 1000) for w in witnesses).encode()
    return files


def saved_state(log, **options):
    states = []
    log.audit(save=states.append, **options)
    return states[0]


def test_a_log_extends_its_own_earlier_checkpoints_across_a_rotation(log):
    kept = [log.files()]
    log.gather(100)
    kept.append(log.files())
    log.rotate()
    kept.append(log.files())
    audit = log.audit(trust=trusting(log, *kept))
    assert (audit.ok, audit.shards[0].extends) == (True, [2, 303, 304])
    assert log.audit(trust=Trust([log.log_key.verifier], trusting(log, *kept).since)).ok
    assert log.audit(trust=Trust(None, trusting(log, *kept).since)).ok


def test_a_cut_or_rewritten_history_passes_alone_and_fails_against_a_kept_checkpoint(log):
    client = log.enrol()
    log.spend(client, "age")
    trust = trusting(log, log.files())
    del log.entries[3:]
    assert log.audit().ok
    assert faults(log.audit(trust=trust)) == [(Check.HISTORY, 3)]
    log.spend(client, "age")
    assert faults(log.audit(trust=trust)) == [(Check.HISTORY, None)]
    log.enrol()
    assert log.audit().ok
    assert faults(log.audit(trust=trust)) == [(Check.HISTORY, None)]
    assert log.audit(trust=trust).shards[0].extends == []


def test_a_kept_checkpoint_that_is_not_this_logs_is_never_ignored(log):
    unsigned = publish(log.entries, [SignerKey.generate(log.origin)])
    for kept in (unsigned, Forger(origins=("elsewhere",)).files()):
        assert faults(log.audit(trust=trusting(log, kept))) == [(Check.HISTORY, None)]


@pytest.mark.parametrize(
    ("signers", "quorum", "enough"),
    [([0, 2], 2, True), ([0, 1, 2], None, True), ([0, 2], None, False), ([1, 1], 2, False)],
)
def test_a_quorum_of_different_witnesses_must_cosign(log, signers, quorum, enough):
    stranger = SignerKey.generate("witness-0", COSIGNATURE)
    files = cosigned(log.files(), [stranger, *(WITNESSES[number] for number in signers)])
    audit = log.audit(files, trusting(log, witnesses=WITNESSES, quorum=quorum))
    assert faults(audit) == ([] if enough else [NO_QUORUM])
    assert set(audit.shards[0].witnesses) == {f"witness-{number}" for number in signers}


def test_one_witness_under_two_names_counts_once(log):
    first = WITNESSES[0]
    alias = SignerKey(VerifierKey("alias", first.verifier.public, COSIGNATURE), first.secret)
    trust = trusting(log, witnesses=[first, alias, WITNESSES[1]], quorum=2)
    assert faults(log.audit(cosigned(log.files(), [first, alias]), trust)) == [NO_QUORUM]


def test_a_cosignature_of_another_checkpoint_or_from_the_future_does_not_count(log):
    trust = trusting(log, witnesses=WITNESSES[:1])
    assert (
        faults(log.audit(cosigned(log.files(), WITNESSES, START + HOUR), trust)) == [NO_QUORUM] * 2
    )
    line = cosigned(log.files(), WITNESSES[:1])["checkpoint"].splitlines(keepends=True)[-1]
    log.enrol()
    files = log.files()
    files["checkpoint"] += line
    assert faults(log.audit(files, trust)) == [NO_QUORUM] * 2


def test_an_entry_cannot_be_dated_after_a_witness_saw_it(log):
    for step in (CLOCK_SKEW, DAY, DAY):
        log.wait(step)
        log.enrol()
    early = cosigned(log.files(), WITNESSES[:1], START)
    assert faults(log.audit(early, trusting(log, witnesses=WITNESSES[:1]))) == [(Check.TIME, 3)]
    log.enrol()
    latest = cosigned(log.files(), WITNESSES[:1], log.time)
    assert log.audit(latest, trusting(log, witnesses=WITNESSES[:1])).ok
    trust = trusting(log, early, witnesses=WITNESSES[:1])
    assert faults(log.audit(latest, trust)) == [(Check.TIME, 3)]


@pytest.mark.parametrize(
    "options",
    [
        {"keys": []},
        {"keys": [WITNESSES[0].verifier]},
        {"keys": None, "witnesses": [SignerKey.generate("log").verifier]},
        {"keys": None, "quorum": 1},
        {"keys": None, "witnesses": [WITNESSES[0].verifier] * 2, "quorum": 2},
        {"keys": None, "witnesses": [WITNESSES[0].verifier], "quorum": 0},
    ],
)
def test_trust_that_cannot_mean_what_was_meant_is_bad_input(options):
    with pytest.raises(InputError):
        Trust(**options)


def same_report(one, other):
    return replace(one, shards=[], checks=[]) == replace(other, shards=[], checks=[])


def test_resuming_at_any_entry_gives_the_full_audits_report(log):
    round_, client = log.gather(3), log.enrol()
    log.grant(client, round_)
    log.receipt(client, round_, secret=signing.new_secret())
    log.receipt(client, round_)
    log.close(round_, 4)
    log.spend(client, "steps", bits=6)
    log.wait(8 * DAY)
    log.spend(client, "steps")
    log.apply(POLICY_TEXT.replace("24h", "30d"))
    log.spend(client, "steps")
    log.revoke(client)
    log.refuse(client, log.open("age"), "revoked")
    log.open("age", sealed=True, id=log.rounds[round_].id)
    full = log.audit()
    expected = [Check.DEVICE_SIGNATURE, Check.RECEIPT, Check.BUDGET, Check.BUDGET, Check.ROUND]
    assert [finding.check for finding in full.findings] == expected
    for size in range(2, len(log.entries) + 1):
        saved = saved_state(log, files=publish(log.entries[:size], [log.log_key]))
        assert same_report(log.audit(saved=saved), full), size


def test_a_resumed_audit_reads_only_new_entries_until_a_window_lengthens(log):
    log.gather(180)
    saved = saved_state(log)
    log.wait(8 * DAY)
    log.enrol()
    log.apply(POLICY_TEXT.replace("24h", "2d"))
    assert log.audit(files := log.files(), saved=saved).shards[0].resumed_at == 543
    assert [path for path in files.reads if "entries" in path] == ["tile/entries/002.p/33"]
    for days in range(9, 15):
        log.apply(POLICY_TEXT.replace("24h", f"{days}d"))
        log.wait(DAY)
    audit = log.audit(files := log.files(), saved=saved)
    assert (audit.ok, audit.shards[0].resumed_at) == (True, 0)
    assert files.reads.count("tile/entries/000") == 1


@pytest.mark.parametrize(
    ("options", "resumes"),
    [
        ({"against": replace(POLICY, min_cohort=9)}, False),
        ({"start": START}, False),
        ({"end": START + 1}, False),
        ({"start": START + 2 * DAY}, True),
        ({"end": START + 2 * DAY}, True),
    ],
)
def test_a_saved_state_answers_a_new_question_as_a_full_audit_would(log, options, resumes):
    log.close(log.gather(3), 3)
    client = log.enrol()
    log.wait(DAY)
    log.spend(client, "steps", bits=5)
    saved = saved_state(log)
    log.wait(DAY)
    log.spend(client, "steps")
    resumed = log.audit(saved=saved, **options)
    assert same_report(resumed, log.audit(**options))
    assert bool(resumed.shards[0].resumed_at) == resumes


def test_a_period_that_has_ended_keeps_its_figures_in_the_saved_state(log):
    for _ in range(2):
        log.spend(log.enrol(), "age")
        log.wait(DAY)
    resumed = log.audit(saved=saved_state(log, end=START + 1), end=START + 1)
    assert same_report(resumed, log.audit(end=START + 1))
    assert (resumed.activity.grants, resumed.shards[0].resumed_at) == (1, 8)


def test_what_an_audit_remembers_does_not_grow_with_the_entries(log):
    client, remembered = log.enrol(), []
    for rounds in (20, 400):
        for _ in range(rounds):
            log.spend(client, "steps")
            log.wait(DAY)
        state, _ = parse_state(split_states(saved_state(log))[0])
        remembered.append((len(state.open_rounds), len(state.accounts[client].recent)))
    assert remembered == [(1, 7), (1, 7)]
    assert state.sealed_rounds == {}


def test_saved_state_catches_a_fork_and_is_not_replaced_by_it(log):
    log.enrol()
    saved, later = saved_state(log), []
    log.entries.pop()
    log.enrol()
    audit = log.audit(saved=saved, save=later.append)
    assert (faults(audit), later) == ([(Check.HISTORY, None)], [])
    assert "not updated" in audit.remarks[-1]


def test_state_is_not_saved_from_a_log_that_the_key_or_witnesses_do_not_vouch_for(log):
    states = []
    log.audit(Forger().files(), save=states.append)
    log.audit(trust=trusting(log, witnesses=WITNESSES), save=states.append)
    assert states == []


def test_a_state_that_is_damaged_foreign_or_newer_is_bad_input(log):
    saved = saved_state(log)
    middle = len(saved) // 2
    for data, cause in [
        (saved[:-9], "damaged"),
        (saved[:middle] + bytes([saved[middle] ^ 1]) + saved[middle + 1 :], "damaged"),
        (saved.replace(b"/v1\n", b"/v2\n"), "another version"),
        (b"version: 1\n", "not a saved audit state"),
        (saved_state(Forger(origins=("elsewhere",))), "one state file for each ledger"),
    ]:
        with pytest.raises(InputError, match=cause):
            log.audit(saved=data)


def test_a_ledger_replaced_whole_is_caught_by_saved_state_even_without_a_key(log):
    impostor = Forger(origins=("elsewhere",))
    assert impostor.audit(trust=Trust(None)).ok
    audit = impostor.audit(trust=Trust(None), saved=saved_state(log))
    assert faults(audit) == [(Check.HISTORY, None)]


def test_a_longer_window_needs_no_reading_back_while_every_spend_is_remembered(log):
    log.spend(log.enrol(), "steps")
    saved = saved_state(log)
    log.wait(7 * DAY - 1)
    log.apply(POLICY_TEXT.replace("24h", "30d"))
    assert log.audit(saved=saved).shards[0].resumed_at == 5


def test_a_kept_checkpoint_is_not_waved_through_when_the_tiles_are_gone(log):
    files = Files({"checkpoint": log.files()["checkpoint"]})
    audit = log.audit(files, trusting(log, log.files()))
    [finding] = [finding for finding in audit.findings if finding.check == Check.HISTORY]
    assert "cannot be compared" in finding.message
    assert audit.shards[0].extends == []


def test_a_quorum_may_be_every_witness(log):
    trust = trusting(log, witnesses=WITNESSES, quorum=3)
    assert log.audit(cosigned(log.files(), WITNESSES, START + CLOCK_SKEW), trust).ok
