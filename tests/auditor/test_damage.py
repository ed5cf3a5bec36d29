"""Evidence that was altered or cut without the key: always a finding, never a traceback."""

import os
import random

import pytest

from auditor import Check
from auditor.checks.tree import Tree
from auditor.findings import Findings
from ledger.formats import merkle, tiles
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import sign_note
from ledger.formats.units import DAY
from tests.support.forgery import POLICY_TEXT, Files, Forger, faults, publish

BUNDLES = ["tile/entries/000", "tile/entries/001", "tile/entries/002.p/4"]
HASH_TILES = ["tile/0/000", "tile/0/001", "tile/0/002.p/4", "tile/1/000.p/2"]


@pytest.fixture(scope="module")
def log():
    log = Forger()
    log.close(log.gather(3), 3)
    while len(log.entries) < 516:
        log.enrol()
    return log


def start_of(log, index):
    return sum(len(entry) + 2 for entry in log.entries[index // 256 * 256 : index])


def test_any_flipped_byte_of_an_entry_or_its_length_is_found_at_its_index():
    log = Forger()
    log.close(log.gather(1), 1, used=False)
    files = log.files()
    for index, entry in enumerate(log.entries):
        for offset in [0, 1, *range(2, len(entry) + 1, 29), len(entry) + 1]:
            damaged = Files(files).flip("tile/entries/000.p/7", start_of(log, index) + offset)
            assert faults(log.audit(damaged)) == [(Check.ENTRY_HASH, index)]


def test_every_altered_entry_is_listed_and_nothing_after_the_first_is_judged(log):
    files, altered = log.files(), [6, 255, 256, 515]
    for index in altered:
        files.flip(BUNDLES[index // 256], start_of(log, index) + 20)
    audit = log.audit(files)
    assert faults(audit) == [(Check.ENTRY_HASH, index) for index in altered]
    assert audit.shards[0].replayed == 6
    assert audit.checks[Check.BUDGET - 1].status == "incomplete"


@pytest.mark.parametrize("path", HASH_TILES)
@pytest.mark.parametrize(
    "damage",
    [
        lambda files, path: files.flip(path, 40),
        lambda files, path: files.pop(path),
        lambda files, path: files.update({path: files[path][:-1]}),
    ],
)
def test_a_damaged_hash_tile_is_named_and_hides_no_entry(log, path, damage):
    damage(files := log.files(), path)
    audit = log.audit(files)
    assert faults(audit) == [(Check.TILES, None)]
    assert path in audit.findings[0].message
    assert audit.shards[0].replayed == 516


def test_a_missing_cut_or_padded_bundle_is_found(log):
    files, path = log.files(), BUNDLES[1]
    cut = files[path][: start_of(log, 300) + 9]
    assert faults(log.audit(Files(files | {path: cut}))) == [(Check.ENTRY_HASH, 300)]
    assert faults(log.audit(Files(files | {path: files[path] + b"34"}))) == [(Check.TILES, None)]
    del files[path]
    assert faults(log.audit(files)) == [(Check.TILES, 256)]


def test_hash_tiles_recomputed_without_the_key_do_not_pass(log):
    entries = list(log.entries)
    entries[300] = entries[301]
    rebuilt = publish(entries, [log.log_key])
    partly = Files(log.files() | {path: rebuilt[path] for path in (BUNDLES[1], HASH_TILES[1])})
    assert (Check.TILES, 256) in faults(log.audit(partly))
    rebuilt["checkpoint"] = log.files()["checkpoint"]
    assert faults(log.audit(rebuilt)) == [(Check.TILES, None)]


def test_a_full_tile_stands_in_for_the_partial_one_it_replaced(log):
    files = log.files()
    files["checkpoint"] = publish(log.entries[:300], [log.log_key])["checkpoint"]
    files["tile/1/000.p/1"] = files["tile/1/000.p/2"][:32]
    assert (audit := log.audit(files)).ok
    assert audit.entries == 300


@pytest.mark.parametrize("size", [255, 256, 257, 512])
def test_logs_that_end_at_a_tiles_edge_pass(log, size):
    audit = log.audit(publish(log.entries[:size], [log.log_key]))
    assert (audit.ok, audit.shards[0].replayed) == (True, size)


def test_no_byte_of_the_checkpoint_can_change():
    log = Forger()
    files = log.files()
    for offset in range(len(files["checkpoint"])):
        assert (Check.CHECKPOINT, None) in faults(
            log.audit(Files(files).flip("checkpoint", offset))
        )
    assert faults(log.audit(Files())) == [(Check.CHECKPOINT, None)]


def test_a_signed_claim_of_endless_entries_is_refused_after_few_reads(log):
    top = os.urandom(32)
    text = Checkpoint(log.origin, 2**56, top).text()
    files = Files({"checkpoint": sign_note(text, [log.log_key]), "tile/7/000.p/1": top})
    assert {check for check, _ in faults(log.audit(files))} == {Check.TILES}
    assert len(files.reads) < 500


def test_three_levels_of_tiles_are_checked(log):
    entries = [number.to_bytes(3) for number in range(65_536 + 300)]
    files = publish(entries, [log.log_key]).flip("tile/1/000", 5)
    leaves = [merkle.leaf_hash(entry) for entry in entries]
    checkpoint = Checkpoint(log.origin, len(entries), merkle.root_of(leaves))
    tree = Tree(files, checkpoint, findings := Findings(0))
    assert tree.entry(700) == entries[700]
    assert [finding.message for finding in findings.kept] == ["tile/1/000 has a wrong hash"]
    for size in (1, 256, 1000, 65_536, 65_537):
        assert tree.root_at(size) == merkle.root_of(leaves[:size])


def test_random_damage_never_passes_and_never_raises(log):
    rng, clean = random.Random(1), publish(log.entries[:260], [log.log_key])
    for _ in range(60):
        files = Files(clean)
        for path in rng.sample(sorted(files), rng.randint(1, 3)):
            data, at = files[path], rng.randrange(len(files[path]))
            files[path] = rng.choice([None, data[:at], data[:at] + rng.randbytes(9) + data[at:]])
        assert not log.audit(files).ok


def test_a_source_cannot_change_its_story_when_the_audit_reads_back():
    log = Forger()
    log.spend(log.enrol(), "steps")
    log.wait(30 * DAY)
    log.apply(POLICY_TEXT.replace("24h", "365d"))
    path = tiles.Tile(None, 0, len(log.entries)).path

    class TwoFaced(Files):
        def read(self, asked):
            if self.reads.count(path) == 1 and asked == path:
                self.flip(path, start_of(log, 4) + 20)
            return super().read(asked)

    assert log.audit().ok
    assert faults(log.audit(TwoFaced(log.files()))) == [(Check.ENTRY_HASH, 4)]
