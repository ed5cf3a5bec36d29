"""Replacing a ledger's keys, and keeping them under a passphrase.

A new key is on disk before the log names it, and an old one is removed only after, so the key in
force is in its file whenever a crash comes. Repeating an interrupted rotation finishes it.
"""

from collections.abc import Sequence

import msgspec

from ledger.admin import proposals
from ledger.admin.proposals import KeysProposal, Proposal
from ledger.errors import InputError
from ledger.folder import Folder
from ledger.formats.entries import GenesisEntry, KeyEntry, key_message
from ledger.formats.note import SignerKey, VerifierKey
from ledger.keys.encryption import (
    NEW_PASSPHRASE_VARIABLE,
    PASSPHRASE_VARIABLE,
    Passphrase,
    WrongPassphraseError,
)
from ledger.keys.files import (
    read_secret,
    read_signer_keys,
    write_secret,
    write_signer_keys,
    write_verifier_keys,
)
from ledger.ledger import Ledger
from ledger.policies.diff import Change
from ledger.shard.policy_updates import sign_all
from ledger.shard.shard import Shard
from ledger.util.files import locked

NEXT_KEYS_FILE = "log.next.vkey"


class Holding(msgspec.Struct, frozen=True):
    """Any `threshold` of `keys` held a role in the log `origin` from entry `index` on."""

    origin: str
    role: str
    serial: int
    index: int
    time: int
    keys: tuple[str, ...]
    threshold: int


def key_history(shard: Shard, role: str) -> list[Holding]:
    """Return who has held the role "log" or "policy", oldest first. The last is in force."""
    history = []
    for index, entry in shard.governance():
        if isinstance(entry, GenesisEntry):
            first = (entry.policy_keys, entry.policy_threshold)
            terms = ((entry.log_key,), 1) if role == "log" else first
            history.append(Holding(shard.origin, role, 0, index, entry.time, *terms))
        elif isinstance(entry, KeyEntry) and entry.role == role:
            terms = entry.keys, entry.threshold
            history.append(Holding(shard.origin, role, entry.serial, index, entry.time, *terms))
    return history


def prepare_log_keys(ledger: Ledger, shard: int | None = None) -> list[VerifierKey]:
    """Make the keys for the next rotation, and write their public halves to `log.next.vkey`.

    Witnesses and other hosts can then be given them before they are needed.
    """
    with locked(ledger.folder.keys):
        keys = _LogKeys(ledger)
        for each in _chosen(ledger, shard):
            keys.upcoming[each.origin] = SignerKey.generate(each.origin)
        keys.save()
        return [key.verifier for key in keys.upcoming.values()]


def rotate_log_keys(ledger: Ledger, shard: int | None = None) -> list[VerifierKey]:
    """Hand each shard's log, or one's, to its prepared key or a new one. Returns the keys in force."""
    chosen = _chosen(ledger, shard)
    with locked(ledger.folder.keys):
        keys = _LogKeys(ledger)
        if not keys.retired:  # Otherwise a rotation was cut short, and only its rest is due.
            for each in chosen:
                keys.upcoming.setdefault(each.origin, SignerKey.generate(each.origin))
            keys.save()
        for each in chosen:
            if heir := keys.upcoming.pop(each.origin, None):
                _hand_over(each, keys.in_force[each.origin], heir)
                keys.in_force[each.origin] = heir
        keys.retired = []
        keys.save()
        return [key.verifier for key in keys.in_force.values()]


def propose_own_policy_key(ledger: Ledger) -> KeysProposal:
    """Draft the replacement of the folder's policy key, leaving co-signers and threshold alone."""
    folder, history = ledger.folder, key_history(ledger.shards[0], "policy")
    named, current = {key for each in history for key in each.keys}, history[-1]
    with locked(folder.keys):
        held = folder.policy_signers()
        own = [key for key in held if str(key.verifier) in current.keys]
        if not own:
            raise InputError(
                f"{folder.keys} holds no policy key in force; "
                "replace a co-signer's key with `bitmeter keys signers`"
            )
        # The same heir each time, so that signatures already gathered for it stay good.
        heir = next((key for key in held if str(key.verifier) not in named), None)
        if heir is None:
            heir = SignerKey.generate(own[0].verifier.name)
            write_signer_keys(folder.policy_key_file, [*held, heir], _protection(folder))
    keys = [
        heir.verifier if key == own[0].verifier else key
        for key in map(VerifierKey.parse, current.keys)
    ]
    return proposals.propose_keys(ledger.shards, keys, current.threshold)


def propose_signers(
    ledger: Ledger, keys: Sequence[VerifierKey], threshold: int, *, keep_own: bool = False
) -> KeysProposal:
    """Draft handing policies to any `threshold` of `keys`, and with `keep_own` the folder's key."""
    own = []
    if keep_own:
        current = key_history(ledger.shards[0], "policy")[-1].keys
        own = [k.verifier for k in ledger.folder.policy_signers() if str(k.verifier) in current]
        if not own:
            raise InputError(f"{ledger.folder.keys} holds no policy key in force to keep")
    return proposals.propose_keys(ledger.shards, [*own, *keys], threshold)


