"""`bitmeter keys`: rotation, co-signers and passphrases."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bitmeter.cli.arguments import AcceptClock, LedgerDir
from bitmeter.cli.output import CHECK_FAILED, JsonFlag, say, say_changes, say_json, say_table, warn

if TYPE_CHECKING:
    from collections.abc import Sequence

    from ledger.admin.proposals import Proposal
    from ledger.formats.note import SignerKey
    from ledger.ledger import Ledger

SignWith = Annotated[
    list[Path] | None,
    Option(metavar="KEYFILE", help="A policy key, in place of the ledger's own. Repeatable."),
]
EncryptKeys = Annotated[
    bool, Option("--encrypt-keys", help="Under BITMETER_PASSPHRASE, or one that is asked for.")
]
Propose = Annotated[
    Path | None,
    Option("--propose", metavar="FILE", help="Only write a proposal, for co-signers to sign."),
]


def register(app: typer.Typer) -> None:
    """Add the group."""
    group = typer.Typer(
        no_args_is_help=True, help="Rotate keys, share the say over policies, set a passphrase."
    )
    rotation = (show, rotate_log, rotate_policy)
    for command in (*rotation, new, signers, propose, sign, enact, encrypt, decrypt):
        group.command()(command)
    app.add_typer(group, name="keys")


def show(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """List every log key and policy key that the ledger has had.

    Example: bitmeter keys show ledger
    """
    from ledger.admin.key_rotation import key_history
    from ledger.formats.units import format_time
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        logs = [key_history(shard, "log") for shard in ledger.shards]
        policy = key_history(ledger.shards[0], "policy")
        encrypted = ledger.folder.is_encrypted if ledger.folder.log_key_file.exists() else None
    if as_json:
        say_json(
            {"log": [h for log in logs for h in log], "policy": policy, "encrypted": encrypted}
        )
        return
    rows = [
        (h.role, format_time(h.time), "in force" if h is history[-1] else "earlier", key)
        for history in (*logs, policy)
        for h in history
        for key in h.keys
    ]
    say_table(("role", "since", "state", "key"), rows)
    say(
        f"A policy needs {policy[-1].threshold} of the {len(policy[-1].keys)} policy keys in force."
    )
    if encrypted is not None:
        say(f"The private keys in {folder / 'keys'} are {'' if encrypted else 'not '}encrypted.")


def rotate_log(
    folder: LedgerDir,
    prepare: Annotated[
        bool, Option("--prepare", help="Only make the next key, to tell witnesses beforehand.")
    ] = False,
    shard: Annotated[int | None, Option(metavar="N", help="Only this shard's key.")] = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Hand the log to a new key, and remove the old one.

    Example: bitmeter keys rotate-log ledger
    """
    from ledger.admin import key_rotation
    from ledger.ledger import Ledger
    from ledger.witnesses.roster import roster_of

    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        keys = (key_rotation.prepare_log_keys if prepare else key_rotation.rotate_log_keys)(
            ledger, shard
        )
        has_witnesses = bool(roster_of(ledger.shards[0]).witnesses)
    file = folder / (key_rotation.NEXT_KEYS_FILE if prepare else "log.vkey")
    if as_json:
        say_json({"ok": True, "rotated": not prepare, "key": str(file), "keys": [*map(str, keys)]})
    elif prepare:
        say(f"Prepared {file}. Have each witness follow it, then rotate without --prepare.")
    else:
        say(f"Rotated; {file} has the new key. Auditors and devices follow from the old one.")
        if has_witnesses:
            say("Witnesses must follow the new key; check with `bitmeter witness submit`.")


