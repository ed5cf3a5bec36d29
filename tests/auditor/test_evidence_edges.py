"""Partial evidence, saved state and shared-out work, at the edges where a slip would go unseen."""

import errno
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from auditor import Check, Trust
from auditor.checks import device_signatures as signatures
from auditor.checks.tree import Tree, claimed_size
from auditor.findings import Findings
from auditor.shard import AuditOptions, audit_shard
from auditor.usage import Period
from ledger.errors import VerificationError
from ledger.formats import merkle, signing
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.entries import RevokeEntry
from ledger.formats.note import COSIGNATURE, Note, SignerKey
from ledger.formats.policy import Budget
from ledger.formats.units import DAY, MILLION
from tests.support.forgery import POLICY, POLICY_TEXT, START, Files, Forger, faults, publish

KEY, WITNESS = SignerKey.generate("log"), SignerKey.generate("witness", COSIGNATURE)
ENTRIES = [number.to_bytes(2) for number in range(515)]
UNTRUSTED = (Check.CHECKPOINT, None)


@pytest.fixture
def log():
    return Forger()


def tree_of(files):
    """Return the tree, and the list to which its findings are added."""
    checkpoint = Checkpoint.parse(Note.parse(files["checkpoint"]).text)
    return Tree(files, checkpoint, findings := Findings(0)), findings.kept


def saved(log, **options):
    states = []
    log.audit(save=states.append, **options)
    return states[0] if states else None


