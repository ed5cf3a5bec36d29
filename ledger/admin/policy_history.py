"""Every policy that a ledger has had, read from its log."""

import msgspec

from ledger.errors import InputError
from ledger.formats.entries import GenesisEntry, KeyEntry, PolicyEntry
from ledger.formats.note import VerifierKey
from ledger.formats.policy import Policy
from ledger.formats.signing import format_base64
from ledger.ledger import Ledger
from ledger.policies.diff import Change, diff_policies


class PolicyVersion(msgspec.Struct, frozen=True):
    """One policy entry: its index in shard 0, the keys that signed it, and what it changed."""

    serial: int
    index: int
    time: int
    digest: str
    signed_by: tuple[str, ...]
    changes: tuple[Change, ...]
    policy: Policy


def policy_history(ledger: Ledger) -> list[PolicyVersion]:
    """Return a ledger's policies, oldest first. The last is in force."""
    versions: list[PolicyVersion] = []
    vkeys: dict[bytes, str] = {}
    for index, entry in ledger.shards[0].governance():
        if isinstance(entry, GenesisEntry):
            vkeys = _by_public_key(entry.policy_keys)
        elif isinstance(entry, KeyEntry) and entry.role == "policy":
            vkeys = _by_public_key(entry.keys)
        elif isinstance(entry, PolicyEntry):
            policy = entry.policy
            signers = tuple(vkeys.get(s.key) or format_base64(s.key) for s in entry.signatures)
            changes = tuple(diff_policies(versions[-1].policy, policy)) if versions else ()
            digest = format_base64(policy.digest())
            versions.append(
                PolicyVersion(entry.serial, index, entry.time, digest, signers, changes, policy)
            )
    return versions


def policy_version(ledger: Ledger, serial: int | None = None) -> PolicyVersion:
    """Return the policy with this serial number, or the one in force."""
    versions = policy_history(ledger)
    if serial is not None and not 1 <= serial <= len(versions):
        raise InputError(f"there is no policy {serial}; this ledger has 1 to {len(versions)}")
    return versions[-1 if serial is None else serial - 1]


def _by_public_key(vkeys: tuple[str, ...]) -> dict[bytes, str]:
    return {VerifierKey.parse(vkey).public: vkey for vkey in vkeys}