def rotate_policy(
    folder: LedgerDir,
    sign_with: SignWith = None,
    out: Propose = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Replace the ledger's own policy key. Co-signers and the threshold stay.

    Example: bitmeter keys rotate-policy ledger
    """
    from ledger.admin.key_rotation import propose_own_policy_key
    from ledger.ledger import Ledger

    keys = _signer_keys(sign_with)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        _settle(ledger, propose_own_policy_key(ledger), keys, out, as_json)


def new(
    file: Annotated[Path, Argument(metavar="KEYFILE", help="A new file, such as alice.key.")],
    name: Annotated[str, Option("--name", metavar="NAME", help="Such as example.org/alice.")],
    encrypt_keys: EncryptKeys = False,
    as_json: JsonFlag = False,
) -> None:
    """Make a co-signer's or an auditor's key, with its public half in a .vkey file.

    Example: bitmeter keys new alice.key --name example.org/alice
    """
    from ledger.keys.encryption import Passphrase
    from ledger.keys.files import make_key_pair

    key = make_key_pair(file, name, passphrase=Passphrase() if encrypt_keys else None)
    public = file.with_suffix(".vkey")
    if as_json:
        say_json({"private": str(file), "key": str(public), "vkey": str(key)})
    else:
        say(f"Keep {file} secret. Give {public} to whoever must check what you sign.")


def signers(
    folder: LedgerDir,
    files: Annotated[list[Path], Argument(metavar="VKEY_FILE...", help="Their public keys.")],
    threshold: Annotated[int, Option(metavar="K", help="How many must sign a policy.")],
    keep_own: Annotated[
        bool, Option("--keep-own", help="Count the ledger's own key too; otherwise it is removed.")
    ] = False,
    sign_with: SignWith = None,
    out: Propose = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Make policies need K of these keys from now on.

    Example: bitmeter keys signers ledger alice.vkey bob.vkey --keep-own --threshold 2
    """
    from ledger.admin.key_rotation import propose_signers
    from ledger.keys.files import read_verifier_keys
    from ledger.ledger import Ledger

    heirs = [key for file in files for key in read_verifier_keys(file)]
    keys = _signer_keys(sign_with)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        proposal = propose_signers(ledger, heirs, threshold, keep_own=keep_own)
        _settle(ledger, proposal, keys, out, as_json)


def propose(
    folder: LedgerDir,
    policy: Annotated[Path, Argument(metavar="POLICY", help="A policy file.")],
    out: Annotated[Path, Argument(metavar="PROPOSAL", help="The file to send to co-signers.")],
    as_json: JsonFlag = False,
) -> None:
    """Write a new policy as a proposal that co-signers sign on their own machines.

    Example: bitmeter keys propose ledger policy.yaml change.json
    """
    from ledger.admin.proposals import propose_policy
    from ledger.ledger import Ledger
    from ledger.policies.reading import load_policy

    draft = load_policy(policy)
    with Ledger.open(folder) as ledger:
        _settle(ledger, propose_policy(ledger.shards, draft), (), out, as_json)


def sign(
    file: Annotated[
        Path, Argument(metavar="PROPOSAL", help="The proposal; it is signed in place.")
    ],
    sign_with: Annotated[
        list[Path] | None, Option(metavar="KEYFILE", help="Your key. Without it, only show.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what a proposal would do, and add your signature. Needs no ledger.

    Example: bitmeter keys sign change.json --sign-with alice.key
    """
    from ledger.admin import proposals

    proposal = proposals.read_proposal(file)
    if not as_json:
        say(proposals.describe_proposal(proposal))
    if keys := _signer_keys(sign_with):
        proposal = proposals.sign_proposal(proposal, keys)
        proposals.write_proposal(file, proposal)
    if as_json:
        say_json({"ok": True, "signed": bool(keys), "proposal": proposal})
    elif keys:
        say(f"Signed. Send {file} back to the ledger's operator.")
    else:
        say("Nothing was signed; to agree, repeat this with --sign-with KEYFILE.")


def enact(
    folder: LedgerDir,
    files: Annotated[list[Path], Argument(metavar="PROPOSAL...", help="Its signed copies.")],
    allow_looser: Annotated[
        bool, Option("--allow-looser", help="Enact it even if it weakens the promise.")
    ] = False,
    sign_with: SignWith = None,
    accept_clock: AcceptClock = False,
    as_json: JsonFlag = False,
) -> None:
    """Put a signed proposal in force. Exits with 1 if it is a looser policy.

    Example: bitmeter keys enact ledger from-alice.json from-bob.json
    """
    from ledger.admin.proposals import merge_proposals, read_proposal
    from ledger.ledger import Ledger

    proposal = merge_proposals([read_proposal(file) for file in files])
    keys = _signer_keys(sign_with)
    with Ledger.open(folder, accept_clock=accept_clock) as ledger:
        _settle(ledger, proposal, keys, None, as_json, allow_looser)


def encrypt(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Put the ledger's keys under a passphrase, or change it.

    It is asked for, or read from BITMETER_PASSPHRASE; to change it, the new one is in
    BITMETER_NEW_PASSPHRASE.

    Example: bitmeter keys encrypt ledger
    """
    from ledger.admin.key_rotation import encrypt_keys
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        encrypt_keys(ledger)
    if as_json:
        say_json({"ok": True, "encrypted": True})
    else:
        say("The keys are encrypted. Earlier backups are as they were; restart running processes.")


def decrypt(folder: LedgerDir, as_json: JsonFlag = False) -> None:
    """Keep the ledger's keys unencrypted again.

    Example: bitmeter keys decrypt ledger
    """
    from ledger.admin.key_rotation import decrypt_keys
    from ledger.ledger import Ledger

    with Ledger.open(folder) as ledger:
        decrypt_keys(ledger)
    if as_json:
        say_json({"ok": True, "encrypted": False})
    else:
        say("The keys are no longer encrypted.")


def _signer_keys(files: "Sequence[Path] | None") -> "list[SignerKey]":
    from ledger.keys.files import read_signer_keys

    return [key for file in files or () for key in read_signer_keys(file)]


def _settle(
    ledger: "Ledger",
    proposal: "Proposal",
    keys: "Sequence[SignerKey]",
    out: Path | None,
    as_json: bool,
    allow_looser: bool = False,
) -> None:
    """Write a proposal to `out`, or without one enact it."""
    from ledger.admin import key_rotation, proposals
    from ledger.shard.policy_updates import LooserPolicyError

    changes, refusal = [], None
    if out:
        proposals.write_proposal(out, proposals.sign_proposal(proposal, keys))
    else:
        try:
            changes = key_rotation.enact(ledger, proposal, keys, allow_looser=allow_looser)
        except LooserPolicyError as error:
            changes, refusal = error.changes, error
    if as_json:
        outcome = {"ok": not refusal, "enacted": not out and not refusal, "changes": changes}
        say_json({**outcome, "serial": proposal.serial})
    elif out:
        say(f"Wrote {out}. Co-signers run `bitmeter keys sign`, and you `bitmeter keys enact`.")
    else:
        if changes:
            say_changes(changes)
        if not refusal:
            say(f"Now in force: {proposals.describe_proposal(proposal, in_full=False)}")
    if refusal:
        warn(f"not enacted: {refusal}")
        raise typer.Exit(CHECK_FAILED)