def witnessed(log, files, time):
    """Return trust in the log's key and one witness, with `files` as a kept checkpoint."""
    text = Note.parse(files["checkpoint"]).text
    kept = Note.parse(files["checkpoint"] + WITNESS.signature_line(text, time // 1000).encode())
    return Trust([log.first_key.verifier], [kept], [WITNESS.verifier], 1)


def test_entries_are_given_with_their_own_indexes_and_no_tile_is_read_twice():
    tree, _ = tree_of(files := publish(ENTRIES, [KEY]))
    assert [(first, len(run)) for first, run in tree.bundles(9)] == [(9, 247), (256, 256), (512, 3)]
    assert list(tree.bundles(515)) == []
    files.reads.clear()
    assert (tree.entry(300), files.reads) == (ENTRIES[300], ["tile/entries/001"])
    assert tree.root_at(0) == merkle.EMPTY_ROOT


def test_a_log_that_fills_its_tiles_has_no_empty_one_at_its_edge():
    tree, findings = tree_of(publish(ENTRIES[:256], [KEY]))
    assert (tree.entry(255), findings) == (ENTRIES[255], [])


def test_a_lost_entry_is_an_error_and_its_bundle_is_asked_for_once():
    files = publish(ENTRIES, [KEY])
    del files["tile/entries/001"]
    tree, findings = tree_of(files)
    with pytest.raises(VerificationError, match="cannot be read"):
        tree.entry(300)
    assert ([f.index for f in findings], files.reads.count("tile/entries/001")) == ([256], 1)


def test_the_search_for_lost_bundles_says_where_it_gave_up(monkeypatch):
    monkeypatch.setattr("auditor.checks.tree.MAX_LOST_BUNDLES", 2)
    files = Files({p: data for p, data in publish(ENTRIES, [KEY]).items() if "entries" not in p})
    tree, findings = tree_of(files)
    assert list(tree.bundles()) == [(0, []), (256, [])]
    assert "later tiles were not read" in findings[-1].message


def test_full_tiles_stand_in_for_partial_ones_and_an_altered_entry_hides_no_other():
    files = publish(ENTRIES[:256], [KEY])
    files["checkpoint"] = publish(ENTRIES[:9], [KEY])["checkpoint"]
    tree, findings = tree_of(files)
    assert (list(tree.bundles()), findings) == ([(0, ENTRIES[:9])], [])
    files.flip("tile/entries/000", 4 * 3 + 3).flip("tile/entries/000", 4 * 5 + 3)
    assert (list(tree.bundles()), [f.index for f in findings]) == ([(0, ENTRIES[:3])], [3, 5])


@pytest.mark.parametrize(
    ("length", "index", "cause"), [(16, 4, "cut short"), (19, 4, "cut short"), (37, None, "after")]
)
def test_a_bundle_of_the_wrong_length_is_one_finding(length, index, cause):
    files, path = publish(ENTRIES[:9], [KEY]), "tile/entries/000.p/9"
    files[path] = files[path].ljust(length)[:length]
    tree, findings = tree_of(files)
    list(tree.bundles())
    assert [(f.index, cause in f.message) for f in findings] == [(index, True)]


def test_a_wrong_hash_at_the_edge_is_mended_from_the_entries():
    tree, findings = tree_of(publish(ENTRIES[:9], [KEY]).flip("tile/0/000.p/9", 0))
    assert (tree.entry(0), [f.check for f in findings]) == (ENTRIES[0], [Check.TILES])


def test_a_lost_hash_tile_is_not_rebuilt_from_too_few_entries():
    files = publish(ENTRIES[:9], [KEY])
    del files["tile/0/000.p/9"]
    files["tile/entries/000.p/9"] = files["tile/entries/000.p/9"][:16]
    with pytest.raises(VerificationError, match="cut short"):
        tree_of(files)


def test_a_lost_hash_tile_past_the_first_is_rebuilt_from_its_own_children():
    children = {"tile/0/256": bytes(32 * 256), "tile/2/000.p/1": (first := b"1" * 32)}
    root = merkle.root_of([first, merkle.root_of([bytes(32)] * 256)])
    Tree(Files(children), Checkpoint("log", 257 * 256, root), findings := Findings(0))
    assert [finding.message for finding in findings.kept] == ["tile/1/001.p/1 is missing"]


def test_a_file_that_cannot_be_read_is_a_finding_with_the_systems_reason(log):
    class Locked:
        def read(self, path):
            raise OSError(errno.EACCES, "Permission denied")

    [finding] = log.audit(Locked()).findings
    assert finding.message == "checkpoint cannot be read: Permission denied"


def test_progress_counts_entries_out_of_those_that_the_checkpoint_claims(log):
    steps = []
    log.audit(progress=lambda _, done, total: steps.append((done, total)))
    assert (steps, claimed_size(None), claimed_size(b"junk")) == ([(2, 2)], 0, 0)


def test_nothing_after_a_gap_is_judged_even_in_a_later_bundle(log):
    client = log.enrol()
    log.entries += [log.entries[log.append(RevokeEntry(START, client))]] * 255
    audit = log.audit(log.files().flip("tile/entries/000", -9))
    assert (faults(audit), audit.shards[0].replayed) == ([(Check.ENTRY_HASH, 255)], 255)


def test_a_log_that_cannot_be_replayed_is_not_tried_again(log):
    log.entries[1:] = [b"junk"] * 300
    assert faults(log.audit()) == [(Check.FORMAT, 1), (Check.GENESIS, 1)]


def test_a_damaged_log_is_still_tied_to_the_keys_that_follow_the_auditors_first(log):
    first, middle = log.rotate(1), log.rotate(2)
    log.enrol()

    def trusted(signer, *held):
        files = log.files([signer]).flip("tile/entries/000.p/5", -9)
        audit = log.audit(files, Trust([key.verifier for key in held] or None))
        assert (UNTRUSTED in faults(audit)) == (audit.shards[0].key is None)
        return audit.shards[0].key is not None

    assert trusted(middle, first, log.log_key)
    assert not trusted(first, middle)
    assert trusted(log.log_key)
    assert not trusted(SignerKey.generate(log.origin))


def test_with_no_key_and_no_genesis_the_checkpoint_is_not_blamed(log):
    files = log.files().flip("tile/entries/000.p/2", 9)
    assert faults(log.audit(files, Trust(None))) == [(Check.ENTRY_HASH, 0)]


def test_a_kept_checkpoint_may_be_signed_by_any_key_of_this_log_and_no_other(log):
    log.rotate()
    for signer, found in ((log.log_key, []), (KEY, [(Check.HISTORY, None)])):
        kept = Note.parse(publish(log.entries, [signer], log.origin)["checkpoint"])
        audit = log.audit(trust=Trust([log.first_key.verifier, KEY.verifier], [kept]))
        assert [fault for fault in faults(audit) if fault[0] != Check.SHARDS] == found


def test_a_kept_checkpoint_that_is_empty_or_too_long_is_not_listed_as_extended(log):
    for entries in ([], [*log.entries, b"cut"]):
        kept = Note.parse(publish(entries, [log.log_key])["checkpoint"])
        assert log.audit(trust=Trust([log.log_key.verifier], [kept])).shards[0].extends == []


def test_a_witness_of_a_kept_checkpoint_dates_its_very_last_entry(log):
    log.wait(DAY)
    log.enrol()
    assert (Check.TIME, 2) in faults(log.audit(trust=witnessed(log, log.files(), START)))
    log.append(b"junk")
    assert (Check.FORMAT, 3) in faults(log.audit(trust=witnessed(log, log.files(), START)))


def test_a_cosignature_from_the_future_is_shown_with_its_date(log):
    files = log.files()
    text = Note.parse(files["checkpoint"]).text
    files["checkpoint"] += WITNESS.signature_line(text, (START + DAY) // 1000).encode()
    audit = log.audit(files, Trust(None, (), [WITNESS.verifier]))
    assert "2026-01-02T00:00:00Z" in audit.findings[0].message


def test_a_resumed_audit_lists_the_last_one_as_extended(log):
    state = saved(log)
    log.enrol()
    assert log.audit(saved=state).shards[0].extends == [2]


def test_no_state_is_saved_from_a_log_that_was_not_replayed_to_a_policy(log):
    assert saved(log, files=publish(log.entries[:1], [log.log_key])) is None
    assert saved(Forger(format=2)) is None


def test_one_known_log_in_the_place_of_another_is_a_finding(log):
    other = Forger(origins=("elsewhere",))
    trust = Trust([log.log_key.verifier, other.log_key.verifier])
    assert (Check.HISTORY, None) in faults(other.audit(trust=trust, saved=saved(log)))


def test_a_state_saved_against_the_auditors_policy_resumes_under_it_alone(log):
    own = replace(POLICY, per_client=(Budget(30 * DAY, private_bits=2 * MILLION),))
    client = log.enrol()
    for _ in range(3):
        last = log.spend(client, "steps")
        log.wait(8 * DAY)
    state = saved(log, against=own)
    audit = log.audit(saved=state, against=own)
    assert (faults(audit), audit.shards[0].resumed_at) == ([(Check.AGAINST, last)], last + 1)
    assert log.audit(saved=state).ok


def test_a_period_that_ends_at_the_last_entry_read_leaves_that_entry_out(log):
    log.wait(DAY)
    log.spend(log.enrol(), "age")
    assert log.audit(saved=saved(log), end=log.time).activity.grants == 0
    assert log.audit(saved=saved(log), start=log.time).activity.grants == 1


def test_looking_ahead_for_windows_passes_over_what_only_resembles_a_policy(log):
    log.spend(log.enrol(), "steps")
    log.wait(8 * DAY)
    log.apply(POLICY_TEXT.replace("24h", "30d"))
    junk = log.append(b'"min_cohort"')
    assert faults(log.audit()) == [(Check.FORMAT, junk)]


def test_a_worker_sends_back_no_clients_and_no_state_that_was_not_asked_for(log):
    round_, files = log.gather(1), log.files()
    options = AuditOptions(Trust(None), None, Period(), START, save=False)
    outcome = audit_shard(files, 0, files["checkpoint"], options, None)
    state = outcome.state
    assert (state.accounts, state.open_rounds[round_].decisions, outcome.saved) == ({}, {}, None)


@pytest.mark.parametrize(("shared_out", "early"), [(False, 6), (True, 2)])
def test_each_signature_is_judged_once_with_few_batches_waiting(monkeypatch, shared_out, early):
    monkeypatch.setattr(signatures, "BATCH", 2)
    monkeypatch.setattr(signatures, "MAX_BATCHES_IN_FLIGHT", 2)
    false = KEY.verifier.public, b"message", signing.sign(KEY.secret, b"other")
    with ThreadPoolExecutor(1) as pool:
        checker = signatures.Signatures(findings := Findings(0), 0, pool if shared_out else None)
        for index in [0, 1, 2, 0, 1, 2, 3, 4, 5, 6]:
            checker.add((index, *false))
        assert len(findings.kept) == early
        checker.finish()
    assert [finding.index for finding in findings.kept] == list(range(7))
