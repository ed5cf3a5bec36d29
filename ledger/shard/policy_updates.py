"""Changing the policy. Shard 0 decides the order of changes, and the other shards copy it."""

from collections.abc import Sequence

from msgspec.structs import replace

from ledger.errors import InputError, VerificationError, argument
from ledger.formats import canonical, signing
from ledger.formats.entries import (
    Entry,
    KeyEntry,
    PolicyEntry,
    Signature,
    parse_entry,
    policy_message,
)
from ledger.formats.note import SignerKey
from ledger.formats.policy import MAX_POLICY_BYTES, Policy
from ledger.policies.diff import Change, diff_policies
from ledger.shard.head import Head
from ledger.shard.shard import Shard

UPGRADE_NOTICE = (
    "a version 2 policy moves this ledger to format 2 for good, with every meter kept. Auditors "
    "and devices must be upgraded first, and so must every process that opens the ledger: "
    "bitmeter 0.1.0 cannot read format 2, and its devices are no longer asked"
)


class LooserPolicyError(InputError):
    """A new policy allows what the one in force forbids, and nobody said that was meant."""

    def __init__(self, changes: list[Change]) -> None:
        super().__init__(
            f"the new policy is looser; pass {argument('allow_looser=True')} if that is meant"
        )
        self.changes = changes


def require_loggable(policy: Policy) -> None:
    """Refuse a policy that the log could not hold, or an auditor could not read back."""
    if len(canonical.encode(policy)) > MAX_POLICY_BYTES:
        raise InputError(f"the policy is over {MAX_POLICY_BYTES:,} bytes when logged; shorten it")
    try:
        parse_entry(canonical.encode(PolicyEntry(0, 1, policy, ())))
    except VerificationError as error:
        raise InputError(f"the policy is {error}; read it with load_policy") from None
    for what, names in (
        ("metrics", [metric.name for metric in policy.metrics]),
        ("purposes", [purpose.name for purpose in policy.purposes or ()]),
        ("tiers", [tier.name for tier in policy.tiers]),
    ):
        if names != sorted(set(names)):
            raise InputError(
                f"the policy's {what} are not sorted by name with each name once, so every audit "
                "would fail; sort them, or read the policy with load_policy"
            )


def require_no_downgrade(current: Policy, policy: Policy) -> None:
    """Refuse a policy of an earlier version than the one in force."""
    if policy.version < current.version:
        raise InputError(
            f"this ledger is in format {current.version} for good, and the policy says "
            f"`version: {policy.version}`; write `version: {current.version}`"
        )


def sign_all(message: bytes, keys: Sequence[SignerKey]) -> tuple[Signature, ...]:
    """Sign one message with each key."""
    return tuple(Signature(key.verifier.public, signing.sign(key.secret, message)) for key in keys)


def sign_policy(
    first_origin: str, serial: int, policy: Policy, keys: Sequence[SignerKey]
) -> tuple[Signature, ...]:
    """Sign a policy for one place in one ledger's history."""
    return sign_all(policy_message(first_origin, serial, policy), keys)


def policy_quorum(head: Head, keys: Sequence[SignerKey]) -> list[SignerKey]:
    """Return those of `keys` that are policy keys in force, insisting that they are enough."""
    held = {name: key for key in keys if (name := str(key.verifier)) in head.policy_keys}
    if len(held) < head.policy_threshold:
        raise InputError(
            f"this needs {head.policy_threshold} of the {len(head.policy_keys)} policy keys in "
            f"force, and {len(held)} were given; "
            f"give each with {argument('signing_keys', '--sign-with')}"
        )
    return list(held.values())


def apply_policy(
    shards: Sequence[Shard], policy: Policy, keys: Sequence[SignerKey], allow_looser: bool
) -> list[Change]:
    """Put `policy` in force in every shard, and return how it differs from the last."""
    require_loggable(policy)
    home = shards[0]
    with home.commit() as commit:
        # Compared under the lock, or two changes could each pass against a policy no longer there.
        require_no_downgrade(commit.compiled_policy().policy, policy)
        changes = diff_policies(commit.compiled_policy().policy, policy)
        if not allow_looser and any(change.effect == "looser" for change in changes):
            raise LooserPolicyError(changes)
        if policy != commit.compiled_policy().policy:
            serial = commit.head.policy_serial + 1
            signatures = sign_policy(home.origin, serial, policy, policy_quorum(commit.head, keys))
            commit.append(PolicyEntry(commit.time, serial, policy, signatures))
    catch_up(shards)
    return changes


def catch_up(shards: Sequence[Shard]) -> None:
    """Copy to each shard the policies and policy keys that only shard 0 has so far."""
    if len(shards) == 1:
        return
    entries = [entry for _, entry in shards[0].governance()]
    for shard in shards[1:]:
        with shard.commit() as commit:
            for entry in entries:
                if _is_next(commit.head, entry):
                    commit.append(replace(entry, time=commit.time))


def _is_next(head: Head, entry: Entry) -> bool:
    if isinstance(entry, KeyEntry):
        return entry.role == "policy" and entry.serial == head.policy_key_serial + 1
    return isinstance(entry, PolicyEntry) and entry.serial == head.policy_serial + 1
