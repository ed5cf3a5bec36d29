"""Changes that policy keys must sign, as files that go round co-signers so that no key has to.

A signature covers one ledger, one serial and one content, so a proposal can be enacted only once.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec.structs import replace

from ledger.errors import InputError, VerificationError, argument
from ledger.formats import signing
from ledger.formats.canonical import Positive
from ledger.formats.entries import (
    KeyEntry,
    Keys,
    PolicyEntry,
    Signature,
    key_message,
    policy_message,
)
from ledger.formats.note import ED25519, SignerKey, VerifierKey
from ledger.formats.policy import Name, Policy
from ledger.policies.diff import Change, diff_policies
from ledger.policies.reading import parse_policy
from ledger.policies.writing import format_policy
from ledger.shard.head import Head
from ledger.shard.policy_updates import (
    LooserPolicyError,
    catch_up,
    require_loggable,
    require_no_downgrade,
    sign_all,
)
from ledger.shard.shard import Shard
from ledger.util.files import read_text, write_durably


class _Proposal(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="proposal"):
    origin: Name
    serial: Positive
    signatures: Annotated[tuple[Signature, ...], msgspec.Meta(max_length=256)]


class PolicyProposal(_Proposal, frozen=True, tag="policy/v1"):
    """Puts `policy` in force as the ledger's policy number `serial`."""

    policy: Policy

    def message(self) -> bytes:
        """Return what is signed."""
        return policy_message(self.origin, self.serial, self.policy)


class KeysProposal(_Proposal, frozen=True, tag="policy-keys/v1"):
    """Hands the say over policies to any `threshold` of `keys`."""

    keys: Keys
    threshold: Positive

    def message(self) -> bytes:
        """Return what is signed."""
        return key_message(self.origin, "policy", self.serial, self.keys, self.threshold)


Proposal = PolicyProposal | KeysProposal

_DECODER: "msgspec.json.Decoder[Proposal]" = msgspec.json.Decoder(Proposal)


def propose_policy(shards: Sequence[Shard], policy: Policy) -> PolicyProposal:
    """Draft the next policy, unsigned."""
    require_loggable(policy)
    with shards[0].snapshot() as now:
        require_no_downgrade(now.compiled_policy.policy, policy)
        return PolicyProposal(shards[0].origin, now.head.policy_serial + 1, (), policy)


def propose_keys(
    shards: Sequence[Shard], keys: Iterable[VerifierKey], threshold: int
) -> KeysProposal:
    """Draft the next set of policy keys, unsigned."""
    with shards[0].snapshot() as now:
        serial = now.head.policy_key_serial + 1
    proposal = KeysProposal(shards[0].origin, serial, (), tuple(map(str, keys)), threshold)
    _require_sound(proposal, shards)
    return proposal


def sign_proposal(proposal: Proposal, keys: Sequence[SignerKey]) -> Proposal:
    """Add these keys' signatures."""
    signatures = {each.key: each for each in proposal.signatures}
    signatures |= {each.key: each for each in sign_all(proposal.message(), keys)}
    return replace(proposal, signatures=tuple(signatures.values()))


def merge_proposals(copies: Sequence[Proposal]) -> Proposal:
    """Pool the signatures on copies of one proposal."""
    if len({copy.message() for copy in copies}) != 1:
        raise InputError("the files are not copies of one proposal; enact one at a time")
    return replace(copies[0], signatures=tuple(s for copy in copies for s in copy.signatures))


def enact(shards: Sequence[Shard], proposal: Proposal, allow_looser: bool = False) -> list[Change]:
    """Log a signed proposal in shard 0 and then the rest, and return how the policy changed.

    Repeating it is harmless, and finishes an attempt that was cut short.
    """
    home, changes = shards[0], []
    if proposal.origin != home.origin:
        raise InputError(f"the proposal is for the ledger {proposal.origin}, not {home.origin}")
    if isinstance(proposal, KeysProposal):
        _require_sound(proposal, shards)
    else:
        require_loggable(proposal.policy)
    catch_up(shards)
    with home.commit() as commit:
        head, time, policy = commit.head, commit.time, commit.compiled_policy().policy
        if isinstance(proposal, KeysProposal):
            terms = proposal.keys, proposal.threshold
            same = terms == (head.policy_keys, head.policy_threshold)
            if _is_due(proposal.serial, head.policy_key_serial, same):
                signatures = _quorum(head, proposal)
                commit.append(KeyEntry(time, "policy", proposal.serial, *terms, signatures))
        elif _is_due(proposal.serial, head.policy_serial, proposal.policy == policy):
            require_no_downgrade(policy, proposal.policy)
            changes = diff_policies(policy, proposal.policy)
            if not allow_looser and any(change.effect == "looser" for change in changes):
                raise LooserPolicyError(changes)
            signatures = _quorum(head, proposal)
            commit.append(PolicyEntry(time, proposal.serial, proposal.policy, signatures))
    catch_up(shards)
    return changes


