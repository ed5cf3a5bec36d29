"""An operator who holds every key, writes whatever it likes and signs it correctly.

Nothing here consults a meter, so a test states each entry that it wants, lawful or not.
"""

import os
from pathlib import Path

from msgspec.structs import replace

from auditor import Trust, audit_log
from ledger.formats import entries as log
from ledger.formats import merkle, signing, tiles
from ledger.formats.checkpoint import Checkpoint
from ledger.formats.note import SignerKey, sign_note
from ledger.formats.units import HOUR, MILLION
from ledger.policies.reading import parse_policy
from ledger.shard.policy_updates import sign_all

START = 1_767_225_600_000  # 2026-01-01T00:00:00Z

POLICY_TEXT = """
version: 1
name: forgeable
min_cohort: 3
min_reports_per_cell: 2
per_client:
  - {window: 24h, private_bits: 8, fractional_bits: 6}
metrics:
  age: {min: 0, max: 127, per_value: [{window: lifetime, private_bits: 1}]}
  steps: {min: 0, max: 1000, per_value: [{window: 1h, private_bits: 100}]}
  balance: {min: 0, max: 1000, max_epsilon: 2, per_value: [{window: 7d, epsilon: 3}]}
"""
POLICY = parse_policy(POLICY_TEXT)


class Files(dict):
    """A published log in memory, by path. It remembers what was read."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.reads = []

    def read(self, path):
        self.reads.append(path)
        return self.get(path)

    def write(self, folder):
        for path, data in self.items():
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_bytes(data)
        return folder

    def flip(self, path, offset):
        data = bytearray(self[path])
        data[offset] ^= 1
        self[path] = bytes(data)
        return self


def publish(entries, keys, origin=None):
    """Return the tiles of these raw entries, under a checkpoint that `keys` sign."""
    size, row = len(entries), [merkle.leaf_hash(entry) for entry in entries]
    checkpoint = Checkpoint(origin or keys[0].verifier.name, size, merkle.root_of(row))
    files = Files({"checkpoint": sign_note(checkpoint.text(), keys)})
    for tile in tiles.tiles_at(None, size):
        files[tile.path] = tiles.format_bundle(entries[tile.index * 256 : tile.index * 256 + 256])
    for level in tiles.hash_levels(size):
        for tile in tiles.tiles_at(level, size):
            files[tile.path] = b"".join(row[tile.index * 256 : tile.index * 256 + 256])
        row = [merkle.root_of(row[at : at + 256]) for at in range(0, len(row) - 255, 256)]
    return files


def faults(audit):
    """Return each finding's check and index."""
    return [(finding.check, finding.index) for finding in audit.findings]