def enact(
    ledger: Ledger,
    proposal: Proposal,
    signing_keys: Sequence[SignerKey] = (),
    *,
    allow_looser: bool = False,
) -> list[Change]:
    """Sign a proposal with `signing_keys`, or else the folder's key, and log it if that is enough.

    A policy key that this retires is removed from the folder. Returns how the policy changed.
    """
    folder = ledger.folder
    with locked(folder.keys):
        folder.unlock()
        held = folder.policy_signers()
        signed = proposals.sign_proposal(proposal, signing_keys or held)
        changes = proposals.enact(ledger.shards, signed, allow_looser)
        folder.note_format(ledger.policy.version)
        *past, current = key_history(ledger.shards[0], "policy")
        retired = {key for each in past for key in each.keys}.difference(current.keys)
        kept = [key for key in held if str(key.verifier) not in retired]
        if not kept:
            folder.policy_key_file.unlink(missing_ok=True)
        elif kept != held:
            write_signer_keys(folder.policy_key_file, kept, _protection(folder))
    return changes


def encrypt_keys(ledger: Ledger, passphrase: str | None = None) -> None:
    """Put the folder's keys under a passphrase, or change it. Without one, it is looked for."""
    variable = NEW_PASSPHRASE_VARIABLE if ledger.folder.is_encrypted else PASSPHRASE_VARIABLE
    _protect(ledger.folder, Passphrase(passphrase, variable))


def decrypt_keys(ledger: Ledger) -> None:
    """Keep the folder's keys unencrypted."""
    _protect(ledger.folder, None)


def _protect(folder: Folder, new: Passphrase | None) -> None:
    # The log key goes last: it says whether the folder counts as encrypted.
    files = [folder.policy_key_file, folder.link_key_file, folder.log_key_file]
    with locked(folder.keys):
        texts = {}
        for file in reversed([file for file in files if file.exists()]):
            try:
                texts[file] = read_secret(file, "the key file", folder.passphrase)
            except WrongPassphraseError:
                if new is None:
                    raise
                texts[file] = read_secret(file, "the key file", new)  # An attempt was cut short.
        new = new and new.choose(str(folder.keys))
        for file in reversed(texts):
            write_secret(file, texts[file], new)
    folder.passphrase = new or Passphrase()


class _LogKeys:
    """`log.key`, sorted by what the logs say of each key."""

    def __init__(self, ledger: Ledger) -> None:
        folder = self._folder = ledger.folder
        histories = {shard.origin: key_history(shard, "log") for shard in ledger.shards}
        named = {key for history in histories.values() for each in history for key in each.keys}
        held = read_signer_keys(folder.log_key_file, folder.passphrase)
        self.in_force = {name: folder.signer(past[-1].keys[0]) for name, past in histories.items()}
        others = [key for key in held if key not in self.in_force.values()]
        self.retired = [key for key in others if str(key.verifier) in named]
        self.upcoming = {key.verifier.name: key for key in others if key not in self.retired}

    def save(self) -> None:
        folder, in_force = self._folder, list(self.in_force.values())
        # First, because a retired key in the private file is what marks a rotation as unfinished.
        write_verifier_keys(folder.public_key_file, [key.verifier for key in in_force])
        next_file = folder.path / NEXT_KEYS_FILE
        next_file.unlink(missing_ok=True)
        keys = [*in_force, *self.upcoming.values(), *self.retired]
        write_signer_keys(folder.log_key_file, keys, _protection(folder))
        if self.upcoming:
            write_verifier_keys(next_file, [key.verifier for key in self.upcoming.values()])


def _hand_over(shard: Shard, holder: SignerKey, heir: SignerKey) -> None:
    with shard.commit() as commit:
        if commit.head.log_key != str(holder.verifier):
            raise InputError(f"another host has just rotated {shard.origin}; copy its keys here")
        serial, keys = commit.head.log_key_serial + 1, (str(heir.verifier),)
        signatures = sign_all(key_message(shard.origin, "log", serial, keys, 1), [holder])
        commit.append(KeyEntry(commit.time, "log", serial, keys, 1, signatures))


def _chosen(ledger: Ledger, shard: int | None) -> list[Shard]:
    if shard is not None and not 0 <= shard < len(ledger.shards):
        raise InputError(
            f"there is no shard {shard}; this ledger has 0 to {len(ledger.shards) - 1}"
        )
    return ledger.shards if shard is None else [ledger.shards[shard]]


def _protection(folder: Folder) -> Passphrase | None:
    """Return what a rewritten key file must be encrypted with, to stay as safe as it was."""
    folder.unlock()
    return folder.passphrase if folder.is_encrypted else None
