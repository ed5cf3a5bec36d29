"""Who may sign what: the genesis, changes of keys, and policies (checks 7, 9 and 10)."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from operator import attrgetter

import msgspec

from auditor.findings import Check, Findings
from ledger.errors import VerificationError
from ledger.formats import signing
from ledger.formats.entries import (
    GenesisEntry,
    KeyEntry,
    PolicyEntry,
    Signature,
    key_message,
    policy_message,
)
from ledger.formats.note import ED25519, VerifierKey
from ledger.formats.policy import Policy

_INDEX = attrgetter("index")


class KeySet(msgspec.Struct, frozen=True):
    """The keys that held a role from one entry on, and how many of them had to sign."""

    index: int
    time: int
    keys: tuple[str, ...]
    threshold: int

    def verifiers(self) -> list[VerifierKey]:
        """Return the keys, parsed."""
        return [VerifierKey.parse(key) for key in self.keys]

    def publics(self) -> set[bytes]:
        """Return the keys without their names, which anyone can change."""
        return {key.public for key in self.verifiers()}

    def signers(self, message: bytes, signatures: Sequence[Signature]) -> tuple[str, ...]:
        """Return the holders that signed `message`."""
        publics, signers = self.publics(), set()
        for signature in signatures:
            if signature.key in publics:
                with suppress(VerificationError):
                    signing.verify(signature.key, message, signature.sig)
                    signers.add(signature.key)
        return tuple(key for key in self.keys if VerifierKey.parse(key).public in signers)


class Adoption(msgspec.Struct, frozen=True):
    """A policy, and the entry that put it in force."""

    index: int
    time: int
    serial: int
    signers: int
    policy: Policy
    signed_by: tuple[str, ...] = ()


class Governance(msgspec.Struct):
    """One shard's chains of keys and policies, oldest first."""

    genesis: GenesisEntry
    log_keys: list[KeySet]
    policy_keys: list[KeySet]
    policies: list[Adoption] = []
    upgraded_at: int | None = None  # The entry from which the log is in format 2.

    @classmethod
    def from_genesis(cls, genesis: GenesisEntry) -> "Governance":
        """Start the chains, or raise if the genesis cannot anchor them."""
        origins = genesis.origins
        if genesis.shard >= len(origins) or len(set(origins)) < len(origins):
            raise VerificationError("the genesis does not name distinct shards, itself among them")
        log = KeySet(0, genesis.time, (genesis.log_key,), 1)
        policy = KeySet(0, genesis.time, genesis.policy_keys, genesis.policy_threshold)
        _require_sound(origins[genesis.shard], log, policy)
        return cls(genesis, [log], [policy])

    @property
    def origin(self) -> str:
        """This shard's name."""
        return self.genesis.origins[self.genesis.shard]

    def chain(self) -> list[VerifierKey]:
        """Return every log key, from the first to the one in force."""
        return [key for holders in self.log_keys for key in holders.verifiers()]

    def policy_at(self, index: int) -> Adoption:
        """Return the policy in force at an entry."""
        return self.policies[bisect_right(self.policies, index, key=_INDEX) - 1]

    def policy_keys_at(self, index: int) -> KeySet:
        """Return the policy keys in force at an entry."""
        return self.policy_keys[bisect_right(self.policy_keys, index, key=_INDEX) - 1]

    def format_at(self, index: int) -> int:
        """Return the log's format at an entry."""
        return 1 if self.upgraded_at is None or index < self.upgraded_at else 2

    def policies_after(self, index: int) -> list[Adoption]:
        """Return the policies that came after an entry."""
        return self.policies[bisect_right(self.policies, index, key=_INDEX) :]

    def change_keys(self, index: int, entry: KeyEntry) -> None:
        """Follow a change of keys, or raise and leave the role with its last holders."""
        is_log = entry.role == "log"
        chain = self.log_keys if is_log else self.policy_keys
        if entry.serial != len(chain):
            raise VerificationError(
                f"{entry.role} key change {entry.serial} comes where {len(chain)} is due"
            )
        origin = self.origin if is_log else self.genesis.origins[0]
        message = key_message(origin, entry.role, entry.serial, entry.keys, entry.threshold)
        signers = len(chain[-1].signers(message, entry.signatures))
        if signers < chain[-1].threshold:
            raise VerificationError(
                f"the change of {entry.role} key is signed by {signers} of its last holders, "
                f"and needs {chain[-1].threshold}"
            )
        new_keys = KeySet(index, entry.time, entry.keys, entry.threshold)
        if is_log:
            _require_sound(self.origin, new_keys, self.policy_keys[-1])
            if new_keys.verifiers()[0] in self.chain():
                raise VerificationError("a retired log key is brought back")
        else:
            _require_sound(self.origin, self.log_keys[-1], new_keys)
        chain.append(new_keys)

    def adopt(self, index: int, entry: PolicyEntry, findings: Findings) -> None:
        """Put a policy in force. A faulty one is a finding, and still what the ledger went by."""
        due = self.policies[-1].serial + 1 if self.policies else 1
        if entry.serial != due:
            findings.add(Check.POLICY, index, f"policy {entry.serial} comes where {due} is due")
        holders, policy = self.policy_keys[-1], entry.policy
        message = policy_message(self.genesis.origins[0], entry.serial, policy)
        signed_by = holders.signers(message, entry.signatures)
        signers = len(signed_by)
        if signers < holders.threshold:
            fault = f"is signed by {signers} of the policy keys, and needs {holders.threshold}"
            findings.add(Check.POLICY, index, f"policy {entry.serial} {fault}")
        for fault in listing_faults(policy):
            findings.add(Check.POLICY, index, f"policy {entry.serial} {fault}")
        if policy.version < self.format_at(index):
            fault = "has version 1, and a log never goes back from format 2"
            findings.add(Check.POLICY, index, f"policy {entry.serial} {fault}")
        if policy.version == 2 and self.upgraded_at is None:
            self.upgraded_at = index
        self.policies.append(Adoption(index, entry.time, entry.serial, signers, policy, signed_by))


def listing_faults(policy: Policy) -> Iterator[str]:
    """Yield what is wrong with a policy's lists. Their order breaks ties between refusals."""
    for what, listed in (
        ("metrics", policy.metrics),
        ("purposes", policy.purposes or ()),
        ("tiers", policy.tiers),
    ):
        names = [part.name for part in listed]
        if len(set(names)) < len(names):
            yield "lists one name twice"
        elif names != sorted(names):
            yield f"does not list its {what} sorted by name"


def _require_sound(origin: str, log: KeySet, policy: KeySet) -> None:
    keys = log.verifiers()
    if len(keys) != 1 or log.threshold != 1 or keys[0].name != origin:
        raise VerificationError(f"a log has one key, named {origin!r} after its origin")
    if any(key.algorithm != ED25519 for key in keys + policy.verifiers()):
        raise VerificationError("a cosignature key cannot be a log key or a policy key")
    if len(policy.publics()) < max(len(policy.keys), policy.threshold):
        raise VerificationError("the policy keys repeat, or are fewer than their threshold")
    if keys[0].public in policy.publics():
        raise VerificationError("the log key is also a policy key")