class Forger:
    """One shard's log. Methods that append return the new entry's index."""

    def __init__(
        self,
        policy=POLICY,
        *,
        origins=("example.org/log",),
        shard=0,
        policy_keys=None,
        threshold=1,
        **genesis,
    ):
        self.origins, self.shard, self.origin = origins, shard, origins[shard]
        self.first_key = self.log_key = SignerKey.generate(self.origin)
        self.policy_keys = policy_keys or [SignerKey.generate("policy")]
        self.time, self.serial = START, 0
        self.entries, self.devices, self.rounds = [], {}, {}
        keys = tuple(str(key.verifier) for key in self.policy_keys)
        entry = log.GenesisEntry(
            START, 1, origins, shard, str(self.log_key.verifier), keys, threshold
        )
        self.append(replace(entry, **genesis))
        self.apply(policy)

    @classmethod
    def shards(cls, count, policy=POLICY):
        origins = tuple(f"example.org/log/shard-{number}" for number in range(count))
        keys = [SignerKey.generate("policy")]
        return [cls(policy, origins=origins, shard=n, policy_keys=keys) for n in range(count)]

    def append(self, entry):
        self.entries.append(entry if isinstance(entry, bytes) else log.format_entry(entry))
        return len(self.entries) - 1

    def wait(self, milliseconds):
        self.time += milliseconds

    def apply(self, policy, signers=None, serial=None):
        self.policy = parse_policy(policy) if isinstance(policy, str) else policy
        self.serial = serial or self.serial + 1
        message = log.policy_message(self.origins[0], self.serial, self.policy)
        signatures = sign_all(message, self.policy_keys if signers is None else signers)
        return self.append(log.PolicyEntry(self.time, self.serial, self.policy, signatures))

    def hand_over(self, role, heirs, signers, *, serial=1, threshold=1):
        keys = tuple(str(key.verifier) for key in heirs)
        origin = self.origin if role == "log" else self.origins[0]
        signatures = sign_all(log.key_message(origin, role, serial, keys, threshold), signers)
        return self.append(log.KeyEntry(self.time, role, serial, keys, threshold, signatures))

    def rotate(self, serial=1):
        """Change the log key properly, and return the old one."""
        old, self.log_key = self.log_key, SignerKey.generate(self.origin)
        self.hand_over("log", [self.log_key], [old], serial=serial)
        return old

    def enrol(self, client=None):
        """Enrol a new client, or a known one with a new key, and return its pseudonym."""
        client = client or f"{self.shard:08x}{os.urandom(8).hex()}"
        self.devices[client] = secret = signing.new_secret()
        self.append(log.EnrolEntry(self.time, client, signing.public_key(secret)))
        return client

    def revoke(self, client):
        return self.append(log.RevokeEntry(self.time, client))

    def tier(self, client, tier, action="join"):
        return self.append(log.TierEntry(self.time, client, tier, action))

    def open(self, *metrics, sealed=False, **terms):
        entry = log.RoundEntry(
            time=self.time,
            id=os.urandom(12).hex(),
            query=None,
            policy=self.policy.digest(),
            metrics=metrics,
            purpose=None,
            bits=1,
            keep=MILLION,
            epsilon=None,
            public_bits=0,
            key=bytes(32) if sealed else None,
            deadline=self.time + HOUR * sealed,
        )
        self.rounds[len(self.entries)] = entry = replace(entry, **terms)
        return self.append(entry)

    def grant(self, client, round_):
        commit = bytes(32) if round_ in self.rounds and self.rounds[round_].key else None
        return self.append(log.GrantEntry(self.time, client, round_, commit))

    def spend(self, client, *metrics, **terms):
        """Grant in a metered-only round of its own."""
        return self.grant(client, self.open(*metrics, **terms))

    def refuse(self, client, round_, rule, frees=None):
        return self.append(log.RefusalEntry(self.time, client, round_, rule, frees))

    def receipt(self, client, round_, *, secret=None, round_id=None):
        sealed = os.urandom(32)
        header = log.report_header(self.origin, round_id or self.rounds[round_].id, client)
        signature = signing.sign(secret or self.devices[client], header + sealed)
        return self.append(log.ReceiptEntry(self.time, client, round_, sealed, signature))

    def gather(self, reports, metric="age", **terms):
        """Open a sealed round in which this many new clients report. Return the round."""
        clients = [self.enrol() for _ in range(reports)]
        round_ = self.open(metric, sealed=True, **terms)
        for client in clients:
            self.grant(client, round_)
        for client in clients:
            self.receipt(client, round_)
        return round_

    def close(self, round_, reports, *, here=None, used=True, cell=None):
        cell = self.policy.min_reports_per_cell * used if cell is None else cell
        here = reports if here is None else here
        return self.append(log.CloseEntry(self.time, round_, used, reports, here, cell))

    def files(self, keys=None):
        return publish(self.entries, keys or [self.log_key])

    def export(self, folder):
        """Write the log, and return its folder and key file."""
        key_file = Path(f"{folder}.vkey")
        key_file.write_text(f"{self.first_key.verifier}\n")
        return self.files().write(folder), key_file

    def audit(self, files=None, trust=None, **options):
        trust = trust or Trust([self.first_key.verifier])
        options.setdefault("now", self.time)
        return audit_log([self.files() if files is None else files], trust, **options)


def audit_shards(forgers, sources=None, **options):
    """Audit several forgers' logs as the shards of one ledger."""
    trust = Trust([forger.first_key.verifier for forger in forgers])
    options.setdefault("now", max(forger.time for forger in forgers))
    return audit_log(sources or [forger.files() for forger in forgers], trust, **options)