def describe_proposal(proposal: Proposal, *, in_full: bool = True) -> str:
    """Say what a signature on a proposal agrees to. It is made from the signed fields alone."""
    if isinstance(proposal, KeysProposal):
        need = f"any {proposal.threshold} of these keys can set the policy of {proposal.origin}:"
        return "\n  ".join([need, *proposal.keys])
    heading = f"policy {proposal.serial} of {proposal.origin}"
    return f"{heading}:\n\n{format_policy(proposal.policy)}" if in_full else heading


def read_proposal(path: str | Path) -> Proposal:
    """Read a proposal's file."""
    text = read_text(path, "the proposal")
    try:
        proposal = _DECODER.decode(text)
        if isinstance(proposal, KeysProposal):
            list(map(VerifierKey.parse, proposal.keys))
        # A co-signer reads the YAML, so nothing may be signed that the YAML would not show.
        elif parse_policy(format_policy(proposal.policy)) != proposal.policy:
            raise VerificationError("no policy file gives this policy")
    except (msgspec.DecodeError, RecursionError, ValueError, TypeError, VerificationError) as error:
        raise InputError(
            f"{path} is not a proposal that this bitmeter reads ({str(error)[:200]}); "
            "make one with `bitmeter keys propose`"
        ) from None
    return proposal


def write_proposal(path: Path, proposal: Proposal) -> None:
    """Write a proposal's file, over nothing but another proposal."""
    if path.exists():
        read_proposal(path)
    write_durably(path, msgspec.json.format(msgspec.json.encode(proposal)) + b"\n")


def _is_due(serial: int, last: int, is_in_force: bool) -> bool:
    if serial == last + 1 or (serial == last and is_in_force):
        return serial > last
    raise InputError(
        f"the proposal is number {serial}, and the next is {last + 1}: the ledger has moved on "
        "since it was drafted; propose it anew"
    )


def _quorum(head: Head, proposal: Proposal) -> tuple[Signature, ...]:
    holders = {VerifierKey.parse(key).public for key in head.policy_keys}
    valid, message = {}, proposal.message()
    for signature in proposal.signatures:
        if signature.key in holders:
            with suppress(VerificationError):
                signing.verify(signature.key, message, signature.sig)
                valid[signature.key] = signature
    if len(valid) < head.policy_threshold:
        raise InputError(
            f"this needs {head.policy_threshold} of the {len(holders)} policy keys in force, and "
            f"{len(valid)} signed; give keys with {argument('signing_keys', '--sign-with')}, "
            "or have co-signers run `bitmeter keys sign` on a proposal"
        )
    return tuple(valid.values())


def _require_sound(proposal: KeysProposal, shards: Sequence[Shard]) -> None:
    """Refuse what an auditor would: the entry could never be taken back."""
    try:
        msgspec.convert(proposal.keys, Keys)
    except msgspec.ValidationError:
        raise InputError("give 1 to 16 policy keys, each of at most 300 characters") from None
    keys = [VerifierKey.parse(key) for key in proposal.keys]
    publics = {key.public for key in keys}
    if len(publics) < len(keys):
        raise InputError("a policy key is given twice, and would count once; give each once")
    if not 1 <= proposal.threshold <= len(keys):
        raise InputError(f"the threshold must be from 1 to the number of keys, {len(keys)}")
    if any(key.algorithm != ED25519 for key in keys):
        raise InputError("a witness's key cannot sign policies; make one with `bitmeter keys new`")
    # By name too: a log key that is prepared, and not yet in force, has its log's name.
    if {key.name for key in keys} & {shard.origin for shard in shards}:
        raise InputError("a log key cannot be a policy key; make one with `bitmeter keys new`")
    for shard in shards:
        with shard.snapshot() as now:
            if VerifierKey.parse(now.head.log_key).public in publics:
                raise InputError("that is a log key under another name; it cannot be a policy key")
